//! The control socket, through which `status`, `screenshot` and `record` reach a running compositor.
//!
//! It lies beside the Wayland socket, with `.overplane` after its name. A connection carries one request and one
//! reply, each a line of JSON; after the reply to a screenshot come its red, green and blue bytes.

mod listener;
mod protocol;
mod record;
mod remote;
mod status;

pub use self::listener::Listener;
pub use self::protocol::{runtime_dir, socket_beside};
#[cfg(test)]
pub use self::record::record;
pub use self::remote::Remote;
pub use self::status::{LayerStatus, OutputStatus, Status, TargetStatus, VideoStatus, explain};
pub use super::programs::ProgramStatus;
