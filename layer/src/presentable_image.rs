//! The Vulkan image that a program draws into for each scanout buffer, and how its pixels get there.

use std::os::fd::{AsRawFd as _, IntoRawFd as _};
use std::sync::Arc;

use ash::vk;
use overplane::display::{Buffer, Modifier, find_memory_type};

use crate::abi::{FAILED, VkResult, next};
use crate::convert::vk_extent;
use crate::device::LogicalDevice;

const DMA_BUF: vk::ExternalMemoryHandleTypeFlags = vk::ExternalMemoryHandleTypeFlags::DMA_BUF_EXT;
const MAPPABLE: vk::MemoryPropertyFlags = vk::MemoryPropertyFlags::from_raw(
    vk::MemoryPropertyFlags::HOST_VISIBLE.as_raw() | vk::MemoryPropertyFlags::HOST_COHERENT.as_raw(),
);

/// Dropping it frees whichever of its Vulkan objects exist, so a constructor may return early at any point.
pub struct PresentableImage {
    logical: Arc<LogicalDevice>,
    pub image: vk::Image,
    scanout: Buffer,
    /// It has `VK_SHARING_MODE_CONCURRENT`, so no queue family owns it.
    is_concurrent: bool,
    memory: Vec<vk::DeviceMemory>,
    /// The buffer that the GPU copies the image to. Null if the image is in the scanout buffer or is mapped itself.
    staging: vk::Buffer,
    /// The address and stride that the CPU copies from. `None` if the image is in the scanout buffer.
    rows: Option<(usize, usize)>,
}

/// The modifiers with which the driver can import such an image as one memory plane. Those with more planes are
/// compressed, and would need an ownership transfer that the program does not know it must make.
pub unsafe fn modifiers(logical: &LogicalDevice, info: &vk::ImageCreateInfo<'_>) -> Vec<Modifier> {
    let instance = &logical.instance.raw;
    let mut all = [vk::DrmFormatModifierPropertiesEXT::default(); 128];
    let mut list = vk::DrmFormatModifierPropertiesListEXT::default().drm_format_modifier_properties(&mut all);
    let mut properties = vk::FormatProperties2::default().push_next(&mut list);
    instance.get_physical_device_format_properties2(logical.physical, info.format, &mut properties);
    let count = list.drm_format_modifier_count as usize;
    let works = |modifier: u64| {
        let mut layout = vk::PhysicalDeviceImageDrmFormatModifierInfoEXT::default().drm_format_modifier(modifier);
        let mut external = vk::PhysicalDeviceExternalImageFormatInfo::default().handle_type(DMA_BUF);
        let asked =
            vk::PhysicalDeviceImageFormatInfo2::default().format(info.format).ty(info.image_type).usage(info.usage);
        let asked =
            asked.tiling(vk::ImageTiling::DRM_FORMAT_MODIFIER_EXT).push_next(&mut layout).push_next(&mut external);
        instance.get_physical_device_image_format_properties2(logical.physical, &asked, &mut Default::default()).is_ok()
    };
    let plain = all.iter().take(count).filter(|each| each.drm_format_modifier_plane_count == 1);
    plain.map(|each| each.drm_format_modifier).filter(|&each| works(each)).map(Modifier).collect()
}

impl PresentableImage {
    fn empty(logical: &Arc<LogicalDevice>, scanout: &Buffer) -> Self {
        Self {
            logical: logical.clone(),
            image: vk::Image::null(),
            scanout: scanout.clone(),
            memory: Vec::new(),
            staging: vk::Buffer::null(),
            is_concurrent: false,
            rows: None,
        }
    }

    /// An image in the scanout buffer's own memory.
    pub unsafe fn in_place(
        logical: &Arc<LogicalDevice>,
        info: vk::ImageCreateInfo<'_>,
        scanout: &Buffer,
    ) -> VkResult<Self> {
        let mut this = Self::empty(logical, scanout);
        let (fd, plane) = scanout.planes().next().filter(|_| scanout.is_dma_buf()).ok_or(FAILED)?;
        this.is_concurrent = info.sharing_mode == vk::SharingMode::CONCURRENT;
        let layout = [vk::SubresourceLayout::default().offset(plane.offset.into()).row_pitch(plane.stride.into())];
        let mut explicit = vk::ImageDrmFormatModifierExplicitCreateInfoEXT::default()
            .drm_format_modifier(scanout.modifier().0)
            .plane_layouts(&layout);
        let mut external = vk::ExternalMemoryImageCreateInfo::default().handle_types(DMA_BUF);
        let info = info.push_next(&mut external);
        // A CPU driver such as lavapipe ignores an explicit layout. So it gets a linear image, whose pitch is compared
        // with the scanout buffer's below.
        let info = if logical.is_cpu {
            info.tiling(vk::ImageTiling::LINEAR)
        } else {
            info.tiling(vk::ImageTiling::DRM_FORMAT_MODIFIER_EXT).push_next(&mut explicit)
        };
        this.image = logical.raw.create_image(&info, None)?;
        let mut requirements = logical.raw.get_image_memory_requirements(this.image);
        let fits = rustix::fs::fstat(fd).is_ok_and(|stat| requirements.size <= stat.st_size as u64);
        if !fits || logical.is_cpu && this.layout().row_pitch != layout[0].row_pitch {
            return Err(FAILED);
        }
        let fd = fd.try_clone_to_owned().map_err(|_| FAILED)?;
        let mut properties = vk::MemoryFdPropertiesKHR::default();
        next!(logical, PFN_vkGetMemoryFdPropertiesKHR)(logical.raw.handle(), DMA_BUF, fd.as_raw_fd(), &mut properties)
            .result()?;
        requirements.memory_type_bits &= properties.memory_type_bits;
        let mut import = vk::ImportMemoryFdInfoKHR::default().handle_type(DMA_BUF).fd(fd.as_raw_fd());
        let mut dedicated = vk::MemoryDedicatedAllocateInfo::default().image(this.image);
        let info = vk::MemoryAllocateInfo::default().push_next(&mut import).push_next(&mut dedicated);
        let memory = this.allocate(info, requirements, &[vk::MemoryPropertyFlags::empty()])?;
        // After a successful import, Vulkan gives the driver ownership of the descriptor.
        let _ = fd.into_raw_fd();
        logical.raw.bind_image_memory(this.image, memory, 0).map(|()| this)
    }

    /// An image in the driver's own memory, which the GPU copies to a staging buffer and the CPU from there to the
    /// scanout buffer. A shared presentable image can change without a present, so it is linear and mapped itself.
    pub unsafe fn copied(
        logical: &Arc<LogicalDevice>,
        info: vk::ImageCreateInfo<'_>,
        scanout: &Buffer,
        is_shared: bool,
    ) -> VkResult<Self> {
        let mut this = Self::empty(logical, scanout);
        let readable = [MAPPABLE | vk::MemoryPropertyFlags::HOST_CACHED, MAPPABLE];
        let local = [vk::MemoryPropertyFlags::DEVICE_LOCAL, vk::MemoryPropertyFlags::empty()];
        let tiling = if is_shared { vk::ImageTiling::LINEAR } else { vk::ImageTiling::OPTIMAL };
        let preferences = if is_shared { readable } else { local };
        let usage = info.usage | vk::ImageUsageFlags::TRANSFER_SRC;
        let vk::ImageCreateInfo { format, image_type, flags, .. } = info;
        let instance = &logical.instance.raw;
        let _limits = instance
            .get_physical_device_image_format_properties(logical.physical, format, image_type, tiling, usage, flags)
            .map_err(|_| FAILED)?;
        this.image = logical.raw.create_image(&info.tiling(tiling).usage(usage), None)?;
        let requirements = logical.raw.get_image_memory_requirements(this.image);
        let mut memory = this.allocate(Default::default(), requirements, &preferences)?;
        logical.raw.bind_image_memory(this.image, memory, 0)?;

        let mut layout = vk::SubresourceLayout::default().row_pitch(this.row_bytes() as u64);
        if is_shared {
            layout = this.layout();
        } else {
            let size = layout.row_pitch * u64::from(info.extent.height);
            let info = vk::BufferCreateInfo::default().size(size).usage(vk::BufferUsageFlags::TRANSFER_DST);
            this.staging = logical.raw.create_buffer(&info, None)?;
            let requirements = logical.raw.get_buffer_memory_requirements(this.staging);
            memory = this.allocate(Default::default(), requirements, &readable)?;
            logical.raw.bind_buffer_memory(this.staging, memory, 0)?;
        }
        let start = logical.raw.map_memory(memory, 0, vk::WHOLE_SIZE, vk::MemoryMapFlags::empty())?;
        this.rows = Some((start.expose_provenance() + layout.offset as usize, layout.row_pitch as usize));
        Ok(this)
    }

    pub fn is_in_place(&self) -> bool {
        self.rows.is_none()
    }

    /// Records what the GPU must do for a present, on a queue of this family. The image keeps its layout.
    pub unsafe fn record(&self, commands: vk::CommandBuffer, family: u32, is_shared: bool) {
        let device = &self.logical.raw;
        let ignored = vk::QUEUE_FAMILY_IGNORED;
        let color =
            vk::ImageSubresourceRange::default().aspect_mask(vk::ImageAspectFlags::COLOR).level_count(1).layer_count(1);
        let all = vk::PipelineStageFlags::ALL_COMMANDS;
        // `change` is the old and new layout, and the source and destination queue family.
        let barrier = |change: Option<([vk::ImageLayout; 2], [u32; 2])>| {
            let image = change.map(|([old_layout, new_layout], [src_family, dst_family])| {
                vk::ImageMemoryBarrier::default()
                    .image(self.image)
                    .subresource_range(color)
                    .old_layout(old_layout)
                    .new_layout(new_layout)
                    .src_queue_family_index(src_family)
                    .dst_queue_family_index(dst_family)
                    .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
                    .dst_access_mask(vk::AccessFlags::MEMORY_READ)
            });
            let mut stages = all;
            let mut reads = vk::AccessFlags::MEMORY_READ;
            // Vulkan forbids the host stage in a barrier that transfers ownership between queue families.
            if change.is_none_or(|(_, [src_family, dst_family])| src_family == dst_family) {
                stages |= vk::PipelineStageFlags::HOST;
                reads |= vk::AccessFlags::HOST_READ;
            }
            let memory =
                vk::MemoryBarrier::default().src_access_mask(vk::AccessFlags::MEMORY_WRITE).dst_access_mask(reads);
            device.cmd_pipeline_barrier(commands, all, stages, Default::default(), &[memory], &[], image.as_slice());
        };
        let presentable = vk::ImageLayout::PRESENT_SRC_KHR;
        let general = vk::ImageLayout::GENERAL;
        if is_shared || self.is_in_place() && self.logical.is_cpu {
            barrier(None);
        } else if self.is_in_place() {
            let family = if self.is_concurrent { ignored } else { family };
            // The release to the foreign queue family makes the driver flush its caches for scanout. The image is
            // acquired back at once, because the program expects its own queue family to own it.
            barrier(Some(([presentable, general], [family, vk::QUEUE_FAMILY_FOREIGN_EXT])));
            barrier(Some(([general, presentable], [vk::QUEUE_FAMILY_FOREIGN_EXT, family])));
        } else {
            let layers = vk::ImageSubresourceLayers::default().aspect_mask(color.aspect_mask).layer_count(1);
            let extent = vk_extent(self.scanout.extent());
            let region = vk::BufferImageCopy::default().image_subresource(layers).image_extent(extent.into());
            barrier(Some(([presentable, general], [ignored; 2])));
            device.cmd_copy_image_to_buffer(commands, self.image, general, self.staging, &[region]);
            barrier(Some(([general, presentable], [ignored; 2])));
        }
    }

    /// Copies the pixels to the scanout buffer, unless the image is in it. The recorded commands must have finished.
    pub fn copy_to_scanout(&self) -> overplane::display::Result<()> {
        let Some((start, stride)) = self.rows else { return Ok(()) };
        let len = self.row_bytes();
        let height = self.scanout.extent().height as usize;
        self.scanout.write(0, |bytes, own_stride| {
            for (y, row) in bytes.chunks_mut(own_stride).take(height).enumerate() {
                let from = std::ptr::with_exposed_provenance::<u8>(start + y * stride);
                // SAFETY: The mapping has this many rows of this length, and lives as long as `self`.
                unsafe { from.copy_to_nonoverlapping(row[..len].as_mut_ptr(), len) };
            }
        })
    }

    fn row_bytes(&self) -> usize {
        self.scanout.extent().width as usize * self.scanout.format().bytes_per_sample()[0] as usize
    }

    /// The image must be linear.
    unsafe fn layout(&self) -> vk::SubresourceLayout {
        let color = vk::ImageSubresource::default().aspect_mask(vk::ImageAspectFlags::COLOR);
        self.logical.raw.get_image_subresource_layout(self.image, color)
    }

    /// Completes `info` with a size and a memory type, and allocates.
    unsafe fn allocate(
        &mut self,
        info: vk::MemoryAllocateInfo<'_>,
        requirements: vk::MemoryRequirements,
        preferences: &[vk::MemoryPropertyFlags],
    ) -> VkResult<vk::DeviceMemory> {
        let properties = self.logical.instance.raw.get_physical_device_memory_properties(self.logical.physical);
        let index = find_memory_type(properties.memory_types_as_slice(), requirements.memory_type_bits, preferences);
        let info = info.allocation_size(requirements.size).memory_type_index(index.ok_or(FAILED)?);
        self.logical.raw.allocate_memory(&info, None).inspect(|&memory| self.memory.push(memory))
    }
}

impl Drop for PresentableImage {
    fn drop(&mut self) {
        // SAFETY: A present holds its image until the GPU has finished with it, and null handles are allowed.
        unsafe {
            self.logical.raw.destroy_image(self.image, None);
            self.logical.raw.destroy_buffer(self.staging, None);
            for &memory in &self.memory {
                self.logical.raw.free_memory(memory, None);
            }
        }
    }
}
