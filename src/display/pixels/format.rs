//! Pixel formats, by their DRM names.

use std::fmt;
use std::sync::LazyLock;

use super::geometry::Extent;
use crate::display::names::parse_by_name;

/// A DRM fourcc code. It prints and parses as its name in `drm_fourcc.h`, such as `XRGB8888`.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[doc(alias = "fourcc")]
pub struct Format(pub u32);

const fn fourcc(code: &[u8; 4]) -> Format {
    Format(u32::from_le_bytes(*code))
}

/// A name, a code, a layout and, for YUV, how many pixels across and down share a chroma sample.
///
/// The layout has one space-separated word for each memory plane. It lists the bits that repeat along a row, lowest
/// first, as channel letters with their widths. `X` is padding, or bits that are not a plain integer.
type Row = (&'static str, &'static [u8; 4], &'static str, Option<(u32, u32)>);

/// All that is known of each format. Buffers, `wl_shm`, the renderer and the virtual controller work from this.
const TABLE: &[Row] = &[
    ("XRGB8888", b"XR24", "B8G8R8X8", None),
    ("ARGB8888", b"AR24", "B8G8R8A8", None),
    ("XBGR8888", b"XB24", "R8G8B8X8", None),
    ("ABGR8888", b"AB24", "R8G8B8A8", None),
    ("RGBX8888", b"RX24", "X8B8G8R8", None),
    ("RGBA8888", b"RA24", "A8B8G8R8", None),
    ("BGRX8888", b"BX24", "X8R8G8B8", None),
    ("BGRA8888", b"BA24", "A8R8G8B8", None),
    ("XRGB2101010", b"XR30", "B10G10R10X2", None),
    ("ARGB2101010", b"AR30", "B10G10R10A2", None),
    ("XBGR2101010", b"XB30", "R10G10B10X2", None),
    ("ABGR2101010", b"AB30", "R10G10B10A2", None),
    ("RGBX1010102", b"RX30", "X2B10G10R10", None),
    ("RGBA1010102", b"RA30", "A2B10G10R10", None),
    ("BGRX1010102", b"BX30", "X2R10G10B10", None),
    ("BGRA1010102", b"BA30", "A2R10G10B10", None),
    ("XRGB16161616", b"XR48", "B16G16R16X16", None),
    ("ARGB16161616", b"AR48", "B16G16R16A16", None),
    ("XBGR16161616", b"XB48", "R16G16B16X16", None),
    ("ABGR16161616", b"AB48", "R16G16B16A16", None),
    ("XRGB16161616F", b"XR4H", "X64", None),
    ("ARGB16161616F", b"AR4H", "X64", None),
    ("XBGR16161616F", b"XB4H", "X64", None),
    ("ABGR16161616F", b"AB4H", "X64", None),
    ("RGB888", b"RG24", "B8G8R8", None),
    ("BGR888", b"BG24", "R8G8B8", None),
    ("RGB565", b"RG16", "B5G6R5", None),
    ("BGR565", b"BG16", "R5G6B5", None),
    ("XRGB1555", b"XR15", "B5G5R5X1", None),
    ("ARGB1555", b"AR15", "B5G5R5A1", None),
    ("XBGR1555", b"XB15", "R5G5B5X1", None),
    ("ABGR1555", b"AB15", "R5G5B5A1", None),
    ("RGBX5551", b"RX15", "X1B5G5R5", None),
    ("RGBA5551", b"RA15", "A1B5G5R5", None),
    ("BGRX5551", b"BX15", "X1R5G5B5", None),
    ("BGRA5551", b"BA15", "A1R5G5B5", None),
    ("XRGB4444", b"XR12", "B4G4R4X4", None),
    ("ARGB4444", b"AR12", "B4G4R4A4", None),
    ("XBGR4444", b"XB12", "R4G4B4X4", None),
    ("ABGR4444", b"AB12", "R4G4B4A4", None),
    ("RGBX4444", b"RX12", "X4B4G4R4", None),
    ("RGBA4444", b"RA12", "A4B4G4R4", None),
    ("BGRX4444", b"BX12", "X4R4G4B4", None),
    ("BGRA4444", b"BA12", "A4R4G4B4", None),
    ("RGB332", b"RGB8", "B2G3R3", None),
    ("BGR233", b"BGR8", "R3G3B2", None),
    ("C8", b"C8  ", "X8", None),
    ("R8", b"R8  ", "R8", None),
    ("R4", b"R4  ", "R4", None),
    ("R2", b"R2  ", "R2", None),
    ("R1", b"R1  ", "R1", None),
    ("YUYV", b"YUYV", "Y8U8Y8V8", Some((2, 1))),
    ("YVYU", b"YVYU", "Y8V8Y8U8", Some((2, 1))),
    ("UYVY", b"UYVY", "U8Y8V8Y8", Some((2, 1))),
    ("VYUY", b"VYUY", "V8Y8U8Y8", Some((2, 1))),
    ("Y210", b"Y210", "X6Y10X6U10X6Y10X6V10", Some((2, 1))),
    ("Y212", b"Y212", "X4Y12X4U12X4Y12X4V12", Some((2, 1))),
    ("Y216", b"Y216", "Y16U16Y16V16", Some((2, 1))),
    ("VUY888", b"VU24", "Y8U8V8", Some((1, 1))),
    ("XYUV8888", b"XYUV", "V8U8Y8X8", Some((1, 1))),
    ("XVYU2101010", b"XV30", "U10Y10V10X2", Some((1, 1))),
    ("NV12", b"NV12", "Y8 U8V8", Some((2, 2))),
    ("NV21", b"NV21", "Y8 V8U8", Some((2, 2))),
    ("NV16", b"NV16", "Y8 U8V8", Some((2, 1))),
    ("NV61", b"NV61", "Y8 V8U8", Some((2, 1))),
    ("NV24", b"NV24", "Y8 U8V8", Some((1, 1))),
    ("NV42", b"NV42", "Y8 V8U8", Some((1, 1))),
    ("P010", b"P010", "X6Y10 X6U10X6V10", Some((2, 2))),
    ("P012", b"P012", "X4Y12 X4U12X4V12", Some((2, 2))),
    ("P016", b"P016", "Y16 U16V16", Some((2, 2))),
    ("P210", b"P210", "X6Y10 X6U10X6V10", Some((2, 1))),
    ("P030", b"P030", "Y10Y10Y10X2 U10V10U10X2V10U10V10X2", Some((2, 2))),
    ("NV15", b"NV15", "Y10Y10Y10Y10 U10V10U10V10", Some((2, 2))),
    ("NV20", b"NV20", "Y10Y10Y10Y10 U10V10U10V10", Some((2, 1))),
    ("NV30", b"NV30", "Y10Y10Y10Y10 U10V10U10V10", Some((1, 1))),
    ("YUV411", b"YU11", "Y8 U8 V8", Some((4, 1))),
    ("YVU411", b"YV11", "Y8 V8 U8", Some((4, 1))),
    ("YUV420", b"YU12", "Y8 U8 V8", Some((2, 2))),
    ("YVU420", b"YV12", "Y8 V8 U8", Some((2, 2))),
    ("YUV422", b"YU16", "Y8 U8 V8", Some((2, 1))),
    ("YVU422", b"YV16", "Y8 V8 U8", Some((2, 1))),
    ("YUV444", b"YU24", "Y8 U8 V8", Some((1, 1))),
    ("YVU444", b"YV24", "Y8 V8 U8", Some((1, 1))),
    ("YUV420_8BIT", b"YU08", "X12", Some((2, 2))),
    ("YUV420_10BIT", b"YU10", "X15", Some((2, 2))),
    ("VUY101010", b"VU30", "X30", Some((1, 1))),
];

struct Description {
    format: Format,
    name: &'static str,
    subsampling: Option<(u32, u32)>,
    groups: Vec<Group>,
    bytes_per_sample: Vec<u32>,
    channels: Vec<Channel>,
}

/// The bits that repeat along a row of a memory plane, and how many samples they hold: 32 and 2 for YUYV.
#[derive(Clone, Copy)]
struct Group {
    bits: u32,
    samples: u32,
}

/// Where the values of one channel, such as red or Cb, lie in memory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Channel {
    /// The memory plane.
    pub plane: usize,
    /// The width of a value.
    pub bits: u32,
    group_bits: u32,
    /// The lowest bit of each value in a group.
    starts: Vec<u32>,
}

impl Channel {
    /// The bit offset of this channel's `index`th value in a row, with the row read as one little-endian number.
    #[inline]
    pub fn position(&self, index: usize) -> usize {
        let (group, start) = match self.starts[..] {
            [only] => (index, only),
            _ => (index / self.starts.len(), self.starts[index % self.starts.len()]),
        };
        group * self.group_bits as usize + start as usize
    }
}

static DESCRIPTIONS: LazyLock<Vec<Description>> = LazyLock::new(|| TABLE.iter().map(Description::new).collect());

impl Description {
    fn new(&(name, code, layout, subsampling): &Row) -> Self {
        let mut groups = Vec::new();
        let mut channels = std::collections::BTreeMap::new();
        for (plane, word) in layout.split(' ').enumerate() {
            let widths = word.split(char::is_alphabetic).filter_map(|digits| digits.parse::<u32>().ok());
            let mut group = Group { bits: widths.clone().sum(), samples: 1 };
            let mut start = 0;
            for (letter, bits) in word.matches(char::is_alphabetic).zip(widths) {
                if let Some(rank) = "RGBAYUV".find(letter) {
                    let new = Channel { plane, bits, group_bits: group.bits, starts: Vec::new() };
                    let starts = &mut channels.entry(rank).or_insert(new).starts;
                    starts.push(start);
                    group.samples = group.samples.max(starts.len() as u32);
                }
                start += bits;
            }
            groups.push(group);
        }
        let whole_bytes =
            |&Group { bits, samples }: &Group| bits.is_multiple_of(8 * samples).then_some(bits / 8 / samples);
        let bytes_per_sample = groups.iter().map(whole_bytes).collect::<Option<_>>().unwrap_or_default();
        let channels = if channels.len() < 3 { Vec::new() } else { channels.into_values().collect() };
        Self { format: fourcc(code), name, subsampling, groups, bytes_per_sample, channels }
    }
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
    pub const NV21: Self = fourcc(b"NV21");
    pub const NV16: Self = fourcc(b"NV16");
    pub const NV61: Self = fourcc(b"NV61");
    pub const NV24: Self = fourcc(b"NV24");
    pub const YUV420: Self = fourcc(b"YU12");
    pub const YVU420: Self = fourcc(b"YV12");
    pub const YUYV: Self = fourcc(b"YUYV");
    pub const UYVY: Self = fourcc(b"UYVY");
    pub const P010: Self = fourcc(b"P010");
    pub const P030: Self = fourcc(b"P030");
    pub const NV15: Self = fourcc(b"NV15");
}

impl Format {
    fn description(self) -> Option<&'static Description> {
        DESCRIPTIONS.iter().find(|description| description.format == self)
    }

    /// Every format whose name and layout are known.
    pub fn known() -> impl Iterator<Item = Self> + Clone {
        DESCRIPTIONS.iter().map(|description| description.format)
    }

    /// Whether it is one of [`Format::known`].
    pub(crate) fn is_known(self) -> bool {
        self.description().is_some()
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

    /// How many memory planes a linear buffer has; 0 if the format is not known.
    pub fn plane_count(self) -> usize {
        self.groups().len()
    }

    /// Red, green, blue and any alpha, or else Y, Cb and Cr. Empty unless pixels are made of these, as integers.
    pub fn channels(self) -> &'static [Channel] {
        self.description().map_or(&[], |description| &description.channels)
    }

    /// Bytes per sample in each memory plane; empty where that is unknown or not a whole number.
    pub fn bytes_per_sample(self) -> &'static [u32] {
        self.description().map_or(&[], |description| &description.bytes_per_sample)
    }

    /// The samples in one memory plane of an image of `extent` pixels.
    pub fn plane_extent(self, plane: usize, extent: Extent) -> Extent {
        let (across, down) = self.subsampling().filter(|_| plane > 0).unwrap_or((1, 1));
        Extent::new(extent.width.div_ceil(across), extent.height.div_ceil(down))
    }

    /// The bytes that a row of `width` pixels takes in a memory plane; 0 if there is no such plane.
    ///
    /// It is rounded up to whole groups of packed samples, so YUYV of an odd width has room for one more pixel.
    pub fn row_bytes(self, plane: usize, width: u32) -> u64 {
        let samples = self.plane_extent(plane, Extent::new(width, 1)).width;
        let bits = |group: &Group| u64::from(samples.div_ceil(group.samples)) * u64::from(group.bits);
        self.groups().get(plane).map_or(0, bits).div_ceil(8)
    }

    /// The stride of a memory plane, where only that of the first is given, as in `wl_shm` and V4L2.
    ///
    /// It has room for as many pixels: half the stride for YUV420, the same for NV12, and twice for NV24.
    pub fn plane_stride(self, plane: usize, first_stride: u32) -> u64 {
        /// A width that is a whole number of groups in every memory plane of every format.
        const WIDTH: u32 = 24;
        (u64::from(first_stride) * self.row_bytes(plane, WIDTH)).div_ceil(self.row_bytes(0, WIDTH).max(1))
    }

    /// How many samples of a memory plane are packed together.
    pub(in crate::display) fn samples_per_group(self, plane: usize) -> u32 {
        self.groups().get(plane).map_or(1, |group| group.samples)
    }

    /// The mean size of a pixel over all memory planes; 4 where it is unknown.
    pub(crate) fn bytes_per_pixel(self) -> f64 {
        let Some(Description { groups, subsampling, .. }) = self.description() else { return 4.0 };
        let (across, down) = subsampling.unwrap_or((1, 1));
        let bytes = |group: &Group| f64::from(group.bits) / f64::from(8 * group.samples);
        bytes(&groups[0]) + groups[1..].iter().map(bytes).sum::<f64>() / f64::from(across * down)
    }

    fn groups(self) -> &'static [Group] {
        self.description().map_or(&[], |description| &description.groups)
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

parse_by_name!(Format, "format", Self::known());

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_read_from_a_code_agrees_with_its_name() {
        for &Description { format, name, .. } in DESCRIPTIONS.iter() {
            assert_eq!(format.has_alpha(), name.contains('A'), "{name}");
            assert_eq!(format.without_alpha().to_string(), name.replace('A', "X"));
            assert_eq!(format.is_10_bit_rgb(), name.contains("101010") && name.contains('G'), "{name}");
            assert_eq!(name.to_lowercase().parse::<Format>().unwrap(), format);
        }
    }

    #[test]
    fn the_layout_of_rgb_is_its_name_backwards() {
        for &(name, _, layout, _) in TABLE.iter().filter(|row| row.2.contains('G')) {
            let letters: String = layout.matches(char::is_alphabetic).rev().collect();
            let widths: String = layout.split(char::is_alphabetic).rev().collect();
            assert_eq!(letters + &widths, name);
        }
    }

    /// The values follow from `drm_format_info` in the kernel's `drm_fourcc.c`.
    #[test]
    fn rows_and_strides_are_as_long_as_the_kernel_has_them() {
        for (name, rows, strides, bytes_per_pixel) in [
            ("RGB888", &[303][..], &[512][..], 3.0),
            ("R2", &[26], &[512], 0.25),
            ("YUYV", &[204], &[512], 2.0),
            ("NV12", &[101, 102], &[512, 512], 1.5),
            ("NV24", &[101, 202], &[512, 1024], 3.0),
            ("YUV420", &[101, 51, 51], &[512, 256, 256], 1.5),
            ("P010", &[202, 204], &[512, 512], 3.0),
            ("P030", &[136, 136], &[512, 512], 2.0),
            ("NV15", &[130, 130], &[512, 512], 1.875),
            ("NV30", &[130, 255], &[512, 1024], 3.75),
        ] {
            let format: Format = name.parse().unwrap();
            let planes = 0..format.plane_count();
            assert_eq!(planes.clone().map(|plane| format.row_bytes(plane, 101)).collect::<Vec<_>>(), rows, "{name}");
            assert_eq!(planes.map(|plane| format.plane_stride(plane, 512)).collect::<Vec<_>>(), strides, "{name}");
            assert!((format.bytes_per_pixel() - bytes_per_pixel).abs() < 1e-9, "{name}");
        }
    }

    #[test]
    fn unknown_codes_print_as_text() {
        assert_eq!(fourcc(b"Q4\n ").to_string(), "Q4");
        assert_eq!(Format(0x1b).to_string(), "\\x1b\\x00\\x00\\x00");
    }
}
