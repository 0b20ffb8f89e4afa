//! Swapchains, and acquiring their images.

use std::collections::{HashMap, VecDeque};
use std::ops::Deref;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use ash::vk::{self, Handle as _};
use overplane::display::{self, Acquired, Error, Modifier, NonstandardChain, PresentMode, SwapchainCreateInfo, Usage};

use crate::abi::{Outcome, Table, entry, fill, find, is_ours, lock, new_handle, next, slice};
use crate::device::Gpu;
use crate::images::{self, Canvas};
use crate::present::Courier;
use crate::surface::{SURFACES, Surface};
use crate::words::{failing_as, present_mode, swapchain_code};

const FAILED: vk::Result = vk::Result::ERROR_INITIALIZATION_FAILED;

pub static SWAPCHAINS: Table<Swapchain> = Table::new();

pub struct Swapchain {
    pub handle: vk::SwapchainKHR,
    pub surface: Arc<Surface>,
    pub ring: Arc<Ring>,
    /// Its place among those that share the ring.
    member: usize,
    /// The images that the program has.
    pub held: Mutex<HashMap<u32, Acquired>>,
    pub mode: Mutex<PresentMode>,
    /// Why a present failed after its call had returned.
    pub failure: OnceLock<vk::Result>,
    /// The greatest `VkPresentIdKHR` that has gone to the display.
    pub present_id: AtomicU64,
    pub courier: Arc<Courier>,
}

/// The images of one swapchain, or of several that share them.
pub struct Ring {
    pub canvases: Vec<Canvas>,
    chain: Chain,
    modes: Vec<PresentMode>,
    /// For each member, the images that another has acquired and it has yet to.
    inboxes: Mutex<Vec<VecDeque<Acquired>>>,
}

enum Chain {
    Standard(display::Swapchain),
    /// Ten bits, in place of a standard chain whose last image it shares.
    Switched(NonstandardChain),
}

impl Deref for Chain {
    type Target = display::Swapchain;

    fn deref(&self) -> &display::Swapchain {
        match self {
            Self::Standard(chain) => chain,
            Self::Switched(chain) => chain,
        }
    }
}

impl Ring {
    unsafe fn new(
        gpu: &Arc<Gpu>,
        surface: &Surface,
        info: &vk::SwapchainCreateInfoKHR<'_>,
        members: usize,
    ) -> Outcome<Self> {
        let declared = find::<vk::SwapchainPresentModesCreateInfoEXT<'_>>(info.p_next)
            .map_or(&[][..], |list| slice(list.p_present_modes, list.present_mode_count));
        let modes = [info.present_mode]
            .iter()
            .chain(declared)
            .map(|&mode| present_mode(mode))
            .collect::<Result<Vec<_>, _>>()
            .map_err(failing_as(FAILED))?;
        let mut own = SwapchainCreateInfo::new(surface.format(info.image_format).ok_or(FAILED)?);
        (own.image_count, own.present_mode, own.present_modes) = (info.min_image_count, modes[0], modes.clone());
        let mut image = vk::ImageCreateInfo::default()
            .image_type(vk::ImageType::TYPE_2D)
            .format(info.image_format)
            .extent(crate::words::vk_extent(surface.own.info().image_extent).into())
            .mip_levels(1)
            .array_layers(1)
            .samples(vk::SampleCountFlags::TYPE_1)
            .usage(info.image_usage)
            .sharing_mode(info.image_sharing_mode);
        if info.image_sharing_mode == vk::SharingMode::CONCURRENT {
            image = image.queue_family_indices(slice(info.p_queue_family_indices, info.queue_family_index_count));
        }
        if info.flags.contains(vk::SwapchainCreateFlagsKHR::MUTABLE_FORMAT) {
            image.flags = vk::ImageCreateFlags::MUTABLE_FORMAT | vk::ImageCreateFlags::EXTENDED_USAGE;
        }

        let build = |chain: display::Result<Chain>, is_in_place: bool| {
            let chain = chain.map_err(|error| if is_in_place { FAILED } else { failing_as(FAILED)(error) })?;
            let canvas = |scanout: &display::Image| match is_in_place {
                true => Canvas::in_place(gpu, image, scanout.buffer()),
                false => Canvas::apart(gpu, image, scanout.buffer(), modes[0].is_shared()),
            };
            let canvases = chain.images().map(canvas).collect::<Outcome<_>>()?;
            Ok(Self { canvases, chain, modes: modes.clone(), inboxes: Mutex::new(vec![VecDeque::new(); members]) })
        };
        let standard = |own: SwapchainCreateInfo| {
            display::Swapchain::new(&surface.session.device, surface.own, own).map(Chain::Standard)
        };
        let old = SWAPCHAINS
            .get(info.old_swapchain.as_raw())
            .filter(|old| old.ring.modes == modes && own.format.is_10_bit_rgb());
        let old = old.filter(|old| old.ring.chain.images().all(|image| !image.buffer().format().is_10_bit_rgb()));
        let may_share = gpu.shares_dma_bufs && image.flags.is_empty();
        let switched = old.and_then(|old| {
            let is_in_place = old.ring.canvases.iter().all(Canvas::is_in_place) && may_share;
            // The new images are laid out as the old, which whoever writes them must be able to do.
            let modifier = old.ring.chain.images().next()?.buffer().modifier();
            let usable =
                if is_in_place && !gpu.is_cpu { images::modifiers(gpu, &image) } else { vec![Modifier::LINEAR] };
            let chain = usable
                .contains(&modifier)
                .then(|| old.ring.chain.nonstandard(own.format, own.image_count.saturating_sub(1)))?;
            build(chain.map(Chain::Switched), is_in_place).ok()
        });
        let in_place = || {
            let mut own = own.clone();
            (own.usage, own.modifiers) = if gpu.is_cpu {
                (Usage::Cpu, vec![Modifier::LINEAR])
            } else {
                (Usage::Gpu, images::modifiers(gpu, &image))
            };
            build(standard(own), true).ok()
        };
        switched.or_else(|| may_share.then(in_place)?).map_or_else(|| build(standard(own.clone()), false), Ok)
    }

    /// Swapchains that share images hand them out in the same order.
    fn take(&self, member: usize) -> display::Result<Acquired> {
        let mut inboxes = lock(&self.inboxes);
        if inboxes[member].is_empty() {
            let acquired = self.chain.acquire(Duration::ZERO)?;
            inboxes.iter_mut().for_each(|inbox| inbox.push_back(acquired.clone()));
        }
        inboxes[member].pop_front().ok_or(Error::Timeout)
    }
}

impl Swapchain {
    pub fn check(&self) -> Outcome {
        self.surface.check().map_err(swapchain_code)?;
        self.failure.get().map_or(Ok(()), |&failure| Err(failure))
    }

    unsafe fn acquire(&self, gpu: &Gpu, timeout: u64, signals: (vk::Semaphore, vk::Fence)) -> Outcome<u32> {
        if *lock(&self.surface.swapchain) != self.handle {
            return Err(vk::Result::ERROR_OUT_OF_DATE_KHR);
        }
        let attempt = || match self.check().map(|()| self.ring.take(self.member)) {
            Ok(Err(Error::Timeout)) => None,
            outcome => Some(outcome.and_then(|taken| taken.map_err(swapchain_code))),
        };
        let in_vain = if timeout == 0 { vk::Result::NOT_READY } else { vk::Result::TIMEOUT };
        let acquired =
            self.surface.session.shared.wait_for(Duration::from_nanos(timeout), attempt).ok_or(in_vain)??;
        gpu.signal(signals.0, signals.1)?;
        let index = acquired.index as u32;
        lock(&self.held).insert(index, acquired);
        Ok(index)
    }
}

/// Makes swapchains with the same images, all or none.
unsafe fn create_all(
    device: vk::Device,
    infos: &[vk::SwapchainCreateInfoKHR<'_>],
    out: *mut vk::SwapchainKHR,
) -> Outcome {
    let (gpu, mut surfaces) = (Gpu::of(device)?, Vec::new());
    for info in infos {
        let surface = SURFACES.get(info.surface.as_raw()).ok_or(vk::Result::ERROR_INCOMPATIBLE_DISPLAY_KHR)?;
        // The old one is retired even if the new one cannot be made.
        match &mut *lock(&surface.swapchain) {
            current if current.is_null() || *current == info.old_swapchain => *current = vk::SwapchainKHR::null(),
            _ => return Err(vk::Result::ERROR_NATIVE_WINDOW_IN_USE_KHR),
        }
        surface.check().map_err(|_| vk::Result::ERROR_SURFACE_LOST_KHR)?;
        let kind = |info: &vk::SwapchainCreateInfoKHR<'_>| {
            (info.image_format, info.image_extent, info.image_usage, info.present_mode)
        };
        if kind(info) != kind(&infos[0]) || surface.format(info.image_format).is_none() && infos.len() > 1 {
            return Err(vk::Result::ERROR_INCOMPATIBLE_DISPLAY_KHR);
        }
        surfaces.push(surface);
    }
    let (ring, courier) = (Arc::new(Ring::new(&gpu, &surfaces[0], &infos[0], infos.len())?), Courier::shared()?);
    for (member, surface) in surfaces.into_iter().enumerate() {
        let (handle, (held, failure, present_id)): (vk::SwapchainKHR, _) = (new_handle(), Default::default());
        *lock(&surface.swapchain) = handle;
        let (ring, mode, courier) = (ring.clone(), Mutex::new(ring.modes[0]), courier.clone());
        SWAPCHAINS.insert(
            handle.as_raw(),
            Arc::new(Swapchain { handle, surface, ring, member, held, mode, failure, present_id, courier }),
        );
        out.add(member).write(handle);
    }
    Ok(())
}

/// Our swapchain with this handle. For any other, it returns what the next layer's function does.
macro_rules! ours {
    ($swapchain:expr, $device:expr, $function:ident($($argument:expr),*)) => {
        match SWAPCHAINS.get($swapchain.as_raw()) {
            Some(own) => own,
            None => return next!(Gpu::of($device)?, $function)($device, $($argument),*).result(),
        }
    };
}

pub(crate) use ours;

entry! {
    fn create(device: vk::Device, info: &vk::SwapchainCreateInfoKHR<'_>, allocator: *const vk::AllocationCallbacks<'_>, out: *mut vk::SwapchainKHR) {
        match is_ours(info.surface.as_raw()) {
            true => create_all(device, std::slice::from_ref(info), out),
            false => next!(Gpu::of(device)?, PFN_vkCreateSwapchainKHR)(device, info, allocator, out).result(),
        }
    }

    fn create_shared(device: vk::Device, count: u32, infos: *const vk::SwapchainCreateInfoKHR<'_>, allocator: *const vk::AllocationCallbacks<'_>, out: *mut vk::SwapchainKHR) {
        match slice(infos, count).iter().any(|info| is_ours(info.surface.as_raw())) {
            true => create_all(device, slice(infos, count), out),
            false => next!(Gpu::of(device)?, PFN_vkCreateSharedSwapchainsKHR)(device, count, infos, allocator, out).result(),
        }
    }

    fn destroy(device: vk::Device, swapchain: vk::SwapchainKHR, allocator: *const vk::AllocationCallbacks<'_>) {
        let Some(own) = SWAPCHAINS.remove(swapchain.as_raw()) else {
            next!(Gpu::of(device)?, PFN_vkDestroySwapchainKHR)(device, swapchain, allocator);
            return Ok(());
        };
        own.courier.finish();
        let mut current = lock(&own.surface.swapchain);
        if *current == swapchain {
            *current = vk::SwapchainKHR::null();
        }
        Ok(())
    }

    fn images(device: vk::Device, swapchain: vk::SwapchainKHR, count: &mut u32, out: *mut vk::Image) {
        let own = ours!(swapchain, device, PFN_vkGetSwapchainImagesKHR(swapchain, count, out));
        fill(own.ring.canvases.iter().map(|canvas| canvas.image).collect(), count, out)
    }

    fn status(device: vk::Device, swapchain: vk::SwapchainKHR) {
        ours!(swapchain, device, PFN_vkGetSwapchainStatusKHR(swapchain)).check()
    }

    fn acquire(device: vk::Device, swapchain: vk::SwapchainKHR, timeout: u64, semaphore: vk::Semaphore, fence: vk::Fence, out: *mut u32) {
        let own = ours!(swapchain, device, PFN_vkAcquireNextImageKHR(swapchain, timeout, semaphore, fence, out));
        own.acquire(&*Gpu::of(device)?, timeout, (semaphore, fence)).map(|index| out.write(index))
    }

    fn acquire2(device: vk::Device, info: &vk::AcquireNextImageInfoKHR<'_>, out: *mut u32) {
        let own = ours!(info.swapchain, device, PFN_vkAcquireNextImage2KHR(info, out));
        own.acquire(&*Gpu::of(device)?, info.timeout, (info.semaphore, info.fence)).map(|index| out.write(index))
    }

    fn release(device: vk::Device, info: &vk::ReleaseSwapchainImagesInfoEXT<'_>) {
        let own = ours!(info.swapchain, device, PFN_vkReleaseSwapchainImagesEXT(info));
        lock(&own.held).retain(|index, _| !slice(info.p_image_indices, info.image_index_count).contains(index));
        Ok(())
    }

    /// It is a hint, for which our displays have no use.
    fn set_hdr_metadata(device: vk::Device, count: u32, swapchains: *const vk::SwapchainKHR, metadata: *const vk::HdrMetadataEXT<'_>) {
        let set = next!(Gpu::of(device)?, PFN_vkSetHdrMetadataEXT);
        let others = slice(swapchains, count).iter().zip(slice(metadata, count)).filter(|(swapchain, _)| !is_ours(swapchain.as_raw()));
        others.for_each(|(swapchain, metadata)| set(device, 1, swapchain, metadata));
        Ok(())
    }
}
