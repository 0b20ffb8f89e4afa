//! Which DRM formats the GPU can read and write, and as what.

use ash::vk;
use overplane::display::{Format, Modifier};

use super::gpu::Gpu;

/// The formats without alpha, each with the Vulkan format of its memory planes. Those with alpha are the same.
/// YUV is sampled plane by plane and converted in the shader, which needs nothing special of the driver.
const PLANE_FORMATS: [(Format, Option<Format>, &[vk::Format]); 7] = [
    (Format::XRGB8888, Some(Format::ARGB8888), &[vk::Format::B8G8R8A8_UNORM]),
    (Format::XBGR8888, Some(Format::ABGR8888), &[vk::Format::R8G8B8A8_UNORM]),
    (Format::XRGB2101010, Some(Format::ARGB2101010), &[vk::Format::A2R10G10B10_UNORM_PACK32]),
    (Format::XBGR2101010, Some(Format::ABGR2101010), &[vk::Format::A2B10G10R10_UNORM_PACK32]),
    (Format::RGB565, None, &[vk::Format::R5G6B5_UNORM_PACK16]),
    (Format::NV12, None, &[vk::Format::R8_UNORM, vk::Format::R8G8_UNORM]),
    (Format::P010, None, &[vk::Format::R16_UNORM, vk::Format::R16G16_UNORM]),
];

/// What an image is for.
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

/// Every format that the renderer knows. Nearly all drivers can read them all.
pub fn known_formats() -> impl Iterator<Item = Format> {
    PLANE_FORMATS.into_iter().flat_map(|(opaque, with_alpha, _)| with_alpha.into_iter().chain([opaque]))
}

/// Empty for a format that the renderer does not know.
pub(super) fn plane_formats(format: Format) -> &'static [vk::Format] {
    PLANE_FORMATS.iter().find(|(opaque, ..)| *opaque == format.without_alpha()).map_or(&[], |&(.., planes)| planes)
}

impl Gpu {
    /// The formats that work in an image of our own.
    pub fn formats(&self, role: Role) -> Vec<Format> {
        let works = |&plane: &vk::Format| self.properties(plane).optimal_tiling_features.contains(role.features());
        known_formats().filter(|&format| plane_formats(format).iter().all(works)).collect()
    }

    /// The modifiers with which a dma-buf can be imported, each with the number of memory planes that it then has.
    pub fn modifiers(&self, format: Format, role: Role) -> Vec<(Modifier, usize)> {
        match *plane_formats(format) {
            [only] => self.plane_modifiers(only, role),
            [luma, chroma] => {
                let chroma = self.plane_modifiers(chroma, role);
                // These two vendors compress YUV otherwise than two plain images.
                const ARM: u64 = 8;
                const QUALCOMM: u64 = 5;
                let is_separable = |each: &(Modifier, usize)| each.1 == 1 && !matches!(each.0.0 >> 56, ARM | QUALCOMM);
                let both = self
                    .plane_modifiers(luma, role)
                    .into_iter()
                    .filter(|each| is_separable(each) && chroma.contains(each));
                both.map(|(modifier, _)| (modifier, 2)).collect()
            }
            _ => Vec::new(),
        }
    }

    pub fn properties(&self, format: vk::Format) -> vk::FormatProperties {
        // SAFETY: The physical device belongs to the instance.
        unsafe { self.instance().get_physical_device_format_properties(self.physical, format) }
    }

    fn plane_modifiers(&self, format: vk::Format, role: Role) -> Vec<(Modifier, usize)> {
        if self.dma_buf.is_none() {
            return Vec::new();
        }
        let query = |list: &mut vk::DrmFormatModifierPropertiesListEXT<'_>| {
            let mut properties = vk::FormatProperties2::default().push_next(list);
            // SAFETY: The device has the modifier extension, and the list has room for its count.
            unsafe { self.instance().get_physical_device_format_properties2(self.physical, format, &mut properties) };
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
    pub fn import_limit(&self, format: vk::Format, modifier: Option<Modifier>, role: Role) -> Option<vk::Extent3D> {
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
        // SAFETY: Callers ask only about kinds of memory whose extension the device has.
        unsafe { self.instance().get_physical_device_image_format_properties2(self.physical, &info, &mut properties) }
            .ok()?;
        let limit = properties.image_format_properties.max_extent;
        sharing
            .external_memory_properties
            .external_memory_features
            .contains(vk::ExternalMemoryFeatureFlags::IMPORTABLE)
            .then_some(limit)
    }
}
