//! A small Wayland client that shows layers. The demo, the benchmark, the nested window and the tests use it.
//!
//! It never blocks unless asked to, so it can share a thread with the compositor that it talks to.

mod connection;
mod events;
mod feedback;
mod paint;
mod player;
mod surface;

pub use self::connection::{Client, SharedBuffer};
pub(crate) use self::events::on_event;
pub use self::events::{Events, Flag};
pub use self::feedback::{FeedbackState, read_clock};
pub use self::paint::fill;
pub use self::player::{Allocator, Commit, PaintedScene, Player};
#[cfg(test)]
pub use self::{
    feedback::Feedback,
    surface::{SceneSurface, Window},
};
