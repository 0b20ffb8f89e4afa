//! The keyboard focus.

use super::Shell;
use super::event::SurfaceId;

impl<S: SurfaceId> Shell<S> {
    /// The window, layer surface or lock surface that the user is working in.
    pub fn active(&self) -> Option<&S> {
        let chosen = self.chosen.as_ref();
        if let Some(lock_surfaces) = &self.lock_surfaces {
            let mut surfaces = lock_surfaces.iter().map(|(_, surface)| surface);
            return surfaces.clone().find(|&surface| Some(surface) == chosen).or(surfaces.next());
        }
        let exclusive = self.layer_surfaces.iter().filter(|each| each.has_exclusive_keyboard());
        (exclusive.max_by_key(|each| each.level()).map(|each| &each.surface))
            .or(chosen.filter(|&surface| self.is_mapped_window(surface) || self.layer_surface_takes_keyboard(surface)))
            .or(self.windows.stack().next_back().map(|(surface, _)| surface))
    }

    pub fn keyboard_focus(&self) -> Option<&S> {
        self.popups.grab().filter(|_| !self.is_locked()).or(self.active())
    }

    /// Whether `surface` is the active one, or one of its popups.
    pub fn belongs_to_active(&self, surface: &S) -> bool {
        Some(self.popups.owner_of(surface)) == self.active()
    }

    /// Focuses a surface, or a popup's owner, if it accepts keyboard focus. A window is also raised.
    pub fn activate(&mut self, surface: &S) {
        let owner = self.popups.owner_of(surface).clone();
        if self.is_locked() || self.layer_surface_takes_keyboard(&owner) {
            self.chosen = Some(owner);
        } else if self.is_mapped_window(&owner) {
            self.end_popup_grabs(|other| *other != owner);
            self.chosen = Some(self.windows.raise(&owner));
        }
        self.needs_arrange = true;
    }

    /// Activates the least recently activated window, so that repeated calls visit every window.
    pub fn cycle_windows(&mut self) {
        if let Some(next) = self.windows.least_recent().cloned() {
            self.activate(&next);
        }
    }
}
