//! Display surfaces, and the queries of `VK_KHR_surface` and its extensions.

use std::sync::Arc;

use ash::vk::{self, Handle as _};
use overplane::display::{self, Display, Format, MAX_IMAGES, PlaneFeatures, Present, PresentMode, SurfaceCreateInfo};

use crate::abi::{
    FAILED, HandleMap, VkResult, entry, find, find_mut, lock, new_handle, next, ours, write_array, write_array_fields,
};
use crate::convert::{self, FORMATS, log_as, vk_extent, vk_present_modes};
use crate::device::LogicalDevice;
use crate::display_device::DisplayDevice;
use crate::instance::{Instance, card_of};

/// One image is on screen while the program draws in another.
const MIN_IMAGES: u32 = 2;
/// In mailbox mode an acquire must not block while one image is on screen, one in a pending page flip and one queued.
const MIN_MAILBOX_IMAGES: u32 = 4;
const USAGE: vk::ImageUsageFlags = vk::ImageUsageFlags::from_raw(
    vk::ImageUsageFlags::COLOR_ATTACHMENT.as_raw()
        | vk::ImageUsageFlags::INPUT_ATTACHMENT.as_raw()
        | vk::ImageUsageFlags::SAMPLED.as_raw()
        | vk::ImageUsageFlags::TRANSFER_SRC.as_raw()
        | vk::ImageUsageFlags::TRANSFER_DST.as_raw(),
);

pub static SURFACES: HandleMap<Surface> = HandleMap::new();

pub struct Surface {
    pub handle: vk::SurfaceKHR,
    pub device: Arc<DisplayDevice>,
    pub inner: display::Surface,
    /// The swapchain that may present to it. Null if there is none, or that one has been retired.
    pub swapchain: std::sync::Mutex<vk::SwapchainKHR>,
    features: PlaneFeatures,
}

impl Surface {
    pub fn display(&self) -> Display {
        self.inner.info().mode.display()
    }

    /// Fails if its display has been unplugged.
    pub fn check(&self) -> display::Result<()> {
        self.device.inner.modes(self.display()).map(drop)
    }

    /// The DRM format in which its plane would scan out images of `format`, if it can.
    pub fn format(&self, format: vk::Format) -> Option<Format> {
        let &(_, own) = FORMATS.iter().find(|(theirs, _)| *theirs == format)?;
        let alpha = self.inner.info().alpha_mode;
        let candidates = [if alpha.is_per_pixel() { own } else { own.without_alpha() }, own];
        candidates.into_iter().find(|&each| self.features.shows(each, display::Modifier::LINEAR, alpha))
    }

    /// As [`Self::check`], but fails with `VK_ERROR_SURFACE_LOST_KHR`, as Vulkan's surface queries do.
    pub fn usable(&self) -> VkResult<&Self> {
        self.check().map(|()| self).map_err(|_| vk::Result::ERROR_SURFACE_LOST_KHR)
    }

    fn capabilities(&self, mode: Option<PresentMode>) -> vk::SurfaceCapabilitiesKHR {
        let extent = vk_extent(self.inner.info().image_extent);
        let transform = vk::SurfaceTransformFlagsKHR::IDENTITY;
        let (min_image_count, max_image_count) = match mode {
            Some(mode) if mode.is_shared() => (1, 1),
            Some(PresentMode::Mailbox) => (MIN_MAILBOX_IMAGES, MAX_IMAGES),
            _ => (MIN_IMAGES, MAX_IMAGES),
        };
        // `VkDisplaySurfaceCreateInfoKHR` has set the plane's transform and alpha mode, so a swapchain gets no choice.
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

    unsafe fn formats(&self, physical: vk::PhysicalDevice) -> VkResult<Vec<vk::SurfaceFormatKHR>> {
        let instance = Instance::of(physical)?;
        let can_draw = |format: vk::Format| {
            let features = instance.raw.get_physical_device_format_properties(physical, format).optimal_tiling_features;
            features.contains(vk::FormatFeatureFlags::COLOR_ATTACHMENT)
        };
        let usable = FORMATS.iter().filter(|&&(format, _)| self.format(format).is_some() && can_draw(format));
        let color_space = vk::ColorSpaceKHR::SRGB_NONLINEAR;
        Ok(usable.map(|&(format, _)| vk::SurfaceFormatKHR { format, color_space }).collect())
    }

    /// Turns off the plane that shows this surface, and releases the display if that was its last plane.
    fn clear(&self) -> display::Result<()> {
        let info = self.inner.info();
        let mut planes = lock(&self.device.planes);
        if planes.extract_if(|_, (owner, _)| *owner == self.handle).count() == 0 {
            return Ok(());
        }
        let rest = planes.values().map(|(_, update)| update).filter(|update| update.surface.info().mode == info.mode);
        let mut present = Present::new(info.mode, rest.cloned());
        present.exclusive = true;
        if present.updates.is_empty() {
            self.device.inner.release_display(self.display())
        } else {
            self.device.inner.present(present).map(drop)
        }
    }
}

entry! {
    fn create(instance: vk::Instance, info: &vk::DisplaySurfaceCreateInfoKHR<'_>, _allocator: *const vk::AllocationCallbacks<'_>, out: *mut vk::SurfaceKHR) {
        let card = card_of(instance)?;
        let display_device = card.display_device();
        let make = |mode: display::Mode| {
            let mut own = SurfaceCreateInfo::new(mode, info.plane_index);
            own.plane_stack_index = Some(info.plane_stack_index);
            own.transform = convert::transform(info.transform);
            own.alpha_mode = convert::alpha_mode(info.alpha_mode);
            own.global_alpha = info.global_alpha;
            own.image_extent = convert::extent(info.image_extent);
            display_device.inner.create_surface(own)
        };
        let inner = card.mode(info.display_mode).and_then(make).map_err(log_as(FAILED))?;
        let features = display_device.inner.planes().swap_remove(info.plane_index as usize).features;
        out.write(new_handle());
        SURFACES.insert((*out).as_raw(), Arc::new(Surface { handle: *out, device: display_device, inner, swapchain: Default::default(), features }));
        Ok(())
    }

    fn destroy(instance: vk::Instance, surface: vk::SurfaceKHR, allocator: *const vk::AllocationCallbacks<'_>) {
        match SURFACES.remove(surface.as_raw()) {
            // A driver may refuse to disable the plane. `vkDestroySurfaceKHR` cannot fail, so the image then stays.
            Some(own) => _ = own.clear(),
            None => next!(Instance::of(instance)?, PFN_vkDestroySurfaceKHR)(instance, surface, allocator),
        }
        Ok(())
    }

    fn support(physical: vk::PhysicalDevice, family: u32, surface: vk::SurfaceKHR, out: *mut vk::Bool32) {
        ours!(SURFACES[surface], Instance, PFN_vkGetPhysicalDeviceSurfaceSupportKHR(physical, family, surface, out)).usable()?;
        let families = Instance::of(physical)?.raw.get_physical_device_queue_family_properties(physical);
        let copies = vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE | vk::QueueFlags::TRANSFER;
        out.write(families.get(family as usize).is_some_and(|own| own.queue_flags.intersects(copies)).into());
        Ok(())
    }

    fn capabilities(physical: vk::PhysicalDevice, surface: vk::SurfaceKHR, out: *mut vk::SurfaceCapabilitiesKHR) {
        out.write(ours!(SURFACES[surface], Instance, PFN_vkGetPhysicalDeviceSurfaceCapabilitiesKHR(physical, surface, out)).usable()?.capabilities(None));
        Ok(())
    }

    fn capabilities2(physical: vk::PhysicalDevice, info: &vk::PhysicalDeviceSurfaceInfo2KHR<'_>, out: &mut vk::SurfaceCapabilities2KHR<'_>) {
        let own = ours!(SURFACES[info.surface], Instance, PFN_vkGetPhysicalDeviceSurfaceCapabilities2KHR(physical, info, out));
        let mode = find::<vk::SurfacePresentModeEXT<'_>>(info.p_next).and_then(|asked| convert::present_mode(asked.present_mode).ok());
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
            // Vulkan requires the queried mode even in a truncated list, and allows no `VK_INCOMPLETE` here.
            let others = own.features.present_modes().into_iter().filter(|&other| other != mode && other.is_shared() == mode.is_shared());
            let _ = write_array(vk_present_modes([mode].into_iter().chain(others)), &mut list.present_mode_count, list.p_present_modes);
        }
        Ok(())
    }

    fn capabilities_with_counters(physical: vk::PhysicalDevice, surface: vk::SurfaceKHR, out: &mut vk::SurfaceCapabilities2EXT<'_>) {
        let own = ours!(SURFACES[surface], Instance, PFN_vkGetPhysicalDeviceSurfaceCapabilities2EXT(physical, surface, out)).usable()?.capabilities(None);
        out.min_image_count = own.min_image_count;
        out.max_image_count = own.max_image_count;
        out.max_image_array_layers = own.max_image_array_layers;
        out.current_extent = own.current_extent;
        out.min_image_extent = own.min_image_extent;
        out.max_image_extent = own.max_image_extent;
        out.supported_transforms = own.supported_transforms;
        out.current_transform = own.current_transform;
        out.supported_composite_alpha = own.supported_composite_alpha;
        out.supported_usage_flags = own.supported_usage_flags;
        out.supported_surface_counters = vk::SurfaceCounterFlagsEXT::VBLANK;
        Ok(())
    }

    fn formats(physical: vk::PhysicalDevice, surface: vk::SurfaceKHR, count: &mut u32, out: *mut vk::SurfaceFormatKHR) {
        let own = ours!(SURFACES[surface], Instance, PFN_vkGetPhysicalDeviceSurfaceFormatsKHR(physical, surface, count, out));
        write_array(own.usable()?.formats(physical)?, count, out)
    }

    fn formats2(physical: vk::PhysicalDevice, info: &vk::PhysicalDeviceSurfaceInfo2KHR<'_>, count: &mut u32, out: *mut vk::SurfaceFormat2KHR<'_>) {
        let own = ours!(SURFACES[info.surface], Instance, PFN_vkGetPhysicalDeviceSurfaceFormats2KHR(physical, info, count, out));
        write_array_fields(own.usable()?.formats(physical)?, count, out, |element| &raw mut (*element).surface_format)
    }

    fn present_modes(physical: vk::PhysicalDevice, surface: vk::SurfaceKHR, count: &mut u32, out: *mut vk::PresentModeKHR) {
        let own = ours!(SURFACES[surface], Instance, PFN_vkGetPhysicalDeviceSurfacePresentModesKHR(physical, surface, count, out));
        write_array(vk_present_modes(own.usable()?.features.present_modes()), count, out)
    }

    fn present_rectangles(physical: vk::PhysicalDevice, surface: vk::SurfaceKHR, count: &mut u32, out: *mut vk::Rect2D) {
        let own = ours!(SURFACES[surface], Instance, PFN_vkGetPhysicalDevicePresentRectanglesKHR(physical, surface, count, out));
        write_array(vec![vk_extent(own.inner.info().image_extent).into()], count, out)
    }

    fn group_present_modes(device: vk::Device, surface: vk::SurfaceKHR, out: *mut vk::DeviceGroupPresentModeFlagsKHR) {
        let own = ours!(SURFACES[surface], LogicalDevice, PFN_vkGetDeviceGroupSurfacePresentModesKHR(device, surface, out));
        own.usable().map(|_| out.write(vk::DeviceGroupPresentModeFlagsKHR::LOCAL))
    }
}
