//! `vkQueuePresentKHR`. The call makes a test commit, submits the GPU's work and returns. The present thread then waits
//! for the GPU, copies the images that are not in their scanout buffers, and presents them to the display.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ash::vk::{self, Handle as _};
use overplane::display::{self, PlaneUpdate, Present, PresentMode};

use crate::abi::{VkResult, entry, find, lock, next, ours, result_code, slice};
use crate::convert::{present_mode, rect, swapchain_error};
use crate::device::LogicalDevice;
use crate::present_thread::Refreshes;
use crate::swapchain::{SWAPCHAINS, Swapchain};

/// What a `VkPresentInfoKHR` says about one swapchain.
struct PresentEntry {
    swapchain: Arc<Swapchain>,
    /// The swapchain's index in the call's arrays.
    position: usize,
    image_index: usize,
    update: PlaneUpdate,
    mode: PresentMode,
    present_id: u64,
}

/// The GPU's work for one call.
struct Submission {
    logical: Arc<LogicalDevice>,
    pool: vk::CommandPool,
    fence: vk::Fence,
}

impl Drop for Submission {
    fn drop(&mut self) {
        // SAFETY: It has been waited for, or was never submitted. Null handles are allowed.
        unsafe {
            self.logical.raw.destroy_command_pool(self.pool, None);
            self.logical.raw.destroy_fence(self.fence, None);
        }
    }
}

/// The part of `vkQueuePresentKHR` that runs on the present thread. Each of `groups` is for one display.
fn complete(submission: Submission, groups: Vec<Vec<PresentEntry>>, refreshes: &mut Refreshes) {
    // SAFETY: The fence has been submitted.
    let drawn = unsafe { submission.logical.raw.wait_for_fences(&[submission.fence], true, u64::MAX) };
    for entries in groups {
        let result = drawn.and_then(|()| present_to_display(&entries).map_err(swapchain_error));
        let display_device = entries[0].swapchain.surface.device.clone();
        for PresentEntry { swapchain, present_id, mode, .. } in entries {
            if let Err(failure) = result {
                swapchain.failure.get_or_init(|| failure);
            }
            swapchain.present_id.fetch_max(present_id, Ordering::Relaxed);
            let handle = swapchain.handle;
            if mode == PresentMode::SharedContinuousRefresh && !swapchain.image_set.images[0].is_in_place() {
                refreshes.insert(handle, Box::new(move || refresh(handle)));
            } else {
                refreshes.remove(&handle);
            }
        }
        display_device.events.notify_all();
    }
}

/// Copies a shared image to its scanout buffer. Returns false if that fails, or the swapchain has been destroyed.
fn refresh(swapchain: vk::SwapchainKHR) -> bool {
    SWAPCHAINS.get(swapchain.as_raw()).is_some_and(|own| own.image_set.images[0].copy_to_scanout().is_ok())
}

/// The entries must all be for one display.
fn present_of(entries: &[PresentEntry]) -> Present {
    let mut present =
        Present::new(entries[0].update.surface.info().mode, entries.iter().map(|entry| entry.update.clone()));
    present.present_modes = Some(entries.iter().map(|entry| entry.mode).collect());
    present
}

fn present_to_display(entries: &[PresentEntry]) -> display::Result<()> {
    entries.iter().try_for_each(|entry| entry.swapchain.image_set.images[entry.image_index].copy_to_scanout())?;
    let display_device = &entries[0].swapchain.surface.device;
    let mut planes = lock(&display_device.planes);
    display_device.inner.present(present_of(entries))?;
    // If the present changed the mode, the modeset has turned off the planes of the old mode.
    let mode = entries[0].update.surface.info().mode;
    planes.retain(|_, (_, update)| {
        update.surface.info().mode == mode || update.surface.info().mode.display() != mode.display()
    });
    for PresentEntry { swapchain, update, .. } in entries {
        planes.insert(update.surface.info().plane_index, (swapchain.surface.handle, update.clone()));
    }
    Ok(())
}

impl PresentEntry {
    unsafe fn new(swapchain: Arc<Swapchain>, info: &vk::PresentInfoKHR<'_>, position: usize) -> VkResult<Self> {
        let index = *info.p_image_indices.add(position);
        let asked = find::<vk::SwapchainPresentModeInfoEXT<'_>>(info.p_next)
            .map(|modes| present_mode(*modes.p_present_modes.add(position)));
        let mode = asked.transpose().map_err(swapchain_error)?.unwrap_or(*lock(&swapchain.mode));
        *lock(&swapchain.mode) = mode;
        // In Vulkan, a shared presentable image stays acquired after a present.
        let acquired = if mode.is_shared() {
            lock(&swapchain.acquired_images).get(&index).cloned()
        } else {
            lock(&swapchain.acquired_images).remove(&index)
        };
        swapchain.check()?;
        let mut update =
            PlaneUpdate::new(swapchain.surface.inner, acquired.ok_or(vk::Result::ERROR_OUT_OF_DATE_KHR)?.image);
        if let Some(place) = find::<vk::DisplayPresentInfoKHR<'_>>(info.p_next) {
            update.src = rect(place.src_rect);
            update.dst = rect(place.dst_rect);
        }
        let id = find::<vk::PresentIdKHR<'_>>(info.p_next)
            .and_then(|ids| slice(ids.p_present_ids, ids.swapchain_count).get(position));
        let present_id = id.copied().unwrap_or(0);
        Ok(Self { swapchain, position, image_index: index as usize, update, mode, present_id })
    }
}

/// Submits the GPU's work. Vulkan requires the wait on the program's semaphores even if nothing can be presented.
unsafe fn submit(
    logical: &Arc<LogicalDevice>,
    queue: vk::Queue,
    waits: &[vk::Semaphore],
    groups: &[Vec<PresentEntry>],
) -> VkResult<Submission> {
    let device = &logical.raw;
    let family = logical.queues.family_of(queue)?;
    let mut submission =
        Submission { logical: logical.clone(), pool: vk::CommandPool::null(), fence: vk::Fence::null() };
    submission.fence = device.create_fence(&Default::default(), None)?;
    submission.pool =
        device.create_command_pool(&vk::CommandPoolCreateInfo::default().queue_family_index(family), None)?;
    let info = vk::CommandBufferAllocateInfo::default().command_pool(submission.pool).command_buffer_count(1);
    let commands = device.allocate_command_buffers(&info)?;
    logical.set_loader_data(commands[0])?;
    device.begin_command_buffer(commands[0], &Default::default())?;
    for entry in groups.iter().flatten() {
        entry.swapchain.image_set.images[entry.image_index].record(commands[0], family, entry.mode.is_shared());
    }
    device.end_command_buffer(commands[0])?;
    let stages = vec![vk::PipelineStageFlags::ALL_COMMANDS; waits.len()];
    let work = vk::SubmitInfo::default().wait_semaphores(waits).wait_dst_stage_mask(&stages).command_buffers(&commands);
    device.queue_submit(queue, &[work], submission.fence).map(|()| submission)
}

/// Presents the driver's swapchains in a call that also has the layer's. [`submit`] has consumed the wait semaphores,
/// so this waits for the queue to idle. It omits the `pNext` chain, whose arrays cover all the call's swapchains.
unsafe fn present_others(
    logical: &LogicalDevice,
    queue: vk::Queue,
    info: &vk::PresentInfoKHR<'_>,
    others: &[usize],
    results: &mut [VkResult],
) -> VkResult {
    for &position in others {
        let swapchain = [*info.p_swapchains.add(position)];
        let index = [*info.p_image_indices.add(position)];
        logical.raw.queue_wait_idle(queue)?;
        let one = vk::PresentInfoKHR::default().swapchains(&swapchain).image_indices(&index);
        results[position] = next!(logical, PFN_vkQueuePresentKHR)(queue, &one).result();
    }
    Ok(())
}

entry! {
    fn present(queue: vk::Queue, info: &vk::PresentInfoKHR<'_>) {
        let logical = LogicalDevice::of(queue)?;
        let swapchains: Vec<_> = slice(info.p_swapchains, info.swapchain_count).iter().map(|each| SWAPCHAINS.get(each.as_raw())).collect();
        let Some(present_thread) = swapchains.iter().flatten().next().map(|own| own.present_thread.clone()) else {
            let _guard = logical.queues.lock(queue);
            return next!(logical, PFN_vkQueuePresentKHR)(queue, info).result();
        };
        let mut results = vec![Ok(()); swapchains.len()];
        let mut groups: Vec<Vec<PresentEntry>> = Vec::new();
        let mut others = Vec::new();
        for (position, swapchain) in swapchains.into_iter().enumerate() {
            match swapchain.map(|own| PresentEntry::new(own, info, position)) {
                None => others.push(position),
                Some(Err(failure)) => results[position] = Err(failure),
                Some(Ok(entry)) => match groups.iter_mut().find(|group| group[0].swapchain.surface.display() == entry.swapchain.surface.display()) {
                    Some(group) => group.push(entry),
                    None => groups.push(vec![entry]),
                },
            }
        }
        groups.retain(|entries| {
            let device = &entries[0].swapchain.surface.device.inner;
            let present = present_of(entries);
            // The driver may refuse this without a plane that an earlier present enables. That present may still be
            // queued on the present thread, so wait for the thread and test again.
            let result = device.test(&present).or_else(|_| {
                present_thread.wait_idle();
                device.test(&present).map_err(swapchain_error)
            });
            for entry in entries {
                results[entry.position] = result;
            }
            result.is_ok()
        });

        let _guard = logical.queues.lock(queue);
        let submission = submit(&logical, queue, slice(info.p_wait_semaphores, info.wait_semaphore_count), &groups)?;
        present_thread.queue(move |refreshes| complete(submission, groups, refreshes))?;
        present_others(&logical, queue, info, &others, &mut results)?;
        let fences = find::<vk::SwapchainPresentFenceInfoEXT<'_>>(info.p_next).map_or(&[][..], |own| slice(own.p_fences, own.swapchain_count));
        for &fence in fences.iter().filter(|fence| !fence.is_null()) {
            logical.raw.queue_submit(queue, &[], fence)?;
        }
        if !info.p_results.is_null() {
            for (position, &result) in results.iter().enumerate() {
                info.p_results.add(position).write(result_code(result));
            }
        }
        // Vulkan requires an error code, which is negative, to take precedence over `VK_SUBOPTIMAL_KHR`.
        results.into_iter().filter_map(Result::err).min_by_key(|code| code.as_raw() > 0).map_or(Ok(()), Err)
    }

    fn wait_for_present(device: vk::Device, swapchain: vk::SwapchainKHR, id: u64, timeout: u64) {
        let own = ours!(SWAPCHAINS[swapchain], LogicalDevice, PFN_vkWaitForPresentKHR(device, swapchain, id, timeout));
        let attempt = || Some(own.check()).filter(|status| status.is_err() || own.present_id.load(Ordering::Relaxed) >= id);
        own.surface.device.events.wait_for(Duration::from_nanos(timeout), attempt).unwrap_or(Err(vk::Result::TIMEOUT))
    }
}
