//! Pixel formats, memory layouts and colour encodings, by their DRM names.

use std::fmt;
use std::str::FromStr;

use super::{Error, Extent};

/// A DRM fourcc code. It prints and parses as its name in `drm_fourcc.h`, such as `XRGB8888`.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Format(pub u32);

const fn fourcc(code: &[u8; 4]) -> Format {
    Format(u32::from_le_bytes(*code))
}

/// What is known of a format: bytes per sample in each memory plane, and the chroma subsampling of YUV.
struct Description {
    format: Format,
    name: &'static str,
    bytes: &'static [u32],
    subsampling: Option<(u32, u32)>,
}

macro_rules! formats {
    ($($bytes:tt $subsampling:expr => $($name:ident $code:literal)+;)+) => {
        const DESCRIPTIONS: &[Description] = &[$($(
            Description { format: fourcc($code), name: stringify!($name), bytes: &$bytes, subsampling: $subsampling },
        )+)+];
    };
}

// Formats that pack several samples into a byte or word have no whole size, and so no list of bytes.
formats! {
    [4] None => XRGB8888 b"XR24" ARGB8888 b"AR24" XBGR8888 b"XB24" ABGR8888 b"AB24"
        RGBX8888 b"RX24" RGBA8888 b"RA24" BGRX8888 b"BX24" BGRA8888 b"BA24"
        XRGB2101010 b"XR30" ARGB2101010 b"AR30" XBGR2101010 b"XB30" ABGR2101010 b"AB30"
        RGBX1010102 b"RX30" RGBA1010102 b"RA30" BGRX1010102 b"BX30" BGRA1010102 b"BA30";
    [8] None => XRGB16161616 b"XR48" ARGB16161616 b"AR48" XBGR16161616 b"XB48" ABGR16161616 b"AB48"
        XRGB16161616F b"XR4H" ARGB16161616F b"AR4H" XBGR16161616F b"XB4H" ABGR16161616F b"AB4H";
    [3] None => RGB888 b"RG24" BGR888 b"BG24";
    [2] None => RGB565 b"RG16" BGR565 b"BG16" XRGB1555 b"XR15" ARGB1555 b"AR15" XBGR1555 b"XB15" ABGR1555 b"AB15"
        XRGB4444 b"XR12" ARGB4444 b"AR12" XBGR4444 b"XB12" ABGR4444 b"AB12"
        RGBX4444 b"RX12" RGBA4444 b"RA12" BGRX4444 b"BX12" BGRA4444 b"BA12"
        RGBX5551 b"RX15" RGBA5551 b"RA15" BGRX5551 b"BX15" BGRA5551 b"BA15";
    [1] None => C8 b"C8  " R8 b"R8  " RGB332 b"RGB8" BGR233 b"BGR8";
    [] None => R1 b"R1  " R2 b"R2  " R4 b"R4  ";
    [2] Some((2, 1)) => YUYV b"YUYV" YVYU b"YVYU" UYVY b"UYVY" VYUY b"VYUY";
    [4] Some((2, 1)) => Y210 b"Y210" Y212 b"Y212" Y216 b"Y216";
    [4] Some((1, 1)) => XYUV8888 b"XYUV" XVYU2101010 b"XV30";
    [1, 2] Some((2, 2)) => NV12 b"NV12" NV21 b"NV21";
    [1, 2] Some((2, 1)) => NV16 b"NV16" NV61 b"NV61";
    [1, 2] Some((1, 1)) => NV24 b"NV24" NV42 b"NV42";
    [2, 4] Some((2, 2)) => P010 b"P010" P012 b"P012" P016 b"P016";
    [1, 1, 1] Some((4, 1)) => YUV411 b"YU11" YVU411 b"YV11";
    [1, 1, 1] Some((2, 2)) => YUV420 b"YU12" YVU420 b"YV12";
    [1, 1, 1] Some((2, 1)) => YUV422 b"YU16" YVU422 b"YV16";
    [1, 1, 1] Some((1, 1)) => YUV444 b"YU24" YVU444 b"YV24";
    [] Some((2, 2)) => NV15 b"NV15" P030 b"P030" YUV420_8BIT b"YU08" YUV420_10BIT b"YU10";
    [] Some((2, 1)) => NV20 b"NV20";
    [] Some((1, 1)) => NV30 b"NV30";
}

#[expect(missing_docs, reason = "drm_fourcc.h defines them")]
impl Format {
    pub const XRGB8888: Self = fourcc(b"XR24");
    pub const ARGB8888: Self = fourcc(b"AR24");
    pub const XBGR8888: Self = fourcc(b"XB24");
    pub const ABGR8888: Self = fourcc(b"AB24");
    pub const XRGB2101010: Self = fourcc(b"XR30");
    pub const ARGB2101010: Self = fourcc(b"AR30");
    pub const XBGR2101010: Self = fourcc(b"XB30");
    pub const ABGR2101010: Self = fourcc(b"AB30");
    pub const RGB565: Self = fourcc(b"RG16");
    pub const NV12: Self = fourcc(b"NV12");
    pub const P010: Self = fourcc(b"P010");
}

impl Format {
    fn description(self) -> Option<&'static Description> {
        DESCRIPTIONS.iter().find(|description| description.format == self)
    }

    /// Whether pixels carry an alpha value.
    pub fn has_alpha(self) -> bool {
        // In the codes of RGB formats, an `A` among the first two letters means alpha and nothing else.
        self.0.to_le_bytes()[..2].contains(&b'A')
    }

    /// The format that reads the same bytes and ignores alpha: `XRGB8888` for `ARGB8888`.
    pub fn without_alpha(self) -> Self {
        let hide = |letter: u8| if letter == b'A' { b'X' } else { letter };
        let [a, b, c, d] = self.0.to_le_bytes();
        fourcc(&[hide(a), hide(b), c, d])
    }

    /// Whether this is RGB with ten bits for each colour.
    pub fn is_10_bit_rgb(self) -> bool {
        self.0.to_le_bytes()[2..] == *b"30" && self.subsampling().is_none()
    }

    /// For YUV, how many pixels across and down share a chroma sample.
    pub fn subsampling(self) -> Option<(u32, u32)> {
        self.description()?.subsampling
    }

    /// Bytes per sample in each memory plane; empty where that is unknown or not a whole number.
    pub fn bytes_per_sample(self) -> &'static [u32] {
        self.description().map_or(&[], |description| description.bytes)
    }

    /// The samples in one memory plane of an image of `extent` pixels.
    pub fn plane_extent(self, plane: usize, extent: Extent) -> Extent {
        let (across, down) = self.subsampling().filter(|_| plane > 0).unwrap_or((1, 1));
        Extent::new(extent.width.div_ceil(across), extent.height.div_ceil(down))
    }

    /// The mean size of a pixel over all memory planes; 4 where it is unknown.
    pub(crate) fn bytes_per_pixel(self) -> f64 {
        match self.description().map(|description| (description.bytes, description.subsampling)) {
            Some(([first, chroma @ ..], subsampling)) => {
                let (across, down) = subsampling.unwrap_or((1, 1));
                f64::from(*first) + f64::from(chroma.iter().sum::<u32>()) / f64::from(across * down)
            }
            _ => 4.0,
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.description() {
            Some(description) => f.write_str(description.name),
            None => write!(f, "{}", self.0.to_le_bytes().trim_ascii_end().escape_ascii()),
        }
    }
}

impl fmt::Debug for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        crate::text::one_of("format", text, DESCRIPTIONS.iter().map(|description| description.format))
            .map_err(Error::Parse)
    }
}

/// A DRM format modifier: how pixels are tiled or compressed in memory.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Modifier(pub u64);

const MODIFIER_NAMES: [(&str, Modifier); 13] = [
    ("LINEAR", Modifier::LINEAR),
    ("IMPLICIT", Modifier::IMPLICIT),
    ("X_TILED", Modifier(0x0100_0000_0000_0001)),
    ("Y_TILED", Modifier(0x0100_0000_0000_0002)),
    ("YF_TILED", Modifier(0x0100_0000_0000_0003)),
    ("Y_TILED_CCS", Modifier(0x0100_0000_0000_0004)),
    ("Y_TILED_GEN12_RC_CCS", Modifier(0x0100_0000_0000_0006)),
    ("UBWC", Modifier(0x0500_0000_0000_0001)),
    ("T_TILED", Modifier(0x0700_0000_0000_0001)),
    ("SAND64", Modifier(0x0700_0000_0000_0003)),
    ("SAND128", Modifier(0x0700_0000_0000_0004)),
    ("SAND256", Modifier(0x0700_0000_0000_0005)),
    ("AFBC_16X16", Modifier(0x0800_0000_0000_0001)),
];

impl Modifier {
    /// Rows of pixels, one after the other.
    pub const LINEAR: Self = Self(0);
    /// A layout that only the driver knows: `DRM_FORMAT_MOD_INVALID`.
    pub const IMPLICIT: Self = Self(0x00ff_ffff_ffff_ffff);
}

impl fmt::Display for Modifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match MODIFIER_NAMES.iter().find(|(_, modifier)| modifier == self) {
            Some((name, _)) => f.write_str(name),
            None => write!(f, "{:#018x}", self.0),
        }
    }
}

impl fmt::Debug for Modifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Modifier {
    type Err = Error;

    /// Takes a name such as `LINEAR`, or a number such as `0x0100000000000001`.
    fn from_str(text: &str) -> Result<Self, Error> {
        match text.trim().to_ascii_lowercase().strip_prefix("0x").map(|digits| u64::from_str_radix(digits, 16)) {
            Some(Ok(code)) => Ok(Self(code)),
            _ => crate::text::one_of("modifier", text, MODIFIER_NAMES.map(|(_, modifier)| modifier))
                .map_err(Error::Parse),
        }
    }
}

/// The matrix and range that turn YUV into RGB.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the names say it all")]
pub enum ColorEncoding {
    /// Also what a plane is taken to use when it has no `COLOR_ENCODING` property.
    #[default]
    Bt601Limited,
    Bt601Full,
    Bt709Limited,
    Bt709Full,
    Bt2020Limited,
    Bt2020Full,
}

impl ColorEncoding {
    pub(crate) const ALL: [Self; 6] = [
        Self::Bt601Limited,
        Self::Bt601Full,
        Self::Bt709Limited,
        Self::Bt709Full,
        Self::Bt2020Limited,
        Self::Bt2020Full,
    ];

    /// The convention for untagged video: BT.601 up to standard definition, BT.709 above, both in limited range.
    pub fn usual_for(extent: Extent) -> Self {
        if extent.width < 1280 && extent.height <= 576 { Self::Bt601Limited } else { Self::Bt709Limited }
    }

    /// The weights of red and blue in luma.
    pub fn luma_weights(self) -> (f32, f32) {
        [(0.299, 0.114), (0.2126, 0.0722), (0.2627, 0.0593)][self as usize / 2]
    }

    /// Whether samples use all their codes, rather than 16 to 235 of 255.
    pub fn is_full_range(self) -> bool {
        self as usize % 2 == 1
    }

    /// The values of the KMS properties `COLOR_ENCODING` and `COLOR_RANGE`.
    pub(super) fn kms_names(self) -> (&'static str, &'static str) {
        let encoding = ["ITU-R BT.601 YCbCr", "ITU-R BT.709 YCbCr", "ITU-R BT.2020 YCbCr"][self as usize / 2];
        (encoding, if self.is_full_range() { "YCbCr full range" } else { "YCbCr limited range" })
    }
}

impl fmt::Display for ColorEncoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let range = if self.is_full_range() { "full" } else { "limited" };
        write!(f, "{}-{range}", ["bt601", "bt709", "bt2020"][*self as usize / 2])
    }
}

impl FromStr for ColorEncoding {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        crate::text::one_of("colour encoding", text, Self::ALL).map_err(Error::Parse)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_read_from_a_code_agrees_with_its_name() {
        for &Description { format, name, .. } in DESCRIPTIONS {
            assert_eq!(format.has_alpha(), name.contains('A'), "{name}");
            assert_eq!(format.without_alpha().to_string(), name.replace('A', "X"));
            assert_eq!(format.is_10_bit_rgb(), name.contains("101010") && name.contains('G'), "{name}");
            assert_eq!(name.to_lowercase().parse::<Format>().unwrap(), format);
        }
    }

    #[test]
    fn unknown_codes_print_as_text() {
        assert_eq!(fourcc(b"Q4\n ").to_string(), "Q4");
        assert_eq!(Format(0x1b).to_string(), "\\x1b\\x00\\x00\\x00");
    }
}
