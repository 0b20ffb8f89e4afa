//! Test pictures, and what a screen of them should look like.
//!
//! It shares nothing with the renderer or the virtual controller. They map each screen pixel back into a buffer;
//! this crops, turns and scales whole images, in double precision, with the matrices as the standards print them.

use fastrand::Rng;

use super::color_reference::convert;
use crate::display::{AlphaMode, Buffer, BufferSpace, ColorEncoding, ColorSpace, Extent, Format, Rect};
use crate::plan::Layer;

/// How far a channel may be off, of 255, where a pixel is blended, scaled, converted from YUV or not of eight bits.
/// Elsewhere it must be exact.
pub const ROUNDING_BOUND: f64 = 3.0;

/// A layer with the codes of its pixels: red, green, blue and alpha, or Y, Cb and Cr.
#[derive(Clone)]
pub struct Painting {
    pub layer: Layer,
    /// Its colour space, the screen's, and its peak in cd/m².
    pub conversion: Option<(ColorSpace, ColorSpace, f64)>,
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
        let mut painting = Self {
            layer,
            conversion: None,
            codes: vec![vec![[0; 4]; layer.extent.width as usize]; layer.extent.height as usize],
        };
        painting.repaint(layer.extent.into(), layer.id);
        painting
    }

    pub fn repaint(&mut self, area: Rect<BufferSpace>, seed: u64) {
        let (rng, format, is_yuv) = (&mut Rng::with_seed(seed), self.layer.format, self.is_yuv());
        for (x, y) in (area.y..area.bottom()).flat_map(|y| (area.x..area.right()).map(move |x| (x, y))) {
            self.codes[y as usize][x as usize] = if is_yuv {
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

    /// Sets the first three codes of every pixel.
    pub fn set_codes(&mut self, code: impl Fn(usize, usize) -> [u32; 3]) {
        for (y, row) in self.codes.iter_mut().enumerate() {
            for (x, pixel) in row.iter_mut().enumerate() {
                pixel[..3].copy_from_slice(&code(x, y));
            }
        }
    }

    pub fn write_to(&self, buffer: &Buffer) {
        for (plane, rows) in self.memory().iter().enumerate() {
            let write = |bytes: &mut [u8], stride: usize| {
                for (y, row) in rows.iter().enumerate() {
                    bytes[y * stride..][..row.len()].copy_from_slice(row);
                }
            };
            buffer.write(plane, write).unwrap();
        }
    }

    /// The rows of each memory plane, as `drm_fourcc.h` describes them.
    pub fn memory(&self) -> Vec<Vec<Vec<u8>>> {
        const Y: usize = 0;
        const U: usize = 1;
        const V: usize = 2;
        let name = self.layer.format.to_string();
        let (across, down) = self.subsampling();
        // For each plane, the channels that a pixel or a pair has in turn.
        let planes: &[&[usize]] = match &*name {
            _ if !self.is_yuv() => {
                let (fields, size) = (channels(self.layer.format), if name == "RGB565" { 2 } else { 4 });
                let pack = |code: &[u32; 4]| code.iter().zip(fields).map(|(value, (shift, _))| value << shift).sum();
                let bytes = |code| u32::to_le_bytes(pack(code)).into_iter().take(size);
                return vec![self.codes.iter().map(|row| row.iter().flat_map(bytes).collect()).collect()];
            }
            "YUYV" | "Y210" | "Y212" | "Y216" => &[&[Y, U, Y, V]],
            "YVYU" => &[&[Y, V, Y, U]],
            "UYVY" => &[&[U, Y, V, Y]],
            "VYUY" => &[&[V, Y, U, Y]],
            "XYUV8888" => &[&[V, U, Y, 3]],
            "NV21" | "NV61" | "NV42" => &[&[Y], &[V, U]],
            _ if name.starts_with("YUV") => &[&[Y], &[U], &[V]],
            _ if name.starts_with("YVU") => &[&[Y], &[V], &[U]],
            _ => &[&[Y], &[U, V]],
        };
        let line = |row: &Vec<[u32; 4]>, order: &[usize]| {
            let lumas = order.iter().filter(|&&channel| channel == Y).count();
            let mut values = Vec::new();
            for pixels in row.chunks(if lumas == 0 { across } else { lumas }) {
                let mut luma = pixels.iter().map(|pixel| pixel[Y]);
                values.extend(order.iter().map(|&at| if at == Y { luma.next().unwrap_or(0) } else { pixels[0][at] }));
            }
            let tens = |count: usize, bytes: usize| {
                let word = |group: &[u32]| group.iter().rev().fold(0, |word, &code| word << 10 | u64::from(code) << 2);
                values.chunks(count).flat_map(|group| word(group).to_le_bytes().into_iter().take(bytes)).collect()
            };
            match &*name {
                "P030" => tens(3, 4),
                "NV15" => tens(4, 5),
                _ if name.starts_with('P') || name.starts_with("Y2") => {
                    values.iter().flat_map(|&code| [0, code as u8]).collect()
                }
                _ => values.iter().map(|&code| code as u8).collect::<Vec<_>>(),
            }
        };
        let rows = |order: &&[usize]| {
            self.codes.iter().step_by(if order.contains(&Y) { 1 } else { down }).map(|row| line(row, order)).collect()
        };
        planes.iter().map(rows).collect()
    }

    fn is_yuv(&self) -> bool {
        !self.layer.format.to_string().contains('G')
    }

    fn subsampling(&self) -> (usize, usize) {
        match &*self.layer.format.to_string() {
            "NV12" | "NV21" | "YUV420" | "YVU420" | "P010" | "P012" | "P016" | "P030" | "NV15" => (2, 2),
            "NV24" | "NV42" | "YUV444" | "YVU444" | "XYUV8888" => (1, 1),
            _ => (2, 1),
        }
    }

    /// The codes, with chroma filtered up as in H.264: an odd column lies halfway between two samples, and each row
    /// a quarter of the way to the next.
    fn upsampled(&self) -> Image {
        let mut image: Image =
            self.codes.iter().map(|row| row.iter().map(|code| code.map(f64::from)).collect()).collect();
        let (across, down) = if self.is_yuv() { self.subsampling() } else { return image };
        let (last_x, last_y) = ((image[0].len() - 1) / across * across, (image.len() - 1) / down * down);
        for (y, row) in image.iter_mut().enumerate() {
            let near = y / down * down;
            let far = if y == near { y.saturating_sub(2 * (down - 1)) } else { (y + 1).min(last_y) };
            for (x, pixel) in row.iter_mut().enumerate() {
                let columns = [x / across * across, x.next_multiple_of(across).min(last_x)];
                for channel in [1, 2] {
                    let line =
                        |y: usize| columns.iter().map(|&x| f64::from(self.codes[y][x][channel])).sum::<f64>() / 2.0;
                    pixel[channel] = 0.75 * line(near) + 0.25 * line(far);
                }
            }
        }
        image
    }

    fn decode(&self, code: [f64; 4], is_yuv: bool) -> [f64; 4] {
        if !is_yuv {
            let fields = channels(self.layer.format);
            return std::array::from_fn(|at| code[at] / f64::from((1 << fields[at].1) - 1));
        }
        let (black, [luma, red_cr, green_cb, green_cr, blue_cb]) = match self.layer.color_encoding {
            ColorEncoding::Bt601Limited => (16.0, [1.1644, 1.5960, 0.3918, 0.8130, 2.0172]),
            ColorEncoding::Bt601Full => (0.0, [1.0, 1.4020, 0.3441, 0.7141, 1.7720]),
            ColorEncoding::Bt709Limited => (16.0, [1.1644, 1.7927, 0.2132, 0.5329, 2.1124]),
            ColorEncoding::Bt709Full => (0.0, [1.0, 1.5748, 0.1873, 0.4681, 1.8556]),
            ColorEncoding::Bt2020Limited => (16.0, [1.1644, 1.6787, 0.1873, 0.6504, 2.1418]),
            _ => (0.0, [1.0, 1.4746, 0.1646, 0.5714, 1.8814]),
        };
        let (y, cb, cr) = (luma * (code[0] - black), code[1] - 128.0, code[2] - 128.0);
        [y + red_cr * cr, y - green_cb * cb - green_cr * cr, y + blue_cb * cb, 255.0].map(|value| value / 255.0)
    }

    /// The layer as it lies on screen, before blending.
    fn appearance(&self) -> Image {
        let (layer, src) = (&self.layer, self.layer.src);
        let (left, top) = (src.x.floor(), src.y.floor());
        let (codes, is_yuv) = (self.upsampled(), self.is_yuv());
        let rows = &codes[top as usize..(src.y + src.height).ceil() as usize];
        let crop = |row: &Vec<[f64; 4]>| {
            row[left as usize..(src.x + src.width).ceil() as usize]
                .iter()
                .map(|&code| self.decode(code, is_yuv))
                .collect()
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
        let is_exact = layer.format.to_string().ends_with("8888")
            && !painting.is_yuv()
            && painting.conversion.is_none()
            && is_whole
            && !has_alpha
            && opacity == 1.0;
        for (y, row) in
            (layer.dst.y..).zip(painting.appearance()).filter(|(y, _)| (0..extent.height as i32).contains(y))
        {
            for (x, color) in (layer.dst.x..).zip(row).filter(|(x, _)| (0..extent.width as i32).contains(x)) {
                let alpha = if has_alpha { color[3] } else { 1.0 };
                let weight = if layer.pixel_alpha == AlphaMode::PerPixel { alpha } else { 1.0 };
                let mut color: [f64; 3] = std::array::from_fn(|at| color[at] * weight);
                if let Some((from, to, peak)) = painting.conversion {
                    let straight = color.map(|value| (value / alpha.max(1e-9)).clamp(0.0, 1.0));
                    color = convert(straight, from, to, peak).map(|value| value * alpha);
                }
                let pixel = &mut pixels[(y * extent.width as i32 + x) as usize];
                *pixel =
                    (std::array::from_fn(|at| color[at] * opacity + pixel.0[at] * (1.0 - alpha * opacity)), is_exact);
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
