//! Pixels and where they are: formats, modifiers, buffers, geometry, transforms and colour.
//!
//! Nothing here knows of a display device.

mod buffer;
mod clip;
mod color;
#[expect(missing_docs, reason = "it is no part of the public API")]
mod color_space;
mod format;
mod geometry;
mod memory;
mod modifier;
mod transform;

#[cfg(feature = "compositor")]
pub(crate) use buffer::MappedPlane;
pub use buffer::{Buffer, PlaneLayout, Usage};
pub(super) use buffer::{least_stride, stack_planes};
pub(super) use clip::PlaneRects;
pub use color::ColorEncoding;
pub use color_space::{ColorConversion, ColorDescription, ColorSpace, HdrMetadata, Primaries, Transfer};
pub use format::{Channel, Format};
pub use geometry::{BufferSpace, Extent, Offset, OutputSpace, Rect};
pub use modifier::Modifier;
pub use transform::Transform;
