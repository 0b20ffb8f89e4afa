//! Popups. One with a grab is a menu: it has the keyboard, and goes when the user turns to another client.

use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_popup;
use smithay::reexports::wayland_server::Resource as _;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, Rectangle};
use smithay::wayland::compositor::with_states;
use smithay::wayland::shell::xdg::{PopupSurface, XdgPopupSurfaceData};

use super::Shell;
use crate::server::Compositor;
use crate::wayland::Wayland;

pub(super) struct Popup {
    handle: PopupSurface,
    pub is_mapped: bool,
    is_menu: bool,
}

impl Popup {
    pub fn surface(&self) -> &WlSurface {
        self.handle.wl_surface()
    }

    pub fn parent(&self) -> Option<WlSurface> {
        self.handle.get_parent_surface()
    }

    /// From its parent's geometry to its own.
    pub fn offset(&self) -> Point<i32, Logical> {
        let offset = with_states(self.surface(), |states| {
            let own = states.data_map.get::<XdgPopupSurfaceData>()?.lock().ok()?;
            Some(if own.current_serial.is_some() { &own.current } else { own.current_server_state() }.geometry.loc)
        });
        offset.unwrap_or_default()
    }
}

impl Shell {
    pub(super) fn popup(&self, surface: &WlSurface) -> Option<&Popup> {
        self.popups.iter().find(|popup| popup.surface() == surface)
    }

    /// One whose parent has gone, or has yet to be anything, is closed at once. So no chain can grow at both ends.
    pub fn add_popup(&mut self, handle: PopupSurface) {
        let is_known = |parent: WlSurface| self.window(&parent).is_some() || self.popup(&parent).is_some();
        if handle.get_parent_surface().is_none_or(is_known) {
            self.popups.push(Popup { handle, is_mapped: false, is_menu: false });
        } else {
            handle.send_popup_done();
        }
    }

    /// The topmost menu.
    pub fn menu(&self) -> Option<&WlSurface> {
        self.popups.iter().rfind(|popup| popup.is_menu && popup.is_mapped).map(Popup::surface)
    }

    /// Closes the menus of the windows and panels that `is_over` picks.
    pub fn dismiss_menus(&mut self, is_over: impl Fn(&WlSurface) -> bool) {
        let menus = self.popups.iter().filter(|popup| popup.is_menu && is_over(&self.root_of(popup.surface())));
        menus.map(|menu| menu.surface().clone()).collect::<Vec<_>>().iter().for_each(|menu| self.dismiss(menu));
    }

    pub(super) fn dismiss_popups_of(&mut self, parent: &WlSurface) {
        while let Some(child) = self.popups.iter().rfind(|popup| popup.parent().as_ref() == Some(parent)) {
            self.dismiss(&child.surface().clone());
        }
    }

    /// Closes a popup, after those above it.
    fn dismiss(&mut self, surface: &WlSurface) {
        if let Some(index) = self.popups.iter().position(|popup| popup.surface() == surface) {
            let popup = self.popups.remove(index);
            self.dismiss_popups_of(surface);
            popup.handle.send_popup_done();
        }
    }

    /// Places again the popups that have asked to follow their surroundings.
    pub(super) fn arrange_popups(&self, wayland: &Wayland) {
        for Popup { handle, .. } in self.popups.iter().filter(|popup| popup.is_mapped) {
            if handle.with_pending_state(|pending| pending.positioner.reactive) {
                self.place_popup(handle, wayland);
                // It is refused only to a client too old to have asked.
                let _ = handle.send_pending_configure();
            }
        }
    }

    /// Keeps a popup on its owner's screen, as far as its positioner allows.
    pub fn place_popup(&self, popup: &PopupSurface, wayland: &Wayland) {
        with_states(popup.wl_surface(), |states| {
            let own = states.data_map.get::<XdgPopupSurfaceData>().and_then(|own| own.lock().ok());
            own.iter().for_each(|own| wayland.tally_configures(popup.xdg_popup(), own.pending_configures()));
        });
        let room = popup.get_parent_surface().and_then(|parent| self.room_around(&parent, wayland));
        popup.with_pending_state(|pending| {
            let positioner = pending.positioner;
            pending.geometry =
                room.map_or(positioner.get_geometry(), |room| positioner.get_unconstrained_geometry(room));
        });
    }

    /// The screen of a window, panel or popup, as seen from the corner of its geometry.
    fn room_around(&self, surface: &WlSurface, wayland: &Wayland) -> Option<Rectangle<i32, Logical>> {
        let (room, corner) = match (self.window(surface), self.panel(surface), self.popup(surface)) {
            (Some(window), ..) if window.covers_screen() && !window.is_kiosk => {
                (window.screen(wayland)?.view.area, window.area(wayland).loc)
            }
            // Panels would lie over it.
            (Some(window), ..) => (window.screen(wayland)?.usable, window.area(wayland).loc),
            (_, Some(panel), _) => (wayland.screen(panel.display)?.view.area, panel.area.loc),
            (.., popup) => (self.room_around(&popup?.parent()?, wayland)?, popup?.offset()),
        };
        Some(Rectangle::new(room.loc - corner, room.size))
    }
}

impl Compositor {
    /// Makes a popup a menu. Only the client that the user is working with may take the keyboard so.
    pub fn grab_for(&mut self, surface: &WlSurface) {
        let is_allowed = surface.client().is_some_and(|client| self.is_in_use(&client.id()));
        match self.shell.popups.iter_mut().find(|popup| popup.surface() == surface) {
            Some(popup) if popup.is_mapped => {
                popup.handle.xdg_popup().post_error(xdg_popup::Error::InvalidGrab, "the popup is already mapped");
            }
            Some(popup) if is_allowed => {
                popup.is_menu = true;
                self.activate(surface);
            }
            _ => self.shell.dismiss(surface),
        }
    }

    pub(super) fn popup_commit(&mut self, surface: &WlSurface, has_buffer: bool) {
        let Some(popup) = self.shell.popups.iter_mut().find(|popup| popup.surface() == surface) else { return };
        let (handle, was_mapped) = (popup.handle.clone(), std::mem::replace(&mut popup.is_mapped, has_buffer));
        if !handle.is_initial_configure_sent() {
            self.shell.place_popup(&handle, &self.wayland);
            // A first configure cannot be refused.
            let _ = handle.send_configure();
        } else if was_mapped && !has_buffer {
            handle.reset_initial_configure_sent();
            self.shell.dismiss_popups_of(surface);
        }
        if was_mapped != has_buffer {
            self.rearrange();
        }
    }
}
