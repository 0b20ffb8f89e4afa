//! The library beneath the Overplane compositor.
//!
//! - [`display`] drives displays and their hardware planes directly, in the model of `VK_KHR_display`.
//! - [`plan`] decides which layers of a scene go on which planes.
//!
//! Neither knows of Wayland. Turn off the default feature, `compositor`, to build them alone.

pub mod display;
pub mod plan;
mod text;
