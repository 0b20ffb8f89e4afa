//! `ext_idle_notifier_v1` and `zwp_idle_inhibit_manager_v1`.

use std::time::Duration;

use smithay::reexports::wayland_protocols::ext::idle_notify::v1::server::ext_idle_notification_v1::ExtIdleNotificationV1 as Notification;
use smithay::reexports::wayland_protocols::ext::idle_notify::v1::server::ext_idle_notifier_v1::{
    ExtIdleNotifierV1 as Notifier, Request,
};
use smithay::reexports::wayland_server::DisplayHandle;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::wayland::idle_inhibit::{IdleInhibitHandler, IdleInhibitManagerState};

use super::macros::{Init, global, requests};
use crate::server::state::Compositor;

pub(super) fn create_globals(handle: &DisplayHandle) {
    IdleInhibitManagerState::new::<Compositor>(handle);
    handle.create_global::<Compositor, Notifier, ()>(2, ());
}

global!(privileged Notifier);
requests!(Notifier: () => add_notification);
requests!(Notification: ());

fn add_notification(state: &mut Compositor, _: &Notifier, request: Request, (): &(), init: &mut Init<'_>) {
    let (id, timeout, obeys_inhibitors) = match request {
        Request::GetIdleNotification { id, timeout, .. } => (id, timeout, true),
        Request::GetInputIdleNotification { id, timeout, .. } => (id, timeout, false),
        _ => return,
    };
    let timeout = Duration::from_millis(timeout.into());
    state.seat.idle.add_notification(init.init(id, ()), state.outputs.now(), timeout, obeys_inhibitors);
}

impl IdleInhibitHandler for Compositor {
    fn inhibit(&mut self, surface: WlSurface) {
        self.seat.idle.inhibit(surface);
    }

    fn uninhibit(&mut self, surface: WlSurface) {
        self.seat.idle.uninhibit(surface);
    }
}

smithay::delegate_idle_inhibit!(Compositor);
