//! Surfaces: one plane's part of a display configuration.

use super::mode::Mode;
use super::pixels::{Extent, Transform};
use super::plane::AlphaMode;

/// The parameters of a [`Surface`], as `VkDisplaySurfaceCreateInfoKHR`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct SurfaceCreateInfo {
    /// The mode, which also names the display.
    pub mode: Mode,
    /// The plane that shows the surface.
    pub plane_index: u32,
    /// The plane's place in the stack. `None` keeps its current one.
    pub plane_stack_index: Option<u32>,
    /// What is done to images as they are scanned out.
    pub transform: Transform,
    /// How images blend with the planes beneath.
    pub alpha_mode: AlphaMode,
    /// The alpha value for [`AlphaMode::Global`]. Other modes ignore it.
    pub global_alpha: f32,
    /// Beyond Vulkan: multiplies the alpha of the per-pixel modes. Anything but 1 needs
    /// [`PlaneFeatures::global_alpha`](super::PlaneFeatures::global_alpha). Other modes ignore it.
    pub per_pixel_scale: f32,
    /// The size of the images.
    pub image_extent: Extent,
}

impl SurfaceCreateInfo {
    /// An opaque, untransformed surface as large as the mode.
    pub fn new(mode: Mode, plane_index: u32) -> Self {
        Self {
            mode,
            plane_index,
            plane_stack_index: None,
            transform: Transform::Identity,
            alpha_mode: AlphaMode::Opaque,
            global_alpha: 1.0,
            per_pixel_scale: 1.0,
            image_extent: mode.extent(),
        }
    }

    /// The value of the plane's own alpha.
    pub(super) fn plane_alpha(&self) -> f32 {
        match self.alpha_mode {
            AlphaMode::Opaque => 1.0,
            AlphaMode::Global => self.global_alpha,
            AlphaMode::PerPixel | AlphaMode::PerPixelPremultiplied => self.per_pixel_scale,
        }
    }
}

/// A checked configuration for one plane, as `VkSurfaceKHR`. It owns nothing, and takes effect when presented to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Surface {
    pub(super) info: SurfaceCreateInfo,
    pub(super) stack_index: u32,
}

impl Surface {
    /// What it was created with.
    pub fn info(&self) -> &SurfaceCreateInfo {
        &self.info
    }
}
