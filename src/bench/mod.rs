//! `overplane bench`: plays scenes on compositors, ours and others, and measures what each costs.
//!
//! A run has two halves. First the player draws on every frame callback, which gives the costs per frame. Then it
//! commits at random moments, one frame at a time, which gives the latency. `docs/performance.md` defines each figure.

mod chart;
pub mod client;
mod compositor;
mod measure;
mod report;
mod table;

pub use self::chart::chart;
pub use self::compositor::{CompositorUnderTest, Launch};
pub use self::measure::Method;
pub use self::report::{Report, SceneReport};
pub use self::table::table;
