//! A logical device's queues.
//!
//! An acquire or a display event must signal a semaphore or fence, but comes with no queue to do that on. So the layer
//! submits to the device's first queue. Vulkan lets only one thread use a queue at a time, and the program cannot know
//! of the layer's submissions, so every use of the first queue, the program's too, takes a lock here.

use std::sync::{Mutex, MutexGuard};

use ash::vk::{self, Handle as _};

use crate::abi::{VkResult, lock};

pub struct Queues {
    device: ash::Device,
    /// Each queue, with the index of its family.
    pub all: Vec<(vk::Queue, u32)>,
    first_queue_lock: Mutex<()>,
    /// The fences of display and device events that have been submitted to the first queue.
    submitted_event_fences: Mutex<Vec<vk::Fence>>,
}

impl Queues {
    pub unsafe fn new(device: ash::Device, infos: &[vk::DeviceQueueCreateInfo<'_>]) -> Self {
        let mut all = Vec::new();
        for &vk::DeviceQueueCreateInfo { flags, queue_family_index: family, queue_count, .. } in infos {
            let info = vk::DeviceQueueInfo2::default().flags(flags).queue_family_index(family);
            let get = |index: u32| match flags.is_empty() {
                true => device.get_device_queue(family, index),
                false => device.get_device_queue2(&info.queue_index(index)),
            };
            all.extend((0..queue_count).map(|index| (get(index), family)));
        }
        Self { device, all, first_queue_lock: Mutex::default(), submitted_event_fences: Mutex::default() }
    }

    pub fn family_of(&self, queue: vk::Queue) -> VkResult<u32> {
        self.all.iter().find(|(own, _)| *own == queue).map(|&(_, family)| family).ok_or(vk::Result::ERROR_DEVICE_LOST)
    }

    fn is_first(&self, queue: vk::Queue) -> bool {
        self.all.first().is_some_and(|&(first, _)| first == queue)
    }

    /// Hold the result while using `queue`. Only the first queue has a lock.
    pub fn lock(&self, queue: vk::Queue) -> Option<MutexGuard<'_, ()>> {
        self.is_first(queue).then(|| lock(&self.first_queue_lock))
    }

    pub unsafe fn wait_idle(&self, queue: vk::Queue) -> VkResult {
        if self.is_first(queue) { self.wait_for_first() } else { self.device.queue_wait_idle(queue) }
    }

    /// Waits for what the first queue has been given so far. `vkQueueWaitIdle` would need the lock for the whole wait,
    /// and block acquires on other threads, so this waits on a fence.
    unsafe fn wait_for_first(&self) -> VkResult {
        let fence = self.device.create_fence(&Default::default(), None)?;
        let submitted = self.signal(vk::Semaphore::null(), fence);
        let result = submitted.and_then(|()| self.device.wait_for_fences(&[fence], true, u64::MAX));
        self.device.destroy_fence(fence, None);
        result
    }

    /// Signals a semaphore and a fence, after the work that the first queue already has. Either may be null.
    pub unsafe fn signal(&self, semaphore: vk::Semaphore, fence: vk::Fence) -> VkResult {
        let &(queue, _) = self.all.first().ok_or(vk::Result::ERROR_DEVICE_LOST)?;
        let semaphore = (!semaphore.is_null()).then_some(semaphore);
        let _guard = self.lock(queue);
        self.device.queue_submit(queue, &[vk::SubmitInfo::default().signal_semaphores(semaphore.as_slice())], fence)
    }

    pub unsafe fn signal_event_fence(&self, fence: vk::Fence) {
        lock(&self.submitted_event_fences).push(fence);
        let _ = self.signal(vk::Semaphore::null(), fence);
    }

    /// Vulkan forbids destroying a fence that a queue has yet to signal, but the program cannot know that the layer
    /// has submitted an event's fence. This waits until the fence is safe to destroy.
    pub unsafe fn release_event_fence(&self, fence: vk::Fence) {
        let was_submitted = lock(&self.submitted_event_fences).extract_if(.., |each| *each == fence).count() > 0;
        if was_submitted && self.device.get_fence_status(fence) != Ok(true) {
            let _ = self.wait_for_first();
        }
    }
}
