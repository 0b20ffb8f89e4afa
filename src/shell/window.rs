//! One top-level window: where it lies, and what it is told.

use std::rc::Rc;

use crate::display::Display;
use smithay::reexports::wayland_protocols::xdg::decoration::zv1::server::zxdg_toplevel_decoration_v1::Mode;
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::State;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, Rectangle, Size};
use smithay::wayland::compositor::with_states;
use smithay::wayland::shell::xdg::{ToplevelSurface, XdgToplevelSurfaceData, XdgToplevelSurfaceRoleAttributes};

use super::Edges;
use crate::config::{Config, Rule};
use crate::wayland::{Screen, Tree, Wayland, layer_name};

/// This much of a floating window stays within reach when its screen shrinks.
const HANDLE: i32 = 32;

pub struct Window {
    pub(super) toplevel: ToplevelSurface,
    /// That of a dialog. Smithay keeps it behind two locks, too slow to ask of every window.
    pub(super) parent: Option<WlSurface>,
    /// The display that it is on. Without that display, it is on the first.
    pub display: Option<Display>,
    /// What it has asked for. It is laid out by the states that it has acknowledged.
    pub is_fullscreen: bool,
    pub is_maximized: bool,
    /// Where its geometry lies on its screen while it floats; `None` until it first does.
    pub(super) floating_at: Option<Point<i32, Logical>>,
    /// The size that the user has given it.
    pub(super) floating_size: Option<Size<i32, Logical>>,
    /// The edges that were last dragged, and the bottom-right corner from which the others must not move.
    pub(super) anchor: Option<(Edges, Point<i32, Logical>)>,
    pub(super) is_resizing: bool,
    pub(super) is_mapped: bool,
    pub(super) is_kiosk: bool,
    pub(super) rule: Rule,
    /// Greater for a window that was gone to later.
    pub(super) turn: u64,
    name: Rc<str>,
}

impl Window {
    pub(super) fn new(toplevel: ToplevelSurface, display: Option<Display>) -> Self {
        Self {
            parent: toplevel.parent(),
            toplevel,
            display,
            is_fullscreen: false,
            is_maximized: false,
            floating_at: None,
            floating_size: None,
            anchor: None,
            is_resizing: false,
            is_mapped: false,
            is_kiosk: false,
            rule: Rule::default(),
            turn: 0,
            name: "window".into(),
        }
    }

    pub(super) fn surface(&self) -> &WlSurface {
        self.toplevel.wl_surface()
    }

    pub(super) fn has(&self, state: State) -> bool {
        self.attribute(|attributes| attributes.current.states.contains(state))
    }

    pub(super) fn attribute<T: Default>(&self, read: impl FnOnce(&XdgToplevelSurfaceRoleAttributes) -> T) -> T {
        with_states(self.surface(), |states| {
            Some(read(&*states.data_map.get::<XdgToplevelSurfaceData>()?.lock().ok()?))
        })
        .unwrap_or_default()
    }

    /// Takes its name and its rule from its app id and title as they are now.
    pub(super) fn follow(&mut self, config: &Config) {
        let [app_id, title] =
            self.attribute(|own| [&own.app_id, &own.title].map(|text| text.clone().unwrap_or_default()));
        self.name = layer_name(if app_id.is_empty() { &title } else { &app_id }, "window");
        self.rule = config.rule(&app_id, &title);
        self.is_kiosk = config.kiosk && self.rule.rectangle.is_none();
    }

    /// Whether the user decides where it is and how large.
    pub(super) fn floats(&self) -> bool {
        !(self.is_fullscreen || self.is_maximized || self.is_kiosk || self.rule.rectangle.is_some())
    }

    pub(super) fn covers_screen(&self) -> bool {
        self.has(State::Fullscreen) && self.rule.rectangle.is_none() && self.opacity() == 1.0
    }

    pub(super) fn screen<'a>(&self, wayland: &'a Wayland) -> Option<&'a Screen> {
        let ruled = self
            .rule
            .output
            .as_ref()
            .and_then(|pattern| wayland.screens.iter().find(|screen| pattern.matches_display(&screen.properties)));
        ruled.or(self.display.and_then(|display| wayland.screen(display))).or(wayland.screens.first())
    }

    /// Where its geometry lies on the desktop.
    pub(super) fn area(&self, wayland: &Wayland) -> Rectangle<i32, Logical> {
        let size = wayland.geometry(self.surface()).size;
        let Some(screen) = self.screen(wayland) else { return Rectangle::from_size(size) };
        let whole = screen.view.area;
        let corner = match (self.ruled_area(screen), self.floating_at) {
            (Some(ruled), _) => ruled.loc,
            _ if self.has(State::Fullscreen) => centred(size, whole),
            _ if self.has(State::Maximized) => screen.usable.loc,
            (_, Some(at)) => {
                whole.loc + Point::from((at.x.min(whole.size.w - HANDLE), at.y.min(whole.size.h - HANDLE)))
            }
            (_, None) => centred(size, screen.usable),
        };
        Rectangle::new(corner, size)
    }

    /// Its surfaces, and the corner of its geometry.
    pub(super) fn tree(&self, wayland: &Wayland) -> (Tree, Point<i32, Logical>) {
        let corner = self.area(wayland).loc;
        let tree = Tree {
            is_fullscreen: self.has(State::Fullscreen),
            opacity: self.opacity(),
            clip: self.screen(wayland).and_then(|screen| self.ruled_area(screen)),
            ..Tree::new(self.surface(), corner - wayland.geometry(self.surface()).loc, self.name.clone())
        };
        (tree, corner)
    }

    /// Tells the client the size and states that it should have, if they have changed or `always` is set.
    pub(super) fn configure(&self, is_active: bool, always: bool, wayland: &Wayland) {
        let screen = self.screen(wayland);
        let is_ruled = self.rule.rectangle.is_some();
        let is_fullscreen = (self.is_fullscreen || self.is_kiosk) && !is_ruled;
        self.toplevel.with_pending_state(|pending| {
            // While there is no screen at all, it keeps the size that it has.
            if let Some(screen) = screen {
                pending.bounds = Some(screen.usable.size);
                pending.size = match self.ruled_area(screen) {
                    Some(ruled) => Some(ruled.size),
                    None if is_fullscreen => Some(screen.view.area.size),
                    None if self.is_maximized => Some(screen.usable.size),
                    None => self.floating_size,
                };
            }
            // We draw no decorations, so to claim them is to have none.
            pending.decoration_mode = Some(if is_ruled || self.is_kiosk { Mode::ServerSide } else { Mode::ClientSide });
            for (state, is_set) in [
                (State::Fullscreen, is_fullscreen),
                // This is the state in which a client must take the size that it is given.
                (State::Maximized, self.is_maximized || is_ruled),
                (State::Resizing, self.is_resizing),
                (State::Activated, is_active),
            ] {
                _ = if is_set { pending.states.set(state) } else { pending.states.unset(state) };
            }
        });
        if always {
            self.toplevel.send_configure();
        } else if self.toplevel.is_initial_configure_sent() {
            self.toplevel.send_pending_configure();
        }
        self.attribute(|own| wayland.tally_configures(self.toplevel.xdg_toplevel(), own.pending_configures()));
    }

    fn opacity(&self) -> f32 {
        self.rule.opacity.map_or(1.0, |opacity| opacity.0 as f32)
    }

    fn ruled_area(&self, screen: &Screen) -> Option<Rectangle<i32, Logical>> {
        let [x, y, width, height] = self.rule.rectangle?.0;
        Some(Rectangle::new(screen.view.area.loc + Point::from((x, y)), (width, height).into()))
    }
}

/// A window that is too large keeps its top-left corner in view.
pub(super) fn centred(size: Size<i32, Logical>, within: Rectangle<i32, Logical>) -> Point<i32, Logical> {
    let spare = |side: i32, room: i32| room.saturating_sub(side).max(0) / 2;
    within.loc + Point::from((spare(size.w, within.size.w), spare(size.h, within.size.h)))
}
