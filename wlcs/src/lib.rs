//! Overplane as a module for wlcs, the Wayland conformance suite.
//!
//! wlcs must position windows and inject input, which the `overplane` binary does not allow. So this crate runs the
//! compositor itself, on the virtual controller, in a thread of the suite's process.

mod abi;
mod server_thread;
