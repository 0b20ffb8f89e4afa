//! Windows, their order and their focus.
//!
//! A new window opens in the middle of the screen that the pointer is on, on top, and with the focus; a click raises
//! and focuses. A fullscreen window hides all that are beneath it on its screen.

mod window;

use smithay::desktop::{PopupKind, PopupManager, find_popup_root_surface, get_popup_toplevel_coords};
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::State;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, SERIAL_COUNTER};
use smithay::wayland::compositor::get_parent;
use smithay::wayland::shell::xdg::{PopupSurface, PositionerState, ToplevelSurface};

use self::window::{Window, centred};
use crate::compositor::Compositor;
use crate::wayland::{Tree, Wayland};

/// How far a new window is moved when another already has its place.
const CASCADE: i32 = 32;

#[derive(Default)]
pub struct Shell {
    /// Bottom first. The topmost that is mapped has the focus.
    windows: Vec<Window>,
    pub popups: PopupManager,
}

impl Shell {
    /// Every window and popup that can be seen, bottom first.
    pub fn trees(&self, wayland: &Wayland) -> Vec<Tree> {
        let (mut trees, mut covered) = (Vec::new(), Vec::new());
        for window in self.windows.iter().rev().filter(|window| window.is_mapped) {
            let display = window.screen(wayland).map(|screen| screen.display);
            if covered.contains(&display) {
                continue;
            }
            let (geometry, is_fullscreen) = (window.geometry(wayland), window.has(State::Fullscreen));
            let corner = window.position(geometry.size, wayland);
            let tree = Tree {
                root: window.surface().clone(),
                position: corner - geometry.loc,
                name: window.name.clone(),
                is_fullscreen,
                hotspot: None,
            };
            trees.extend(PopupManager::popups_for_surface(window.surface()).map(|(popup, offset)| Tree {
                root: popup.wl_surface().clone(),
                position: corner + offset - popup.geometry().loc,
                name: format!("{} popup", window.name).into(),
                ..tree.clone()
            }));
            trees.push(tree);
            covered.extend(is_fullscreen.then_some(display));
        }
        trees.reverse();
        trees
    }

    fn position_of(&self, surface: &WlSurface) -> Option<usize> {
        self.windows.iter().position(|window| window.surface() == surface)
    }

    fn focused(&self) -> Option<usize> {
        self.windows.iter().rposition(|window| window.is_mapped)
    }

    fn raise(&mut self, index: usize) {
        self.windows[index..].rotate_left(1);
    }
}

impl Compositor {
    pub fn add_window(&mut self, toplevel: ToplevelSurface) {
        let pointer = self.input.pointer.current_location();
        let screen = self.wayland.screens.iter().find(|screen| screen.area.to_f64().contains(pointer));
        self.shell.windows.push(Window::new(toplevel, screen.map(|screen| screen.display)));
    }

    /// Forgets the window of this surface, if it has one.
    pub fn remove_window(&mut self, surface: &WlSurface) {
        if let Some(index) = self.shell.position_of(surface) {
            self.shell.windows.remove(index);
            self.rearrange();
        }
    }

    pub fn rename_window(&mut self, toplevel: &ToplevelSurface) {
        self.shell.windows.iter_mut().filter(|window| window.toplevel == *toplevel).for_each(Window::rename);
    }

    /// Applies a client's request for a state. The protocol wants an answer even if nothing changes.
    pub fn change_window(&mut self, toplevel: &ToplevelSurface, change: impl FnOnce(&mut Window)) {
        let Some(index) = self.shell.position_of(toplevel.wl_surface()) else { return };
        change(&mut self.shell.windows[index]);
        self.shell.windows[index].configure(
            self.shell.focused() == Some(index),
            toplevel.is_initial_configure_sent(),
            &self.wayland,
        );
        self.damage();
    }

    /// Raises and focuses the window that `surface` is a part of.
    pub fn activate(&mut self, surface: &WlSurface) {
        let mut root = std::iter::successors(Some(surface.clone()), get_parent).last();
        if let Some(popup) = root.as_ref().and_then(|root| self.shell.popups.find_popup(root)) {
            root = find_popup_root_surface(&popup).ok();
        }
        if let Some(index) = root.and_then(|root| self.shell.position_of(&root)) {
            self.shell.raise(index);
            self.rearrange();
        }
    }

    /// Brings sizes, states and the keyboard's focus in line with the stack and the screens.
    pub fn rearrange(&mut self) {
        let focused = self.shell.focused();
        for (index, window) in self.shell.windows.iter().enumerate() {
            window.configure(focused == Some(index), false, &self.wayland);
        }
        let surface = focused.map(|index| self.shell.windows[index].surface().clone());
        self.input.keyboard.clone().set_focus(self, surface, SERIAL_COUNTER.next_serial());
        self.damage();
    }

    /// Keeps a popup on its window's screen, as far as its positioner allows.
    pub fn place_popup(&mut self, popup: &PopupSurface, positioner: PositionerState) {
        let kind = PopupKind::from(popup.clone());
        let bounds = find_popup_root_surface(&kind).ok().and_then(|root| {
            let window = &self.shell.windows[self.shell.position_of(&root)?];
            let mut bounds = window.screen(&self.wayland)?.area;
            bounds.loc -=
                window.position(window.geometry(&self.wayland).size, &self.wayland) + get_popup_toplevel_coords(&kind);
            Some(bounds)
        });
        let geometry = bounds.map_or(positioner.get_geometry(), |bounds| positioner.get_unconstrained_geometry(bounds));
        popup.with_pending_state(|pending| (pending.geometry, pending.positioner) = (geometry, positioner));
    }

    /// Configures, maps or unmaps the window or popup that has just committed, if it is one.
    pub fn shell_commit(&mut self, surface: &WlSurface) {
        let has_buffer = self.wayland.surfaces.get(surface).is_some_and(|state| state.size().is_some());
        let Some(index) = self.shell.position_of(surface) else {
            self.shell.popups.commit(surface);
            if let Some(PopupKind::Xdg(popup)) = self.shell.popups.find_popup(surface) {
                if has_buffer {
                    popup.ensure_configured();
                } else if !popup.is_initial_configure_sent() {
                    // A first configure cannot be refused.
                    let _ = popup.send_configure();
                }
            }
            return;
        };
        let window = &mut self.shell.windows[index];
        match (window.is_mapped, has_buffer) {
            (false, false) if !window.toplevel.is_initial_configure_sent() => {
                window.configure(true, true, &self.wayland)
            }
            (false, true) if window.toplevel.ensure_configured() => self.map_window(index),
            (true, false) => {
                // It is as new again.
                *window = Window { name: window.name.clone(), ..Window::new(window.toplevel.clone(), window.display) };
                window.toplevel.reset_initial_configure_sent();
                self.rearrange();
            }
            _ => {}
        }
    }

    fn map_window(&mut self, index: usize) {
        let window = &self.shell.windows[index];
        let screen = window.screen(&self.wayland).map(|screen| screen.area.size).unwrap_or_default();
        let middle = centred(window.geometry(&self.wayland).size, screen);
        let is_free =
            |place: &Point<i32, Logical>| self.shell.windows.iter().all(|other| other.floating_at != Some(*place));
        let place =
            (0..8).map(|step| middle + Point::from((step * CASCADE, step * CASCADE))).find(is_free).unwrap_or(middle);
        let window = &mut self.shell.windows[index];
        (window.is_mapped, window.floating_at) =
            (true, Some(place).filter(|_| !window.is_fullscreen && !window.is_maximized));
        self.shell.raise(index);
        self.rearrange();
    }
}
