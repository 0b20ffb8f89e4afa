//! Tests that every backend passes.

pub mod displays;
pub mod formats;
pub mod planes;
pub mod swapchains;
