//! The Vulkan image that a program draws into for each scanout buffer, and how its pixels get there.

use std::os::fd::{AsRawFd as _, IntoRawFd as _};
use std::sync::Arc;

use ash::vk;
use overplane::display::{Buffer, Modifier};

use crate::abi::{Outcome, next};
use crate::device::Gpu;

const DMA_BUF: vk::ExternalMemoryHandleTypeFlags = vk::ExternalMemoryHandleTypeFlags::DMA_BUF_EXT;
const UNSUITABLE: vk::Result = vk::Result::ERROR_INITIALIZATION_FAILED;
const MAPPABLE: vk::MemoryPropertyFlags = vk::MemoryPropertyFlags::from_raw(
    vk::MemoryPropertyFlags::HOST_VISIBLE.as_raw() | vk::MemoryPropertyFlags::HOST_COHERENT.as_raw(),
);

/// Whatever has been made of it so far is freed with it.
pub struct Canvas {
    gpu: Arc<Gpu>,
    pub image: vk::Image,
    scanout: Buffer,
    /// It belongs to no queue family.
    is_concurrent: bool,
    memory: Vec<vk::DeviceMemory>,
    /// What the GPU copies the image to, unless the image is in the scanout buffer or is mapped itself.
    staging: vk::Buffer,
    /// The address and stride of rows for the CPU to copy, unless the image is in the scanout buffer.
    rows: Option<(usize, usize)>,
}

/// The modifiers in which the driver can share such an image as one memory plane. Those with more are compressed,
/// and would need the program to hand the image over in a way that it does not know of.
pub unsafe fn modifiers(gpu: &Gpu, info: &vk::ImageCreateInfo<'_>) -> Vec<Modifier> {
    let (instance, mut all) = (&gpu.instance.raw, [vk::DrmFormatModifierPropertiesEXT::default(); 128]);
    let mut list = vk::DrmFormatModifierPropertiesListEXT::default().drm_format_modifier_properties(&mut all);
    instance.get_physical_device_format_properties2(
        gpu.physical,
        info.format,
        &mut vk::FormatProperties2::default().push_next(&mut list),
    );
    let count = list.drm_format_modifier_count as usize;
    let works = |modifier: u64| {
        let mut layout = vk::PhysicalDeviceImageDrmFormatModifierInfoEXT::default().drm_format_modifier(modifier);
        let mut external = vk::PhysicalDeviceExternalImageFormatInfo::default().handle_type(DMA_BUF);
        let asked =
            vk::PhysicalDeviceImageFormatInfo2::default().format(info.format).ty(info.image_type).usage(info.usage);
        let asked =
            asked.tiling(vk::ImageTiling::DRM_FORMAT_MODIFIER_EXT).push_next(&mut layout).push_next(&mut external);
        instance.get_physical_device_image_format_properties2(gpu.physical, &asked, &mut Default::default()).is_ok()
    };
    let plain = all.iter().take(count).filter(|each| each.drm_format_modifier_plane_count == 1);
    plain.map(|each| each.drm_format_modifier).filter(|&each| works(each)).map(Modifier).collect()
}

impl Canvas {
    fn empty(gpu: &Arc<Gpu>, scanout: &Buffer) -> Self {
        Self {
            gpu: gpu.clone(),
            image: vk::Image::null(),
            scanout: scanout.clone(),
            memory: Vec::new(),
            staging: vk::Buffer::null(),
            is_concurrent: false,
            rows: None,
        }
    }

    /// An image in the scanout buffer's own memory.
    pub unsafe fn in_place(gpu: &Arc<Gpu>, info: vk::ImageCreateInfo<'_>, scanout: &Buffer) -> Outcome<Self> {
        let (mut canvas, (fd, plane)) =
            (Self::empty(gpu, scanout), scanout.planes().next().filter(|_| scanout.is_dma_buf()).ok_or(UNSUITABLE)?);
        canvas.is_concurrent = info.sharing_mode == vk::SharingMode::CONCURRENT;
        let layout = [vk::SubresourceLayout::default().offset(plane.offset.into()).row_pitch(plane.stride.into())];
        let mut explicit = vk::ImageDrmFormatModifierExplicitCreateInfoEXT::default()
            .drm_format_modifier(scanout.modifier().0)
            .plane_layouts(&layout);
        let mut external = vk::ExternalMemoryImageCreateInfo::default().handle_types(DMA_BUF);
        let info = info.push_next(&mut external);
        // A CPU driver lays an image out its own way whatever it is told, so we ask which way that is.
        let info = if gpu.is_cpu {
            info.tiling(vk::ImageTiling::LINEAR)
        } else {
            info.tiling(vk::ImageTiling::DRM_FORMAT_MODIFIER_EXT).push_next(&mut explicit)
        };
        canvas.image = gpu.raw.create_image(&info, None)?;
        let mut needs = gpu.raw.get_image_memory_requirements(canvas.image);
        let fits = rustix::fs::fstat(fd).is_ok_and(|stat| needs.size <= stat.st_size as u64);
        if !fits || gpu.is_cpu && canvas.layout().row_pitch != layout[0].row_pitch {
            return Err(UNSUITABLE);
        }
        let (fd, mut properties) =
            (fd.try_clone_to_owned().map_err(|_| UNSUITABLE)?, vk::MemoryFdPropertiesKHR::default());
        next!(gpu, PFN_vkGetMemoryFdPropertiesKHR)(gpu.raw.handle(), DMA_BUF, fd.as_raw_fd(), &mut properties)
            .result()?;
        needs.memory_type_bits &= properties.memory_type_bits;
        let mut import = vk::ImportMemoryFdInfoKHR::default().handle_type(DMA_BUF).fd(fd.as_raw_fd());
        let mut dedicated = vk::MemoryDedicatedAllocateInfo::default().image(canvas.image);
        let info = canvas
            .memory_for(needs, &[vk::MemoryPropertyFlags::empty()])?
            .push_next(&mut import)
            .push_next(&mut dedicated);
        let memory = canvas.allocate(&info)?;
        // A successful import takes the descriptor.
        let _ = fd.into_raw_fd();
        gpu.raw.bind_image_memory(canvas.image, memory, 0).map(|()| canvas)
    }

    /// An image of the driver's own, which reaches the scanout buffer through host memory. One that `is_shared` can
    /// change without a present, so the CPU must be able to read it without the GPU's help.
    pub unsafe fn apart(
        gpu: &Arc<Gpu>,
        info: vk::ImageCreateInfo<'_>,
        scanout: &Buffer,
        is_shared: bool,
    ) -> Outcome<Self> {
        let (mut canvas, readable) =
            (Self::empty(gpu, scanout), [MAPPABLE | vk::MemoryPropertyFlags::HOST_CACHED, MAPPABLE]);
        let (tiling, wishes) = match is_shared {
            true => (vk::ImageTiling::LINEAR, readable),
            false => {
                (vk::ImageTiling::OPTIMAL, [vk::MemoryPropertyFlags::DEVICE_LOCAL, vk::MemoryPropertyFlags::empty()])
            }
        };
        let usage = info.usage | vk::ImageUsageFlags::TRANSFER_SRC;
        let _limits = gpu
            .instance
            .raw
            .get_physical_device_image_format_properties(
                gpu.physical,
                info.format,
                info.image_type,
                tiling,
                usage,
                info.flags,
            )
            .map_err(|_| UNSUITABLE)?;
        canvas.image = gpu.raw.create_image(&info.tiling(tiling).usage(usage), None)?;
        let mut memory =
            canvas.allocate(&canvas.memory_for(gpu.raw.get_image_memory_requirements(canvas.image), &wishes)?)?;
        gpu.raw.bind_image_memory(canvas.image, memory, 0)?;

        let mut layout = vk::SubresourceLayout::default().row_pitch(canvas.row_bytes() as u64);
        if is_shared {
            layout = canvas.layout();
        } else {
            let size = layout.row_pitch * u64::from(info.extent.height);
            canvas.staging = gpu.raw.create_buffer(
                &vk::BufferCreateInfo::default().size(size).usage(vk::BufferUsageFlags::TRANSFER_DST),
                None,
            )?;
            memory = canvas
                .allocate(&canvas.memory_for(gpu.raw.get_buffer_memory_requirements(canvas.staging), &readable)?)?;
            gpu.raw.bind_buffer_memory(canvas.staging, memory, 0)?;
        }
        let start = gpu.raw.map_memory(memory, 0, vk::WHOLE_SIZE, vk::MemoryMapFlags::empty())?;
        canvas.rows = Some((start.expose_provenance() + layout.offset as usize, layout.row_pitch as usize));
        Ok(canvas)
    }

    pub fn is_in_place(&self) -> bool {
        self.rows.is_none()
    }

    /// Records what the GPU must do for a present, on a queue of this family. The image keeps its layout.
    pub unsafe fn record(&self, commands: vk::CommandBuffer, family: u32, is_shared: bool) {
        let (device, ignored) = (&self.gpu.raw, vk::QUEUE_FAMILY_IGNORED);
        let color =
            vk::ImageSubresourceRange::default().aspect_mask(vk::ImageAspectFlags::COLOR).level_count(1).layer_count(1);
        let (written, read) = (vk::AccessFlags::MEMORY_WRITE, vk::AccessFlags::MEMORY_READ);
        let barrier = |change: Option<([vk::ImageLayout; 2], [u32; 2])>| {
            let image = change.map(|([from, to], [giver, taker])| {
                let image = vk::ImageMemoryBarrier::default()
                    .image(self.image)
                    .subresource_range(color)
                    .old_layout(from)
                    .new_layout(to);
                image
                    .src_queue_family_index(giver)
                    .dst_queue_family_index(taker)
                    .src_access_mask(written)
                    .dst_access_mask(read)
            });
            // A change of family may not name the host.
            let (all, mut stages, mut reads) =
                (vk::PipelineStageFlags::ALL_COMMANDS, vk::PipelineStageFlags::ALL_COMMANDS, read);
            if change.is_none_or(|(_, [giver, taker])| giver == taker) {
                (stages, reads) = (all | vk::PipelineStageFlags::HOST, read | vk::AccessFlags::HOST_READ);
            }
            let memory = vk::MemoryBarrier::default().src_access_mask(written).dst_access_mask(reads);
            device.cmd_pipeline_barrier(commands, all, stages, Default::default(), &[memory], &[], image.as_slice());
        };
        let (presentable, general) = (vk::ImageLayout::PRESENT_SRC_KHR, vk::ImageLayout::GENERAL);
        if is_shared || self.rows.is_none() && self.gpu.is_cpu {
            barrier(None);
        } else if self.rows.is_none() {
            let family = if self.is_concurrent { ignored } else { family };
            // Handing it out flushes what the driver has cached. The program expects to find it its own.
            barrier(Some(([presentable, general], [family, vk::QUEUE_FAMILY_FOREIGN_EXT])));
            barrier(Some(([general, presentable], [vk::QUEUE_FAMILY_FOREIGN_EXT, family])));
        } else {
            let (layers, extent) = (
                vk::ImageSubresourceLayers::default().aspect_mask(color.aspect_mask).layer_count(1),
                crate::words::vk_extent(self.scanout.extent()),
            );
            let region = vk::BufferImageCopy::default().image_subresource(layers).image_extent(extent.into());
            barrier(Some(([presentable, general], [ignored; 2])));
            device.cmd_copy_image_to_buffer(commands, self.image, general, self.staging, &[region]);
            barrier(Some(([general, presentable], [ignored; 2])));
        }
    }

    /// Does what is left for the CPU, once the GPU has done its part.
    pub fn deliver(&self) -> overplane::display::Result<()> {
        let Some((start, stride)) = self.rows else { return Ok(()) };
        let (len, height) = (self.row_bytes(), self.scanout.extent().height as usize);
        self.scanout.write(0, |bytes, own_stride| {
            for (y, row) in bytes.chunks_mut(own_stride).take(height).enumerate() {
                let from = std::ptr::with_exposed_provenance::<u8>(start + y * stride);
                // SAFETY: The mapping has this many rows of this length, and lives as long as we do.
                unsafe { from.copy_to_nonoverlapping(row[..len].as_mut_ptr(), len) };
            }
        })
    }

    fn row_bytes(&self) -> usize {
        self.scanout.extent().width as usize * self.scanout.format().bytes_per_sample()[0] as usize
    }

    /// Of a linear image.
    unsafe fn layout(&self) -> vk::SubresourceLayout {
        self.gpu.raw.get_image_subresource_layout(
            self.image,
            vk::ImageSubresource::default().aspect_mask(vk::ImageAspectFlags::COLOR),
        )
    }

    /// Picks a memory type with the first of `wishes` that can be met.
    unsafe fn memory_for(
        &self,
        needs: vk::MemoryRequirements,
        wishes: &[vk::MemoryPropertyFlags],
    ) -> Outcome<vk::MemoryAllocateInfo<'static>> {
        let types = self.gpu.instance.raw.get_physical_device_memory_properties(self.gpu.physical).memory_types;
        let suits = |index: u32, wish| {
            needs.memory_type_bits >> index & 1 == 1 && types[index as usize].property_flags.contains(wish)
        };
        let index =
            wishes.iter().find_map(|&wish| (0..u32::BITS).find(|&index| suits(index, wish))).ok_or(UNSUITABLE)?;
        Ok(vk::MemoryAllocateInfo::default().allocation_size(needs.size).memory_type_index(index))
    }

    unsafe fn allocate(&mut self, info: &vk::MemoryAllocateInfo<'_>) -> Outcome<vk::DeviceMemory> {
        self.gpu.raw.allocate_memory(info, None).inspect(|&memory| self.memory.push(memory))
    }
}

impl Drop for Canvas {
    fn drop(&mut self) {
        // SAFETY: A present holds its canvas until the GPU has finished with it, and null handles are allowed.
        unsafe {
            self.gpu.raw.destroy_image(self.image, None);
            self.gpu.raw.destroy_buffer(self.staging, None);
            self.memory.iter().for_each(|&memory| self.gpu.raw.free_memory(memory, None));
        }
    }
}
