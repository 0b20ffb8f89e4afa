//! Overplane as a module for wlcs, the Wayland conformance suite.
//!
//! wlcs must place windows and make up input, which the command lets nobody do. So this crate runs the compositor
//! itself, on the virtual controller, in a thread of the suite's process.

mod abi;
mod server_thread;
