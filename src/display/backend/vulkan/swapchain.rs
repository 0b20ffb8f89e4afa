//! A swapchain on the driver's display, and the copy of a buffer into it.

use ash::prelude::VkResult;
use ash::{khr, vk};

use super::driver::{Driver, failed};
use super::find_memory_type;
use crate::display::error::Result;
use crate::display::pixels::{Buffer, Extent};

/// A handle is null until its object has been created. Vulkan allows destroying a null handle, so `drop` can clean up
/// after a failure half way.
#[derive(Default)]
pub(super) struct DisplaySwapchain<'a> {
    mode: vk::DisplayModeKHR,
    extent: vk::Extent2D,
    surface: Option<(&'a Driver, vk::SurfaceKHR)>,
    device: Option<(ash::Device, khr::swapchain::Device)>,
    queue: vk::Queue,
    swapchain: vk::SwapchainKHR,
    /// Each swapchain image, with the semaphore that `vkQueuePresentKHR` waits on for it.
    images: Vec<(vk::Image, vk::Semaphore)>,
    pool: vk::CommandPool,
    commands: vk::CommandBuffer,
    fence: vk::Fence,
    staging: vk::Buffer,
    memory: vk::DeviceMemory,
    mapped: *mut u8,
}

impl<'a> DisplaySwapchain<'a> {
    /// Presents a buffer, in a new swapchain if the mode has changed or the old one is out of date. If `picture` is
    /// `None`, it destroys the swapchain.
    pub fn update(
        current: &mut Option<Self>,
        driver: &'a Driver,
        picture: Option<(vk::DisplayModeKHR, Buffer)>,
    ) -> Result<()> {
        current.take_if(|current| picture.as_ref().is_none_or(|(mode, _)| *mode != current.mode));
        let Some((mode, buffer)) = picture else { return Ok(()) };
        let mut present = || -> Result<VkResult<()>> {
            let own = match current.take() {
                Some(own) => own,
                None => Self::new(driver, mode, buffer.extent()).map_err(failed("make a swapchain on its display"))?,
            };
            let presented = buffer.read(0, |bytes, stride| own.present(bytes, stride))?;
            *current = presented.is_ok().then_some(own);
            Ok(presented)
        };
        match present()? {
            Err(vk::Result::ERROR_OUT_OF_DATE_KHR) => present()?,
            presented => presented,
        }
        .map_err(failed("present"))
    }

    fn new(driver: &'a Driver, mode: vk::DisplayModeKHR, Extent { width, height }: Extent) -> VkResult<Self> {
        const UNSUITABLE: vk::Result = vk::Result::ERROR_FORMAT_NOT_SUPPORTED;
        let instance = &driver.instance;
        let physical = driver.physical;
        let extent = vk::Extent2D { width, height };
        let mut own = Self::default();
        own.mode = mode;
        own.extent = extent;
        let identity = vk::SurfaceTransformFlagsKHR::IDENTITY;
        let info = vk::DisplaySurfaceCreateInfoKHR::default()
            .display_mode(mode)
            .plane_index(driver.plane)
            .plane_stack_index(driver.stack_index)
            .transform(identity)
            .global_alpha(1.0)
            .alpha_mode(vk::DisplayPlaneAlphaFlagsKHR::OPAQUE)
            .image_extent(extent);
        // SAFETY: Every handle comes from this driver, and is in `own`, which frees it, from the moment it is made.
        unsafe {
            let surface = instance.displays.create_display_plane_surface(&info, None)?;
            own.surface = Some((driver, surface));
            let families = instance.raw.get_physical_device_queue_family_properties(physical);
            let presents = |family: u32| {
                instance.surfaces.get_physical_device_surface_support(physical, family, surface) == Ok(true)
            };
            let (family, _) = (0..)
                .zip(families)
                .find(|(family, it)| it.queue_flags.contains(vk::QueueFlags::GRAPHICS) && presents(*family))
                .ok_or(UNSUITABLE)?;
            let queues = [vk::DeviceQueueCreateInfo::default().queue_family_index(family).queue_priorities(&[1.0])];
            let extensions = [khr::swapchain::NAME.as_ptr()];
            let info = vk::DeviceCreateInfo::default().queue_create_infos(&queues).enabled_extension_names(&extensions);
            let device = instance.raw.create_device(physical, &info, None)?;
            let swapchains = khr::swapchain::Device::new(&instance.raw, &device);
            let (device, swapchains) = own.device.insert((device, swapchains));
            own.queue = device.get_device_queue(family, 0);

            // `vkCmdCopyBufferToImage` does not convert colours, so UNORM and SRGB give the same picture.
            let formats = instance.surfaces.get_physical_device_surface_formats(physical, surface)?;
            let format = formats
                .iter()
                .find(|each| [vk::Format::B8G8R8A8_UNORM, vk::Format::B8G8R8A8_SRGB].contains(&each.format))
                .ok_or(UNSUITABLE)?;
            let least = instance.surfaces.get_physical_device_surface_capabilities(physical, surface)?.min_image_count;
            let info = vk::SwapchainCreateInfoKHR::default()
                .surface(surface)
                .min_image_count(least)
                .image_format(format.format)
                .image_color_space(format.color_space)
                .image_extent(extent)
                .image_array_layers(1)
                .image_usage(vk::ImageUsageFlags::TRANSFER_DST)
                .pre_transform(identity)
                .composite_alpha(vk::CompositeAlphaFlagsKHR::OPAQUE)
                .present_mode(vk::PresentModeKHR::FIFO);
            own.swapchain = swapchains.create_swapchain(&info, None)?;
            for image in swapchains.get_swapchain_images(own.swapchain)? {
                own.images.push((image, device.create_semaphore(&Default::default(), None)?));
            }
            own.fence = device.create_fence(&Default::default(), None)?;
            own.pool =
                device.create_command_pool(&vk::CommandPoolCreateInfo::default().queue_family_index(family), None)?;
            let info = vk::CommandBufferAllocateInfo::default().command_pool(own.pool).command_buffer_count(1);
            own.commands = device.allocate_command_buffers(&info)?[0];

            let size = u64::from(width) * u64::from(height) * 4;
            let info = vk::BufferCreateInfo::default().size(size).usage(vk::BufferUsageFlags::TRANSFER_SRC);
            own.staging = device.create_buffer(&info, None)?;
            let needs = device.get_buffer_memory_requirements(own.staging);
            let types = instance.raw.get_physical_device_memory_properties(physical).memory_types;
            let mappable = vk::MemoryPropertyFlags::HOST_VISIBLE | vk::MemoryPropertyFlags::HOST_COHERENT;
            let index = find_memory_type(&types, needs.memory_type_bits, &[mappable]).ok_or(UNSUITABLE)?;
            let info = vk::MemoryAllocateInfo::default().allocation_size(needs.size).memory_type_index(index);
            own.memory = device.allocate_memory(&info, None)?;
            device.bind_buffer_memory(own.staging, own.memory, 0)?;
            own.mapped = device.map_memory(own.memory, 0, size, Default::default())?.cast();
        }
        Ok(own)
    }

    /// Copies the pixels to a swapchain image and presents it. Blocks until an image is free and the copy is done.
    fn present(&self, bytes: &[u8], stride: usize) -> VkResult<()> {
        let (device, swapchains) = self.device.as_ref().ok_or(vk::Result::ERROR_DEVICE_LOST)?;
        let len = self.extent.width as usize * 4;
        let color =
            vk::ImageSubresourceRange::default().aspect_mask(vk::ImageAspectFlags::COLOR).level_count(1).layer_count(1);
        let layers = vk::ImageSubresourceLayers::default().aspect_mask(color.aspect_mask).layer_count(1);
        // SAFETY: The mapping holds the whole picture. Each use of the fence is waited for, so the GPU has finished
        // with the mapping and the commands before they are written again.
        unsafe {
            let wait = || {
                device.wait_for_fences(&[self.fence], true, u64::MAX).and_then(|()| device.reset_fences(&[self.fence]))
            };
            let staged = std::slice::from_raw_parts_mut(self.mapped, len * self.extent.height as usize);
            for (to, from) in staged.chunks_mut(len).zip(bytes.chunks(stride)) {
                to.copy_from_slice(&from[..len]);
            }
            let (index, _) =
                swapchains.acquire_next_image(self.swapchain, u64::MAX, vk::Semaphore::null(), self.fence)?;
            wait()?;
            let &(image, drawn) = self.images.get(index as usize).ok_or(vk::Result::ERROR_UNKNOWN)?;
            let transition = |from: vk::ImageLayout, to: vk::ImageLayout| {
                let written = vk::AccessFlags::TRANSFER_WRITE;
                let all = vk::PipelineStageFlags::ALL_COMMANDS;
                let ignored = vk::QUEUE_FAMILY_IGNORED;
                let barrier = vk::ImageMemoryBarrier::default()
                    .image(image)
                    .subresource_range(color)
                    .old_layout(from)
                    .new_layout(to)
                    .src_access_mask(written)
                    .dst_access_mask(written)
                    .src_queue_family_index(ignored)
                    .dst_queue_family_index(ignored);
                device.cmd_pipeline_barrier(self.commands, all, all, Default::default(), &[], &[], &[barrier]);
            };
            device.reset_command_pool(self.pool, Default::default())?;
            device.begin_command_buffer(self.commands, &Default::default())?;
            let writable = vk::ImageLayout::TRANSFER_DST_OPTIMAL;
            transition(vk::ImageLayout::UNDEFINED, writable);
            let region = vk::BufferImageCopy::default().image_subresource(layers).image_extent(self.extent.into());
            device.cmd_copy_buffer_to_image(self.commands, self.staging, image, writable, &[region]);
            transition(writable, vk::ImageLayout::PRESENT_SRC_KHR);
            device.end_command_buffer(self.commands)?;
            let commands = [self.commands];
            let drawn = [drawn];
            let work = vk::SubmitInfo::default().command_buffers(&commands).signal_semaphores(&drawn);
            device.queue_submit(self.queue, &[work], self.fence)?;
            let info = vk::PresentInfoKHR::default().wait_semaphores(&drawn);
            let presented =
                swapchains.queue_present(self.queue, &info.swapchains(&[self.swapchain]).image_indices(&[index]));
            wait().and(presented.map(drop))
        }
    }
}

impl Drop for DisplaySwapchain<'_> {
    fn drop(&mut self) {
        // SAFETY: Nothing is in use once the device is idle.
        unsafe {
            if let Some((device, swapchains)) = &self.device {
                let _ = device.device_wait_idle();
                swapchains.destroy_swapchain(self.swapchain, None);
                for &(_, semaphore) in &self.images {
                    device.destroy_semaphore(semaphore, None);
                }
                device.destroy_command_pool(self.pool, None);
                device.destroy_fence(self.fence, None);
                device.destroy_buffer(self.staging, None);
                device.free_memory(self.memory, None);
                device.destroy_device(None);
            }
            if let Some((driver, surface)) = self.surface {
                driver.instance.surfaces.destroy_surface(surface, None);
            }
        }
    }
}
