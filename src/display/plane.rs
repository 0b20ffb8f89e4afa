//! What a plane is and what it can do.

use std::ops::RangeInclusive;

use super::error::Error;
use super::names::{named_enum, parse_by_name};
use super::pixels::{ColorConversion, ColorEncoding, Extent, Format, Modifier, Offset, Transfer, Transform};
use super::present_mode::PresentMode;
use super::properties::Display;

named_enum! {
    /// How an image blends with what is beneath it, as `VkDisplayPlaneAlphaFlagBitsKHR`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    #[doc(alias = "blend_mode")]
    pub enum AlphaMode {
        /// It hides what is beneath. Alpha in its pixels is ignored.
        #[default]
        Opaque = "opaque",
        /// One alpha value applies to the whole image. Alpha in its pixels is ignored.
        Global = "global",
        /// Each pixel has an alpha value, and its colours have not been multiplied by it.
        PerPixel = "per_pixel",
        /// Each pixel has an alpha value, and its colours have been multiplied by it.
        PerPixelPremultiplied = "per_pixel_premultiplied",
    }
    /// All four.
    pub const ALL;
}

impl AlphaMode {
    /// Whether alpha comes from the pixels.
    pub fn is_per_pixel(self) -> bool {
        matches!(self, Self::PerPixel | Self::PerPixelPremultiplied)
    }
}

named_enum! {
    /// The KMS type of a plane.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
    #[non_exhaustive]
    #[doc(alias = "plane_type")]
    pub enum PlaneKind {
        /// The main plane of a CRTC, which usually covers the screen.
        Primary = "primary",
        /// Any further plane.
        Overlay = "overlay",
        /// A small plane meant for the cursor.
        Cursor = "cursor",
    }
    const ALL;
}

parse_by_name!(PlaneKind, "kind of plane", Self::ALL);

named_enum! {
    /// The values of the KMS property `pixel blend mode`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    pub(super) enum Blend {
        None = "none",
        Premultiplied = "premultiplied",
        Coverage = "coverage",
    }
    pub const ALL;
}

parse_by_name!(Blend, "blend mode", Self::ALL);

impl Blend {
    pub fn kms_name(self) -> &'static str {
        ["None", "Pre-multiplied", "Coverage"][self as usize]
    }
}

/// Where a plane is now, as `VkDisplayPlanePropertiesKHR`, and what it advertises.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct PlaneProperties {
    /// The display that the plane shows something on.
    pub current_display: Option<Display>,
    /// Its place in the stack; higher is nearer the viewer.
    pub current_stack_index: u32,
    /// The id of the KMS object.
    pub kms_id: u32,
    /// What it can do in any mode.
    pub features: PlaneFeatures,
}

/// What a plane advertises, whatever the mode.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct PlaneFeatures {
    /// The KMS type.
    pub kind: PlaneKind,
    /// The formats and modifiers that it scans out, sorted.
    pub formats: Vec<(Format, Modifier)>,
    /// The transforms that it applies.
    pub transforms: Vec<Transform>,
    /// The encodings that it converts YUV with.
    pub color_encodings: Vec<ColorEncoding>,
    /// The range of its KMS `zpos`. A stacking order is possible if each plane can have a greater `zpos` than the one
    /// below. A plane that cannot be reordered has a single value.
    pub zpos: RangeInclusive<u32>,
    /// Whether it has an alpha value of its own. That also multiplies per-pixel alpha, which Vulkan cannot express.
    pub global_alpha: bool,
    pub(super) blends: Vec<Blend>,
    pub(super) async_flip: bool,
    /// The curves that its colour pipeline can undo and apply again, with a matrix between.
    pub(crate) pipeline_curves: Vec<Transfer>,
}

impl PlaneFeatures {
    /// The alpha modes that it can show at least one format in.
    pub fn supported_alpha(&self) -> Vec<AlphaMode> {
        AlphaMode::ALL.into_iter().filter(|&mode| self.supports(mode)).collect()
    }

    /// The present modes that it offers. [`PresentMode::Immediate`] needs asynchronous flips.
    pub fn present_modes(&self) -> Vec<PresentMode> {
        PresentMode::ALL.into_iter().filter(|&mode| self.offers(mode)).collect()
    }

    /// Whether it can show a buffer of this format in this alpha mode, if need be through a view without alpha.
    pub fn shows(&self, format: Format, modifier: Modifier, alpha_mode: AlphaMode) -> bool {
        self.format_and_blend(format, modifier, alpha_mode).is_some()
    }

    /// Whether its colour pipeline can do this. A pipeline replaces `COLOR_ENCODING`, so it is no use for YUV. It also
    /// puts premultiplied colours through its curves as they are, which would shift the hue of translucent pixels.
    pub(crate) fn converts(&self, conversion: ColorConversion, format: Format, alpha_mode: AlphaMode) -> bool {
        conversion.from.transfer == conversion.to.transfer
            && self.pipeline_curves.contains(&conversion.from.transfer)
            && format.subsampling().is_none()
            && alpha_mode != AlphaMode::PerPixelPremultiplied
    }

    pub(super) fn supports(&self, mode: AlphaMode) -> bool {
        let mut formats = self.formats.iter().filter(|(format, _)| format.has_alpha() || !mode.is_per_pixel());
        formats.any(|&(format, modifier)| self.shows(format, modifier, mode))
    }

    pub(super) fn offers(&self, mode: PresentMode) -> bool {
        mode != PresentMode::Immediate || self.async_flip
    }

    pub(crate) fn lists(&self, format: Format, modifier: Modifier) -> bool {
        self.formats.binary_search(&(format, modifier.base())).is_ok()
    }

    /// The framebuffer format and KMS `pixel blend mode` that implement `alpha_mode`, if the plane has them.
    pub(super) fn format_and_blend(
        &self,
        format: Format,
        modifier: Modifier,
        alpha_mode: AlphaMode,
    ) -> Option<(Format, Blend)> {
        let with =
            |blend: Blend| (self.lists(format, modifier) && self.blends.contains(&blend)).then_some((format, blend));
        match alpha_mode {
            AlphaMode::Global if !self.global_alpha => None,
            AlphaMode::PerPixel if format.has_alpha() => with(Blend::Coverage),
            AlphaMode::PerPixelPremultiplied if format.has_alpha() => with(Blend::Premultiplied),
            // Without alpha in the pixels, all blend modes give the same result.
            _ if self.lists(format.without_alpha(), modifier) => Some((format.without_alpha(), *self.blends.first()?)),
            _ => with(Blend::None),
        }
    }
}

/// What a plane can do in one mode, as `VkDisplayPlaneCapabilitiesKHR`.
///
/// A combination within all the limits may still be refused at present. In particular, the greatest source is the
/// largest buffer that the device takes, and a driver may limit how much of that is on screen.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct PlaneCapabilities {
    /// The plane's index.
    pub plane_index: u32,
    /// What it advertises, whatever the mode.
    pub features: PlaneFeatures,
    /// The alpha modes that a surface on it may have; never empty.
    pub supported_alpha: Vec<AlphaMode>,
    /// The least offset of the source rectangle.
    pub min_src_position: Offset,
    /// The greatest offset of the source rectangle.
    pub max_src_position: Offset,
    /// The least size of the source rectangle.
    pub min_src_extent: Extent,
    /// The greatest size of the source rectangle.
    pub max_src_extent: Extent,
    /// The least offset of the destination rectangle. It may be negative.
    pub min_dst_position: Offset,
    /// The greatest offset of the destination rectangle.
    pub max_dst_position: Offset,
    /// The least size of the destination rectangle.
    pub min_dst_extent: Extent,
    /// The greatest size of the destination rectangle.
    pub max_dst_extent: Extent,
    /// The largest upscale that passed a test, in x and y: 1 if it cannot scale, infinite if no limit was found.
    pub max_upscale: (f32, f32),
    /// The largest downscale, likewise.
    pub max_downscale: (f32, f32),
    /// Whether the driver refuses to keep the display on without this plane.
    pub required: bool,
    /// Whether test commits confirmed the ranges. If not, they claim no more than a 1:1 mapping.
    pub probed: bool,
    /// Why probing failed, if it did.
    pub probe_error: Option<Error>,
    /// Whether changing the format, pitch or colour encoding needs a modeset, which blanks the display for a moment.
    pub has_fixed_layout: bool,
}

/// The least `zpos` in `range` that is above `below`; `None` if there is none.
pub(crate) fn next_zpos(below: Option<u32>, range: &RangeInclusive<u32>) -> Option<u32> {
    let least = below.map_or(Some(0), |below| below.checked_add(1))?;
    Some(least.max(*range.start())).filter(|zpos| zpos <= range.end())
}
