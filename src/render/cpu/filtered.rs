//! The general case: any format, scale, transform and alpha mode, in floating point. It does what
//! `shaders/layer.wgsl` does.
//!
//! Bilinear filtering takes two passes. Each line of the buffer that is needed is filtered along its length, once.
//! Each row of the screen is then a mix of two such lines.

use std::ops::Range;

use fearless_simd::prelude::*;
use smallvec::SmallVec;

use super::canvas::Canvas;
use super::convert::Converter;
use super::gather::{Gather, padded, spans};
use super::pixel::{Field, Fields};
use super::sampler::{Picture, Sampler, Taps};
use crate::display::{AlphaMode, OutputSpace, Rect};
use crate::render::color::{TINT, yuv_to_rgb};

/// The channels that one sampler yields, with the last two lines of them.
struct Lines<'a> {
    sampler: Sampler<'a>,
    fields: Fields,
    near: Gather,
    /// The second texel of each pixel, and its share. `None` if every pixel lies on a texel.
    far: Option<(Gather, Vec<f32>)>,
    /// The offset of each kept line in the buffer, and its channels, one after another.
    kept: [(Option<usize>, Vec<f32>); 2],
}

/// One channel of a row of the screen: the lines on either side of it, and the share of the second.
#[derive(Clone, Copy)]
struct Channel<'a>(&'a [f32], &'a [f32], f32);

/// What is done to filtered samples on their way to the canvas.
struct Shader {
    /// For YUV: the rows of the matrix from (Y, Cb, Cr, 1) to RGB.
    matrix: Option<[[f32; 4]; 3]>,
    converter: Option<Converter>,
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
        converter: layer.color_conversion.map(Converter::new),
        alpha_mode: if is_opaque { AlphaMode::Opaque } else { layer.alpha_mode() },
        opacity: layer.alpha,
        is_opaque,
        is_tinted: canvas.is_tinted,
        fields: canvas.fields,
    };
    for column in spans(area, layer.transform) {
        let width = column.width as usize;
        let mut words = [vec![0; padded(width)], vec![0; padded(width)]];
        let mut planes = lines_of(picture, shader.alpha_mode.is_per_pixel(), column);
        for (index, y) in (area.y..area.bottom()).enumerate() {
            let mut channels = SmallVec::new();
            for lines in &mut planes {
                lines.row(simd, index, &mut words, &mut channels);
            }
            shader.run(simd, &channels, &mut words[0], canvas.row(column, y), width);
        }
    }
}

/// The `Lines` that, between them, yield red, green, blue and any alpha, or else Y, Cb and Cr.
fn lines_of<'a>(picture: &'a Picture<'_>, has_alpha: bool, area: Rect<OutputSpace>) -> Vec<Lines<'a>> {
    let format = picture.format();
    let new = |(sampler, fields): (Sampler<'a>, Fields)| Lines::new(sampler, fields, area.width as usize);
    let Some(span) = format.subsampling() else {
        let fields = Field::of_rgb(format).into_iter().take(3 + usize::from(has_alpha));
        return vec![new((picture.pixels(area), fields.collect()))];
    };
    let (luma, chroma) = format.channels().split_at(1);
    let mut parts = vec![picture.components(luma, (1, 1), area)];
    match picture.components(chroma, span, area) {
        None => parts.extend(chroma.chunks(1).map(|alone| picture.components(alone, span, area))),
        both => parts.push(both),
    }
    parts.into_iter().flatten().map(new).collect()
}

impl<'a> Lines<'a> {
    fn new(sampler: Sampler<'a>, fields: Fields, width: usize) -> Self {
        let weights: Vec<f32> = (0..padded(width)).map(|x| sampler.along.taps(x).weight).collect();
        let near = Gather::new(&sampler, 0, width);
        let is_between = weights[..width].iter().any(|&weight| weight > 0.0);
        let far = is_between.then(|| (Gather::new(&sampler, 1, width), weights));
        let kept = std::array::from_fn(|_| (None, vec![0.0; fields.len() * padded(width)]));
        Self { sampler, fields, near, far, kept }
    }

    /// Adds the channels of the area's row `index`, from 0 to 1. `words` is scratch space.
    #[inline(always)]
    fn row<'b, S: Simd>(
        &'b mut self,
        simd: S,
        index: usize,
        words: &mut [Vec<u32>; 2],
        channels: &mut SmallVec<[Channel<'b>; 4]>,
    ) {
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
        let [near, far] = slots.map(|slot| self.kept[slot].1.chunks_exact(words[0].len()));
        channels.extend(near.zip(far).map(|(near, far)| Channel(near, far, weight)));
    }

    /// Filters the line at `offset` in the buffer into one of the two slots.
    #[inline(always)]
    fn filter<S: Simd>(&mut self, simd: S, offset: usize, slot: usize, [near, far]: &mut [Vec<u32>; 2]) {
        self.near.run(simd, self.sampler.bytes, offset, near);
        if let Some((gather, _)) = &self.far {
            gather.run(simd, self.sampler.bytes, offset, far);
        }
        self.kept[slot].0 = Some(offset);
        let length = S::f32s::LEN;
        for (&field, values) in self.fields.iter().zip(self.kept[slot].1.chunks_exact_mut(near.len())) {
            let unit = field.unit();
            let vectors = values.chunks_exact_mut(length).zip(near.chunks_exact(length));
            let Some((_, weights)) = &self.far else {
                for (values, near) in vectors {
                    (field.read::<S>(S::u32s::from_slice(simd, near)) * unit).store_slice(values);
                }
                continue;
            };
            for ((values, near), (far, weights)) in
                vectors.zip(far.chunks_exact(length).zip(weights.chunks_exact(length)))
            {
                let near = field.read::<S>(S::u32s::from_slice(simd, near));
                let far = field.read::<S>(S::u32s::from_slice(simd, far));
                ((far - near).mul_add(S::f32s::from_slice(simd, weights), near) * unit).store_slice(values);
            }
        }
    }
}

impl Channel<'_> {
    #[inline(always)]
    fn at<S: Simd>(self, simd: S, lanes: &Range<usize>) -> S::f32s {
        let near = S::f32s::from_slice(simd, &self.0[lanes.clone()]);
        (S::f32s::from_slice(simd, &self.1[lanes.clone()]) - near).mul_add(self.2, near)
    }
}

impl Shader {
    /// Draws `width` pixels into `row`, by way of `words`.
    #[inline(always)]
    fn run<S: Simd>(&self, simd: S, channels: &[Channel<'_>], words: &mut [u32], row: &mut [u8], width: usize) {
        // With all the lines as long as `words`, the loops need one bounds check and not nine.
        let channels: [Channel<'_>; 4] = std::array::from_fn(|at| {
            let Channel(near, far, weight) = channels[at % channels.len()];
            Channel(&near[..words.len()], &far[..words.len()], weight)
        });
        match self.matrix.filter(|_| self.is_opaque && !self.is_tinted && self.converter.is_none()) {
            Some(matrix) => self.shade_video(simd, channels, matrix, words),
            None => {
                if !self.is_opaque {
                    widen(row, &mut words[..width]);
                }
                self.shade(simd, channels, words);
            }
        }
        narrow(&words[..width], row);
    }

    /// What `shade` does for opaque video, in half the instructions.
    #[inline(always)]
    fn shade_video<S: Simd>(&self, simd: S, channels: [Channel<'_>; 4], matrix: [[f32; 4]; 3], words: &mut [u32]) {
        let [red, green, blue] = std::array::from_fn(|at| {
            let Field { shift, max } = self.fields[at];
            let [luma, cb, cr, offset] = matrix[at].map(|factor| factor * max as f32);
            ([luma, cb, cr, offset + 0.5], max as f32, shift)
        });
        let alpha = S::u32s::splat(simd, self.fields[3].max << self.fields[3].shift);
        for lanes in vectors::<S>(words.len()) {
            let yuv = [channels[0].at(simd, &lanes), channels[1].at(simd, &lanes), channels[2].at(simd, &lanes)];
            let mut word = alpha;
            for (row, max, shift) in [red, green, blue] {
                word |= apply::<S>(yuv, row, max).to_int::<S::i32s>().bitcast::<S::u32s>() << shift;
            }
            word.store_slice(&mut words[lanes]);
        }
    }

    /// Unless the layer is opaque, `words` holds the pixels below it.
    #[inline(always)]
    fn shade<S: Simd>(&self, simd: S, channels: [Channel<'_>; 4], words: &mut [u32]) {
        let one = S::f32s::splat(simd, 1.0);
        let [red_field, green_field, blue_field, alpha_field] = self.fields;
        for lanes in vectors::<S>(words.len()) {
            let mut red = channels[0].at(simd, &lanes);
            let mut green = channels[1].at(simd, &lanes);
            let mut blue = channels[2].at(simd, &lanes);
            let mut alpha = if self.alpha_mode.is_per_pixel() { channels[3].at(simd, &lanes) } else { one };
            if let Some([to_red, to_green, to_blue]) = self.matrix {
                let yuv = [red, green, blue];
                red = apply::<S>(yuv, to_red, 1.0);
                green = apply::<S>(yuv, to_green, 1.0);
                blue = apply::<S>(yuv, to_blue, 1.0);
            }
            if self.alpha_mode == AlphaMode::PerPixel {
                red *= alpha;
                green *= alpha;
                blue *= alpha;
            }
            if let Some(converter) = &self.converter {
                [red, green, blue] = converter.run(simd, [red, green, blue], alpha);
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
    }
}

/// The ranges of the whole vectors in `count` values.
#[inline(always)]
fn vectors<S: Simd>(count: usize) -> impl Iterator<Item = Range<usize>> {
    let length = S::f32s::LEN;
    (0..count / length).map(move |index| index * length..(index + 1) * length)
}

/// Multiplies by one row of a matrix, and clamps the result.
#[inline(always)]
fn apply<S: Simd>([luma, cb, cr]: [S::f32s; 3], row: [f32; 4], max: f32) -> S::f32s {
    luma.mul_add(row[0], cb.mul_add(row[1], cr.mul_add(row[2], row[3]))).max(0.0).min(max)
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
