//! Conversions between buffer coordinates and output coordinates.

use glam::{DAffine2, DVec2};

use crate::display::{BufferSpace, Extent, OutputSpace, Rect, Transform};
use crate::plan::{Crop, Layer};

/// What a transform does to the unit square.
pub fn unit_transform(transform: Transform) -> DAffine2 {
    let mirror = DAffine2::from_cols(DVec2::NEG_X, DVec2::Y, DVec2::X);
    let quarter_turn = DAffine2::from_cols(DVec2::Y, DVec2::NEG_X, DVec2::X);
    let start = if transform.is_mirrored() { mirror } else { DAffine2::IDENTITY };
    (0..transform.quarter_turns()).fold(start, |so_far, _| quarter_turn * so_far)
}

/// What a transform does to the pixels of an image of this size.
pub fn pixel_transform(transform: Transform, extent: Extent) -> DAffine2 {
    let size = |extent: Extent| DAffine2::from_scale(DVec2::new(extent.width.into(), extent.height.into()));
    size(transform.apply(extent)) * unit_transform(transform) * size(extent).inverse()
}

/// The transform that equals `first` followed by `second`.
pub fn then(first: Transform, second: Transform) -> Transform {
    // A mirror reverses the turns that were made before it.
    let before = if second.is_mirrored() { 4 - first.quarter_turns() } else { first.quarter_turns() };
    let mirror = if first.is_mirrored() == second.is_mirrored() { 0 } else { 4 };
    Transform::ALL[mirror + (before + second.quarter_turns()) as usize % 4]
}

/// The part of a layer within `bounds`, if there is any.
pub fn crop(mut layer: Layer, bounds: Rect<OutputSpace>) -> Option<Layer> {
    let dst = layer.dst.intersection(bounds)?;
    if dst != layer.dst {
        let area = spanning(dst.x.into(), dst.y.into(), dst.width.into(), dst.height.into());
        layer.src = source_under(to_screen(&layer).inverse() * area, layer.extent);
        layer.dst = dst;
    }
    Some(layer)
}

/// The source rectangle that `unit_to_buffer` maps the unit square to, clamped to a buffer of this size.
pub fn source_under(unit_to_buffer: DAffine2, extent: Extent) -> Crop {
    // `wp_viewport` gives sources as `wl_fixed`, in 256ths. Rounding to those removes the floating-point error.
    const STEP: f64 = 1.0 / 256.0;
    let whole = DVec2::new(extent.width.into(), extent.height.into());
    let [a, b] = [DVec2::ZERO, DVec2::ONE]
        .map(|unit| ((unit_to_buffer.transform_point2(unit) / STEP).round() * STEP).clamp(DVec2::ZERO, whole));
    let start = a.min(b).min(whole - STEP);
    let span = (a - b).abs().max(DVec2::splat(STEP));
    Crop { x: start.x, y: start.y, width: span.x, height: span.y }
}

/// The matrix that maps the unit square onto this rectangle.
pub fn spanning(x: f64, y: f64, width: f64, height: f64) -> DAffine2 {
    DAffine2::from_cols(DVec2::X * width, DVec2::Y * height, DVec2::new(x, y))
}

/// Grows `rect` by `margin`, maps it, and rounds the result outward to whole pixels. `map` must keep it axis-aligned.
pub fn map_outward<From: Copy, To: Copy>(rect: Rect<From>, margin: f64, map: DAffine2) -> Rect<To> {
    /// Keeps floating-point error from moving an edge that is on a pixel boundary out by a whole pixel.
    const EPSILON: f64 = 1e-6;
    let a = map.transform_point2(DVec2::new(rect.x.into(), rect.y.into()) - margin);
    let b = map.transform_point2(DVec2::new(rect.right().into(), rect.bottom().into()) + margin);
    let start = (a.min(b) + EPSILON).floor().as_ivec2();
    let end = (a.max(b) - EPSILON).ceil().as_ivec2();
    Rect::from_edges(start.x, start.y, end.x, end.y)
}

/// The matrix from a layer's buffer coordinates to output coordinates.
pub(super) fn to_screen(layer: &Layer) -> DAffine2 {
    let Crop { x, y, width, height } = layer.src;
    let dst = layer.dst;
    let onto = spanning(dst.x.into(), dst.y.into(), dst.width.into(), dst.height.into());
    onto * unit_transform(layer.transform) * spanning(x, y, width, height).inverse()
}

/// Whether each pixel on screen is exactly one of the buffer's.
pub(super) fn is_one_to_one(layer: &Layer) -> bool {
    layer.format.subsampling().is_none() && layer.scale() == (1.0, 1.0) && layer.src.whole_pixels().is_some()
}

/// The pixels on screen that depend on `damage` in a layer's buffer.
pub fn damage_on_screen(layer: &Layer, damage: Rect<BufferSpace>) -> Option<Rect<OutputSpace>> {
    // Filtering spreads a sample over its neighbours, and a chroma sample spans two pixels.
    let margin = match layer.format.subsampling() {
        Some(_) => 3.0,
        None => f64::from(!is_one_to_one(layer)),
    };
    map_outward(damage, margin, to_screen(layer)).intersection(layer.dst)
}

/// The buffer pixels behind `area`, for a layer that is one to one.
pub(super) fn source_of(layer: &Layer, area: Rect<OutputSpace>) -> Rect<BufferSpace> {
    map_outward(area, 0.0, to_screen(layer).inverse())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_transforms_make_the_one_that_their_matrices_do() {
        for (first, second) in Transform::ALL.into_iter().flat_map(|first| Transform::ALL.map(|second| (first, second)))
        {
            assert_eq!(unit_transform(then(first, second)), unit_transform(second) * unit_transform(first));
        }
    }
}
