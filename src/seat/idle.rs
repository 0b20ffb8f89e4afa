//! When nobody is there: screens turn off, and clients of `ext_idle_notify_v1` are told.
//!
//! It has no timers, which every key and motion would have to set anew. It keeps times, and works out a deadline.

use std::time::Duration;

use crate::plan::Placement;
use foldhash::HashMap;
use smithay::reexports::wayland_protocols::ext::idle_notify::v1::server::ext_idle_notification_v1::ExtIdleNotificationV1 as Notification;
use smithay::reexports::wayland_protocols::ext::idle_notify::v1::server::ext_idle_notifier_v1::{
    ExtIdleNotifierV1 as Notifier, Request,
};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{DisplayHandle, Resource as _};
use smithay::wayland::idle_inhibit::{IdleInhibitHandler, IdleInhibitManagerState};

use crate::server::Compositor;
use crate::wayland::{Init, global, requests};

pub struct Idle {
    last_input: Duration,
    /// When an inhibitor was last in view; `None` while one is.
    last_inhibited: Option<Duration>,
    /// How many inhibitors each surface has.
    inhibitors: HashMap<WlSurface, u32>,
    watchers: Vec<Watcher>,
}

struct Watcher {
    notification: Notification,
    since: Duration,
    timeout: Duration,
    heeds_inhibitors: bool,
    is_idle: bool,
}

impl Idle {
    pub(super) fn new(handle: &DisplayHandle, now: Duration) -> Self {
        IdleInhibitManagerState::new::<Compositor>(handle);
        handle.create_global::<Compositor, Notifier, ()>(2, ());
        Self { last_input: now, last_inhibited: Some(now), inhibitors: HashMap::default(), watchers: Vec::new() }
    }

    /// Since when nothing has stood against being idle.
    fn start(&self, heeds_inhibitors: bool) -> Option<Duration> {
        if heeds_inhibitors { Some(self.last_inhibited?.max(self.last_input)) } else { Some(self.last_input) }
    }

    fn due(&self, watcher: &Watcher) -> Option<Duration> {
        Some(self.start(watcher.heeds_inhibitors).filter(|_| !watcher.is_idle)?.max(watcher.since) + watcher.timeout)
    }
}

impl Compositor {
    /// Notes that the user is there. Returns whether the screens were off.
    pub fn note_input(&mut self) -> bool {
        self.input.idle.last_input = self.outputs.now();
        let woken =
            self.input.idle.watchers.iter_mut().filter_map(|each| std::mem::take(&mut each.is_idle).then_some(each));
        woken.for_each(|watcher| watcher.notification.resumed());
        self.outputs.wake()
    }

    /// When [`Compositor::check_idle`] next has something to do.
    pub fn idle_deadline(&self) -> Option<Duration> {
        let idle = &self.input.idle;
        idle.watchers.iter().filter_map(|watcher| idle.due(watcher)).chain(self.bedtime()).min()
    }

    pub fn check_idle(&mut self) {
        let (now, idle) = (self.outputs.now(), &mut self.input.idle);
        idle.inhibitors.retain(|surface, count| *count > 0 && surface.is_alive());
        idle.watchers.retain(|watcher| watcher.notification.is_alive());
        let is_in_view = |layer: u64| {
            let mut placed = self
                .outputs
                .list
                .iter()
                .flat_map(|output| output.shown.nodes.iter().zip(&output.shown.plan.placements));
            placed.any(|(item, placement)| item.layer.id == layer && !matches!(placement, Placement::Hidden(_)))
        };
        // A player's own surface is often hidden behind the subsurface with its video.
        let surfaces = idle.inhibitors.keys().flat_map(|surface| self.wayland.flatten(surface, Default::default()));
        let is_inhibited = surfaces
            .filter_map(|(surface, _)| self.wayland.surfaces.get(&surface))
            .any(|state| is_in_view(state.layer_id));
        idle.last_inhibited = idle.last_inhibited.or(Some(now)).filter(|_| !is_inhibited);

        for index in 0..idle.watchers.len() {
            if idle.due(&idle.watchers[index]).is_some_and(|due| due <= now) {
                idle.watchers[index].is_idle = true;
                idle.watchers[index].notification.idled();
            }
        }
        if self.bedtime().is_some_and(|bedtime| bedtime <= now) {
            self.outputs.sleep();
            self.announce_picture();
        }
    }

    fn bedtime(&self) -> Option<Duration> {
        let seconds = Some(self.config.idle_seconds).filter(|&seconds| seconds > 0 && !self.outputs.is_inactive())?;
        Some(self.input.idle.start(true)? + Duration::from_secs(seconds.into()))
    }
}

fn add_watcher(state: &mut Compositor, _: &Notifier, request: Request, (): &(), init: &mut Init<'_>) {
    let heeds_inhibitors = matches!(request, Request::GetIdleNotification { .. });
    if let Request::GetIdleNotification { id, timeout, .. } | Request::GetInputIdleNotification { id, timeout, .. } =
        request
    {
        let (notification, since, timeout) =
            (init.init(id, ()), state.outputs.now(), Duration::from_millis(timeout.into()));
        state.input.idle.watchers.push(Watcher { notification, since, timeout, heeds_inhibitors, is_idle: false });
    }
}

impl IdleInhibitHandler for Compositor {
    fn inhibit(&mut self, surface: WlSurface) {
        *self.input.idle.inhibitors.entry(surface).or_default() += 1;
    }

    fn uninhibit(&mut self, surface: WlSurface) {
        self.input.idle.inhibitors.entry(surface).and_modify(|count| *count = count.saturating_sub(1));
    }
}

global!(privileged Notifier);
requests!(Notifier: () => add_watcher);
requests!(Notification: ());
smithay::delegate_idle_inhibit!(Compositor);
