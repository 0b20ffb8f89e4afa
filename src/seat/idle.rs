//! Idle tracking: turns the outputs off, and notifies clients of `ext_idle_notify_v1`.
//!
//! It stores timestamps and computes a deadline from them, because a timer would need re-arming at every input event.

use std::time::Duration;

use foldhash::HashMap;
use smithay::reexports::wayland_protocols::ext::idle_notify::v1::server::ext_idle_notification_v1::ExtIdleNotificationV1;
use smithay::reexports::wayland_server::Resource as _;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;

use crate::config::Config;
use crate::frame::Outputs;

pub struct Idle {
    last_input: Duration,
    /// When an inhibitor was last visible; `None` while one is.
    last_inhibited: Option<Duration>,
    /// How many inhibitors each surface has.
    inhibitors: HashMap<WlSurface, u32>,
    notifications: Vec<Notification>,
}

struct Notification {
    resource: ExtIdleNotificationV1,
    created_at: Duration,
    timeout: Duration,
    obeys_inhibitors: bool,
    is_idle: bool,
}

impl Idle {
    pub fn new(now: Duration) -> Self {
        Self { last_input: now, last_inhibited: Some(now), inhibitors: HashMap::default(), notifications: Vec::new() }
    }

    pub fn add_notification(
        &mut self,
        resource: ExtIdleNotificationV1,
        now: Duration,
        timeout: Duration,
        obeys_inhibitors: bool,
    ) {
        self.notifications.push(Notification { resource, created_at: now, timeout, obeys_inhibitors, is_idle: false });
    }

    pub fn last_input(&self) -> Duration {
        self.last_input
    }

    pub fn inhibit(&mut self, surface: WlSurface) {
        *self.inhibitors.entry(surface).or_default() += 1;
    }

    pub fn uninhibit(&mut self, surface: WlSurface) {
        self.inhibitors.entry(surface).and_modify(|count| *count = count.saturating_sub(1));
    }

    /// Records user activity, and turns the outputs on. Returns whether they were off.
    pub fn note_input(&mut self, outputs: &mut Outputs) -> bool {
        self.last_input = outputs.now();
        for notification in self.notifications.iter_mut().filter(|each| each.is_idle) {
            notification.is_idle = false;
            notification.resource.resumed();
        }
        outputs.wake()
    }

    /// When [`Idle::update`] next has something to do.
    pub fn deadline(&self, outputs: &Outputs, config: &Config) -> Option<Duration> {
        self.notifications.iter().filter_map(|each| self.idle_at(each)).chain(self.power_off_at(outputs, config)).min()
    }

    /// Sends the notifications that are due, and returns whether it is time to turn the outputs off. An inhibitor
    /// applies only while `is_visible` is true of its surface.
    pub fn update(&mut self, outputs: &Outputs, config: &Config, is_visible: impl Fn(&WlSurface) -> bool) -> bool {
        let now = outputs.now();
        self.inhibitors.retain(|surface, count| *count > 0 && surface.is_alive());
        self.notifications.retain(|each| each.resource.is_alive());
        let is_inhibited = self.inhibitors.keys().any(is_visible);
        self.last_inhibited = if is_inhibited { None } else { self.last_inhibited.or(Some(now)) };

        for index in 0..self.notifications.len() {
            if self.idle_at(&self.notifications[index]).is_some_and(|time| time <= now) {
                self.notifications[index].is_idle = true;
                self.notifications[index].resource.idled();
            }
        }
        self.power_off_at(outputs, config).is_some_and(|time| time <= now)
    }

    /// The time of the last input or, with `obeys_inhibitors`, of the last inhibition if later. `None` while inhibited.
    fn quiet_since(&self, obeys_inhibitors: bool) -> Option<Duration> {
        if obeys_inhibitors { Some(self.last_inhibited?.max(self.last_input)) } else { Some(self.last_input) }
    }

    fn idle_at(&self, notification: &Notification) -> Option<Duration> {
        let since = self.quiet_since(notification.obeys_inhibitors).filter(|_| !notification.is_idle)?;
        Some(since.max(notification.created_at) + notification.timeout)
    }

    fn power_off_at(&self, outputs: &Outputs, config: &Config) -> Option<Duration> {
        let seconds = Some(config.idle_seconds).filter(|&seconds| seconds > 0 && !outputs.is_inactive())?;
        Some(self.quiet_since(true)? + Duration::from_secs(seconds.into()))
    }
}
