//! The library beneath the Overplane compositor.
//!
//! - [`display`] drives displays and their hardware planes directly, in the model of `VK_KHR_display`.
//! - [`plan`] decides which layers of a scene go on which planes.
//!
//! Neither knows of Wayland. Turn off the default feature, `compositor`, to build them alone.

pub mod display;
pub mod plan;
mod text;

// The compositor itself. `docs/architecture.md` follows one frame through it.
// `doc(hidden)` exempts what `internal` exports of these modules from the `missing_docs` lint.
#[cfg(feature = "compositor")]
#[doc(hidden)]
mod bench;
#[cfg(feature = "compositor")]
#[doc(hidden)]
mod check;
#[cfg(feature = "compositor")]
#[doc(hidden)]
mod cli;
#[cfg(feature = "compositor")]
#[doc(hidden)]
mod config;
#[cfg(feature = "compositor")]
#[doc(hidden)]
mod frame;
#[cfg(feature = "compositor")]
#[doc(hidden)]
mod render;
#[cfg(feature = "compositor")]
#[doc(hidden)]
mod seat;
#[cfg(feature = "compositor")]
#[doc(hidden)]
mod server;
#[cfg(feature = "compositor")]
#[doc(hidden)]
mod shell;
#[cfg(feature = "compositor")]
#[doc(hidden)]
mod wayland;
#[cfg(feature = "compositor")]
#[doc(hidden)]
mod xwayland;

// The tests share files with those in `tests/`, which know the crate by its name.
#[cfg(all(test, feature = "compositor"))]
extern crate self as overplane;
#[cfg(all(test, feature = "compositor"))]
mod tests;

/// What the command, the wlcs module, the fuzzers and the benchmarks need. Any release may change all of it.
#[cfg(feature = "compositor")]
#[doc(hidden)]
pub mod internal {
    pub use crate::bench::client::{Events, Flag};
    pub use crate::cli::main;
    pub use crate::config::{Config, Scene};
    pub use crate::frame::{Card, Outputs, Policy, choose_mode};
    pub use crate::render::{LazyRenderer, RendererKind, Validation, VulkanRenderer};
    pub use crate::seat::InputEvent;
    pub use crate::server::{Compositor, Server, flush_shell, handle_input, milliseconds};
    pub use crate::text::decode;
}
