//! How windows open, close and change places.

use foldhash::HashMap;
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::State;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point};
use smithay::wayland::shell::xdg::ToplevelSurface;

use super::window::centred;
use super::{Shell, Window};
use crate::server::Compositor;

/// How far a new window is moved when another already has its place.
const CASCADE: i32 = 32;
/// Dialogs of dialogs are followed this far, which also ends a loop of them.
const MAX_LINEAGE: usize = 32;

/// A window, its parent, and so on.
fn lineage<'a>(
    surface: &'a WlSurface,
    parents: &'a HashMap<WlSurface, WlSurface>,
) -> impl Iterator<Item = &'a WlSurface> {
    std::iter::successors(Some(surface), |&own| parents.get(own)).take(MAX_LINEAGE)
}

impl Shell {
    /// Raises a window with its parents beneath it and its dialogs above. Returns the one that should have the
    /// keyboard, which is a modal dialog if there is one.
    pub(super) fn raise(&mut self, surface: &WlSurface) -> WlSurface {
        let parent = |window: &Window| window.parent.clone().map(|parent| (window.surface().clone(), parent));
        let parents: HashMap<WlSurface, WlSurface> = self.windows.iter().filter_map(parent).collect();
        let root = lineage(surface, &parents).last();
        let is_its = |window: &Window| lineage(window.surface(), &parents).any(|own| own == surface);
        let mut family: Vec<Window> =
            self.windows.extract_if(.., |window| lineage(window.surface(), &parents).last() == root).collect();
        family.sort_by_key(|window| (is_its(window), lineage(window.surface(), &parents).count()));
        let is_modal = |window: &Window| window.is_mapped && window.attribute(|attributes| attributes.modal);
        let modal = family.iter().rfind(|window| is_its(window) && is_modal(window));
        let focus = modal.map_or(surface, Window::surface).clone();
        self.windows.extend(family);
        let turn = self.windows.iter().map(|window| window.turn + 1).max().unwrap_or(0);
        self.windows
            .iter_mut()
            .filter(|window| [surface, &focus].contains(&window.surface()))
            .for_each(|window| window.turn = turn);
        focus
    }
}

impl Compositor {
    pub fn add_window(&mut self, toplevel: ToplevelSurface) {
        self.shell.windows.push(Window::new(toplevel, self.current_screen().map(|screen| screen.display)));
    }

    /// Applies a request for a state. The protocol wants an answer even if nothing changes.
    pub fn change_window(&mut self, surface: &WlSurface, change: impl FnOnce(&mut Window)) {
        let is_active = self.shell.active() == Some(surface);
        let Some(window) = self.shell.window_mut(surface) else { return };
        change(window);
        window.configure(is_active, window.toplevel.is_initial_configure_sent(), &self.wayland);
        self.damage();
    }

    /// Follows a window's new app id or title.
    pub fn rename_window(&mut self, surface: &WlSurface) {
        let is_active = self.shell.active() == Some(surface);
        let Some(window) = self.shell.window_mut(surface) else { return };
        window.follow(&self.config);
        window.configure(is_active, false, &self.wayland);
        self.damage();
    }

    /// Puts a window that has become a dialog over its parent.
    pub fn reparent_window(&mut self, surface: &WlSurface) {
        let Some(window) = self.shell.window_mut(surface) else { return };
        window.parent = window.toplevel.parent();
        if window.is_mapped {
            self.shell.raise(surface);
            self.damage();
        }
    }

    /// Puts the corner of a floating window's geometry at a point on the desktop.
    pub fn move_window(&mut self, surface: &WlSurface, to: Point<i32, Logical>) {
        let Some(window) = self.shell.window_mut(surface) else { return };
        window.floating_at = window.screen(&self.wayland).map(|screen| to - screen.view.area.loc);
        self.rearrange();
    }

    pub fn close_window(&self, surface: &WlSurface) {
        self.shell.window(surface).into_iter().for_each(|window| window.toplevel.send_close());
    }

    /// Goes to the window that has waited longest, and so in time to each.
    pub fn cycle_windows(&mut self) {
        let waiting = self.shell.windows.iter().filter(|window| window.is_mapped);
        let next = waiting.min_by_key(|window| window.turn).map(|window| window.surface().clone());
        next.iter().for_each(|surface| self.activate(surface));
    }

    pub(super) fn window_commit(&mut self, surface: &WlSurface, has_buffer: bool) {
        let size = self.wayland.geometry(surface).size;
        let shift = self.wayland.surfaces.get(surface).map(|state| state.shift).unwrap_or_default();
        let Some(window) = self.shell.window_mut(surface) else { return };
        // A buffer in the first commit is against the protocol, but the conformance suite's clients send one.
        if !window.toplevel.is_initial_configure_sent() {
            window.follow(&self.config);
            window.configure(false, true, &self.wayland);
        }
        match (window.is_mapped, has_buffer) {
            (false, true) => self.map_window(surface),
            (true, false) => {
                // It is as new again, but will come back to its place.
                let floating_at = window.floating_at;
                *window = Window::new(window.toplevel.clone(), window.display);
                window.floating_at = floating_at;
                window.toplevel.reset_initial_configure_sent();
                self.shell.dismiss_popups_of(surface);
                self.rearrange();
            }
            (true, true) if window.floats() && !window.has(State::Maximized) && !window.has(State::Fullscreen) => {
                let at = window.floating_at.map(|at| at + shift);
                window.floating_at = match (at, window.anchor) {
                    (Some(at), Some((edges, corner))) => Some(edges.hold(at, corner - size)),
                    _ => at,
                };
                // Once it has caught up with all that it was told, its size is its own again.
                if !window.is_resizing && window.attribute(|own| own.pending_configures().is_empty()) {
                    (window.anchor, window.floating_size) = (None, window.floating_size.map(|_| size));
                }
            }
            _ => {}
        }
    }

    /// A dialog opens over the middle of its parent, and any other window in the middle of its screen.
    fn map_window(&mut self, surface: &WlSurface) {
        let (shell, wayland) = (&self.shell, &self.wayland);
        let Some(window) = shell.window(surface) else { return };
        let parent = window.parent.as_ref().and_then(|parent| shell.window(parent)).filter(|parent| parent.is_mapped);
        let screen = parent.unwrap_or(window).screen(wayland);
        let place = screen.map(|screen| {
            let size = wayland.geometry(surface).size;
            let around = parent.and_then(|parent| parent.area(wayland).intersection(screen.usable));
            let middle = centred(size, around.unwrap_or(screen.usable)) - screen.view.area.loc;
            let is_free = |at: &Point<i32, Logical>| {
                parent.is_some() || shell.windows.iter().all(|other| other.floating_at != Some(*at))
            };
            (0..8).map(|step| middle + Point::from((step * CASCADE, step * CASCADE))).find(is_free).unwrap_or(middle)
        });
        let display = parent.and(screen).map(|screen| screen.display);
        let Some(window) = self.shell.window_mut(surface) else { return };
        (window.is_mapped, window.display) = (true, display.or(window.display));
        window.floating_at = window.floating_at.or(place.filter(|_| window.floats()));
        if self.shell.is_locked() {
            self.shell.raise(surface);
            self.rearrange();
        } else {
            self.activate(surface);
        }
    }
}
