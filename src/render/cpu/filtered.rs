//! The general case: any format, scale, transform and alpha mode, in floating point. It does what
//! `shaders/layer.wgsl` does.
//!
//! Bilinear filtering takes two passes. Each line of the buffer that is needed is filtered along its length, once.
//! Each row of the screen is then a mix of two such lines.

use fearless_simd::prelude::*;

use super::canvas::Canvas;
use super::gather::{Gather, SPAN, Words, spans};
use super::pixel::Field;
use super::sampler::{Picture, Sampler, Taps};
use crate::display::{AlphaMode, OutputSpace, Rect};
use crate::render::color::{TINT, yuv_to_rgb};

type Values = [f32; SPAN];

/// The `N` channels that one sampler yields, with the last two lines of them.
struct Lines<'a, const N: usize> {
    sampler: Sampler<'a>,
    fields: [Field; N],
    width: usize,
    near: Gather,
    /// The second texel of each pixel, and its share. `None` if every pixel lies on a texel.
    far: Option<(Gather, Values)>,
    /// The offset of each kept line in the buffer, and its channels.
    kept: [(Option<usize>, [Values; N]); 2],
}

/// One channel of a row of the screen: the lines on either side of it, and the share of the second.
#[derive(Clone, Copy)]
struct Channel<'a>(&'a Values, &'a Values, f32);

/// What is done to filtered samples on their way to the canvas.
struct Shader {
    /// For YUV: the rows of the matrix from (Y, Cb, Cr, 1) to RGB.
    matrix: Option<[[f32; 4]; 3]>,
    alpha_mode: AlphaMode,
    opacity: f32,
    is_opaque: bool,
    is_tinted: bool,
    fields: [Field; 4],
}

#[inline(always)]
pub(super) fn draw<S: Simd>(
    simd: S,
    picture: &Picture<'_>,
    is_opaque: bool,
    canvas: &mut Canvas<'_>,
    area: Rect<OutputSpace>,
) {
    let layer = picture.layer;
    let format = picture.format();
    let [red, green, blue, _] = yuv_to_rgb(layer).transpose().to_cols_array_2d();
    let shader = Shader {
        matrix: format.subsampling().map(|_| [red, green, blue]),
        alpha_mode: if is_opaque { AlphaMode::Opaque } else { layer.alpha_mode() },
        opacity: layer.alpha,
        is_opaque,
        is_tinted: canvas.is_tinted,
        fields: canvas.fields,
    };
    let mut words = [[0; SPAN]; 2];
    for column in spans(area, layer.transform) {
        let width = column.width as usize;
        let rows = (area.y..area.bottom()).enumerate();
        if let (Some(span), [luma, cb, cr]) = (format.subsampling(), format.channels()) {
            let lines = |channel: &crate::display::Channel, span: (u32, u32)| {
                let field = Field::new(0, channel.bits.next_multiple_of(8));
                Lines::new(picture.components(channel, span, column), [field], width)
            };
            let mut planes = [lines(luma, (1, 1)), lines(cb, span), lines(cr, span)];
            for (index, y) in rows {
                let [luma, cb, cr] = &mut planes;
                let [luma] = luma.row(simd, index, &mut words);
                let [cb] = cb.row(simd, index, &mut words);
                let [cr] = cr.row(simd, index, &mut words);
                shader.run(simd, [luma, cb, cr, luma], &mut words[0], canvas.row(column, y), width);
            }
        } else {
            let mut lines = Lines::new(picture.pixels(column), Field::of_rgb(format), width);
            for (index, y) in rows {
                let channels = lines.row(simd, index, &mut words);
                shader.run(simd, channels, &mut words[0], canvas.row(column, y), width);
            }
        }
    }
}

impl<'a, const N: usize> Lines<'a, N> {
    fn new(sampler: Sampler<'a>, fields: [Field; N], width: usize) -> Self {
        let mut weights = [0.0; SPAN];
        for (x, weight) in weights[..width].iter_mut().enumerate() {
            *weight = sampler.along.taps(x).weight;
        }
        let near = Gather::new(&sampler, 0, width);
        let far = weights.iter().any(|&weight| weight > 0.0).then(|| (Gather::new(&sampler, 1, width), weights));
        Self { sampler, fields, width, near, far, kept: [(None, [[0.0; SPAN]; N]); 2] }
    }

    /// The channels of the area's row `index`, from 0 to 1. `words` is scratch space.
    #[inline(always)]
    fn row<S: Simd>(&mut self, simd: S, index: usize, words: &mut [Words; 2]) -> [Channel<'_>; N] {
        let Taps { offsets, weight } = self.sampler.across.taps(index);
        let mut slots = [0; 2];
        for tap in 0..2 {
            let holding = |offset: usize| self.kept.iter().position(|(kept, _)| *kept == Some(offset));
            slots[tap] = match holding(offsets[tap]) {
                Some(slot) => slot,
                None => {
                    let spare = usize::from(holding(offsets[1 - tap]) == Some(0));
                    self.filter(simd, offsets[tap], spare, words);
                    spare
                }
            };
        }
        std::array::from_fn(|at| Channel(&self.kept[slots[0]].1[at], &self.kept[slots[1]].1[at], weight))
    }

    /// Filters the line at `offset` in the buffer into one of the two slots.
    #[inline(always)]
    fn filter<S: Simd>(&mut self, simd: S, offset: usize, slot: usize, [near, far]: &mut [Words; 2]) {
        self.near.run(simd, self.sampler.bytes, offset, near);
        if let Some((gather, _)) = &self.far {
            gather.run(simd, self.sampler.bytes, offset, far);
        }
        self.kept[slot].0 = Some(offset);
        for (field, values) in self.fields.into_iter().zip(&mut self.kept[slot].1) {
            let unit = field.unit();
            for lanes in vectors::<S>(self.width) {
                let mut value = field.read::<S>(S::u32s::from_slice(simd, &near[lanes.clone()]));
                if let Some((_, weights)) = &self.far {
                    let other = field.read::<S>(S::u32s::from_slice(simd, &far[lanes.clone()]));
                    value = (other - value).mul_add(S::f32s::from_slice(simd, &weights[lanes.clone()]), value);
                }
                (value * unit).store_slice(&mut values[lanes]);
            }
        }
    }
}

impl Channel<'_> {
    #[inline(always)]
    fn at<S: Simd>(self, simd: S, lanes: &std::ops::Range<usize>) -> S::f32s {
        let near = S::f32s::from_slice(simd, &self.0[lanes.clone()]);
        (S::f32s::from_slice(simd, &self.1[lanes.clone()]) - near).mul_add(self.2, near)
    }
}

impl Shader {
    /// Draws `width` pixels into `row`, by way of `words`.
    #[inline(always)]
    fn run<S: Simd>(&self, simd: S, channels: [Channel<'_>; 4], words: &mut Words, row: &mut [u8], width: usize) {
        if !self.is_opaque {
            widen(row, &mut words[..width]);
        }
        let one = S::f32s::splat(simd, 1.0);
        let [red_field, green_field, blue_field, alpha_field] = self.fields;
        for lanes in vectors::<S>(width) {
            let mut red = channels[0].at(simd, &lanes);
            let mut green = channels[1].at(simd, &lanes);
            let mut blue = channels[2].at(simd, &lanes);
            let mut alpha = if self.alpha_mode.is_per_pixel() { channels[3].at(simd, &lanes) } else { one };
            if let Some([to_red, to_green, to_blue]) = self.matrix {
                let yuv = [red, green, blue];
                red = convert::<S>(yuv, to_red);
                green = convert::<S>(yuv, to_green);
                blue = convert::<S>(yuv, to_blue);
            }
            if self.alpha_mode == AlphaMode::PerPixel {
                red *= alpha;
                green *= alpha;
                blue *= alpha;
            }
            if self.is_tinted {
                red = (alpha - red).mul_add(TINT, red);
                green *= 1.0 - TINT;
                blue = (alpha - blue).mul_add(TINT, blue);
            }
            if !self.is_opaque {
                let below = S::u32s::from_slice(simd, &words[lanes.clone()]);
                let transparency = one - alpha * self.opacity;
                red = over::<S>(red * self.opacity, red_field, below, transparency);
                green = over::<S>(green * self.opacity, green_field, below, transparency);
                blue = over::<S>(blue * self.opacity, blue_field, below, transparency);
                alpha = over::<S>(alpha * self.opacity, alpha_field, below, transparency);
            }
            let color = red_field.write::<S>(red) | green_field.write::<S>(green) | blue_field.write::<S>(blue);
            (color | alpha_field.write::<S>(alpha)).store_slice(&mut words[lanes]);
        }
        narrow(&words[..width], row);
    }
}

/// The ranges of the whole vectors that cover `width` values.
#[inline(always)]
fn vectors<S: Simd>(width: usize) -> impl Iterator<Item = std::ops::Range<usize>> {
    let length = S::f32s::LEN;
    (0..width.min(SPAN).div_ceil(length)).map(move |index| index * length..(index + 1) * length)
}

#[inline(always)]
fn convert<S: Simd>([luma, cb, cr]: [S::f32s; 3], row: [f32; 4]) -> S::f32s {
    luma.mul_add(row[0], cb.mul_add(row[1], cr.mul_add(row[2], row[3]))).max(0.0).min(1.0)
}

/// Adds what shows through of one channel of the pixels below.
#[inline(always)]
fn over<S: Simd>(value: S::f32s, field: Field, below: S::u32s, transparency: S::f32s) -> S::f32s {
    field.read::<S>(below).mul_add(transparency * field.unit(), value).min(1.0)
}

/// Reads a row of 16-bit or 32-bit pixels.
#[inline(always)]
fn widen(row: &[u8], words: &mut [u32]) {
    if row.len() == 4 * words.len() {
        return bytemuck::cast_slice_mut(words).copy_from_slice(row);
    }
    for (word, &pixel) in words.iter_mut().zip(row.as_chunks().0) {
        *word = u16::from_le_bytes(pixel).into();
    }
}

/// Writes a row of 16-bit or 32-bit pixels.
#[inline(always)]
fn narrow(words: &[u32], row: &mut [u8]) {
    if row.len() == 4 * words.len() {
        return row.copy_from_slice(bytemuck::cast_slice(words));
    }
    for (&word, pixel) in words.iter().zip(row.as_chunks_mut().0) {
        *pixel = (word as u16).to_le_bytes();
    }
}
