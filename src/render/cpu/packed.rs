//! The common case: an unscaled layer with eight bits to a channel, in the target's own order. Its pixels are copied
//! or blended without being taken apart.

use fearless_simd::prelude::*;

use super::canvas::Canvas;
use super::gather::{Gather, padded, spans};
use super::pixel::Field;
use super::sampler::Picture;
use super::stream;
use crate::display::{AlphaMode, OutputSpace, Rect};
use crate::render::geometry::is_one_to_one;

const ALPHA: u32 = 0xff00_0000;

pub(super) fn suits(picture: &Picture<'_>, is_opaque: bool, canvas: &Canvas<'_>) -> bool {
    is_one_to_one(picture.layer)
        && !canvas.is_tinted
        && picture.layer.color_conversion.is_none()
        && (is_opaque || picture.layer.alpha_mode() != AlphaMode::PerPixel)
        && canvas.fields[3] == Field::new(24, 8)
        && canvas.fields == Field::of_rgb(picture.format())
}

#[derive(Clone, Copy)]
enum Operator {
    Copy,
    /// A copy that sets alpha to one.
    Opaque,
    /// Premultiplied blending. The source is first joined with the bits `set`, and then scaled by `opacity` of 255.
    Over {
        set: u32,
        opacity: u16,
    },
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
    let operator = match (is_opaque, canvas.needs_alpha) {
        (true, false) => Operator::Copy,
        (true, true) => Operator::Opaque,
        (false, _) => {
            let set = if layer.alpha_mode().is_per_pixel() { 0 } else { ALPHA };
            Operator::Over { set, opacity: (layer.alpha.clamp(0.0, 1.0) * 255.0).round() as u16 }
        }
    };
    let sampler = picture.pixels(area);
    let [first, last] = [0, area.width as usize - 1].map(|x| sampler.along.taps(x).offsets[0]);
    if last.checked_sub(first) == Some(4 * (area.width as usize - 1)) {
        let [top, second] = [0, 1].map(|y| sampler.across.taps(y).offsets[0].cast_signed());
        let row = |index: usize| {
            let start = (top + (second - top) * index.cast_signed()).cast_unsigned() + first;
            sampler.bytes.get(start..start + 4 * area.width as usize)
        };
        let mut rows = (0..area.height as usize).map_while(row).peekable();
        if matches!(operator, Operator::Copy) && !canvas.is_tile {
            return stream::copy_rows(rows, canvas.rows(area));
        }
        for to in canvas.rows(area) {
            let Some(from) = rows.next() else { break };
            stream::prefetch(rows.peek().copied().unwrap_or_default());
            operator.apply(simd, from, to);
        }
        return;
    }
    // The layer is turned or mirrored.
    let mut words: [Vec<u32>; 4] = std::array::from_fn(|_| vec![0; padded(area.width as usize)]);
    for column in spans(area, layer.transform) {
        let sampler = picture.pixels(column);
        let width = column.width as usize;
        let gather = Gather::new(&sampler, 0, width);
        let mut index = 0;
        while index < area.height as usize {
            let [first, fourth] = [index, index + 3].map(|row| sampler.across.taps(row).offsets[0]);
            let count = if layer.transform.swaps_axes() && index + 4 <= area.height as usize {
                gather.run_columns(simd, sampler.bytes, first.min(fourth), &mut words);
                4
            } else {
                gather.run(simd, sampler.bytes, first, &mut words[0]);
                1
            };
            for row in 0..count {
                let words = &words[if fourth < first { count - 1 - row } else { row }][..width];
                operator.apply(simd, bytemuck::cast_slice(words), canvas.row(column, area.y + (index + row) as i32));
            }
            index += count;
        }
    }
}

impl Operator {
    /// The two rows have the same length.
    #[inline(always)]
    fn apply<S: Simd>(self, simd: S, from: &[u8], to: &mut [u8]) {
        if matches!(self, Self::Copy) {
            return to.copy_from_slice(from);
        }
        let length = S::u8s::LEN;
        let (from, from_rest) = from.split_at(from.len() / length * length);
        let (to, to_rest) = to.split_at_mut(from.len());
        for (from, to) in from.chunks_exact(length).zip(to.chunks_exact_mut(length)) {
            self.combine(simd, from, to);
        }
        if !to_rest.is_empty() {
            let [mut from, mut to] = [[0; 64]; 2];
            from[..from_rest.len()].copy_from_slice(from_rest);
            if matches!(self, Self::Over { .. }) {
                to[..to_rest.len()].copy_from_slice(to_rest);
            }
            self.combine(simd, &from[..length], &mut to[..length]);
            to_rest.copy_from_slice(&to[..to_rest.len()]);
        }
    }

    /// Works on one vector of pixels. Only `Over` reads `to`.
    #[inline(always)]
    fn combine<S: Simd>(self, simd: S, from: &[u8], to: &mut [u8]) {
        let source: S::u32s = S::u8s::from_slice(simd, from).bitcast();
        let Self::Over { set, opacity } = self else { return (source | ALPHA).bitcast::<S::u8s>().store_slice(to) };
        let mut source = source | set;
        if opacity < 255 {
            source = scale::<S>(source.bitcast(), S::u16s::splat(simd, opacity)).bitcast();
        }
        let transparency = !source >> 24;
        let below = scale::<S>(S::u8s::from_slice(simd, to), (transparency | transparency << 16).bitcast());
        below.saturating_add(source.bitcast::<S::u8s>()).store_slice(to);
    }
}

/// Multiplies each pair of bytes by its factor over 255, and rounds.
#[inline(always)]
fn scale<S: Simd>(bytes: S::u8s, factors: S::u16s) -> S::u8s {
    let pairs: S::u16s = bytes.bitcast();
    let low = (pairs & 0xff) * factors + 128;
    let high = (pairs >> 8) * factors + 128;
    // Dividing by 255 is multiplying by 257 and dividing by 65536, to within the rounding.
    (((low + (low >> 8)) >> 8) | ((high + (high >> 8)) & 0xff00)).bitcast()
}
