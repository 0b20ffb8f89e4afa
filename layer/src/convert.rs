//! Conversions between the types of [`overplane::display`] and Vulkan's.

use ash::vk;
use overplane::display::{AlphaMode, Error, Extent, Format, Offset, PresentMode, Rect, Transform};

/// Each maps to the DRM format with alpha, if there is one. An opaque surface prefers the variant without.
pub const FORMATS: [(vk::Format, Format); 7] = [
    (vk::Format::B8G8R8A8_UNORM, Format::ARGB8888),
    (vk::Format::B8G8R8A8_SRGB, Format::ARGB8888),
    (vk::Format::R8G8B8A8_UNORM, Format::ABGR8888),
    (vk::Format::R8G8B8A8_SRGB, Format::ABGR8888),
    (vk::Format::A2R10G10B10_UNORM_PACK32, Format::ARGB2101010),
    (vk::Format::A2B10G10R10_UNORM_PACK32, Format::ABGR2101010),
    (vk::Format::R5G6B5_UNORM_PACK16, Format::RGB565),
];

const PRESENT_MODES: [(vk::PresentModeKHR, PresentMode); 6] = [
    (vk::PresentModeKHR::IMMEDIATE, PresentMode::Immediate),
    (vk::PresentModeKHR::MAILBOX, PresentMode::Mailbox),
    (vk::PresentModeKHR::FIFO, PresentMode::Fifo),
    (vk::PresentModeKHR::FIFO_RELAXED, PresentMode::FifoRelaxed),
    (vk::PresentModeKHR::SHARED_DEMAND_REFRESH, PresentMode::SharedDemandRefresh),
    (vk::PresentModeKHR::SHARED_CONTINUOUS_REFRESH, PresentMode::SharedContinuousRefresh),
];

pub fn present_mode(mode: vk::PresentModeKHR) -> Result<PresentMode, Error> {
    let unknown = || Error::Unsupported(format!("there is no present mode {}", mode.as_raw()));
    PRESENT_MODES.into_iter().find_map(|(theirs, ours)| (theirs == mode).then_some(ours)).ok_or_else(unknown)
}

pub fn vk_present_modes(modes: impl IntoIterator<Item = PresentMode>) -> Vec<vk::PresentModeKHR> {
    modes.into_iter().filter_map(|mode| Some(PRESENT_MODES.iter().find(|(_, ours)| *ours == mode)?.0)).collect()
}

// The variants of `Transform` and `AlphaMode` are declared in the order of Vulkan's flag bits.

pub fn transform(bit: vk::SurfaceTransformFlagsKHR) -> Transform {
    Transform::ALL.get(bit.as_raw().trailing_zeros() as usize).copied().unwrap_or_default()
}

pub fn vk_transforms(transforms: &[Transform]) -> vk::SurfaceTransformFlagsKHR {
    vk::SurfaceTransformFlagsKHR::from_raw(transforms.iter().fold(0, |bits, &each| bits | 1 << each as u32))
}

pub fn alpha_mode(bit: vk::DisplayPlaneAlphaFlagsKHR) -> AlphaMode {
    AlphaMode::ALL.get(bit.as_raw().trailing_zeros() as usize).copied().unwrap_or_default()
}

pub fn vk_alpha_modes(modes: &[AlphaMode]) -> vk::DisplayPlaneAlphaFlagsKHR {
    vk::DisplayPlaneAlphaFlagsKHR::from_raw(modes.iter().fold(0, |bits, &each| bits | 1 << each as u32))
}

pub fn extent(vk::Extent2D { width, height }: vk::Extent2D) -> Extent {
    Extent::new(width, height)
}

pub fn vk_extent(Extent { width, height }: Extent) -> vk::Extent2D {
    vk::Extent2D { width, height }
}

pub fn vk_offset(Offset { x, y }: Offset) -> vk::Offset2D {
    vk::Offset2D { x, y }
}

pub fn rect<S: Copy>(vk::Rect2D { offset, extent }: vk::Rect2D) -> Rect<S> {
    Rect::new(offset.x, offset.y, extent.width, extent.height)
}

/// Maps any error to `code`. A code cannot tell the cause, so that is printed to standard error.
pub fn log_as(code: vk::Result) -> impl Fn(Error) -> vk::Result {
    move |error| {
        eprintln!("overplane layer: {error}");
        code
    }
}

/// The code for an error in a call on a swapchain.
pub fn swapchain_error(error: Error) -> vk::Result {
    match error {
        Error::DeviceLost => vk::Result::ERROR_SURFACE_LOST_KHR,
        Error::OutOfDate => vk::Result::ERROR_OUT_OF_DATE_KHR,
        other => log_as(vk::Result::ERROR_SURFACE_LOST_KHR)(other),
    }
}
