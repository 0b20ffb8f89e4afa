//! Vulkan images and buffers: those that we allocate, and those imported from dma-bufs or host memory.

use std::os::fd::{AsRawFd, BorrowedFd, IntoRawFd};
use std::ptr::NonNull;
use std::sync::Arc;

use anyhow::{Context as _, Result, ensure};
use ash::vk::{self, MemoryPropertyFlags as Memory};

use super::formats::{Role, View, views};
use super::gpu::Gpu;
use super::owned::Owned;
use crate::display::{Buffer, Extent, Modifier, PlaneLayout, find_memory_type};

const DMA_BUF: vk::ExternalMemoryHandleTypeFlags = vk::ExternalMemoryHandleTypeFlags::DMA_BUF_EXT;
const HOST: vk::ExternalMemoryHandleTypeFlags = vk::ExternalMemoryHandleTypeFlags::HOST_ALLOCATION_EXT;

pub(super) const COLOR: vk::ImageSubresourceRange = vk::ImageSubresourceRange {
    aspect_mask: vk::ImageAspectFlags::COLOR,
    base_mip_level: 0,
    level_count: 1,
    base_array_layer: 0,
    layer_count: 1,
};

/// An image with its memory. Between uses it is always in the general layout.
pub(super) struct Image {
    pub view: Owned<vk::ImageView>,
    pub raw: Owned<vk::Image>,
    _memory: Owned<vk::DeviceMemory>,
    /// The buffer that it was imported from. Each job must acquire such an image from the foreign queue family.
    pub origin: Option<Buffer>,
}

/// A Vulkan buffer that is also mapped for the CPU.
pub(super) struct HostBuffer {
    pub raw: Owned<vk::Buffer>,
    _memory: Owned<vk::DeviceMemory>,
    pub bytes: NonNull<[u8]>,
    origin: Option<Buffer>,
}

// SAFETY: The mapping lives as long as the value, and belongs to no thread.
unsafe impl Send for HostBuffer {}
// SAFETY: A shared reference gives out only the address.
unsafe impl Sync for HostBuffer {}

fn image_info(format: vk::Format, extent: Extent, usage: vk::ImageUsageFlags) -> vk::ImageCreateInfo<'static> {
    vk::ImageCreateInfo::default()
        .image_type(vk::ImageType::TYPE_2D)
        .format(format)
        .extent(vk::Extent3D { width: extent.width, height: extent.height, depth: 1 })
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlags::TYPE_1)
        .usage(usage)
}

impl Image {
    /// Allocates one image for each view of `like`'s format, at its size. They start in the undefined layout.
    pub fn new(gpu: &Arc<Gpu>, like: &Buffer, role: Role) -> Result<Vec<Self>> {
        let format = like.format();
        let extent = like.extent();
        ensure!(extent.width.max(extent.height) <= gpu.max_image_side, "{extent} is too large for {}", gpu.name);
        let usage = role.usage() | vk::ImageUsageFlags::TRANSFER_SRC | vk::ImageUsageFlags::TRANSFER_DST;
        let planes = views(format).iter().map(|view| {
            // SAFETY: Only formats with the role's features get here, and the size is within the device's limit.
            let raw = unsafe { Owned::<vk::Image>::new(gpu, &image_info(view.format, view.extent(extent), usage)) }?;
            // SAFETY: The image belongs to the device.
            let needs = unsafe { gpu.device.get_image_memory_requirements(*raw) };
            let info = memory_info(gpu, needs, &[Memory::DEVICE_LOCAL, Memory::empty()])?;
            // SAFETY: The size and the memory type come from the driver's own requirements.
            let memory = unsafe { Owned::new(gpu, &info) }?;
            Self::bind(gpu, raw, memory, view, None)
        });
        planes.collect()
    }

    /// Images that use the buffer's own memory: one for each view.
    pub fn import(gpu: &Arc<Gpu>, buffer: &Buffer, role: Role) -> Result<Vec<Self>> {
        let format = buffer.format();
        let modifier = buffer.modifier();
        let views = views(format);
        if !(buffer.is_dma_buf() && gpu.dma_buf.is_some()) {
            return views.iter().map(|view| Self::import_host(gpu, buffer, view, role)).collect();
        }
        let planes: Vec<_> = buffer.planes().collect();
        let is_listed = gpu.modifiers(format, role).contains(&(modifier, planes.len()));
        ensure!(is_listed, "{} cannot import {modifier} {format}", gpu.name);
        // An RGB image gets all memory planes, including those of compression metadata. A YUV view gets only its own.
        let planes_of = |view: &View| if views.len() == 1 { &planes[..] } else { &planes[view.plane..=view.plane] };
        views.iter().map(|view| Self::import_dma_buf(gpu, buffer, view, planes_of(view), role)).collect()
    }

    fn import_dma_buf(
        gpu: &Arc<Gpu>,
        buffer: &Buffer,
        view: &View,
        planes: &[(BorrowedFd<'_>, PlaneLayout)],
        role: Role,
    ) -> Result<Self> {
        let format = view.format;
        let extent = view.extent(buffer.extent());
        let limit = gpu.import_limit(format, Some(buffer.modifier()), role).unwrap_or_default();
        ensure!(extent.fits_in(limit), "{extent} is too large for {}", gpu.name);
        let stat = rustix::fs::fstat(planes[0].0)?;
        let is_same =
            |(fd, _): &(BorrowedFd<'_>, _)| rustix::fs::fstat(fd).is_ok_and(|other| other.st_ino == stat.st_ino);
        ensure!(planes.iter().all(is_same), "the memory planes of one image are in several dma-bufs");
        check_layout(buffer.modifier(), extent, view.texel_bytes, planes[0].1, stat.st_size as u64)?;

        let layout = |&(_, PlaneLayout { offset, stride }): &(_, PlaneLayout)| {
            vk::SubresourceLayout::default().offset(offset.into()).row_pitch(stride.into())
        };
        let layouts: Vec<_> = planes.iter().map(layout).collect();
        let mut explicit = vk::ImageDrmFormatModifierExplicitCreateInfoEXT::default()
            .drm_format_modifier(buffer.modifier().0)
            .plane_layouts(&layouts);
        let mut external = vk::ExternalMemoryImageCreateInfo::default().handle_types(DMA_BUF);
        let info = image_info(format, extent, role.usage()).tiling(vk::ImageTiling::DRM_FORMAT_MODIFIER_EXT);
        // SAFETY: The driver listed this format, modifier, plane count and size, and the rows lie in the dma-buf.
        let raw = unsafe { Owned::<vk::Image>::new(gpu, &info.push_next(&mut explicit).push_next(&mut external)) }?;

        // SAFETY: The image belongs to the device.
        let needs = unsafe { gpu.device.get_image_memory_requirements(*raw) };
        // panvk lets `vkCreateImage` succeed with a layout that it cannot use, such as a stride that is no multiple of
        // 64. The only sign is a required size of zero.
        ensure!(needs.size > 0, "{} rejects the offset or stride of {:?}", gpu.name, planes[0].1);
        let memory = import_fd(gpu, planes[0].0, needs, vk::MemoryDedicatedAllocateInfo::default().image(*raw))?;
        Self::bind(gpu, raw, memory, view, Some(buffer.clone()))
    }

    /// Only for drivers that run on the CPU. A GPU would fetch every sample from host memory over its bus.
    fn import_host(gpu: &Arc<Gpu>, buffer: &Buffer, view: &View, role: Role) -> Result<Self> {
        let View { plane, format, .. } = *view;
        let extent = view.extent(buffer.extent());
        ensure!(gpu.is_cpu && gpu.host_memory.is_some(), "{} draws only in its own memory", gpu.name);
        let limit = gpu.import_limit(format, None, role).unwrap_or_default();
        let is_capable = gpu.properties(format).linear_tiling_features.contains(role.features());
        ensure!(is_capable && extent.fits_in(limit), "no such linear image");
        let (pages, offset) = buffer.host_pages(plane).context("the memory could be truncated")?;

        let mut external = vk::ExternalMemoryImageCreateInfo::default().handle_types(HOST);
        let info = image_info(format, extent, role.usage()).tiling(vk::ImageTiling::LINEAR).push_next(&mut external);
        // SAFETY: The driver listed this format and size for linear images in host memory.
        let (layout, needs, raw) = unsafe {
            let raw = Owned::<vk::Image>::new(gpu, &info)?;
            let color = vk::ImageSubresource::default().aspect_mask(vk::ImageAspectFlags::COLOR);
            (gpu.device.get_image_subresource_layout(*raw, color), gpu.device.get_image_memory_requirements(*raw), raw)
        };
        let stride = buffer.planes().nth(plane).map(|(_, layout)| u64::from(layout.stride));
        let fits =
            offset == 0 && layout.offset == 0 && Some(layout.row_pitch) == stride && needs.size <= pages.len() as u64;
        ensure!(fits, "the driver lays the image out differently");
        Self::bind(gpu, raw, import_pages(gpu, pages, needs)?, view, Some(buffer.clone()))
    }

    fn bind(
        gpu: &Arc<Gpu>,
        raw: Owned<vk::Image>,
        memory: Owned<vk::DeviceMemory>,
        view: &View,
        origin: Option<Buffer>,
    ) -> Result<Self> {
        let info = vk::ImageViewCreateInfo::default()
            .image(*raw)
            .view_type(vk::ImageViewType::TYPE_2D)
            .format(view.format)
            .components(view.swizzle)
            .subresource_range(COLOR);
        // SAFETY: The memory was made for this image, and the view has the image's format.
        let view = unsafe {
            gpu.device.bind_image_memory(*raw, *memory, 0)?;
            Owned::new(gpu, &info)?
        };
        Ok(Self { view, raw, _memory: memory, origin })
    }
}

impl HostBuffer {
    pub fn new(gpu: &Arc<Gpu>, len: usize) -> Result<Self> {
        let usage = vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST;
        let mappable = Memory::HOST_VISIBLE | Memory::HOST_COHERENT;
        // SAFETY: The size is above zero, and the memory is made for the buffer and can be mapped.
        unsafe {
            let raw =
                Owned::<vk::Buffer>::new(gpu, &vk::BufferCreateInfo::default().size(len.max(1) as u64).usage(usage))?;
            let needs = gpu.device.get_buffer_memory_requirements(*raw);
            let memory = Owned::new(gpu, &memory_info(gpu, needs, &[mappable | Memory::HOST_CACHED, mappable])?)?;
            gpu.device.bind_buffer_memory(*raw, *memory, 0)?;
            let start = gpu.device.map_memory(*memory, 0, vk::WHOLE_SIZE, vk::MemoryMapFlags::empty())?;
            let start = NonNull::new(start.cast::<u8>()).context("the driver mapped memory at zero")?;
            Ok(Self { raw, _memory: memory, bytes: NonNull::slice_from_raw_parts(start, len), origin: None })
        }
    }

    /// Imports a memory plane as the source of GPU copies. Also returns the plane's offset in the result.
    pub fn import(gpu: &Arc<Gpu>, buffer: &Buffer, plane: usize) -> Result<(Self, usize)> {
        let usage = vk::BufferUsageFlags::TRANSFER_SRC;
        // A dma-buf's mapping must not be imported as host memory: it may be device memory, and each read through it
        // needs `DMA_BUF_IOCTL_SYNC`.
        let (handle, (bytes, offset)) = if buffer.is_dma_buf() {
            ensure!(gpu.imports_dma_bufs_as_buffers(usage), "no import of dma-bufs as buffers");
            let (pages, offset) = buffer.host_pages(plane).context("the dma-buf cannot be mapped")?;
            // Leave out the last page, because v3dv refuses an import that has no spare memory after it.
            let len = pages.len().saturating_sub(4096);
            ensure!(len > 0, "the dma-buf is a single page");
            (DMA_BUF, (NonNull::slice_from_raw_parts(pages.cast(), len), offset))
        } else {
            ensure!(gpu.host_memory.is_some(), "no import of host memory");
            // Intel's driver pins imported pages for writing, and loses the device if they are read-only. An empty
            // write checks that first.
            buffer.write(plane, |_, _| ())?;
            (HOST, buffer.host_pages(plane).context("the memory could be truncated")?)
        };
        let mut external = vk::ExternalMemoryBufferCreateInfo::default().handle_types(handle);
        let info = vk::BufferCreateInfo::default().size(bytes.len() as u64).usage(usage).push_next(&mut external);
        // SAFETY: The driver imports such buffers, and the memory is checked against the buffer's requirements.
        unsafe {
            let raw = Owned::<vk::Buffer>::new(gpu, &info)?;
            let needs = gpu.device.get_buffer_memory_requirements(*raw);
            let memory = if handle == DMA_BUF {
                let (fd, _) = buffer.planes().nth(plane).context("no such memory plane")?;
                import_fd(gpu, fd, needs, vk::MemoryDedicatedAllocateInfo::default().buffer(*raw))?
            } else {
                ensure!(needs.size <= bytes.len() as u64, "the driver wants more memory behind the buffer");
                import_pages(gpu, bytes, needs)?
            };
            gpu.device.bind_buffer_memory(*raw, *memory, 0)?;
            Ok((Self { raw, _memory: memory, bytes, origin: Some(buffer.clone()) }, offset))
        }
    }

    /// Each copy must acquire such a buffer from the foreign queue family, and release it again.
    pub fn is_dma_buf(&self) -> bool {
        self.origin.as_ref().is_some_and(Buffer::is_dma_buf)
    }
}

/// Imports a dma-buf as a dedicated allocation, for the image or buffer that `owner` names.
fn import_fd(
    gpu: &Arc<Gpu>,
    dma_buf: BorrowedFd<'_>,
    mut needs: vk::MemoryRequirements,
    mut owner: vk::MemoryDedicatedAllocateInfo<'_>,
) -> Result<Owned<vk::DeviceMemory>> {
    let functions = gpu.dma_buf.as_ref().context("no dma-buf import")?;
    let size = rustix::fs::fstat(dma_buf)?.st_size as u64;
    ensure!(needs.size <= size, "the driver needs {} bytes, but the dma-buf has {size}", needs.size);
    let fd = dma_buf.try_clone_to_owned()?;
    let mut properties = vk::MemoryFdPropertiesKHR::default();
    // SAFETY: The descriptor is a dma-buf.
    unsafe { functions.get_memory_fd_properties(DMA_BUF, fd.as_raw_fd(), &mut properties) }?;
    needs.memory_type_bits &= properties.memory_type_bits;
    let mut import = vk::ImportMemoryFdInfoKHR::default().handle_type(DMA_BUF).fd(fd.as_raw_fd());
    let info = memory_info(gpu, needs, &[Memory::empty()])?.push_next(&mut import).push_next(&mut owner);
    // SAFETY: The memory type suits both its owner and the dma-buf.
    let memory = unsafe { Owned::new(gpu, &info) }?;
    // Vulkan takes ownership of the descriptor if the import succeeds.
    let _ = fd.into_raw_fd();
    Ok(memory)
}

/// Refuses rows that overlap, or that run past the end of a dma-buf of `size` bytes. turnip checks only that the stride
/// is aligned, so a client could make the GPU read out of bounds.
fn check_layout(modifier: Modifier, extent: Extent, texel_bytes: u32, layout: PlaneLayout, size: u64) -> Result<()> {
    // Arm's fixed-rate compression is the one layout that takes less room than its pixels.
    const AFRC: u64 = 0x082;
    if modifier.0 >> 52 == AFRC {
        return Ok(());
    }
    let row = u64::from(extent.width) * u64::from(texel_bytes);
    let stride = u64::from(layout.stride);
    ensure!(row <= stride, "a row takes {row} bytes, but the stride is {stride}");
    let end = u64::from(layout.offset) + stride * u64::from(extent.height);
    ensure!(end <= size, "the rows end at byte {end}, but the dma-buf has {size}");
    Ok(())
}

/// Imports host memory. The caller must keep `pages` mapped for as long as the result lives.
fn import_pages(
    gpu: &Arc<Gpu>,
    pages: NonNull<[u8]>,
    mut needs: vk::MemoryRequirements,
) -> Result<Owned<vk::DeviceMemory>> {
    let (functions, alignment) = gpu.host_memory.as_ref().context("no import of host memory")?;
    let start = pages.as_ptr().cast::<std::ffi::c_void>();
    let len = pages.len() as u64;
    ensure!((start.addr() as u64 | len).is_multiple_of(*alignment), "the memory is not aligned for the driver");
    let mut properties = vk::MemoryHostPointerPropertiesEXT::default();
    // SAFETY: The pointer is aligned and mapped.
    unsafe {
        (functions.fp().get_memory_host_pointer_properties_ext)(functions.device(), HOST, start, &mut properties)
    }
    .result()?;
    needs.size = len;
    needs.memory_type_bits &= properties.memory_type_bits;
    let mut import = vk::ImportMemoryHostPointerInfoEXT::default().handle_type(HOST).host_pointer(start);
    let info = memory_info(gpu, needs, &[Memory::HOST_COHERENT])?.push_next(&mut import);
    // SAFETY: The range is aligned, stays mapped, and suits the memory type.
    Ok(unsafe { Owned::new(gpu, &info) }?)
}

fn memory_info<'a>(
    gpu: &Gpu,
    needs: vk::MemoryRequirements,
    preferences: &[Memory],
) -> Result<vk::MemoryAllocateInfo<'a>> {
    let index =
        find_memory_type(&gpu.memory_types, needs.memory_type_bits, preferences).context("no suitable memory type")?;
    Ok(vk::MemoryAllocateInfo::default().allocation_size(needs.size).memory_type_index(index))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_compressed_image_must_have_room_for_its_rows() {
        let fits = |offset, stride| {
            let layout = PlaneLayout { offset, stride };
            check_layout("UBWC".parse().unwrap(), Extent::new(256, 16), 4, layout, 20480).is_ok()
        };
        assert_eq!([fits(0, 1024), fits(4096, 1024), fits(0, 256), fits(8192, 1024)], [true, true, false, false]);
    }
}
