//! X11 programs, through a rootless Xwayland.
//!
//! Xwayland gives each X11 window a `wl_surface`, and needs a window manager to say where they lie. Ours runs on a
//! thread of its own, so that a slow or stopped Xwayland holds up no frame. Smithay's blocks the event loop, and cannot
//! start Xwayland on a socket that is already listening, which starting it with the first client needs.

mod atoms;
mod display;
mod manager;
mod messages;
mod properties;
mod windows;

pub use self::display::X11Display;
pub use self::manager::start;
pub use self::messages::{MAX_REPORTS, Report, Reporter};
pub use self::windows::{X11Window, X11Windows};
