//! Taking and releasing displays, their power, their events and their counter.

use std::io::ErrorKind;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use ash::vk::{self, Handle as _};
use overplane::display::{Device, Display, Event, PowerState};

use crate::abi::{Outcome, entry, lock, next};
use crate::device::Gpu;
use crate::instance::stack_of;
use crate::stack::Stack;
use crate::swapchain::SWAPCHAINS;
use crate::words::{failing_as, swapchain_code};

/// Fences that wait for a display's next vblank or, with none, for a hotplug.
#[derive(Default)]
pub struct Alarms(Vec<(Option<Display>, Arc<Gpu>, vk::Fence)>);

impl Alarms {
    pub fn hear(&mut self, event: &Event, device: &Device) {
        let rings = |awaited: Option<Display>| match *event {
            Event::FirstPixelOut { display, .. } => awaited == Some(display),
            // No vblank will come from a display that has gone.
            Event::Hotplug { display, .. } => awaited.is_none_or(|awaited| awaited == display),
            _ => false,
        };
        for (_, gpu, fence) in self.0.extract_if(.., |(awaited, ..)| rings(*awaited)) {
            lock(&gpu.rung).push(fence);
            // SAFETY: `destroy_fence` takes a fence off our list, under our lock, before it goes.
            let _ = unsafe { gpu.signal(vk::Semaphore::null(), fence) };
        }
        match event {
            // A display that was dark when it was asked about may have lit.
            Event::Presented { .. } => {
                self.0.iter().filter_map(|each| each.0).for_each(|display| _ = device.register_first_pixel_out(display))
            }
            Event::Failed { error, .. } => eprintln!("overplane layer: a present was not shown: {error}"),
            _ => {}
        }
    }
}

unsafe fn set_alarm(
    device: vk::Device,
    display: Option<vk::DisplayKHR>,
    allocator: Option<&vk::AllocationCallbacks<'_>>,
) -> Outcome<vk::Fence> {
    let gpu = Gpu::of(device)?;
    let stack = stack_of(gpu.physical)?;
    let display =
        display.map(|display| stack.display(display)).transpose().map_err(failing_as(vk::Result::ERROR_UNKNOWN))?;
    let (fence, session) = (gpu.raw.create_fence(&Default::default(), allocator)?, stack.session());
    lock(&session.shared.alarms).0.push((display, gpu, fence));
    if let Some(display) = display {
        let _ = session.device.register_first_pixel_out(display);
    }
    Ok(fence)
}

/// A program's descriptor of our card, with its connectors: a lease has only some. For any other descriptor, the
/// conformance tests want `VK_ERROR_UNKNOWN`.
unsafe fn our_card<'a>(stack: &Stack, fd: i32) -> Outcome<(BorrowedFd<'a>, Vec<u32>)> {
    let fd = (fd >= 0).then(|| BorrowedFd::borrow_raw(fd)).ok_or(vk::Result::ERROR_UNKNOWN)?;
    let mut connectors = Vec::new();
    let is_ours = rustix::fs::fstat(fd).is_ok_and(|stat| Some(stat.st_rdev) == stack.node)
        && drm_ffi::mode::get_resources(fd, None, None, Some(&mut connectors), None).is_ok();
    is_ours.then_some((fd, connectors)).ok_or(vk::Result::ERROR_UNKNOWN)
}

/// As libdrm's `drmIsMaster`: the kernel lets only a master authenticate.
fn is_master(fd: BorrowedFd<'_>) -> bool {
    !drm_ffi::auth::auth_magic_token(fd, 0).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
}

entry! {
    fn drm_display(physical: vk::PhysicalDevice, fd: i32, connector: u32, out: *mut vk::DisplayKHR) {
        out.write(vk::DisplayKHR::null());
        let stack = stack_of(physical)?;
        let (_, connectors) = our_card(&stack, fd)?;
        let found = stack.device().displays().into_iter().find(|each| each.kms_id == connector && connectors.contains(&connector));
        found.map(|own| out.write(stack.handle(&own))).ok_or(vk::Result::ERROR_UNKNOWN)
    }

    fn acquire_drm_display(physical: vk::PhysicalDevice, fd: i32, display: vk::DisplayKHR) {
        const FAILED: vk::Result = vk::Result::ERROR_INITIALIZATION_FAILED;
        let stack = stack_of(physical)?;
        let (fd, connectors) = our_card(&stack, fd)?;
        if !is_master(fd) {
            eprintln!("overplane layer: the descriptor is not the card's master; open the card before the instance is created");
            return Err(FAILED);
        }
        if !stack.device().displays().iter().any(|each| stack.handle(each) == display && connectors.contains(&each.kms_id)) {
            eprintln!("overplane layer: the display is unplugged, or is not in the descriptor's lease");
            return Err(FAILED);
        }
        let take = || stack.display(display).and_then(|own| stack.device().acquire_display(own));
        // The device that we have may be another descriptor, which may not drive the display.
        if take().is_err() {
            let fd = fd.try_clone_to_owned().map_err(|_| FAILED)?;
            Device::from_fd(fd).and_then(|device| stack.replace_device(device)).and_then(|()| take()).map_err(failing_as(FAILED))?;
        }
        Ok(())
    }

    fn release_display(physical: vk::PhysicalDevice, display: vk::DisplayKHR) {
        let stack = stack_of(physical)?;
        if let (Ok(own), session) = (stack.display(display), stack.session()) {
            lock(&session.planes).retain(|_, (_, update)| update.surface.info().mode.display() != own);
            // It is released whatever the driver says.
            let _ = session.device.release_display(own);
        }
        Ok(())
    }

    fn set_power(device: vk::Device, display: vk::DisplayKHR, info: &vk::DisplayPowerInfoEXT<'_>) {
        let stack = stack_of(Gpu::of(device)?.physical)?;
        let state = match info.power_state {
            vk::DisplayPowerStateEXT::ON => PowerState::On,
            vk::DisplayPowerStateEXT::SUSPEND => PowerState::Suspend,
            _ => PowerState::Off,
        };
        stack.display(display).and_then(|own| stack.device().set_power(own, state)).map_err(failing_as(vk::Result::ERROR_UNKNOWN))
    }

    fn register_device_event(device: vk::Device, _info: &vk::DeviceEventInfoEXT<'_>, allocator: Option<&vk::AllocationCallbacks<'_>>, out: *mut vk::Fence) {
        set_alarm(device, None, allocator).map(|fence| out.write(fence))
    }

    fn register_display_event(
        device: vk::Device,
        display: vk::DisplayKHR,
        _info: &vk::DisplayEventInfoEXT<'_>,
        allocator: Option<&vk::AllocationCallbacks<'_>>,
        out: *mut vk::Fence,
    ) {
        set_alarm(device, Some(display), allocator).map(|fence| out.write(fence))
    }

    fn destroy_fence(device: vk::Device, fence: vk::Fence, allocator: Option<&vk::AllocationCallbacks<'_>>) {
        let gpu = Gpu::of(device)?;
        if let Some(stack) = &gpu.instance.stack {
            lock(&stack.session().shared.alarms).0.retain(|(_, owner, own)| !(Arc::ptr_eq(owner, &gpu) && *own == fence));
        }
        // The program does not know that a queue of its own may still have this one.
        if lock(&gpu.rung).extract_if(.., |rung| *rung == fence).count() > 0 && gpu.raw.get_fence_status(fence) != Ok(true) {
            let _ = gpu.drain_first();
        }
        gpu.raw.destroy_fence(fence, allocator);
        Ok(())
    }

    fn counter(device: vk::Device, swapchain: vk::SwapchainKHR, kind: vk::SurfaceCounterFlagsEXT, out: *mut u64) {
        let Some(own) = SWAPCHAINS.get(swapchain.as_raw()) else {
            return next!(Gpu::of(device)?, PFN_vkGetSwapchainCounterEXT)(device, swapchain, kind, out).result();
        };
        own.surface.check().map_err(swapchain_code)?;
        out.write(own.surface.session.device.last_vblank(own.surface.display()).map_or(0, |vblank| vblank.sequence));
        Ok(())
    }
}
