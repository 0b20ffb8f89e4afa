//! Who holds `ext_session_lock_v1`, and when it is confirmed. The lock outlives a locker that dies, and another may then
//! take it over.

use foldhash::HashSet;
use smithay::reexports::wayland_protocols::ext::session_lock::v1::server::ext_session_lock_v1::ExtSessionLockV1;
use smithay::reexports::wayland_server::Resource as _;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::wayland::session_lock::SessionLocker;

use crate::display::Display;
use crate::frame::{Output, Outputs};

#[derive(Default)]
pub struct SessionLock {
    owner: Option<ExtSessionLockV1>,
    /// The protocol allows the `locked` event only once no output shows anything else.
    unconfirmed: Option<SessionLocker>,
    /// The displays for which a frame has been drawn while locked, and those on which one has been shown.
    drawn: HashSet<Display>,
    shown: HashSet<Display>,
}

impl SessionLock {
    /// Returns whether the lock was granted. If not, dropping `locker` makes Smithay send `finished`.
    pub fn lock(&mut self, locker: SessionLocker) -> bool {
        let is_free = self.owner.as_ref().is_none_or(|owner| !owner.is_alive());
        if is_free {
            self.owner = Some(locker.ext_session_lock().clone());
            self.unconfirmed = Some(locker);
        }
        is_free
    }

    pub fn may_unlock(&self, resource: &ExtSessionLockV1) -> bool {
        self.owner.as_ref() == Some(resource) && self.unconfirmed.is_none()
    }

    pub fn is_owners(&self, surface: &WlSurface) -> bool {
        self.owner.as_ref().is_some_and(|owner| owner.id().same_client_as(&surface.id()))
    }

    pub fn frame_drawn(&mut self, display: Display) {
        if self.owner.is_some() {
            self.drawn.insert(display);
        }
    }

    pub fn frame_presented(&mut self, display: Display) {
        if self.drawn.contains(&display) {
            self.shown.insert(display);
        }
    }

    pub fn forget_removed(&mut self, outputs: &Outputs) {
        self.drawn.retain(|&display| outputs.get(display).is_some());
        self.shown.retain(|&display| outputs.get(display).is_some());
    }

    /// Sends the pending `locked` event, once no output can still show unlocked content.
    pub fn confirm(&mut self, outputs: &Outputs) {
        let is_safe = |output: &Output| {
            let display = output.mode.display();
            self.shown.contains(&display) || !outputs.is_showing(display) || output.has_given_up()
        };
        if let Some(locker) = self.unconfirmed.take_if(|_| outputs.list.iter().all(is_safe)) {
            locker.lock();
        }
    }
}
