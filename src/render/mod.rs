//! Composition, straight into scanout buffers: with Vulkan where there is a GPU, and else with the CPU.
//!
//! - Only pixels that are damaged and visible are drawn.
//! - What a renderer cannot read is drawn as a flat placeholder.
//! - A failed frame changes nothing, and can be drawn again.
//! - Blending is done on the encoded values, as display controllers do it, so that a layer looks the same on a plane.

mod color;
mod cpu;
mod damage;
mod geometry;
mod lazy;
mod renderer;
mod source;
mod visibility;
mod vulkan;

pub use self::cpu::CpuRenderer;
pub use self::damage::{DamageLog, Region};
pub use self::geometry::{
    crop, damage_on_screen, map_outward, pixel_transform, source_under, spanning, then, unit_transform,
};
pub use self::lazy::{LazyRenderer, RendererKind};
pub use self::renderer::{Renderer, Target};
pub use self::source::{Source, SourceError};
pub use self::visibility::Step;
#[cfg(test)]
pub use self::vulkan::{Counts, GpuFault};
pub use self::vulkan::{Validation, VulkanRenderer, is_readable, known_formats};
