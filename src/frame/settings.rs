//! The user's settings for the repaint loop.

use crate::config::ModeRequest;
use crate::display::RgbRange;
use crate::plan::Reason;

/// The settings of a display that is enabled.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OutputSettings {
    /// The mode to use in place of the display's preferred one.
    pub mode: Option<ModeRequest>,
    pub variable_refresh: bool,
    pub match_refresh: bool,
    pub hdr: bool,
    pub rgb_range: RgbRange,
}

/// How buffers in shared memory reach the screen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum ShmMode {
    /// The cheapest way that is safe on the driver
    #[default]
    Auto,
    /// On a plane as they are. Most drivers then show stale pixels
    Import,
    /// Their damage is copied to a buffer on a plane
    Copy,
    /// Through the GPU
    Compose,
}

/// The settings that apply to all outputs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Policy {
    /// If set, everything is composited, for this reason.
    pub no_planes: Option<Reason>,
    pub shm: ShmMode,
    /// Tints composited pixels, so that the user can tell them from those on planes.
    pub is_tinted: bool,
    /// Video may use a plane that converts it with another YUV matrix.
    pub allows_inexact_colors: bool,
    /// Displays leave HDR at once.
    pub forbids_hdr: bool,
}
