//! Surfaces: one plane's part of a display configuration.

use super::controller::Controller;
use super::{AlphaMode, Error, Extent, Mode, Result, Transform, Vuid};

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

    pub(super) fn new(controller: &Controller, info: SurfaceCreateInfo) -> Result<Self> {
        let SurfaceCreateInfo { plane_index: index, alpha_mode, image_extent, transform, .. } = info;
        let display = controller.connected(info.mode.display)?;
        let plane = controller.plane(index, Vuid::SurfacePlaneIndex)?;
        let count = controller.hardware.planes.len();
        let current = controller.stack_indices[index as usize];
        let stack_index = info.plane_stack_index.unwrap_or(current);
        if controller.can_reorder(display) {
            Vuid::SurfaceStackIndex.require((stack_index as usize) < count, || {
                format!("stack index {stack_index} is not below the number of planes, {count}")
            })?;
        } else {
            Vuid::SurfaceStackIndex.require(stack_index == current, || {
                format!("planes cannot be reordered, and plane {index} has stack index {current}, not {stack_index}")
            })?;
        }
        let alpha = info.plane_alpha();
        Vuid::SurfaceGlobalAlpha
            .require((0.0..=1.0).contains(&alpha), || format!("alpha {alpha} is not from 0 to 1"))?;
        let can_blend = plane.features.supports(alpha_mode) && (alpha == 1.0 || plane.features.global_alpha);
        Vuid::SurfaceAlphaMode.require(can_blend, || {
            let scaled = if alpha_mode.is_per_pixel() && alpha < 1.0 { " with an alpha of its own" } else { "" };
            format!("plane {index} does not support the alpha mode {alpha_mode}{scaled}")
        })?;
        let limit = controller.hardware.max_framebuffer;
        Vuid::SurfaceImageExtent.require(image_extent.fits_in(limit) && !image_extent.is_empty(), || {
            format!("the image extent {image_extent} is not from 1x1 to the device's limit, {limit}")
        })?;
        controller.check_reaches(index, display)?;
        if !plane.features.transforms.contains(&transform) {
            return Err(Error::Unsupported(format!("plane {index} does not support the transform {transform}")));
        }
        Ok(Self { info, stack_index })
    }
}
