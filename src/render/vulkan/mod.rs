//! The renderer for GPUs.
//!
//! - On a driver that runs on the CPU, an opaque, unscaled layer is copied. On a GPU everything is drawn in one render
//!   pass, because a tile-based GPU runs each copy as a hardware job of its own.
//! - Nothing waits for the GPU: a frame returns a fence.
//! - It needs only Vulkan 1.0. Whatever memory the driver cannot import is copied instead.

mod adapter;
mod constants;
#[cfg(test)]
mod fault;
mod formats;
mod framebuffer;
mod gpu;
mod import;
mod instance;
mod job;
mod memory;
mod owned;
mod pipeline;
mod renderer;
mod waiter;

#[cfg(test)]
pub use self::fault::GpuFault;
pub(super) use self::formats::is_mandatory;
pub use self::formats::{is_readable, known_formats};
#[cfg(test)]
pub use self::gpu::Counts;
pub use self::instance::Validation;
pub use self::renderer::VulkanRenderer;
