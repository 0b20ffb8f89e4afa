//! Decides which layers go on planes. It does no I/O: the caller supplies a function that makes test commits.
//!
//! # What a plan is
//!
//! Layers without a plane are drawn into one buffer, the *target*, which takes a plane of its own:
//!
//! ```text
//!    the scene, from the side                 the planes
//!
//!                    ▒▒ cursor                                ▒▒   cursor plane
//!          ▒▒▒▒▒▒▒▒ subtitles            ████··▒▒▒▒▒▒▒▒··██████    target: wallpaper with a hole, and subtitles
//!        ████████████ video                  ████████████          video, as an underlay
//!    ██████████████████████ wallpaper
//! ```
//!
//! The picture must equal that of full composition. So layers that overlap keep their order, and a layer on a plane
//! lies *under* the target if something composited is above it, and *over* the target if it is translucent and
//! something composited is beneath it. An opaque layer can always go under, since a hole is punched for it.
//!
//! # How one is found
//!
//! 1. Cull what cannot be seen, and check the rest against each plane's capabilities.
//! 2. Search, by branch and bound, for the plan of least [`cost`] that contains no *refused set*.
//! 3. Make a test commit of that plan. If the driver accepts it, done.
//! 4. If not, bisect: find by further test commits a minimal set of its planes that the driver still refuses. Remember
//!    that as a refused set, and go to 2.
//!
//! A frame may make four test commits. When they run out it shows the last good plan, or full composition, and the
//! search goes on in the next frame. A scene that has not changed costs one comparison.
//!
//! ```
//! use std::time::Duration;
//! use overplane::display::simulated::{Profile, VirtualController};
//! use overplane::display::{Clock, Extent, Format, Modifier, Result};
//! use overplane::plan::{Activity, Layer, Placement, Planner, Targets, Verdict};
//!
//! let (device, _) = VirtualController::open(&Profile::load("generic")?, Clock::manual())?;
//! let mode = device.modes(device.displays()[0].display)?[0];
//! // With only two planes for three layers, one layer gets a plane and the target takes the other.
//! let planes = (0..2).map(|plane| device.plane_capabilities(mode, plane)).collect::<Result<Vec<_>>>()?;
//! let targets = Targets::new(&planes, Modifier::LINEAR);
//! let mut planner = Planner::new(mode.extent(), planes, targets);
//!
//! let wallpaper = Layer::new(1, Format::XRGB8888, mode.extent());
//! let mut video = Layer::new(2, Format::NV12, Extent::new(1280, 720));
//! video.activity = Activity::new(60.0, 1.0, 0.0);
//! let subtitles = Layer::new(3, Format::ARGB8888, Extent::new(800, 100));
//!
//! let plan = planner.plan(&[wallpaper, video, subtitles], Duration::ZERO, |_slots| Verdict::Accepted);
//! assert_eq!(plan.placements[1], Placement::Underlay(0));
//! # Ok::<(), overplane::display::Error>(())
//! ```

// A module imports only those after it in this list: planner, explain, bisection, search, arrange, problem,
// refused_set, planes, fit, history, cost, visibility, outcome, layer, reason, backoff.
mod arrange;
mod backoff;
mod bisection;
mod cost;
mod explain;
mod fit;
mod history;
mod layer;
mod outcome;
mod planes;
mod planner;
mod problem;
mod reason;
mod refused_set;
mod search;
mod visibility;

#[cfg(feature = "compositor")]
pub(crate) use backoff::Backoff;
pub use cost::cost;
pub use layer::{Access, Activity, Crop, Layer};
pub use outcome::{Placement, Plan, Slot, Targets, Verdict};
pub use planner::Planner;
pub use reason::Reason;
