//! One top-level window.

use std::rc::Rc;

use overplane::display::Display;
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::State;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, Rectangle, Size};
use smithay::wayland::compositor::with_states;
use smithay::wayland::shell::xdg::{SurfaceCachedState, ToplevelSurface, XdgToplevelSurfaceData};

use crate::wayland::{Screen, Wayland};

/// Longer names are cut, so that no title can flood a table or a log.
const MAX_NAME_LETTERS: usize = 64;

pub struct Window {
    pub toplevel: ToplevelSurface,
    pub name: Rc<str>,
    /// The display that it is on. Without that display, it is on the first.
    pub display: Option<Display>,
    /// Where its geometry lies on its screen while it floats; `None` until it first does.
    pub floating_at: Option<Point<i32, Logical>>,
    pub is_mapped: bool,
    /// What it has asked for. It is laid out by the states that it has acknowledged.
    pub is_fullscreen: bool,
    pub is_maximized: bool,
}

impl Window {
    pub fn new(toplevel: ToplevelSurface, display: Option<Display>) -> Self {
        Self {
            toplevel,
            name: "window".into(),
            display,
            floating_at: None,
            is_mapped: false,
            is_fullscreen: false,
            is_maximized: false,
        }
    }

    pub fn surface(&self) -> &WlSurface {
        self.toplevel.wl_surface()
    }

    pub fn has(&self, state: State) -> bool {
        self.toplevel.current_state().states.contains(state)
    }

    /// Names it by its app id or, failing that, its title.
    pub fn rename(&mut self) {
        let name = with_states(self.surface(), |states| {
            let attributes = states.data_map.get::<XdgToplevelSurfaceData>()?.lock().ok()?;
            [&attributes.app_id, &attributes.title].into_iter().flatten().find(|name| !name.is_empty()).cloned()
        });
        self.name = name.map_or("window".into(), |name| name.chars().take(MAX_NAME_LETTERS).collect::<String>().into());
    }

    pub fn screen<'a>(&self, wayland: &'a Wayland) -> Option<&'a Screen> {
        wayland.screens.iter().find(|screen| Some(screen.display) == self.display).or(wayland.screens.first())
    }

    /// The part of its surfaces that counts as the window, without shadows.
    pub fn geometry(&self, wayland: &Wayland) -> Rectangle<i32, Logical> {
        let surfaces = wayland.flatten(self.surface(), Point::default());
        let bounds = surfaces.into_iter().map(|(_, area)| area).reduce(Rectangle::merge).unwrap_or_default();
        let stated =
            with_states(self.surface(), |states| states.cached_state.get::<SurfaceCachedState>().current().geometry);
        stated.and_then(|stated| stated.intersection(bounds)).unwrap_or(bounds)
    }

    /// Where the top-left corner of a geometry of `size` lies on the desktop.
    pub fn position(&self, size: Size<i32, Logical>, wayland: &Wayland) -> Point<i32, Logical> {
        let screen = self.screen(wayland).map(|screen| screen.area).unwrap_or_default();
        match self.floating_at {
            _ if self.has(State::Maximized) && !self.has(State::Fullscreen) => screen.loc,
            Some(place) if !self.has(State::Fullscreen) => screen.loc + place,
            _ => screen.loc + centred(size, screen.size),
        }
    }

    /// Tells the client the size and states that it should have, if they have changed or `always` is set.
    pub fn configure(&self, is_focused: bool, always: bool, wayland: &Wayland) {
        let bounds = self.screen(wayland).map(|screen| screen.area.size);
        self.toplevel.with_pending_state(|pending| {
            (pending.bounds, pending.size) = (bounds, bounds.filter(|_| self.is_fullscreen || self.is_maximized));
            for (state, is_set) in [
                (State::Fullscreen, self.is_fullscreen),
                (State::Maximized, self.is_maximized),
                (State::Activated, is_focused),
            ] {
                if is_set {
                    pending.states.set(state)
                } else {
                    pending.states.unset(state)
                };
            }
        });
        if always {
            self.toplevel.send_configure();
        } else if self.toplevel.is_initial_configure_sent() {
            self.toplevel.send_pending_configure();
        }
    }
}

/// A window that is too large keeps its top-left corner in view.
pub fn centred(size: Size<i32, Logical>, within: Size<i32, Logical>) -> Point<i32, Logical> {
    Point::from((within.w.saturating_sub(size.w).max(0) / 2, within.h.saturating_sub(size.h).max(0) / 2))
}
