//! Composition with Vulkan, straight into scanout buffers.
//!
//! - Only pixels that are damaged and visible are drawn.
//! - On a driver that runs on the CPU, an opaque, unscaled layer is copied. On a GPU everything is drawn in one render
//!   pass, because a tile-based GPU runs each copy as a hardware job of its own.
//! - Nothing waits for the GPU: [`Renderer::render`] returns a fence.
//! - It needs only Vulkan 1.0. Whatever memory the driver cannot import is copied instead, and what the CPU cannot
//!   read either is drawn as a flat placeholder.
//! - A failed frame changes nothing, and can be drawn again. After a loss of the device, [`LazyRenderer`] opens
//!   another.
//! - Blending is done on the encoded values, as display controllers do it, so that a layer looks the same on a plane.

mod adapter;
mod constants;
mod damage;
#[cfg(test)]
mod fault;
mod formats;
mod geometry;
mod gpu;
mod instance;
mod job;
mod lazy;
mod memory;
mod owned;
mod pipeline;
mod renderer;
mod source;
mod target;
mod visibility;
mod waiter;

pub use self::damage::{DamageLog, Region};
#[cfg(test)]
pub use self::fault::GpuFault;
pub use self::formats::{is_readable, known_formats};
pub use self::geometry::{
    crop, damage_on_screen, map_outward, pixel_transform, source_under, spanning, then, unit_transform,
};
#[cfg(test)]
pub use self::gpu::Counts;
pub use self::instance::Validation;
pub use self::lazy::LazyRenderer;
pub use self::renderer::Renderer;
pub use self::source::{Source, SourceError};
pub use self::target::Target;
pub use self::visibility::Step;
