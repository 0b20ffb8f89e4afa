//! What clients and key bindings ask of windows, and the configures that answer it.

use smithay::utils::{Logical, Point};

use super::Shell;
use super::event::{Event, SurfaceId, WindowState};
use super::window::{Window, WindowCommit};
use crate::display::Display;

impl<S: SurfaceId> Shell<S> {
    pub fn add_window(&mut self, surface: &S, display: Option<Display>) {
        self.remove(surface);
        let mut window = Window::default();
        window.display = display;
        window.apply_config(&self.config);
        self.windows.insert(surface.clone(), window);
    }

    pub fn commit_window(&mut self, surface: &S, commit: WindowCommit) {
        let Some((was_configured, was_mapped)) = self.windows.update(surface, |window| {
            self.needs_arrange |= window.commit(commit);
            (std::mem::replace(&mut window.is_configured, true), window.is_mapped)
        }) else {
            return;
        };
        // xdg-shell forbids a buffer in the initial commit, but the clients of wlcs send one, so that maps the window too.
        if !was_configured {
            self.configure_window(surface, false, true);
        }
        match (was_mapped, commit.has_buffer) {
            (false, true) => {
                self.windows.map(surface, &self.monitors);
                if self.is_locked() {
                    self.windows.raise(surface);
                } else {
                    self.activate(surface);
                }
            }
            (true, false) => {
                self.windows.update(surface, Window::unmap);
                self.popups.dismiss_children(surface, &mut self.events);
            }
            (true, true) => _ = self.windows.update(surface, Window::follow_commit),
            (false, false) => {}
        }
        self.needs_arrange |= was_mapped != commit.has_buffer;
    }

    /// Applies a request such as `set_maximized`. xdg-shell requires a configure in reply, even if nothing changes.
    pub fn change_window(&mut self, surface: &S, change: impl FnOnce(&mut Window)) {
        self.windows.update(surface, change);
        self.configure_window(surface, self.active() == Some(surface), true);
    }

    pub fn rename_window(&mut self, surface: &S, app_id: String, title: String) {
        self.windows.update(surface, |window| {
            window.app_id = app_id;
            window.title = title;
            window.apply_config(&self.config);
        });
        self.configure_window(surface, self.active() == Some(surface), false);
    }

    pub fn set_modal(&mut self, surface: &S, is_modal: bool) {
        self.windows.update(surface, |window| window.is_modal = is_modal);
    }

    /// A mapped window that becomes a dialog is put over its parent.
    pub fn set_window_parent(&mut self, surface: &S, parent: Option<S>) {
        self.windows.set_parent(surface, parent);
        self.needs_arrange = true;
        if self.is_mapped_window(surface) {
            self.windows.raise(surface);
        }
    }

    /// Puts the corner of a floating window's geometry at a point on the desktop. Only the wlcs module needs this.
    pub fn move_window(&mut self, surface: &S, to: Point<i32, Logical>) {
        self.windows.update(surface, |window| {
            window.floating_at = window.monitor(&self.monitors).map(|monitor| to - monitor.area().loc);
        });
        self.needs_arrange = true;
    }

    /// Where a window's geometry lies, and the state that it should have.
    pub fn placement_of(&self, surface: &S) -> Option<(Point<i32, Logical>, WindowState)> {
        let window = self.windows.get(surface)?;
        Some((window.area(&self.monitors).loc, window.state(self.active() == Some(surface), &self.monitors)))
    }

    pub fn close_window(&mut self, surface: &S) {
        if self.windows.get(surface).is_some() {
            self.events.push(Event::Close(surface.clone()));
        }
    }

    pub(super) fn is_mapped_window(&self, surface: &S) -> bool {
        self.windows.get(surface).is_some_and(|window| window.is_mapped)
    }

    pub(super) fn configure_window(&mut self, surface: &S, is_activated: bool, is_reply: bool) {
        if let Some(window) = self.windows.get(surface).filter(|window| window.is_configured) {
            let state = window.state(is_activated, &self.monitors);
            self.events.push(Event::ConfigureWindow { surface: surface.clone(), state, is_reply });
        }
    }
}
