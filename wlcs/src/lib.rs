//! Overplane as a module for wlcs, the Wayland conformance suite.
//!
//! wlcs must place windows and make up input, which the command lets nobody do. So this crate compiles the
//! command's own modules, and runs them on the virtual controller in a thread of the suite's process.

#![expect(dead_code, unused_imports, reason = "the command uses the rest of its modules")]

mod abi;
#[path = "../../src/compositor.rs"]
mod compositor;
#[path = "../../src/config/mod.rs"]
mod config;
#[path = "../../src/frame/mod.rs"]
mod frame;
#[path = "../../src/launch.rs"]
mod launch;
#[path = "../../src/mode.rs"]
mod mode;
#[path = "../../src/reload.rs"]
mod reload;
#[path = "../../src/render/mod.rs"]
mod render;
#[path = "../../src/seat/mod.rs"]
mod seat;
#[path = "../../src/shell/mod.rs"]
mod shell;
mod subject;
#[path = "../../src/text.rs"]
mod text;
#[path = "../../src/timers.rs"]
mod timers;
#[path = "../../src/wayland/mod.rs"]
mod wayland;
