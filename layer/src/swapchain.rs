//! Swapchains, and acquiring their images.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use ash::vk::{self, Handle as _};
use overplane::display::{Acquired, Error, PresentMode};

use crate::abi::{HandleMap, VkResult, entry, is_ours, lock, new_handle, next, ours, slice, write_array};
use crate::convert::swapchain_error;
use crate::device::LogicalDevice;
use crate::image_set::ImageSet;
use crate::present_thread::PresentThread;
use crate::surface::{SURFACES, Surface};

pub static SWAPCHAINS: HandleMap<Swapchain> = HandleMap::new();

pub struct Swapchain {
    pub handle: vk::SwapchainKHR,
    pub surface: Arc<Surface>,
    pub image_set: Arc<ImageSet>,
    /// Its index among the swapchains that share the set.
    index_in_set: usize,
    /// The images that the program has acquired, by index.
    pub acquired_images: Mutex<HashMap<u32, Acquired>>,
    pub mode: Mutex<PresentMode>,
    /// Why a present failed after its call had returned.
    pub failure: OnceLock<vk::Result>,
    /// The greatest `VkPresentIdKHR` that has gone to the display.
    pub present_id: AtomicU64,
    pub present_thread: Arc<PresentThread>,
}

impl Swapchain {
    /// Fails if the display has been unplugged, or an earlier present has failed.
    pub fn check(&self) -> VkResult {
        self.surface.check().map_err(swapchain_error)?;
        self.failure.get().map_or(Ok(()), |&failure| Err(failure))
    }

    unsafe fn acquire(
        &self,
        logical: &LogicalDevice,
        timeout: u64,
        semaphore: vk::Semaphore,
        fence: vk::Fence,
    ) -> VkResult<u32> {
        if *lock(&self.surface.swapchain) != self.handle {
            return Err(vk::Result::ERROR_OUT_OF_DATE_KHR);
        }
        let attempt = || match self.check().map(|()| self.image_set.acquire(self.index_in_set)) {
            Ok(Err(Error::Timeout)) => None,
            result => Some(result.and_then(|taken| taken.map_err(swapchain_error))),
        };
        let timed_out = if timeout == 0 { vk::Result::NOT_READY } else { vk::Result::TIMEOUT };
        let acquired =
            self.surface.device.events.wait_for(Duration::from_nanos(timeout), attempt).ok_or(timed_out)??;
        logical.queues.signal(semaphore, fence)?;
        let index = acquired.index as u32;
        lock(&self.acquired_images).insert(index, acquired);
        Ok(index)
    }
}

/// Creates swapchains that share one set of images: all of them, or none.
unsafe fn create_all(
    device: vk::Device,
    infos: &[vk::SwapchainCreateInfoKHR<'_>],
    out: *mut vk::SwapchainKHR,
) -> VkResult {
    let logical = LogicalDevice::of(device)?;
    let mut surfaces = Vec::new();
    for info in infos {
        let surface = SURFACES.get(info.surface.as_raw()).ok_or(vk::Result::ERROR_INCOMPATIBLE_DISPLAY_KHR)?;
        // Vulkan retires `oldSwapchain` even if the new one cannot be created.
        match &mut *lock(&surface.swapchain) {
            current if current.is_null() || *current == info.old_swapchain => *current = vk::SwapchainKHR::null(),
            _ => return Err(vk::Result::ERROR_NATIVE_WINDOW_IN_USE_KHR),
        }
        surface.usable()?;
        let kind = |info: &vk::SwapchainCreateInfoKHR<'_>| {
            (info.image_format, info.image_extent, info.image_usage, info.present_mode)
        };
        if kind(info) != kind(&infos[0]) || surface.format(info.image_format).is_none() && infos.len() > 1 {
            return Err(vk::Result::ERROR_INCOMPATIBLE_DISPLAY_KHR);
        }
        surfaces.push(surface);
    }
    let old = SWAPCHAINS.get(infos[0].old_swapchain.as_raw());
    let old_set = old.as_ref().map(|old| &*old.image_set);
    let image_set = Arc::new(ImageSet::new(&logical, &surfaces[0], &infos[0], old_set, infos.len())?);
    let present_thread = PresentThread::shared()?;
    for (index_in_set, surface) in surfaces.into_iter().enumerate() {
        let handle: vk::SwapchainKHR = new_handle();
        *lock(&surface.swapchain) = handle;
        let swapchain = Swapchain {
            handle,
            surface,
            image_set: image_set.clone(),
            index_in_set,
            acquired_images: Mutex::default(),
            mode: Mutex::new(image_set.modes[0]),
            failure: OnceLock::new(),
            present_id: AtomicU64::new(0),
            present_thread: present_thread.clone(),
        };
        SWAPCHAINS.insert(handle.as_raw(), Arc::new(swapchain));
        out.add(index_in_set).write(handle);
    }
    Ok(())
}

entry! {
    fn create(device: vk::Device, info: &vk::SwapchainCreateInfoKHR<'_>, allocator: *const vk::AllocationCallbacks<'_>, out: *mut vk::SwapchainKHR) {
        match is_ours(info.surface.as_raw()) {
            true => create_all(device, std::slice::from_ref(info), out),
            false => next!(LogicalDevice::of(device)?, PFN_vkCreateSwapchainKHR)(device, info, allocator, out).result(),
        }
    }

    fn create_shared(device: vk::Device, count: u32, infos: *const vk::SwapchainCreateInfoKHR<'_>, allocator: *const vk::AllocationCallbacks<'_>, out: *mut vk::SwapchainKHR) {
        match slice(infos, count).iter().any(|info| is_ours(info.surface.as_raw())) {
            true => create_all(device, slice(infos, count), out),
            false => next!(LogicalDevice::of(device)?, PFN_vkCreateSharedSwapchainsKHR)(device, count, infos, allocator, out).result(),
        }
    }

    fn destroy(device: vk::Device, swapchain: vk::SwapchainKHR, allocator: *const vk::AllocationCallbacks<'_>) {
        let Some(own) = SWAPCHAINS.remove(swapchain.as_raw()) else {
            next!(LogicalDevice::of(device)?, PFN_vkDestroySwapchainKHR)(device, swapchain, allocator);
            return Ok(());
        };
        own.present_thread.wait_idle();
        let mut current = lock(&own.surface.swapchain);
        if *current == swapchain {
            *current = vk::SwapchainKHR::null();
        }
        Ok(())
    }

    fn images(device: vk::Device, swapchain: vk::SwapchainKHR, count: &mut u32, out: *mut vk::Image) {
        let own = ours!(SWAPCHAINS[swapchain], LogicalDevice, PFN_vkGetSwapchainImagesKHR(device, swapchain, count, out));
        write_array(own.image_set.images.iter().map(|this| this.image).collect(), count, out)
    }

    fn status(device: vk::Device, swapchain: vk::SwapchainKHR) {
        ours!(SWAPCHAINS[swapchain], LogicalDevice, PFN_vkGetSwapchainStatusKHR(device, swapchain)).check()
    }

    fn acquire(device: vk::Device, swapchain: vk::SwapchainKHR, timeout: u64, semaphore: vk::Semaphore, fence: vk::Fence, out: *mut u32) {
        let own = ours!(SWAPCHAINS[swapchain], LogicalDevice, PFN_vkAcquireNextImageKHR(device, swapchain, timeout, semaphore, fence, out));
        own.acquire(&*LogicalDevice::of(device)?, timeout, semaphore, fence).map(|index| out.write(index))
    }

    fn acquire2(device: vk::Device, info: &vk::AcquireNextImageInfoKHR<'_>, out: *mut u32) {
        let own = ours!(SWAPCHAINS[info.swapchain], LogicalDevice, PFN_vkAcquireNextImage2KHR(device, info, out));
        own.acquire(&*LogicalDevice::of(device)?, info.timeout, info.semaphore, info.fence).map(|index| out.write(index))
    }

    fn release(device: vk::Device, info: &vk::ReleaseSwapchainImagesInfoEXT<'_>) {
        let own = ours!(SWAPCHAINS[info.swapchain], LogicalDevice, PFN_vkReleaseSwapchainImagesEXT(device, info));
        lock(&own.acquired_images).retain(|index, _| !slice(info.p_image_indices, info.image_index_count).contains(index));
        Ok(())
    }

    /// HDR metadata is a hint, which the layer ignores for its own swapchains. The driver gets that of the others.
    fn set_hdr_metadata(device: vk::Device, count: u32, swapchains: *const vk::SwapchainKHR, metadata: *const vk::HdrMetadataEXT<'_>) {
        let set = next!(LogicalDevice::of(device)?, PFN_vkSetHdrMetadataEXT);
        for (swapchain, metadata) in slice(swapchains, count).iter().zip(slice(metadata, count)) {
            if !is_ours(swapchain.as_raw()) {
                set(device, 1, swapchain, metadata);
            }
        }
        Ok(())
    }
}
