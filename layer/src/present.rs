//! `vkQueuePresentKHR`. The call submits the GPU's part and returns; a thread sees the rest through, in order.

use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use ash::vk::{self, Handle as _};
use overplane::display::{self, PlaneUpdate, Present, PresentMode};

use crate::abi::{Outcome, code, entry, find, lock, next, slice};
use crate::device::Gpu;
use crate::swapchain::{SWAPCHAINS, Swapchain, ours};
use crate::words::{present_mode, rect, swapchain_code};

/// How often a shared image that is not in its scanout buffer is copied there, in continuous refresh.
const REFRESH_PERIOD: Duration = Duration::from_millis(8);

/// The way to the process's thread for presents, which ends with the last swapchain.
pub struct Courier(mpsc::Sender<Errand>);

enum Errand {
    Deliver(Submission, Vec<Vec<Part>>),
    /// The sender is dropped once all that came before is done.
    Report(mpsc::Sender<()>),
}

/// One swapchain's part in a present.
struct Part {
    swapchain: Arc<Swapchain>,
    /// Its place in the call's lists, and the number of its image.
    position: usize,
    index: usize,
    update: PlaneUpdate,
    mode: PresentMode,
    id: u64,
}

struct Submission {
    gpu: Arc<Gpu>,
    pool: vk::CommandPool,
    fence: vk::Fence,
}

impl Drop for Submission {
    fn drop(&mut self) {
        // SAFETY: It has been waited for, or was never submitted. Null handles are allowed.
        unsafe {
            self.gpu.raw.destroy_command_pool(self.pool, None);
            self.gpu.raw.destroy_fence(self.fence, None);
        }
    }
}

impl Courier {
    pub fn shared() -> Outcome<Arc<Self>> {
        static CURRENT: Mutex<Weak<Courier>> = Mutex::new(Weak::new());
        let mut current = lock(&CURRENT);
        if let Some(courier) = current.upgrade() {
            return Ok(courier);
        }
        let (sender, errands) = mpsc::channel();
        let thread = std::thread::Builder::new().name("overplane-present".to_owned()).spawn(move || run(&errands));
        let courier = thread.map(|_| Arc::new(Self(sender))).map_err(|_| vk::Result::ERROR_OUT_OF_HOST_MEMORY)?;
        *current = Arc::downgrade(&courier);
        Ok(courier)
    }

    /// Returns once every present so far is with the display, and the thread holds no swapchain that has gone.
    pub fn finish(&self) {
        let (sender, done) = mpsc::channel();
        let _ = self.0.send(Errand::Report(sender));
        let _ = done.recv();
    }
}

fn run(errands: &mpsc::Receiver<Errand>) {
    let mut continuous: Vec<vk::SwapchainKHR> = Vec::new();
    let mut refreshed = Instant::now();
    loop {
        if refreshed.elapsed() >= REFRESH_PERIOD {
            refreshed = Instant::now();
            continuous.retain(|known| {
                SWAPCHAINS.get(known.as_raw()).is_some_and(|own| own.ring.canvases[0].deliver().is_ok())
            });
        }
        match errands.recv_timeout(if continuous.is_empty() { Duration::MAX } else { REFRESH_PERIOD }) {
            Ok(Errand::Deliver(submission, groups)) => {
                // SAFETY: The fence has been submitted.
                let drawn = unsafe { submission.gpu.raw.wait_for_fences(&[submission.fence], true, u64::MAX) };
                for parts in groups {
                    let (outcome, session) = (
                        drawn.and_then(|()| deliver(&parts).map_err(swapchain_code)),
                        parts[0].swapchain.surface.session.clone(),
                    );
                    for Part { swapchain, id, mode, .. } in parts {
                        if let Err(failure) = outcome {
                            swapchain.failure.get_or_init(|| failure);
                        }
                        swapchain.present_id.fetch_max(id, Ordering::Relaxed);
                        continuous.retain(|&known| known != swapchain.handle);
                        let needs_copies =
                            mode == PresentMode::SharedContinuousRefresh && !swapchain.ring.canvases[0].is_in_place();
                        continuous.extend(needs_copies.then_some(swapchain.handle));
                    }
                    session.shared.announce();
                }
            }
            Ok(Errand::Report(sender)) => drop(sender),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

/// The parts are all for one display.
fn present_of(parts: &[Part]) -> Present {
    let mut present = Present::new(parts[0].update.surface.info().mode, parts.iter().map(|part| part.update.clone()));
    present.present_modes = Some(parts.iter().map(|part| part.mode).collect());
    present
}

fn deliver(parts: &[Part]) -> display::Result<()> {
    parts.iter().try_for_each(|part| part.swapchain.ring.canvases[part.index].deliver())?;
    let session = &parts[0].swapchain.surface.session;
    let mut planes = lock(&session.planes);
    session.device.present(present_of(parts))?;
    // A change of mode has turned the display's other planes off.
    let mode = parts[0].update.surface.info().mode;
    planes.retain(|_, (_, update)| {
        update.surface.info().mode == mode || update.surface.info().mode.display() != mode.display()
    });
    planes.extend(
        parts
            .iter()
            .map(|part| (part.update.surface.info().plane_index, (part.swapchain.surface.handle, part.update.clone()))),
    );
    Ok(())
}

impl Part {
    unsafe fn new(swapchain: Arc<Swapchain>, info: &vk::PresentInfoKHR<'_>, position: usize) -> Outcome<Self> {
        let index = *info.p_image_indices.add(position);
        let asked = find::<vk::SwapchainPresentModeInfoEXT<'_>>(info.p_next)
            .map(|modes| present_mode(*modes.p_present_modes.add(position)));
        let mode = asked.transpose().map_err(swapchain_code)?.unwrap_or(*lock(&swapchain.mode));
        *lock(&swapchain.mode) = mode;
        // The program keeps a shared image for good.
        let acquired = if mode.is_shared() {
            lock(&swapchain.held).get(&index).cloned()
        } else {
            lock(&swapchain.held).remove(&index)
        };
        swapchain.check()?;
        let mut update =
            PlaneUpdate::new(swapchain.surface.own, acquired.ok_or(vk::Result::ERROR_OUT_OF_DATE_KHR)?.image);
        if let Some(place) = find::<vk::DisplayPresentInfoKHR<'_>>(info.p_next) {
            (update.src, update.dst) = (rect(place.src_rect), rect(place.dst_rect));
        }
        let id = find::<vk::PresentIdKHR<'_>>(info.p_next)
            .and_then(|ids| slice(ids.p_present_ids, ids.swapchain_count).get(position));
        Ok(Self { swapchain, position, index: index as usize, update, mode, id: id.copied().unwrap_or(0) })
    }
}

/// Submits the GPU's part, which takes the program's semaphores whether or not anything can be presented.
unsafe fn submit(
    gpu: &Arc<Gpu>,
    queue: vk::Queue,
    waits: &[vk::Semaphore],
    groups: &[Vec<Part>],
) -> Outcome<Submission> {
    let (device, family) = (&gpu.raw, gpu.family_of(queue)?);
    let mut submission = Submission { gpu: gpu.clone(), pool: vk::CommandPool::null(), fence: vk::Fence::null() };
    submission.fence = device.create_fence(&Default::default(), None)?;
    submission.pool =
        device.create_command_pool(&vk::CommandPoolCreateInfo::default().queue_family_index(family), None)?;
    let commands = device.allocate_command_buffers(
        &vk::CommandBufferAllocateInfo::default().command_pool(submission.pool).command_buffer_count(1),
    )?;
    gpu.adopt(commands[0])?;
    device.begin_command_buffer(commands[0], &Default::default())?;
    groups
        .iter()
        .flatten()
        .for_each(|part| part.swapchain.ring.canvases[part.index].record(commands[0], family, part.mode.is_shared()));
    device.end_command_buffer(commands[0])?;
    let stages = vec![vk::PipelineStageFlags::ALL_COMMANDS; waits.len()];
    let work = vk::SubmitInfo::default().wait_semaphores(waits).wait_dst_stage_mask(&stages).command_buffers(&commands);
    device.queue_submit(queue, &[work], submission.fence).map(|()| submission)
}

/// Presents the call's other swapchains, one by one and without its extensions, once its semaphores have signalled.
unsafe fn present_others(
    gpu: &Gpu,
    queue: vk::Queue,
    info: &vk::PresentInfoKHR<'_>,
    others: &[usize],
    results: &mut [Outcome],
) -> Outcome {
    for &position in others {
        let (swapchain, index) = ([*info.p_swapchains.add(position)], [*info.p_image_indices.add(position)]);
        gpu.raw.queue_wait_idle(queue)?;
        results[position] = next!(gpu, PFN_vkQueuePresentKHR)(
            queue,
            &vk::PresentInfoKHR::default().swapchains(&swapchain).image_indices(&index),
        )
        .result();
    }
    Ok(())
}

entry! {
    fn present(queue: vk::Queue, info: &vk::PresentInfoKHR<'_>) {
        let gpu = Gpu::of(queue)?;
        let swapchains: Vec<_> = slice(info.p_swapchains, info.swapchain_count).iter().map(|each| SWAPCHAINS.get(each.as_raw())).collect();
        let Some(courier) = swapchains.iter().flatten().next().map(|own| own.courier.clone()) else {
            let _turn = gpu.turn(queue);
            return next!(gpu, PFN_vkQueuePresentKHR)(queue, info).result();
        };
        let (mut results, mut groups, mut others) = (vec![Ok(()); swapchains.len()], Vec::<Vec<Part>>::new(), Vec::new());
        for (position, swapchain) in swapchains.into_iter().enumerate() {
            match swapchain.map(|own| Part::new(own, info, position)) {
                None => others.push(position),
                Some(Err(failure)) => results[position] = Err(failure),
                Some(Ok(part)) => match groups.iter_mut().find(|group| group[0].swapchain.surface.display() == part.swapchain.surface.display()) {
                    Some(group) => group.push(part),
                    None => groups.push(vec![part]),
                },
            }
        }
        groups.retain(|parts| {
            let (device, present) = (&parts[0].swapchain.surface.session.device, present_of(parts));
            // It may need a plane that an earlier present, which is still on its way, turns on.
            let verdict = device.test(&present).or_else(|_| {
                courier.finish();
                device.test(&present).map_err(swapchain_code)
            });
            parts.iter().for_each(|part| results[part.position] = verdict);
            verdict.is_ok()
        });

        let _turn = gpu.turn(queue);
        let submission = submit(&gpu, queue, slice(info.p_wait_semaphores, info.wait_semaphore_count), &groups)?;
        courier.0.send(Errand::Deliver(submission, groups)).map_err(|_| vk::Result::ERROR_DEVICE_LOST)?;
        present_others(&gpu, queue, info, &others, &mut results)?;
        let fences = find::<vk::SwapchainPresentFenceInfoEXT<'_>>(info.p_next).map_or(&[][..], |own| slice(own.p_fences, own.swapchain_count));
        fences.iter().filter(|fence| !fence.is_null()).try_for_each(|&fence| gpu.raw.queue_submit(queue, &[], fence))?;
        if !info.p_results.is_null() {
            results.iter().enumerate().for_each(|(position, &result)| info.p_results.add(position).write(code(result)));
        }
        // An error counts for more than `VK_SUBOPTIMAL_KHR`.
        results.into_iter().filter_map(Result::err).min_by_key(|code| code.as_raw() > 0).map_or(Ok(()), Err)
    }

    fn wait_for_present(device: vk::Device, swapchain: vk::SwapchainKHR, id: u64, timeout: u64) {
        let own = ours!(swapchain, device, PFN_vkWaitForPresentKHR(swapchain, id, timeout));
        let attempt = || Some(own.check()).filter(|status| status.is_err() || own.present_id.load(Ordering::Relaxed) >= id);
        own.surface.session.shared.wait_for(Duration::from_nanos(timeout), attempt).unwrap_or(Err(vk::Result::TIMEOUT))
    }
}
