//! From presents to atomic commits.
//!
//! ```text
//! Present -> validate -> queue -> pipe -> Backend::commit
//!                                  ^            |
//!                    Event <---- events <-- page flip event
//! ```
//!
//! [`controller`] holds a device's connectors and gives each acquired one a [`pipe`], which keeps the [`state`] of its
//! CRTC. [`probe`] sends test commits the same way to find a plane's limits. Before the driver sees a commit, the pipe
//! checks it against the driver's [quirks](super::backend::quirks) and, on vc4, against the [`line_memory`].

pub(super) mod controller;
mod events;
mod line_memory;
mod pipe;
mod probe;
mod queue;
mod state;
mod validate;
