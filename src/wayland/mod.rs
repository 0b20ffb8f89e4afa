//! The state of the Wayland protocols: from clients' commits to paint nodes, and from page flips back to their events.
//!
//! Each part here is handed what it needs. The handlers that decode requests and call these parts are in
//! `server::handlers`, as Smithay wants them all on one type.
//!
//! - A buffer is released when nothing holds it: not its surface, and no frame in flight or on screen.
//! - Releases go out before frame callbacks, so that a client with two buffers always finds one free.
//! - Nothing that a client sends is trusted. A bad request ends that client, with the protocol's own error.

mod blocker;
mod buffer;
mod buffer_mapping;
mod client;
mod commit;
mod content;
pub mod dmabuf;
pub mod early;
pub mod exports;
mod feedback;
mod fences;
mod frame_feedback;
mod heads;
mod input_method;
mod output;
mod output_power;
mod pacing;
pub mod preferred_color;
mod quota;
pub mod render_node;
pub mod roles;
mod screencopy;
pub mod selection;
mod session_lock;
pub mod shm;
mod subsurface;
mod surface;
mod surface_feedback;
mod surfaces;
pub mod syncobj;
mod transaction;
mod views;
pub mod virtual_keyboard;
pub mod wire;

pub use self::blocker::BlockerGuard;
pub use self::buffer::{BufferData, Buffers};
pub use self::buffer_mapping::{Viewport, from_output_transform, transform_of};
pub use self::client::{ClientState, is_privileged};
pub use self::commit::{Attributes, Commit, PendingTiming, SurfaceRegion};
pub use self::feedback::{DmabufBinding, DmabufFeedback};
pub use self::heads::{HeadHandler, Heads};
pub use self::input_method::InputMethod;
pub use self::output::OutputGlobals;
pub use self::output_power::OutputPower;
pub use self::pacing::Pacing;
pub use self::quota::{Charge, Quota, Quotas};
pub use self::screencopy::{CopyRequest, Screencopy};
pub use self::session_lock::SessionLock;
pub use self::surface::Surface;
pub use self::surfaces::Surfaces;
pub use self::transaction::Transactions;
pub use self::views::Views;
