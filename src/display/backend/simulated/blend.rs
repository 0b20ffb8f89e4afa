//! Blends planes as a display controller does, in plain CPU code.
//!
//! It shares nothing with the Vulkan renderer, so that each checks the other. Scaling is bilinear, and never reads
//! outside the source rectangle. A tiled or compressed buffer is drawn flat grey.

use crate::display::backend::{PlaneSettings, PlaneState};
use crate::display::error::Result;
use crate::display::pixels::{Channel, Extent, Format, Modifier};
use crate::display::plane::Blend;

/// The planes of a display at one moment, with copies of their pixels.
#[derive(Debug)]
#[doc(alias("writeback", "screenshot"))]
pub struct Capture {
    extent: Extent,
    planes: Vec<CapturedPlane>,
}

/// The blended pixels that a CRTC sends to its monitor.
#[derive(Clone, Debug, PartialEq)]
pub struct Picture {
    extent: Extent,
    pixels: Vec<[f32; 3]>,
}

#[derive(Debug)]
struct CapturedPlane {
    index: u32,
    settings: PlaneSettings,
    format: Format,
    subsampling: Option<(u32, u32)>,
    /// The bytes and the stride of each memory plane. Empty if they cannot be decoded.
    memory: Vec<(Vec<u8>, usize)>,
    channels: &'static [Channel],
}

impl Capture {
    pub(super) fn new(extent: Extent, planes: &[PlaneState]) -> Result<Self> {
        Ok(Self { extent, planes: planes.iter().map(CapturedPlane::copy).collect::<Result<_>>()? })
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

impl CapturedPlane {
    fn copy(state: &PlaneState) -> Result<Self> {
        let buffer = &state.framebuffer.buffer;
        let settings = state.settings;
        let format = buffer.format();
        let channels = format.channels();
        let copy = |plane: usize| {
            let rows = buffer.plane_area(plane, settings.src).bottom() as usize;
            // `value` always reads four bytes, so the last sample needs three bytes of padding.
            buffer.read(plane, |bytes, stride| ([&bytes[..stride * rows], &[0; 3]].concat(), stride))
        };
        let is_plain = buffer.modifier() == Modifier::LINEAR && !channels.is_empty();
        let memory = if is_plain { (0..format.plane_count()).map(copy).collect::<Result<_>>()? } else { Vec::new() };
        Ok(Self { index: state.plane as u32, settings, format, subsampling: format.subsampling(), memory, channels })
    }

    fn color_at(&self, x: i32, y: i32) -> [f32; 4] {
        if self.memory.is_empty() {
            return [0.25, 0.25, 0.25, 1.0];
        }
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
        let Some((across, down)) = self.subsampling else {
            let mut color = [1.0; 4];
            let codes = self.sample(self.channels, (1, 1), x, y);
            for ((value, code), channel) in color.iter_mut().zip(codes).zip(self.channels) {
                *value = code / ((1 << channel.bits) - 1) as f32;
            }
            return color;
        };

        // YUV samples are scaled to the 8-bit range; further bits become a fraction. Chroma is co-sited with the
        // leftmost of its pixels.
        let to_8_bits = |code: f32| code / (1 << (self.channels[0].bits - 8)) as f32;
        let first = self.sample(&self.channels[..1], (1, 1), x, y).map(to_8_bits);
        let [cb, cr, ..] =
            self.sample(&self.channels[1..], (across, down), x + f64::from(across - 1) / 2.0, y).map(to_8_bits);
        let (black, white, span) =
            if color_encoding.is_full_range() { (0.0, 255.0, 255.0) } else { (16.0, 235.0, 224.0) };
        let (luma, cb, cr) = ((first[0] - black) / (white - black), (cb - 128.0) / span, (cr - 128.0) / span);
        let (kr, kb) = color_encoding.luma_weights();
        let (red, blue) = (luma + 2.0 * (1.0 - kr) * cr, luma + 2.0 * (1.0 - kb) * cb);
        [red, (luma - kr * red - kb * blue) / (1.0 - kr - kb), blue, 1.0].map(|value| value.clamp(0.0, 1.0))
    }

    /// Samples `channels` bilinearly at (`x`, `y`), in buffer pixels with their centres at .5. Each sample covers
    /// `across` by `down` pixels. The values are not normalised.
    fn sample(&self, channels: &[Channel], (across, down): (u32, u32), x: f64, y: f64) -> [f32; 4] {
        // Positions are snapped to 1/4096, so that an unscaled plane lands exactly on its samples.
        let split = |at: f64, start: i32, end: i32, span: u32| {
            let (first, last) = (start / span as i32, (end - 1) / span as i32);
            let fixed = ((at / f64::from(span) - 0.5).clamp(first.into(), last.into()) * 4096.0 + 0.5) as usize;
            (fixed / 4096, (fixed % 4096) as f32 / 4096.0)
        };
        let src = self.settings.src;
        let ((column, right), (row, below)) =
            (split(x, src.x, src.right(), across), split(y, src.y, src.bottom(), down));
        let codes = |column: usize, row: usize| {
            std::array::from_fn(|at| channels.get(at).map_or(0.0, |channel| self.value(channel, column, row)))
        };
        let line = |row: usize| mix(codes(column, row), || codes(column + 1, row), right);
        mix(line(row), || line(row + 1), below)
    }

    fn value(&self, channel: &Channel, column: usize, row: usize) -> f32 {
        let (bytes, stride) = &self.memory[channel.plane];
        let bit = channel.position(column);
        let word = bytes[row * stride + bit / 8..].first_chunk().map_or(0, |&word| u32::from_le_bytes(word));
        (word >> (bit % 8) & ((1 << channel.bits) - 1)) as f32
    }
}

fn mix(from: [f32; 4], to: impl FnOnce() -> [f32; 4], share: f32) -> [f32; 4] {
    if share == 0.0 {
        return from;
    }
    let to = to();
    std::array::from_fn(|channel| from[channel] + (to[channel] - from[channel]) * share)
}
