//! What a display is told about the pixels that it gets: whether they are HDR, and their range.

use super::names::{named_enum, parse_by_name};
use super::pixels::{ColorDescription, Transfer};

/// The default is SDR.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Signal {
    /// For HDR, this sets `HDR_OUTPUT_METADATA`, `Colorspace` and `max bpc`. The primaries are then BT.2020's.
    pub color: ColorDescription,
    pub rgb_range: RgbRange,
    /// In SDR, `max bpc` stays as it was found. Raising it for ten-bit formats would take a modeset.
    pub keeps_depth: bool,
}

named_enum! {
    /// The values of the KMS property `Broadcast RGB`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub enum RgbRange {
        /// The property stays as it was found. By default the kernel picks limited range for television modes only.
        #[default]
        Auto = "auto",
        Full = "full",
        Limited = "limited",
    }
    const ALL;
}

parse_by_name!(RgbRange, "RGB range", Self::ALL);

impl RgbRange {
    pub(super) fn kms_name(self) -> &'static str {
        ["Automatic", "Full", "Limited 16:235"][self as usize]
    }
}

/// The signals that a display and its driver both support.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SignalSupport {
    /// PQ, HLG, both or neither.
    pub hdr: Vec<Transfer>,
    /// Why `hdr` is empty, if that is known.
    pub hdr_obstacle: Option<&'static str>,
    /// The brightest that the display gets, in cd/m², if its EDID says.
    pub max_luminance: Option<u16>,
    pub has_rgb_range: bool,
}

impl SignalSupport {
    pub(super) fn without_hdr(obstacle: &'static str) -> Self {
        Self { hdr_obstacle: Some(obstacle), ..Self::default() }
    }
}
