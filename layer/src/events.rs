//! Delivers the display device's events to the fences of `VK_EXT_display_control`, and wakes blocked calls.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use ash::vk;
use overplane::display::{Device, Display, Event};

use crate::abi::lock;
use crate::queues::Queues;

struct EventFence {
    /// The display whose next vblank signals the fence. With `None`, any hotplug does.
    display: Option<Display>,
    queues: Arc<Queues>,
    fence: vk::Fence,
}

#[derive(Default)]
pub struct Events {
    fences: Mutex<Vec<EventFence>>,
    /// Held while a waiter checks its condition, so that no notification is lost between the check and the wait.
    wait_lock: Mutex<()>,
    changed: Condvar,
}

impl Events {
    pub fn add_fence(&self, display: Option<Display>, queues: Arc<Queues>, fence: vk::Fence) {
        lock(&self.fences).push(EventFence { display, queues, fence });
    }

    pub fn remove_fence(&self, queues: &Arc<Queues>, fence: vk::Fence) {
        lock(&self.fences).retain(|each| !(Arc::ptr_eq(&each.queues, queues) && each.fence == fence));
    }

    /// Signals the fences that wait for `event`.
    pub fn handle(&self, event: &Event, device: &Device) {
        let mut fences = lock(&self.fences);
        let is_due = |each: &mut EventFence| match *event {
            Event::FirstPixelOut { display, .. } => each.display == Some(display),
            // An unplugged display has no more vblanks, so a fence that waits for one would never signal.
            Event::Hotplug { display, .. } => each.display.is_none_or(|awaited| awaited == display),
            _ => false,
        };
        for EventFence { queues, fence, .. } in fences.extract_if(.., is_due) {
            // SAFETY: `vkDestroyFence` first calls `remove_fence`, which needs the lock that is held here.
            unsafe { queues.signal_event_fence(fence) };
        }
        match event {
            // A vblank event cannot be requested while a CRTC is off. This present may have enabled one, so retry.
            Event::Presented { .. } => {
                for display in fences.iter().filter_map(|each| each.display) {
                    let _ = device.register_first_pixel_out(display);
                }
            }
            Event::Failed { error, .. } => eprintln!("overplane layer: a present was not shown: {error}"),
            _ => {}
        }
    }

    /// Wakes the calls that wait for an image or a present.
    pub fn notify_all(&self) {
        let _guard = lock(&self.wait_lock);
        self.changed.notify_all();
    }

    /// Calls `attempt` now and after each notification, until it returns `Some` or `timeout` has passed.
    pub fn wait_for<T>(&self, timeout: Duration, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
        let mut result = None;
        let must_wait = |(): &mut ()| {
            result = attempt();
            result.is_none()
        };
        let waited = self.changed.wait_timeout_while(lock(&self.wait_lock), timeout, must_wait);
        drop(waited.unwrap_or_else(PoisonError::into_inner));
        result
    }
}
