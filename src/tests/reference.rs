//! Test pictures, and what a screen of them should look like.
//!
//! It shares nothing with the renderer or the virtual controller. They map each screen pixel back into a buffer;
//! this crops, turns and scales whole images, in double precision, with the matrices as the standards print them.

use fastrand::Rng;
use overplane::display::{AlphaMode, Buffer, BufferSpace, ColorEncoding, Extent, Format, Rect};
use overplane::plan::Layer;

/// How far a channel may be off, of 255, where a pixel is blended, scaled, converted from YUV or not of eight bits.
/// Elsewhere it must be exact.
pub const ROUNDING_BOUND: f64 = 3.0;

/// A layer with the codes of its pixels: red, green, blue and alpha, or Y, Cb and Cr.
#[derive(Clone)]
pub struct Painting {
    pub layer: Layer,
    codes: Vec<Vec<[u32; 4]>>,
}

type Image = Vec<Vec<[f64; 4]>>;

/// The lowest bit and the width of each channel.
fn channels(format: Format) -> [(u32, u32); 4] {
    match format {
        Format::XRGB8888 | Format::ARGB8888 => [(16, 8), (8, 8), (0, 8), (24, 8)],
        Format::XBGR8888 | Format::ABGR8888 => [(0, 8), (8, 8), (16, 8), (24, 8)],
        Format::XRGB2101010 | Format::ARGB2101010 => [(20, 10), (10, 10), (0, 10), (30, 2)],
        Format::XBGR2101010 | Format::ABGR2101010 => [(0, 10), (10, 10), (20, 10), (30, 2)],
        Format::RGB565 => [(11, 5), (5, 6), (0, 5), (16, 1)],
        _ => panic!("{format}"),
    }
}

impl Painting {
    /// Noise, so that a picture that is off by one pixel is wrong everywhere.
    pub fn new(layer: Layer) -> Self {
        let mut painting =
            Self { layer, codes: vec![vec![[0; 4]; layer.extent.width as usize]; layer.extent.height as usize] };
        painting.repaint(layer.extent.into(), layer.id);
        painting
    }

    pub fn repaint(&mut self, area: Rect<BufferSpace>, seed: u64) {
        let (rng, format) = (&mut Rng::with_seed(seed), self.layer.format);
        for (x, y) in (area.y..area.bottom()).flat_map(|y| (area.x..area.right()).map(move |x| (x, y))) {
            self.codes[y as usize][x as usize] = if self.is_yuv() {
                // Chroma is smooth, because controllers differ in how they interpolate it.
                let wave = |at: i32| 103 + (at / 2 % 100 - 50).unsigned_abs();
                [rng.u32(75..=175), wave(x), wave(y + 30), 0]
            } else {
                let [red, green, blue, alpha] = channels(format).map(|(_, bits)| (1 << bits) - 1);
                let coverage = rng.u32(0..=alpha);
                let limit = |full: u32| {
                    if self.layer.alpha_mode() == AlphaMode::PerPixelPremultiplied {
                        full * coverage / alpha
                    } else {
                        full
                    }
                };
                [rng.u32(0..=limit(red)), rng.u32(0..=limit(green)), rng.u32(0..=limit(blue)), coverage]
            };
        }
    }

    pub fn write_to(&self, buffer: &Buffer) {
        let format = self.layer.format;
        for (plane, &size) in format.bytes_per_sample().iter().enumerate() {
            let (step, size) = (plane + 1, size as usize);
            let pack = |code: &[u32; 4]| match (format, plane) {
                (Format::NV12, 0) => code[0],
                (Format::NV12, _) => code[1] | code[2] << 8,
                (Format::P010, 0) => code[0] << 8,
                (Format::P010, _) => code[1] << 8 | code[2] << 24,
                _ => code.iter().zip(channels(format)).map(|(value, (shift, _))| value << shift).sum(),
            };
            let write = |bytes: &mut [u8], stride: usize| {
                for (row, codes) in bytes.chunks_mut(stride).zip(self.codes.iter().step_by(step)) {
                    for (sample, code) in row.chunks_mut(size).zip(codes.iter().step_by(step)) {
                        sample.copy_from_slice(&pack(code).to_le_bytes()[..size]);
                    }
                }
            };
            buffer.write(plane, write).unwrap();
        }
    }

    fn is_yuv(&self) -> bool {
        matches!(self.layer.format, Format::NV12 | Format::P010)
    }

    fn decode(&self, code: [u32; 4]) -> [f64; 4] {
        if !self.is_yuv() {
            let fields = channels(self.layer.format);
            return std::array::from_fn(|at| f64::from(code[at]) / f64::from((1 << fields[at].1) - 1));
        }
        let (black, [luma, red_cr, green_cb, green_cr, blue_cb]) = match self.layer.color_encoding {
            ColorEncoding::Bt601Limited => (16.0, [1.1644, 1.5960, 0.3918, 0.8130, 2.0172]),
            ColorEncoding::Bt601Full => (0.0, [1.0, 1.4020, 0.3441, 0.7141, 1.7720]),
            ColorEncoding::Bt709Limited => (16.0, [1.1644, 1.7927, 0.2132, 0.5329, 2.1124]),
            ColorEncoding::Bt709Full => (0.0, [1.0, 1.5748, 0.1873, 0.4681, 1.8556]),
            ColorEncoding::Bt2020Limited => (16.0, [1.1644, 1.6787, 0.1873, 0.6504, 2.1418]),
            _ => (0.0, [1.0, 1.4746, 0.1646, 0.5714, 1.8814]),
        };
        let (y, cb, cr) = (luma * (f64::from(code[0]) - black), f64::from(code[1]) - 128.0, f64::from(code[2]) - 128.0);
        [y + red_cr * cr, y - green_cb * cb - green_cr * cr, y + blue_cb * cb, 255.0].map(|value| value / 255.0)
    }

    /// The layer as it lies on screen, before blending.
    fn appearance(&self) -> Image {
        let (layer, src) = (&self.layer, self.layer.src);
        let (left, top) = (src.x.floor(), src.y.floor());
        let rows = &self.codes[top as usize..(src.y + src.height).ceil() as usize];
        let crop = |row: &Vec<[u32; 4]>| {
            row[left as usize..(src.x + src.width).ceil() as usize].iter().map(|&code| self.decode(code)).collect()
        };
        let size = layer.transform.apply(layer.dst.extent());
        let wide: Image =
            rows.iter().map(crop).map(|row: Vec<_>| resample(&row, src.x - left, src.width, size.width)).collect();
        let mut image = transpose(
            &transpose(&wide).iter().map(|column| resample(column, src.y - top, src.height, size.height)).collect(),
        );
        if layer.transform.is_mirrored() {
            image.iter_mut().for_each(|row| row.reverse());
        }
        for _ in 0..layer.transform.quarter_turns() {
            image.reverse();
            image = transpose(&image);
        }
        image
    }
}

fn transpose(image: &Image) -> Image {
    (0..image[0].len()).map(|x| image.iter().map(|row| row[x]).collect()).collect()
}

/// Stretches the part of a line that starts at `start` and is `length` long to `count` samples.
fn resample(line: &[[f64; 4]], start: f64, length: f64, count: u32) -> Vec<[f64; 4]> {
    let sample = |index: u32| {
        let at =
            (start + (f64::from(index) + 0.5) * length / f64::from(count) - 0.5).clamp(0.0, line.len() as f64 - 1.0);
        let (before, after) = (line[at.floor() as usize], line[at.ceil() as usize]);
        std::array::from_fn(|channel| before[channel] * (1.0 - at.fract()) + after[channel] * at.fract())
    };
    (0..count).map(sample).collect()
}

/// Each pixel's colour from 0 to 1, and whether it must be exact.
pub fn screen<'a>(paintings: impl IntoIterator<Item = &'a Painting>, extent: Extent) -> Vec<([f64; 3], bool)> {
    let mut pixels = vec![([0.0; 3], true); (extent.width * extent.height) as usize];
    for painting in paintings {
        let (layer, opacity) = (&painting.layer, f64::from(painting.layer.alpha));
        let has_alpha = layer.format.to_string().starts_with('A') && layer.pixel_alpha.is_per_pixel();
        let is_whole =
            layer.src.whole_pixels().is_some_and(|src| layer.transform.apply(src.extent()) == layer.dst.extent());
        let is_exact = layer.format.to_string().ends_with("8888") && is_whole && !has_alpha && opacity == 1.0;
        for (y, row) in
            (layer.dst.y..).zip(painting.appearance()).filter(|(y, _)| (0..extent.height as i32).contains(y))
        {
            for (x, color) in (layer.dst.x..).zip(row).filter(|(x, _)| (0..extent.width as i32).contains(x)) {
                let alpha = if has_alpha { color[3] } else { 1.0 };
                let weight = if layer.pixel_alpha == AlphaMode::PerPixel { alpha } else { 1.0 };
                let pixel = &mut pixels[(y * extent.width as i32 + x) as usize];
                *pixel = (
                    std::array::from_fn(|at| color[at] * weight * opacity + pixel.0[at] * (1.0 - alpha * opacity)),
                    is_exact,
                );
            }
        }
    }
    pixels
}

/// Returns where `actual` is wrong, if anywhere.
pub fn compare(actual: &[[u8; 3]], expected: &[([f64; 3], bool)], width: u32) -> Result<(), String> {
    assert_eq!(actual.len(), expected.len());
    let is_off = |(actual, (expected, is_exact)): &(&[u8; 3], &([f64; 3], bool))| {
        let bound = if *is_exact { 1e-6 } else { ROUNDING_BOUND };
        actual.iter().zip(expected).any(|(&actual, expected)| (f64::from(actual) - expected * 255.0).abs() > bound)
    };
    let mut wrong = (0..).zip(actual.iter().zip(expected)).filter(|(_, pair)| is_off(pair));
    let Some((at, (actual, (expected, _)))) = wrong.next() else { return Ok(()) };
    let (x, y, expected) = (at % width, at / width, expected.map(|value| (value * 2550.0).round() / 10.0));
    Err(format!("({x}, {y}) is {actual:?}, not {expected:?}; {} more pixels are wrong", wrong.count()))
}
