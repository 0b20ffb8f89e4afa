//! `ext_session_lock_v1`.

use smithay::reexports::wayland_protocols::ext::session_lock::v1::server::ext_session_lock_manager_v1::ExtSessionLockManagerV1;
use smithay::reexports::wayland_protocols::ext::session_lock::v1::server::ext_session_lock_surface_v1::ExtSessionLockSurfaceV1;
use smithay::reexports::wayland_protocols::ext::session_lock::v1::server::ext_session_lock_v1::{
    Error, ExtSessionLockV1, Request,
};
use smithay::reexports::wayland_server::protocol::wl_output::WlOutput;
use smithay::reexports::wayland_server::{Resource as _, delegate_dispatch, delegate_global_dispatch};
use smithay::wayland::session_lock::{
    ExtLockSurfaceUserData, LockSurface, SessionLockHandler, SessionLockManagerGlobalData, SessionLockManagerState,
    SessionLockState, SessionLocker,
};

use super::macros::{delegate_filtered, role_request};
use super::text_input::update_keyboard_grab;
use crate::server::flush::flush_shell;
use crate::server::input::cancel_grabs;
use crate::server::state::Compositor;
use crate::wayland::SessionLock;
use crate::wayland::roles::Role;

impl SessionLockHandler for Compositor {
    fn lock_state(&mut self) -> &mut SessionLockManagerState {
        &mut self.protocols.session_lock
    }

    fn lock(&mut self, locker: SessionLocker) {
        if self.session_lock.lock(locker) {
            self.shell.lock();
            update_keyboard_grab(self);
            cancel_grabs(self);
        }
    }

    fn unlock(&mut self) {
        self.session_lock = SessionLock::default();
        self.shell.unlock();
        update_keyboard_grab(self);
        flush_shell(self);
    }

    fn new_surface(&mut self, role: LockSurface, output: WlOutput) {
        if let Some(display) = self.output_globals.display_of(&output)
            && self.session_lock.is_owners(role.wl_surface())
        {
            self.shell.add_lock_surface(role.wl_surface(), display);
            self.roles.insert(role.wl_surface().clone(), Role::Lock(role));
            flush_shell(self);
        }
    }
}

/// Smithay would unlock the session even for a lock object that we refused, and only then disconnect its client.
/// And it does not know of buffers.
fn filter_lock(state: &mut Compositor, resource: &ExtSessionLockV1, request: Request) -> Option<Request> {
    if matches!(request, Request::UnlockAndDestroy) && !state.session_lock.may_unlock(resource) {
        resource.post_error(Error::InvalidUnlock, "this lock does not hold the session");
        return None;
    }
    if matches!(&request, Request::GetLockSurface { surface, .. } if state.surfaces.has_buffer(surface)) {
        resource.post_error(Error::AlreadyConstructed, "the surface already has a buffer");
        return None;
    }
    role_request(state, resource, request)
}

delegate_global_dispatch!(Compositor: [ExtSessionLockManagerV1: SessionLockManagerGlobalData] => SessionLockManagerState);
delegate_dispatch!(Compositor: [ExtSessionLockManagerV1: ()] => SessionLockManagerState);
delegate_filtered!(ExtSessionLockSurfaceV1: ExtLockSurfaceUserData => SessionLockManagerState, role_request);
delegate_filtered!(ExtSessionLockV1: SessionLockState => SessionLockManagerState, filter_lock);
