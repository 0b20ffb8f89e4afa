//! The session lock, and its surface on each monitor.

use super::Shell;
use super::event::SurfaceId;
use crate::display::Display;

impl<S: SurfaceId> Shell<S> {
    pub fn is_locked(&self) -> bool {
        self.lock_surfaces.is_some()
    }

    pub fn lock(&mut self) {
        self.lock_surfaces = Some(Vec::new());
        self.end_popup_grabs(|_| true);
    }

    pub fn unlock(&mut self) {
        self.lock_surfaces = None;
        self.chosen = None;
        self.needs_arrange = true;
    }

    pub fn add_lock_surface(&mut self, surface: &S, display: Display) {
        if let Some(lock_surfaces) = &mut self.lock_surfaces {
            lock_surfaces.retain(|(other, _)| *other != display);
            lock_surfaces.push((display, surface.clone()));
            self.needs_arrange = true;
        }
    }
}
