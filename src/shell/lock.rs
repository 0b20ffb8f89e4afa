//! The session lock, `ext_session_lock_v1`. It outlives a locker that dies, and another may then take it over.

use crate::display::Display;
use smithay::reexports::wayland_protocols::ext::session_lock::v1::server::ext_session_lock_manager_v1::ExtSessionLockManagerV1;
use smithay::reexports::wayland_protocols::ext::session_lock::v1::server::ext_session_lock_surface_v1::ExtSessionLockSurfaceV1;
use smithay::reexports::wayland_protocols::ext::session_lock::v1::server::ext_session_lock_v1::{
    Error, ExtSessionLockV1, Request,
};
use smithay::reexports::wayland_server::protocol::wl_output::WlOutput;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Resource as _, delegate_dispatch, delegate_global_dispatch};
use smithay::wayland::session_lock::{
    ExtLockSurfaceUserData, LockSurface, SessionLockHandler, SessionLockManagerGlobalData, SessionLockManagerState,
    SessionLockState, SessionLocker,
};

use super::Shell;
use crate::frame::Output;
use crate::server::Compositor;
use crate::wayland::{Tree, Wayland, vetted};

pub(super) struct Lock {
    owner: ExtSessionLockV1,
    /// The locker is told only once no screen shows anything else.
    unconfirmed: Option<SessionLocker>,
    surfaces: Vec<(Display, LockSurface)>,
}

impl Lock {
    pub fn focus(&self, chosen: Option<&WlSurface>) -> Option<&WlSurface> {
        let mut surfaces = self.surfaces.iter().map(|(_, surface)| surface.wl_surface());
        surfaces.clone().find(|&surface| Some(surface) == chosen).or(surfaces.next())
    }

    pub fn trees(&self, wayland: &Wayland) -> Vec<Tree> {
        let tree = |(display, surface): &(Display, LockSurface)| {
            let area = wayland.screen(*display)?.view.area;
            Some(Tree { clip: Some(area), ..Tree::new(surface.wl_surface(), area.loc, "lock".into()) })
        };
        self.surfaces.iter().filter_map(tree).collect()
    }

    pub fn arrange(&mut self, wayland: &Wayland) {
        self.surfaces.retain(|(display, surface)| {
            let Some(screen) = wayland.screen(*display).filter(|_| surface.alive()) else { return false };
            let size = screen.view.area.size;
            surface.with_pending_state(|pending| {
                pending.size = Some((size.w.unsigned_abs(), size.h.unsigned_abs()).into())
            });
            surface.send_configure();
            true
        });
    }
}

impl Shell {
    pub fn is_locked(&self) -> bool {
        self.lock.is_some()
    }
}

impl Compositor {
    /// Tells a waiting locker that the session is locked, if by now it is.
    pub fn confirm_lock(&mut self) {
        let Some(lock) = &mut self.shell.lock else { return };
        let is_hidden =
            self.outputs.is_inactive()
                || self.wayland.screens.iter().all(|screen| {
                    screen.shows_lock || self.outputs.get(screen.display).is_none_or(Output::has_given_up)
                });
        lock.unconfirmed.take_if(|_| is_hidden).into_iter().for_each(SessionLocker::lock);
    }
}

impl SessionLockHandler for Compositor {
    fn lock_state(&mut self) -> &mut SessionLockManagerState {
        &mut self.wayland.session_lock
    }

    /// A locker that is dropped is told that it was refused.
    fn lock(&mut self, locker: SessionLocker) {
        if self.shell.lock.as_ref().is_none_or(|lock| !lock.owner.is_alive()) {
            let owner = locker.ext_session_lock().clone();
            self.shell.lock = Some(Lock { owner, unconfirmed: Some(locker), surfaces: Vec::new() });
            self.shell.dismiss_menus(|_| true);
            self.let_go();
            self.rearrange();
        }
    }

    fn unlock(&mut self) {
        (self.shell.lock, self.shell.chosen) = (None, None);
        self.wayland.screens.iter_mut().for_each(|screen| (screen.draws_lock, screen.shows_lock) = (false, false));
        self.rearrange();
    }

    fn new_surface(&mut self, surface: LockSurface, output: WlOutput) {
        let is_owners = |lock: &&mut Lock| lock.owner.id().same_client_as(&surface.wl_surface().id());
        if let (Some(lock), Some(screen)) =
            (self.shell.lock.as_mut().filter(is_owners), self.wayland.screen_of(&output))
        {
            lock.surfaces.retain(|(display, _)| *display != screen.display);
            lock.surfaces.push((screen.display, surface));
            self.rearrange();
        }
    }
}

/// Smithay would unlock for a locker that was refused, and only then disconnect it.
fn vet_unlock(compositor: &mut Compositor, resource: &ExtSessionLockV1, request: Request) -> Option<Request> {
    let holds_it =
        compositor.shell.lock.as_ref().is_some_and(|lock| lock.owner == *resource && lock.unconfirmed.is_none());
    if matches!(request, Request::UnlockAndDestroy) && !holds_it {
        resource.post_error(Error::InvalidUnlock, "this lock does not hold the session");
        return None;
    }
    Some(request)
}

delegate_global_dispatch!(Compositor: [ExtSessionLockManagerV1: SessionLockManagerGlobalData] => SessionLockManagerState);
delegate_dispatch!(Compositor: [ExtSessionLockManagerV1: ()] => SessionLockManagerState);
delegate_dispatch!(Compositor: [ExtSessionLockSurfaceV1: ExtLockSurfaceUserData] => SessionLockManagerState);
vetted!(ExtSessionLockV1: SessionLockState => SessionLockManagerState, vet_unlock);
