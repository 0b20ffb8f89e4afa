//! Conversions between buffer coordinates and output coordinates.

use glam::{DAffine2, DVec2};

use crate::display::{BufferSpace, Extent, OutputSpace, Rect, Transform};
use crate::plan::{Crop, Layer};

/// The matrix that applies `transform` to the unit square, from (0, 0) to (1, 1), and so maps it onto itself.
pub fn unit_transform(transform: Transform) -> DAffine2 {
    let mirror = DAffine2::from_cols(DVec2::NEG_X, DVec2::Y, DVec2::X);
    let quarter_turn = DAffine2::from_cols(DVec2::Y, DVec2::NEG_X, DVec2::X);
    let start = if transform.is_mirrored() { mirror } else { DAffine2::IDENTITY };
    (0..transform.quarter_turns()).fold(start, |so_far, _| quarter_turn * so_far)
}

/// The matrix from the pixel coordinates of an image of size `extent` to those of the transformed image.
pub fn pixel_transform(transform: Transform, extent: Extent) -> DAffine2 {
    let size = |extent: Extent| DAffine2::from_scale(DVec2::new(extent.width.into(), extent.height.into()));
    size(transform.apply(extent)) * unit_transform(transform) * size(extent).inverse()
}

/// The transform that equals `first` followed by `second`.
pub fn then(first: Transform, second: Transform) -> Transform {
    // Rotating and then mirroring equals mirroring and then rotating the other way. `Transform` mirrors first.
    let before = if second.is_mirrored() { 4 - first.quarter_turns() } else { first.quarter_turns() };
    let mirror = if first.is_mirrored() == second.is_mirrored() { 0 } else { 4 };
    Transform::ALL[mirror + (before + second.quarter_turns()) as usize % 4]
}

/// Clips a layer's destination to `bounds`, and its source rectangle to match. `None` if nothing is left.
pub fn crop(mut layer: Layer, bounds: Rect<OutputSpace>) -> Option<Layer> {
    let dst = layer.dst.intersection(bounds)?;
    if dst != layer.dst {
        let area = spanning(dst.x.into(), dst.y.into(), dst.width.into(), dst.height.into());
        layer.src = source_under(to_screen(&layer).inverse() * area, layer.extent);
        layer.dst = dst;
    }
    Some(layer)
}

/// The source rectangle, in buffer coordinates, that `unit_to_buffer` maps the unit square to. It is clamped to a
/// buffer of size `extent`, and is never empty.
pub fn source_under(unit_to_buffer: DAffine2, extent: Extent) -> Crop {
    // `wp_viewport` gives source rectangles in `wl_fixed`, 256ths of a pixel. Rounding to those removes floating-point
    // error, which would make a crop on whole pixels look fractional.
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

/// Whether each output pixel is exactly one buffer pixel, so needs no filtering: unscaled RGB, cropped on whole pixels.
pub(super) fn is_one_to_one(layer: &Layer) -> bool {
    layer.format.subsampling().is_none() && is_pixel_aligned(layer)
}

/// As [`is_one_to_one`], but for YUV it speaks of luma alone.
pub(super) fn is_pixel_aligned(layer: &Layer) -> bool {
    layer.scale() == (1.0, 1.0) && layer.src.whole_pixels().is_some()
}

/// Converts buffer damage to output damage. `None` if it changes no pixel of the layer's destination.
pub fn damage_on_screen(layer: &Layer, damage: Rect<BufferSpace>) -> Option<Rect<OutputSpace>> {
    // Bilinear filtering spreads a changed sample to its neighbours, and a YUV chroma sample spans two pixels. Without
    // this margin, in buffer pixels, stale pixels would remain around the damage.
    let margin = match layer.format.subsampling() {
        Some(_) => 3.0,
        None => f64::from(!is_one_to_one(layer)),
    };
    map_outward(damage, margin, to_screen(layer)).intersection(layer.dst)
}

/// Converts `area` to buffer coordinates. It allows no margin for filtering, so `is_one_to_one` must hold.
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
