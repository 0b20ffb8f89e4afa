//! Blends planes as a display controller does, in plain CPU code.
//!
//! It shares nothing with the Vulkan renderer, so that each checks the other. Scaling is bilinear, and never reads
//! outside the source rectangle.

use crate::display::backend::{PlaneSettings, PlaneState};
use crate::display::plane::Blend;
use crate::display::{Error, Extent, Format, Rect, Result};

/// The planes of a display at one moment, with copies of their pixels.
#[derive(Debug)]
pub struct Capture {
    extent: Extent,
    planes: Vec<Plane>,
}

/// What a monitor receives.
#[derive(Clone, Debug, PartialEq)]
pub struct Picture {
    extent: Extent,
    pixels: Vec<[f32; 3]>,
}

#[derive(Debug)]
struct Plane {
    index: u32,
    settings: PlaneSettings,
    format: Format,
    /// The first memory plane and, for YUV, the second.
    memory: Vec<Samples>,
}

type Decoder = fn(&[u8]) -> [f32; 4];

#[derive(Debug)]
struct Samples {
    bytes: Vec<u8>,
    stride: usize,
    size: usize,
    decode: Decoder,
    /// The samples that the source rectangle covers: left, top, right and bottom, inclusive.
    bounds: [i32; 4],
}

impl Capture {
    pub(super) fn new(extent: Extent, planes: &[PlaneState]) -> Result<Self> {
        Ok(Self { extent, planes: planes.iter().map(Plane::copy).collect::<Result<_>>()? })
    }

    /// The index and framebuffer format of each plane in use, bottom first.
    pub fn planes(&self) -> Vec<(u32, Format)> {
        self.planes.iter().map(|plane| (plane.index, plane.format)).collect()
    }

    /// Blends the planes over black.
    pub fn blend(&self) -> Picture {
        let width = self.extent.width as usize;
        let mut pixels = vec![[0.0; 3]; width * self.extent.height as usize];
        for plane in &self.planes {
            let Some(area) = plane.settings.dst.intersection(self.extent.into()) else { continue };
            let plane_alpha = f32::from(plane.settings.alpha) / f32::from(u16::MAX);
            for (x, y) in (area.y..area.bottom()).flat_map(|y| (area.x..area.right()).map(move |x| (x, y))) {
                let [red, green, blue, alpha] = plane.color_at(x, y);
                let (weight, coverage) = match plane.settings.blend {
                    Blend::None => (plane_alpha, plane_alpha),
                    Blend::Premultiplied => (plane_alpha, plane_alpha * alpha),
                    Blend::Coverage => (plane_alpha * alpha, plane_alpha * alpha),
                };
                for (below, color) in pixels[y as usize * width + x as usize].iter_mut().zip([red, green, blue]) {
                    *below = (weight * color + (1.0 - coverage) * *below).min(1.0);
                }
            }
        }
        Picture { extent: self.extent, pixels }
    }
}

impl Picture {
    /// The size of the mode.
    pub fn extent(&self) -> Extent {
        self.extent
    }

    /// The colour at (`x`, `y`), from 0 to 1 for each of red, green and blue. Outside the picture it is black.
    pub fn rgb(&self, x: u32, y: u32) -> [f32; 3] {
        let pixel = self.pixels.get(y as usize * self.extent.width as usize + x as usize);
        pixel.copied().filter(|_| x < self.extent.width).unwrap_or_default()
    }

    /// The colour at (`x`, `y`), rounded to eight bits.
    pub fn rgb8(&self, x: u32, y: u32) -> [u8; 3] {
        self.rgb(x, y).map(to_byte)
    }

    /// All pixels, row by row, as red, green and blue bytes.
    pub fn to_rgb8(&self) -> Vec<u8> {
        self.pixels.as_flattened().iter().copied().map(to_byte).collect()
    }
}

fn to_byte(value: f32) -> u8 {
    (value * 255.0 + 0.5) as u8
}

impl Plane {
    fn copy(state: &PlaneState) -> Result<Self> {
        let (buffer, settings) = (&state.framebuffer.buffer, state.settings);
        let format = buffer.format();
        let unknown = || Error::FormatNotSupported(format!("the virtual controller cannot draw {format}"));
        let memory = decoders(format).ok_or_else(unknown)?.iter().enumerate().map(|(plane, &decode)| {
            let area: Rect<_> = buffer.plane_area(plane, settings.src);
            let (bytes, stride) =
                buffer.read(plane, |bytes, stride| (bytes[..stride * area.bottom() as usize].to_vec(), stride))?;
            let size = format.bytes_per_sample()[plane] as usize;
            Ok(Samples { bytes, stride, size, decode, bounds: [area.x, area.y, area.right() - 1, area.bottom() - 1] })
        });
        Ok(Self { index: state.plane as u32, settings, format, memory: memory.collect::<Result<_>>()? })
    }

    fn color_at(&self, x: i32, y: i32) -> [f32; 4] {
        let PlaneSettings { src, dst, transform, color_encoding, .. } = self.settings;
        let within = |at: i32, start: i32, side: u32| (f64::from(at) - f64::from(start) + 0.5) / f64::from(side);
        let (mut u, mut v) = (within(x, dst.x, dst.width), within(y, dst.y, dst.height));
        for _ in 0..transform.quarter_turns() {
            (u, v) = (v, 1.0 - u);
        }
        if transform.is_mirrored() {
            u = 1.0 - u;
        }
        let (x, y) = (f64::from(src.x) + u * f64::from(src.width), f64::from(src.y) + v * f64::from(src.height));
        let first = self.memory[0].at(x, y);
        let Some(chroma) = self.memory.get(1) else {
            return if self.format.has_alpha() { first } else { [first[0], first[1], first[2], 1.0] };
        };

        // YUV decodes to 8-bit codes, with fractions where there are more bits.
        let [cb, cr, ..] = chroma.at(x / 2.0, y / 2.0);
        let (black, white, span) =
            if color_encoding.is_full_range() { (0.0, 255.0, 255.0) } else { (16.0, 235.0, 224.0) };
        let (luma, cb, cr) = ((first[0] - black) / (white - black), (cb - 128.0) / span, (cr - 128.0) / span);
        let (kr, kb) = color_encoding.luma_weights();
        let (red, blue) = (luma + 2.0 * (1.0 - kr) * cr, luma + 2.0 * (1.0 - kb) * cb);
        [red, (luma - kr * red - kb * blue) / (1.0 - kr - kb), blue, 1.0].map(|value| value.clamp(0.0, 1.0))
    }
}

impl Samples {
    /// The bilinear sample at a position where whole numbers are the edges of samples.
    fn at(&self, x: f64, y: f64) -> [f32; 4] {
        let [left, top, right, bottom] = self.bounds;
        // Positions are snapped to 1/4096, so that an unscaled plane lands exactly on its samples.
        let split = |at: f64, first: i32, last: i32| {
            let fixed = ((at - 0.5).clamp(first.into(), last.into()) * 4096.0 + 0.5) as usize;
            (fixed / 4096, (fixed % 4096) as f32 / 4096.0)
        };
        let ((column, across), (row, down)) = (split(x, left, right), split(y, top, bottom));
        let sample = |column: usize, row: usize| (self.decode)(&self.bytes[row * self.stride + column * self.size..]);
        let line = |row: usize| mix(sample(column, row), || sample(column + 1, row), across);
        mix(line(row), || line(row + 1), down)
    }
}

fn mix(from: [f32; 4], to: impl FnOnce() -> [f32; 4], share: f32) -> [f32; 4] {
    if share == 0.0 {
        return from;
    }
    let to = to();
    std::array::from_fn(|channel| from[channel] + (to[channel] - from[channel]) * share)
}

fn decoders(format: Format) -> Option<&'static [Decoder]> {
    /// The channels of a little-endian pixel, each given as its lowest bit and its width.
    fn unpack(bytes: &[u8], len: usize, fields: [(u32, u32); 4]) -> [f32; 4] {
        let word = bytes[..len].iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte));
        fields.map(|(shift, bits)| (word >> shift & ((1 << bits) - 1)) as f32 / ((1 << bits) - 1) as f32)
    }
    fn wide(bytes: &[u8]) -> f32 {
        f32::from(u16::from_le_bytes([bytes[0], bytes[1]])) / 256.0
    }
    Some(match format.without_alpha() {
        Format::XRGB8888 => &[|bytes| [2, 1, 0, 3].map(|at| f32::from(bytes[at]) / 255.0)],
        Format::XBGR8888 => &[|bytes| [0, 1, 2, 3].map(|at| f32::from(bytes[at]) / 255.0)],
        Format::XRGB2101010 => &[|bytes| unpack(bytes, 4, [(20, 10), (10, 10), (0, 10), (30, 2)])],
        Format::XBGR2101010 => &[|bytes| unpack(bytes, 4, [(0, 10), (10, 10), (20, 10), (30, 2)])],
        Format::RGB565 => &[|bytes| unpack(bytes, 2, [(11, 5), (5, 6), (0, 5), (16, 1)])],
        Format::NV12 => &[|luma| [luma[0].into(); 4], |chroma| [chroma[0].into(), chroma[1].into(), 0.0, 0.0]],
        Format::P010 => &[|luma| [wide(luma); 4], |chroma| [wide(chroma), wide(&chroma[2..]), 0.0, 0.0]],
        _ => return None,
    })
}
