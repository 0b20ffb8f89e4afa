//! `VK_EXT_acquire_drm_display`, `VK_EXT_direct_mode_display` and `VK_EXT_display_control`.

use std::os::fd::BorrowedFd;

use ash::vk;
use overplane::display::{Device, PowerState, is_master};

use crate::abi::{FAILED, VkResult, entry, lock, ours};
use crate::card::Card;
use crate::convert::{log_as, swapchain_error};
use crate::device::LogicalDevice;
use crate::instance::card_of;
use crate::swapchain::SWAPCHAINS;

/// A fence that signals at the next vblank of `display` or, with `None`, at the next hotplug.
unsafe fn create_event_fence(
    device: vk::Device,
    display: Option<vk::DisplayKHR>,
    allocator: Option<&vk::AllocationCallbacks<'_>>,
) -> VkResult<vk::Fence> {
    let logical = LogicalDevice::of(device)?;
    let card = card_of(logical.physical)?;
    let display =
        display.map(|display| card.display(display)).transpose().map_err(log_as(vk::Result::ERROR_UNKNOWN))?;
    let fence = logical.raw.create_fence(&Default::default(), allocator)?;
    let display_device = card.display_device();
    display_device.events.add_fence(display, logical.queues.clone(), fence);
    if let Some(display) = display {
        let _ = display_device.inner.register_first_pixel_out(display);
    }
    Ok(fence)
}

/// Checks that a program's descriptor is of the layer's card, and lists its connectors: a lease has only some. For any
/// other descriptor, the Vulkan conformance tests expect `VK_ERROR_UNKNOWN`.
unsafe fn check_card_fd<'a>(card: &Card, fd: i32) -> VkResult<(BorrowedFd<'a>, Vec<u32>)> {
    let fd = (fd >= 0).then(|| BorrowedFd::borrow_raw(fd)).ok_or(vk::Result::ERROR_UNKNOWN)?;
    let mut connectors = Vec::new();
    let is_ours = rustix::fs::fstat(fd).is_ok_and(|stat| Some(stat.st_rdev) == card.rdev)
        && drm_ffi::mode::get_resources(fd, None, None, Some(&mut connectors), None).is_ok();
    is_ours.then_some((fd, connectors)).ok_or(vk::Result::ERROR_UNKNOWN)
}

entry! {
    fn drm_display(physical: vk::PhysicalDevice, fd: i32, connector: u32, out: *mut vk::DisplayKHR) {
        out.write(vk::DisplayKHR::null());
        let card = card_of(physical)?;
        let (_, connectors) = check_card_fd(&card, fd)?;
        let found = card.device().displays().into_iter().find(|each| each.kms_id == connector && connectors.contains(&connector));
        found.map(|own| out.write(card.handle(&own))).ok_or(vk::Result::ERROR_UNKNOWN)
    }

    fn acquire_drm_display(physical: vk::PhysicalDevice, fd: i32, display: vk::DisplayKHR) {
        let card = card_of(physical)?;
        let (fd, connectors) = check_card_fd(&card, fd)?;
        if !is_master(fd) {
            eprintln!("overplane layer: the descriptor is not the card's master; open the card before the instance is created");
            return Err(FAILED);
        }
        if !card.device().displays().iter().any(|each| card.handle(each) == display && connectors.contains(&each.kms_id)) {
            eprintln!("overplane layer: the display is unplugged, or is not in the descriptor's lease");
            return Err(FAILED);
        }
        let take = || card.display(display).and_then(|own| card.device().acquire_display(own));
        // This fails if the layer's own descriptor is not DRM master. The layer then switches to the program's.
        if take().is_err() {
            let fd = fd.try_clone_to_owned().map_err(|_| FAILED)?;
            Device::from_fd(fd).and_then(|device| card.replace_device(device)).and_then(|()| take()).map_err(log_as(FAILED))?;
        }
        Ok(())
    }

    fn release_display(physical: vk::PhysicalDevice, display: vk::DisplayKHR) {
        let card = card_of(physical)?;
        if let Ok(own) = card.display(display) {
            let display_device = card.display_device();
            lock(&display_device.planes).retain(|_, (_, update)| update.surface.info().mode.display() != own);
            // Vulkan defines no error for this call.
            let _ = display_device.inner.release_display(own);
        }
        Ok(())
    }

    fn set_power(device: vk::Device, display: vk::DisplayKHR, info: &vk::DisplayPowerInfoEXT<'_>) {
        let card = card_of(LogicalDevice::of(device)?.physical)?;
        let state = match info.power_state {
            vk::DisplayPowerStateEXT::ON => PowerState::On,
            vk::DisplayPowerStateEXT::SUSPEND => PowerState::Suspend,
            _ => PowerState::Off,
        };
        card.display(display).and_then(|own| card.device().set_power(own, state)).map_err(log_as(vk::Result::ERROR_UNKNOWN))
    }

    fn register_device_event(device: vk::Device, _info: &vk::DeviceEventInfoEXT<'_>, allocator: Option<&vk::AllocationCallbacks<'_>>, out: *mut vk::Fence) {
        create_event_fence(device, None, allocator).map(|fence| out.write(fence))
    }

    fn register_display_event(
        device: vk::Device,
        display: vk::DisplayKHR,
        _info: &vk::DisplayEventInfoEXT<'_>,
        allocator: Option<&vk::AllocationCallbacks<'_>>,
        out: *mut vk::Fence,
    ) {
        create_event_fence(device, Some(display), allocator).map(|fence| out.write(fence))
    }

    fn destroy_fence(device: vk::Device, fence: vk::Fence, allocator: Option<&vk::AllocationCallbacks<'_>>) {
        let logical = LogicalDevice::of(device)?;
        if let Some(card) = &logical.instance.card {
            card.display_device().events.remove_fence(&logical.queues, fence);
        }
        logical.queues.release_event_fence(fence);
        logical.raw.destroy_fence(fence, allocator);
        Ok(())
    }

    fn counter(device: vk::Device, swapchain: vk::SwapchainKHR, kind: vk::SurfaceCounterFlagsEXT, out: *mut u64) {
        let own = ours!(SWAPCHAINS[swapchain], LogicalDevice, PFN_vkGetSwapchainCounterEXT(device, swapchain, kind, out));
        own.surface.check().map_err(swapchain_error)?;
        out.write(own.surface.device.inner.last_vblank(own.surface.display()).map_or(0, |vblank| vblank.sequence));
        Ok(())
    }
}
