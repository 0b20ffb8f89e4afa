//! Display surfaces, and what can be asked about them.

use std::sync::Arc;

use ash::vk::{self, Handle as _};
use overplane::display::{self, Display, Format, PlaneFeatures, Present, PresentMode, SurfaceCreateInfo};

use crate::abi::{Outcome, Table, entry, fill, fill_fields, find, find_mut, lock, new_handle, next};
use crate::device::Gpu;
use crate::instance::{Instance, stack_of};
use crate::session::Session;
use crate::words::{self, FORMATS, failing_as, vk_extent, vk_present_modes, vk_transforms};

/// One on screen, one that waits, and for a mailbox one to draw in meanwhile.
const LEAST_IMAGES: u32 = 2;
const LEAST_MAILBOX_IMAGES: u32 = 4;
const MOST_IMAGES: u32 = 64;
const USAGE: vk::ImageUsageFlags = vk::ImageUsageFlags::from_raw(
    vk::ImageUsageFlags::COLOR_ATTACHMENT.as_raw()
        | vk::ImageUsageFlags::INPUT_ATTACHMENT.as_raw()
        | vk::ImageUsageFlags::SAMPLED.as_raw()
        | vk::ImageUsageFlags::TRANSFER_SRC.as_raw()
        | vk::ImageUsageFlags::TRANSFER_DST.as_raw(),
);

pub static SURFACES: Table<Surface> = Table::new();

pub struct Surface {
    pub handle: vk::SurfaceKHR,
    pub session: Arc<Session>,
    pub own: display::Surface,
    /// Its swapchain, unless that has been retired.
    pub swapchain: std::sync::Mutex<vk::SwapchainKHR>,
    features: PlaneFeatures,
}

impl Surface {
    pub fn display(&self) -> Display {
        self.own.info().mode.display()
    }

    /// Fails if its display has been unplugged.
    pub fn check(&self) -> display::Result<()> {
        self.session.device.modes(self.display()).map(drop)
    }

    /// The format in which its plane would show images of this one, if it can.
    pub fn format(&self, format: vk::Format) -> Option<Format> {
        let (&(_, own), alpha) = (FORMATS.iter().find(|(theirs, _)| *theirs == format)?, self.own.info().alpha_mode);
        let candidates = [if alpha.is_per_pixel() { own } else { own.without_alpha() }, own];
        candidates.into_iter().find(|&each| self.features.shows(each, display::Modifier::LINEAR, alpha))
    }

    fn usable(&self) -> Outcome<&Self> {
        self.check().map(|()| self).map_err(|_| vk::Result::ERROR_SURFACE_LOST_KHR)
    }

    fn capabilities(&self, mode: Option<PresentMode>) -> vk::SurfaceCapabilitiesKHR {
        let (extent, transform) =
            (vk_extent(self.own.info().image_extent), vk_transforms(&[display::Transform::Identity]));
        let (min_image_count, max_image_count) = match mode {
            Some(mode) if mode.is_shared() => (1, 1),
            Some(PresentMode::Mailbox) => (LEAST_MAILBOX_IMAGES, MOST_IMAGES),
            _ => (LEAST_IMAGES, MOST_IMAGES),
        };
        // The surface's own transform and alpha mode are what count, so a swapchain has nothing to add to them.
        vk::SurfaceCapabilitiesKHR {
            min_image_count,
            max_image_count,
            current_extent: extent,
            min_image_extent: extent,
            max_image_extent: extent,
            max_image_array_layers: 1,
            supported_transforms: transform,
            current_transform: transform,
            supported_composite_alpha: vk::CompositeAlphaFlagsKHR::OPAQUE | vk::CompositeAlphaFlagsKHR::INHERIT,
            supported_usage_flags: USAGE,
        }
    }

    unsafe fn formats(&self, physical: vk::PhysicalDevice) -> Outcome<Vec<vk::SurfaceFormatKHR>> {
        let instance = Instance::of(physical)?;
        let can_draw = |format: vk::Format| {
            let features = instance.raw.get_physical_device_format_properties(physical, format).optimal_tiling_features;
            features.contains(vk::FormatFeatureFlags::COLOR_ATTACHMENT)
        };
        let usable = FORMATS.iter().filter(|&&(format, _)| self.format(format).is_some() && can_draw(format));
        Ok(usable
            .map(|&(format, _)| vk::SurfaceFormatKHR { format, color_space: vk::ColorSpaceKHR::SRGB_NONLINEAR })
            .collect())
    }

    /// Takes its picture off the screen, and with the display's last picture the display too.
    fn clear(&self) -> display::Result<()> {
        let (info, mut planes) = (self.own.info(), lock(&self.session.planes));
        if planes.extract_if(|_, (owner, _)| *owner == self.handle).count() == 0 {
            return Ok(());
        }
        let rest = planes.values().map(|(_, update)| update).filter(|update| update.surface.info().mode == info.mode);
        let mut present = Present::new(info.mode, rest.cloned());
        present.exclusive = true;
        if present.updates.is_empty() {
            self.session.device.release_display(self.display())
        } else {
            self.session.device.present(present).map(drop)
        }
    }
}

/// Our surface with this handle. For any other, it returns what the next layer's function does.
macro_rules! ours {
    ($surface:expr, $physical:expr, $function:ident($($argument:expr),*)) => {
        match SURFACES.get($surface.as_raw()) {
            Some(own) => own,
            None => return next!(Instance::of($physical)?, $function)($physical, $($argument),*).result(),
        }
    };
}

entry! {
    fn create(instance: vk::Instance, info: &vk::DisplaySurfaceCreateInfoKHR<'_>, _allocator: *const vk::AllocationCallbacks<'_>, out: *mut vk::SurfaceKHR) {
        let stack = stack_of(instance)?;
        let session = stack.session();
        let make = |mode: display::Mode| {
            let mut own = SurfaceCreateInfo::new(mode, info.plane_index);
            (own.plane_stack_index, own.transform) = (Some(info.plane_stack_index), words::transform(info.transform));
            (own.alpha_mode, own.global_alpha) = (words::alpha_mode(info.alpha_mode), info.global_alpha);
            own.image_extent = words::extent(info.image_extent);
            session.device.create_surface(own)
        };
        let own = stack.mode(info.display_mode).and_then(make).map_err(failing_as(vk::Result::ERROR_INITIALIZATION_FAILED))?;
        let features = session.device.planes().swap_remove(info.plane_index as usize).features;
        out.write(new_handle());
        SURFACES.insert((*out).as_raw(), Arc::new(Surface { handle: *out, session, own, swapchain: Default::default(), features }));
        Ok(())
    }

    fn destroy(instance: vk::Instance, surface: vk::SurfaceKHR, allocator: *const vk::AllocationCallbacks<'_>) {
        match SURFACES.remove(surface.as_raw()) {
            // A controller may refuse to go on without this plane. Then its picture stays.
            Some(own) => _ = own.clear(),
            None => next!(Instance::of(instance)?, PFN_vkDestroySurfaceKHR)(instance, surface, allocator),
        }
        Ok(())
    }

    fn support(physical: vk::PhysicalDevice, family: u32, surface: vk::SurfaceKHR, out: *mut vk::Bool32) {
        ours!(surface, physical, PFN_vkGetPhysicalDeviceSurfaceSupportKHR(family, surface, out)).usable()?;
        let families = Instance::of(physical)?.raw.get_physical_device_queue_family_properties(physical);
        let copies = vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE | vk::QueueFlags::TRANSFER;
        out.write(families.get(family as usize).is_some_and(|own| own.queue_flags.intersects(copies)).into());
        Ok(())
    }

    fn capabilities(physical: vk::PhysicalDevice, surface: vk::SurfaceKHR, out: *mut vk::SurfaceCapabilitiesKHR) {
        out.write(ours!(surface, physical, PFN_vkGetPhysicalDeviceSurfaceCapabilitiesKHR(surface, out)).usable()?.capabilities(None));
        Ok(())
    }

    fn capabilities2(physical: vk::PhysicalDevice, info: &vk::PhysicalDeviceSurfaceInfo2KHR<'_>, out: &mut vk::SurfaceCapabilities2KHR<'_>) {
        let own = ours!(info.surface, physical, PFN_vkGetPhysicalDeviceSurfaceCapabilities2KHR(info, out));
        let mode = find::<vk::SurfacePresentModeEXT<'_>>(info.p_next).and_then(|asked| words::present_mode(asked.present_mode).ok());
        out.surface_capabilities = own.usable()?.capabilities(mode);
        if let Some(shared) = find_mut::<vk::SharedPresentSurfaceCapabilitiesKHR<'_>>(out.p_next) {
            shared.shared_present_supported_usage_flags = USAGE;
        }
        if let Some(protected) = find_mut::<vk::SurfaceProtectedCapabilitiesKHR<'_>>(out.p_next) {
            protected.supports_protected = vk::FALSE;
        }
        if let Some(scaling) = find_mut::<vk::SurfacePresentScalingCapabilitiesEXT<'_>>(out.p_next) {
            let extent = out.surface_capabilities.current_extent;
            let none = vk::SurfacePresentScalingCapabilitiesEXT { p_next: scaling.p_next, ..Default::default() };
            *scaling = none.min_scaled_image_extent(extent).max_scaled_image_extent(extent);
        }
        if let (Some(list), Some(mode)) = (find_mut::<vk::SurfacePresentModeCompatibilityEXT<'_>>(out.p_next), mode) {
            // The mode itself must be there however short the list is, which is no error here.
            let others = own.features.present_modes().into_iter().filter(|&other| other != mode && other.is_shared() == mode.is_shared());
            let _ = fill(vk_present_modes([mode].into_iter().chain(others)), &mut list.present_mode_count, list.p_present_modes);
        }
        Ok(())
    }

    fn capabilities_with_counters(physical: vk::PhysicalDevice, surface: vk::SurfaceKHR, out: &mut vk::SurfaceCapabilities2EXT<'_>) {
        let own = ours!(surface, physical, PFN_vkGetPhysicalDeviceSurfaceCapabilities2EXT(surface, out)).usable()?.capabilities(None);
        (out.min_image_count, out.max_image_count, out.max_image_array_layers) = (own.min_image_count, own.max_image_count, 1);
        (out.current_extent, out.min_image_extent, out.max_image_extent) = (own.current_extent, own.min_image_extent, own.max_image_extent);
        (out.supported_transforms, out.current_transform) = (own.supported_transforms, own.current_transform);
        (out.supported_composite_alpha, out.supported_usage_flags) = (own.supported_composite_alpha, own.supported_usage_flags);
        out.supported_surface_counters = vk::SurfaceCounterFlagsEXT::VBLANK;
        Ok(())
    }

    fn formats(physical: vk::PhysicalDevice, surface: vk::SurfaceKHR, count: &mut u32, out: *mut vk::SurfaceFormatKHR) {
        let own = ours!(surface, physical, PFN_vkGetPhysicalDeviceSurfaceFormatsKHR(surface, count, out));
        fill(own.usable()?.formats(physical)?, count, out)
    }

    fn formats2(physical: vk::PhysicalDevice, info: &vk::PhysicalDeviceSurfaceInfo2KHR<'_>, count: &mut u32, out: *mut vk::SurfaceFormat2KHR<'_>) {
        let own = ours!(info.surface, physical, PFN_vkGetPhysicalDeviceSurfaceFormats2KHR(info, count, out));
        fill_fields(own.usable()?.formats(physical)?, count, out, |element| &raw mut (*element).surface_format)
    }

    fn present_modes(physical: vk::PhysicalDevice, surface: vk::SurfaceKHR, count: &mut u32, out: *mut vk::PresentModeKHR) {
        let own = ours!(surface, physical, PFN_vkGetPhysicalDeviceSurfacePresentModesKHR(surface, count, out));
        fill(vk_present_modes(own.usable()?.features.present_modes()), count, out)
    }

    fn present_rectangles(physical: vk::PhysicalDevice, surface: vk::SurfaceKHR, count: &mut u32, out: *mut vk::Rect2D) {
        let own = ours!(surface, physical, PFN_vkGetPhysicalDevicePresentRectanglesKHR(surface, count, out));
        fill(vec![vk_extent(own.own.info().image_extent).into()], count, out)
    }

    fn group_present_modes(device: vk::Device, surface: vk::SurfaceKHR, out: *mut vk::DeviceGroupPresentModeFlagsKHR) {
        match SURFACES.get(surface.as_raw()) {
            Some(own) => own.usable().map(|_| out.write(vk::DeviceGroupPresentModeFlagsKHR::LOCAL)),
            None => next!(Gpu::of(device)?, PFN_vkGetDeviceGroupSurfacePresentModesKHR)(device, surface, out).result(),
        }
    }
}
