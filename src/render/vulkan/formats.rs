//! Which DRM formats the GPU can read and write, and as which Vulkan formats.

use std::sync::LazyLock;

use ash::{khr, vk};

use super::gpu::Gpu;
use crate::display::{BufferSpace, Channel, Extent, Format, Modifier, Rect};

/// Vulkan's RGB formats, keyed by the bit offset and the width of red, green and blue.
const RGB_FORMATS: [([(usize, u32); 3], vk::Format); 5] = [
    ([(16, 8), (8, 8), (0, 8)], vk::Format::B8G8R8A8_UNORM),
    ([(0, 8), (8, 8), (16, 8)], vk::Format::R8G8B8A8_UNORM),
    ([(20, 10), (10, 10), (0, 10)], vk::Format::A2R10G10B10_UNORM_PACK32),
    ([(0, 10), (10, 10), (20, 10)], vk::Format::A2B10G10R10_UNORM_PACK32),
    ([(11, 5), (5, 6), (0, 5)], vk::Format::R5G6B5_UNORM_PACK16),
];

/// The Vulkan formats that planes of YUV are read as, keyed by the bits of one component and of the whole texel.
const YUV_FORMATS: [((usize, usize), vk::Format); 6] = [
    ((8, 8), vk::Format::R8_UNORM),
    ((8, 16), vk::Format::R8G8_UNORM),
    ((8, 32), vk::Format::R8G8B8A8_UNORM),
    ((16, 16), vk::Format::R16_UNORM),
    ((16, 32), vk::Format::R16G16_UNORM),
    ((16, 64), vk::Format::R16G16B16A16_UNORM),
];

/// One Vulkan image over a memory plane.
///
/// RGB has one. YUV has one for luma and one or two for chroma, and is converted in the shader, so that the driver
/// need not support sampler YCbCr conversion. YUYV has two that alias the same bytes.
#[derive(Clone, Copy)]
pub(super) struct View {
    pub plane: usize,
    pub format: vk::Format,
    pub texel_bytes: u32,
    /// For YUV, it maps luma or Cb to red, and Cr to green.
    pub swizzle: vk::ComponentMapping,
    /// How many pixels across and down share a texel.
    pub span: (u32, u32),
}

impl View {
    /// The size in texels of a buffer of `extent` pixels.
    pub fn extent(&self, extent: Extent) -> Extent {
        Extent::new(extent.width.div_ceil(self.span.0), extent.height.div_ceil(self.span.1))
    }

    /// The texels that the pixels in `area` use.
    pub fn area(&self, area: Rect<BufferSpace>) -> Rect<BufferSpace> {
        let end = self.extent(Extent::new(area.right() as u32, area.bottom() as u32));
        Rect::from_edges(area.x / self.span.0 as i32, area.y / self.span.1 as i32, end.width as i32, end.height as i32)
    }

    fn all_of(format: Format) -> Option<Vec<Self>> {
        let [first, second, third] = format.channels().first_chunk()?;
        let Some(span) = format.subsampling() else {
            let fields = [first, second, third].map(|channel| (channel.position(0), channel.bits));
            let texel_bytes = *format.bytes_per_sample().first().filter(|bytes| bytes.is_power_of_two())?;
            let &(_, format) = RGB_FORMATS.iter().find(|(each, _)| *each == fields)?;
            return Some(vec![Self { plane: 0, format, texel_bytes, swizzle: Default::default(), span: (1, 1) }]);
        };
        // The shader handles subsampling by 1 or 2 only, and no YUV with alpha.
        let span = Some(span).filter(|&(across, down)| across.max(down) <= 2 && format.channels().len() == 3)?;
        let luma = Self::of_channel(first, (1, 1))?;
        let mut cb = Self::of_channel(second, span)?;
        let cr = Self::of_channel(third, span)?;
        if cb.plane != cr.plane {
            return Some(vec![luma, cb, cr]);
        }
        cb.swizzle.g = cr.swizzle.r;
        Some(vec![luma, cb])
    }

    /// `None` unless each sample fills the most significant bits of an 8-bit or 16-bit component.
    fn of_channel(channel: &Channel, span: (u32, u32)) -> Option<Self> {
        use vk::ComponentSwizzle as From;
        let component = channel.bits.next_multiple_of(8) as usize;
        let end = channel.position(0) + channel.bits as usize;
        let texel = channel.position(1) - channel.position(0);
        let &(_, format) =
            YUV_FORMATS.iter().find(|(each, _)| *each == (component, texel) && end.is_multiple_of(component))?;
        let from = *[From::R, From::G, From::B, From::A].get(end / component - 1)?;
        let swizzle = vk::ComponentMapping::default().r(from);
        Some(Self { plane: channel.plane, format, texel_bytes: texel as u32 / 8, swizzle, span })
    }
}

static VIEWS: LazyLock<Vec<(Format, Vec<View>)>> =
    LazyLock::new(|| Format::known().filter_map(|format| Some((format, View::all_of(format)?))).collect());

/// Whether an image is sampled or rendered into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Source,
    Target,
}

impl Role {
    pub fn features(self) -> vk::FormatFeatureFlags {
        use vk::FormatFeatureFlags as Can;
        match self {
            Self::Source => Can::SAMPLED_IMAGE | Can::SAMPLED_IMAGE_FILTER_LINEAR | Can::TRANSFER_SRC,
            Self::Target => Can::COLOR_ATTACHMENT | Can::COLOR_ATTACHMENT_BLEND | Can::TRANSFER_DST,
        }
    }

    pub fn usage(self) -> vk::ImageUsageFlags {
        match self {
            Self::Source => vk::ImageUsageFlags::SAMPLED | vk::ImageUsageFlags::TRANSFER_SRC,
            Self::Target => vk::ImageUsageFlags::COLOR_ATTACHMENT | vk::ImageUsageFlags::TRANSFER_DST,
        }
    }
}

/// Every format that the renderer has views for. Nearly all drivers can sample them all.
pub fn known_formats() -> impl Iterator<Item = Format> {
    VIEWS.iter().map(|&(format, _)| format)
}

/// Whether a GPU that lists `modifier` can draw from such a buffer. If not, only a plane can show it.
///
/// Each plane of YUV is imported as a separate image, which rules out three cases. Arm's AFBC and Qualcomm's UBWC
/// compress YUV differently from such images. No GPU reads Broadcom's SAND. And the two images of a packed format such
/// as YUYV have different texel sizes, so they would be tiled differently.
pub fn is_readable(format: Format, modifier: Modifier) -> bool {
    const QUALCOMM: u64 = 5;
    const BROADCOM: u64 = 7;
    const ARM: u64 = 8;
    let has_separate_planes = modifier == Modifier::UIF || !matches!(modifier.0 >> 56, QUALCOMM | BROADCOM | ARM);
    let is_separable = |view: &View| modifier == Modifier::LINEAR || view.plane > 0 && has_separate_planes;
    views(format).split_first().is_some_and(|(_, others)| others.iter().all(is_separable))
}

/// Empty for a format that the renderer does not know.
pub(super) fn views(format: Format) -> &'static [View] {
    VIEWS.iter().find(|(each, _)| *each == format).map_or(&[], |(_, views)| views)
}

/// Whether the Vulkan specification requires every driver to sample the formats of its views.
pub fn is_mandatory(format: Format) -> bool {
    use vk::Format as Vk;
    let is_optional = |view: &View| {
        matches!(view.format, Vk::A2R10G10B10_UNORM_PACK32 | Vk::R16_UNORM | Vk::R16G16_UNORM | Vk::R16G16B16A16_UNORM)
    };
    !views(format).is_empty() && !views(format).iter().any(is_optional)
}

impl Gpu {
    /// Whether a format works in an image that we allocate, with optimal tiling.
    pub fn supports(&self, format: Format, role: Role) -> bool {
        let works = |view: &View| self.properties(view.format).optimal_tiling_features.contains(role.features());
        !views(format).is_empty() && views(format).iter().all(works)
    }

    /// The modifiers with which a dma-buf can be imported, each with the number of memory planes that it then has.
    pub fn modifiers(&self, format: Format, role: Role) -> Vec<(Modifier, usize)> {
        let Some((first, others)) = views(format).split_first() else { return Vec::new() };
        let mut modifiers = self.plane_modifiers(first.format, role);
        for view in others {
            let own = self.plane_modifiers(view.format, role);
            modifiers.retain(|each| each.1 == 1 && is_readable(format, each.0) && own.contains(each));
        }
        let more_planes = format.plane_count() - 1;
        modifiers.into_iter().map(|(modifier, planes)| (modifier, planes + more_planes)).collect()
    }

    /// Whether clients' buffers can be imported with `modifier`. That the driver lists it is not enough.
    ///
    /// v3dv imports a dma-buf only if it has 64 spare bytes after the image. Before Mesa 26.1, the v3d GL driver leaves
    /// none at most sizes. A linear buffer can then be copied by the CPU, but a UIF one cannot.
    pub fn imports_from_clients(&self, modifier: Modifier) -> bool {
        modifier != Modifier::UIF || self.driver_version >= vk::make_api_version(0, 26, 1, 0)
    }

    pub fn properties(&self, format: vk::Format) -> vk::FormatProperties {
        // SAFETY: The physical device belongs to the instance.
        unsafe { self.instance.raw.get_physical_device_format_properties(self.physical, format) }
    }

    fn plane_modifiers(&self, format: vk::Format, role: Role) -> Vec<(Modifier, usize)> {
        if self.dma_buf.is_none() {
            return Vec::new();
        }
        let queries = &self.instance.queries;
        let query = |list: &mut vk::DrmFormatModifierPropertiesListEXT<'_>| {
            let mut properties = vk::FormatProperties2::default().push_next(list);
            // SAFETY: The device has the modifier extension, and the list has room for its count.
            unsafe { queries.get_physical_device_format_properties2(self.physical, format, &mut properties) };
        };
        let mut count = vk::DrmFormatModifierPropertiesListEXT::default();
        query(&mut count);
        let mut entries = vec![vk::DrmFormatModifierPropertiesEXT::default(); count.drm_format_modifier_count as usize];
        query(&mut vk::DrmFormatModifierPropertiesListEXT::default().drm_format_modifier_properties(&mut entries));
        let capable =
            entries.iter().filter(|entry| entry.drm_format_modifier_tiling_features.contains(role.features()));
        let each =
            capable.map(|entry| (Modifier(entry.drm_format_modifier), entry.drm_format_modifier_plane_count as usize));
        each.filter(|&(modifier, _)| self.import_limit(format, Some(modifier), role).is_some()).collect()
    }

    /// The largest image that can be imported: as a dma-buf with `modifier`, or else from linear host memory.
    pub fn import_limit(&self, format: vk::Format, modifier: Option<Modifier>, role: Role) -> Option<Extent> {
        let (handle, tiling) = match modifier {
            Some(_) => (vk::ExternalMemoryHandleTypeFlags::DMA_BUF_EXT, vk::ImageTiling::DRM_FORMAT_MODIFIER_EXT),
            None => (vk::ExternalMemoryHandleTypeFlags::HOST_ALLOCATION_EXT, vk::ImageTiling::LINEAR),
        };
        let mut external = vk::PhysicalDeviceExternalImageFormatInfo::default().handle_type(handle);
        let mut layout = vk::PhysicalDeviceImageDrmFormatModifierInfoEXT::default()
            .drm_format_modifier(modifier.map_or(0, |each| each.0));
        let mut info = vk::PhysicalDeviceImageFormatInfo2::default().format(format).ty(vk::ImageType::TYPE_2D);
        info = info.tiling(tiling).usage(role.usage()).push_next(&mut external);
        if modifier.is_some() {
            info = info.push_next(&mut layout);
        }
        let mut sharing = vk::ExternalImageFormatProperties::default();
        let mut properties = vk::ImageFormatProperties2::default().push_next(&mut sharing);
        let queries = &self.instance.queries;
        // SAFETY: Callers ask only about kinds of memory whose extension the device has.
        unsafe { queries.get_physical_device_image_format_properties2(self.physical, &info, &mut properties) }.ok()?;
        let limit = properties.image_format_properties.max_extent;
        is_importable(sharing.external_memory_properties).then_some(Extent::new(limit.width, limit.height))
    }

    pub fn imports_dma_bufs_as_buffers(&self, usage: vk::BufferUsageFlags) -> bool {
        if self.dma_buf.is_none() {
            return false;
        }
        let handle = vk::ExternalMemoryHandleTypeFlags::DMA_BUF_EXT;
        let info = vk::PhysicalDeviceExternalBufferInfo::default().usage(usage).handle_type(handle);
        let mut properties = vk::ExternalBufferProperties::default();
        let functions = khr::external_memory_capabilities::Instance::new(&self.instance.entry, &self.instance.raw);
        let query = functions.fp().get_physical_device_external_buffer_properties_khr;
        // SAFETY: The instance has the extension, and the device has that of the handle type.
        unsafe { query(self.physical, &info, &mut properties) };
        is_importable(properties.external_memory_properties)
    }
}

fn is_importable(memory: vk::ExternalMemoryProperties) -> bool {
    memory.external_memory_features.contains(vk::ExternalMemoryFeatureFlags::IMPORTABLE)
}
