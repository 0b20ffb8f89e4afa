//! Colour encodings: how YUV is converted to RGB.

use super::geometry::Extent;
use crate::display::names::{named_enum, parse_by_name};

named_enum! {
    /// The matrix and range that turn YUV into RGB.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    #[non_exhaustive]
    #[expect(missing_docs, reason = "the names say it all")]
    pub enum ColorEncoding {
        /// Also what a plane is taken to use when it has no `COLOR_ENCODING` property.
        #[default]
        Bt601Limited = "bt601-limited",
        Bt601Full = "bt601-full",
        Bt709Limited = "bt709-limited",
        Bt709Full = "bt709-full",
        Bt2020Limited = "bt2020-limited",
        Bt2020Full = "bt2020-full",
    }
    pub(crate) const ALL;
}

parse_by_name!(ColorEncoding, "colour encoding", Self::ALL);

impl ColorEncoding {
    /// The convention for untagged video: BT.601 up to standard definition, BT.709 above, both in limited range.
    pub fn usual_for(extent: Extent) -> Self {
        if extent.width < 1280 && extent.height <= 576 { Self::Bt601Limited } else { Self::Bt709Limited }
    }

    /// The weights of red and blue in luma.
    pub fn luma_weights(self) -> (f32, f32) {
        [(0.299, 0.114), (0.2126, 0.0722), (0.2627, 0.0593)][self as usize / 2]
    }

    /// Whether samples use their full range, rather than 16 to 235 of 255.
    pub fn is_full_range(self) -> bool {
        self as usize % 2 == 1
    }

    /// The values of the KMS properties `COLOR_ENCODING` and `COLOR_RANGE`.
    pub(in crate::display) fn kms_names(self) -> (&'static str, &'static str) {
        let encoding = ["ITU-R BT.601 YCbCr", "ITU-R BT.709 YCbCr", "ITU-R BT.2020 YCbCr"][self as usize / 2];
        (encoding, if self.is_full_range() { "YCbCr full range" } else { "YCbCr limited range" })
    }
}
