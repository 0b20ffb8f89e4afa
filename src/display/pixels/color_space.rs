//! Colour spaces: what light the red, green and blue of a pixel stand for.

use crate::display::names::{named_enum, parse_by_name};

/// The colours of pure red, green and blue. White is always D65.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Primaries {
    /// Also sRGB's.
    #[default]
    Bt709,
    Bt2020,
}

named_enum! {
    /// The curve from a pixel's values to light.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub enum Transfer {
        /// What monitors do with sRGB content, and so what is assumed of a surface without a description.
        #[default]
        Gamma22 = "gamma22",
        /// The curve of IEC 61966-2-1, which has a straight piece near black.
        Srgb = "srgb",
        Bt1886 = "bt1886",
        Pq = "pq",
        Hlg = "hlg",
    }
    pub const ALL;
}

parse_by_name!(Transfer, "transfer function", Self::ALL);

/// The x and y of red, green, blue and white, in units of 0.00002.
pub type Chromaticities = [[u16; 2]; 4];

/// What is known of HDR content, in the units of CTA-861's static metadata. Zero means unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HdrMetadata {
    pub mastering_primaries: Chromaticities,
    /// In units of 0.0001 cd/m². The other three are in cd/m².
    pub min_mastering_luminance: u16,
    pub max_mastering_luminance: u16,
    pub max_cll: u16,
    pub max_fall: u16,
}

/// The default is sRGB.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ColorSpace {
    pub primaries: Primaries,
    pub transfer: Transfer,
}

/// The colours of a surface, or of what is sent to a display.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ColorDescription {
    pub space: ColorSpace,
    pub metadata: HdrMetadata,
}

/// What must be done to a layer's pixels for them to look right on its display.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ColorConversion {
    pub from: ColorSpace,
    pub to: ColorSpace,
    /// If set, luminances up to this many cd/m² are compressed to fit below SDR's white.
    pub tone_mapped_peak: Option<u16>,
}

impl Primaries {
    pub fn chromaticities(self) -> Chromaticities {
        const D65: [u16; 2] = [15635, 16450];
        match self {
            Self::Bt709 => [[32000, 16500], [15000, 30000], [7500, 3000], D65],
            Self::Bt2020 => [[35400, 14600], [8500, 39850], [6550, 2300], D65],
        }
    }
}

impl Transfer {
    pub fn is_hdr(self) -> bool {
        matches!(self, Self::Pq | Self::Hlg)
    }
}

impl ColorDescription {
    /// The luminance of SDR's white among HDR content, in cd/m², from ITU-R BT.2408.
    pub const REFERENCE_WHITE: u16 = 203;
    /// The peak of BT.2100's reference display for HLG. Most PQ content is mastered for it too.
    const USUAL_PEAK: u16 = 1000;

    pub fn is_hdr(&self) -> bool {
        self.space.transfer.is_hdr()
    }

    /// `None` if such pixels can be sent as they are to a display that expects `to`.
    pub fn conversion_to(&self, mut to: ColorSpace) -> Option<ColorConversion> {
        // An SDR signal does not name its curve, so the display applies its own to all SDR content.
        if !self.is_hdr() && !to.transfer.is_hdr() {
            to.transfer = self.space.transfer;
        }
        let is_tone_mapped = self.is_hdr() && !to.transfer.is_hdr();
        let tone_mapped_peak = Some(self.peak()).filter(|&peak| is_tone_mapped && peak > Self::REFERENCE_WHITE);
        (self.space != to).then_some(ColorConversion { from: self.space, to, tone_mapped_peak })
    }

    fn peak(&self) -> u16 {
        let HdrMetadata { max_cll, max_mastering_luminance, .. } = self.metadata;
        let stated = [max_cll, max_mastering_luminance].into_iter().find(|&peak| peak != 0);
        stated.filter(|_| self.space.transfer == Transfer::Pq).map_or(Self::USUAL_PEAK, |peak| peak.min(10_000))
    }
}

impl ColorConversion {
    /// The rows of the matrix between the two sets of primaries, for linear light.
    pub fn matrix(&self) -> [[f32; 3]; 3] {
        match (self.from.primaries, self.to.primaries) {
            (Primaries::Bt709, Primaries::Bt2020) => {
                [[0.627_404, 0.329_283, 0.043_313], [0.069_097, 0.919_54, 0.011_363], [0.016_391, 0.088_013, 0.895_596]]
            }
            (Primaries::Bt2020, Primaries::Bt709) => [
                [1.660_491, -0.587_641, -0.072_85],
                [-0.124_551, 1.1329, -0.008_349],
                [-0.018_151, -0.100_579, 1.118_73],
            ],
            _ => [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]],
        }
    }
}
