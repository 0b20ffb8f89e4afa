//! The arithmetic between a layer's buffer and the screen.

use glam::{DAffine2, DVec2, Mat4, Vec3, Vec4};
use overplane::display::{AlphaMode, BufferSpace, Extent, Format, OutputSpace, Rect, Transform};
use overplane::plan::{Crop, Layer};

/// The shader's `Layer`.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct Constants {
    to_source: [f32; 6],
    origin: [f32; 2],
    crop: [f32; 4],
    to_rgb: [[f32; 4]; 3],
    steps: [[f32; 2]; 2],
    opacity: f32,
    has_alpha: f32,
    is_straight: f32,
    tint: f32,
}

impl Constants {
    /// For drawing near `area`. Positions are taken from there, which keeps them exact in single precision.
    pub fn new(layer: &Layer, area: Rect<OutputSpace>, as_opaque: bool, is_tinted: bool) -> Self {
        let origin = DVec2::new(area.x.into(), area.y.into());
        let to_source = to_screen(layer).inverse() * DAffine2::from_translation(origin);
        let Crop { x, y, width, height } = layer.src;
        let mode = if as_opaque { AlphaMode::Opaque } else { layer.alpha_mode() };
        let [red, green, blue, _] = yuv_to_rgb(layer).transpose().to_cols_array_2d();
        Self {
            to_source: to_source.to_cols_array().map(|value| value as f32),
            origin: origin.as_vec2().to_array(),
            crop: [x, y, x + width, y + height].map(|edge| edge as f32),
            to_rgb: [red, green, blue],
            steps: [0, 1]
                .map(|plane| layer.format.plane_extent(plane, layer.extent))
                .map(|Extent { width, height }| [width, height].map(|side| (side as f32).recip())),
            opacity: layer.alpha,
            has_alpha: f32::from(mode.is_per_pixel()),
            is_straight: f32::from(mode == AlphaMode::PerPixel),
            tint: f32::from(is_tinted),
        }
    }
}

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

/// The one transform that does both.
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
        (layer.src, layer.dst) = (source_under(to_screen(&layer).inverse() * area, layer.extent), dst);
    }
    Some(layer)
}

/// Where `unit_to_buffer` puts the unit square, in a buffer of this size.
pub fn source_under(unit_to_buffer: DAffine2, extent: Extent) -> Crop {
    // Viewports come in 256ths. Rounding to those undoes the error of the arithmetic.
    const STEP: f64 = 1.0 / 256.0;
    let whole = DVec2::new(extent.width.into(), extent.height.into());
    let [a, b] = [DVec2::ZERO, DVec2::ONE]
        .map(|unit| ((unit_to_buffer.transform_point2(unit) / STEP).round() * STEP).clamp(DVec2::ZERO, whole));
    let (start, span) = (a.min(b).min(whole - STEP), (a - b).abs().max(DVec2::splat(STEP)));
    Crop { x: start.x, y: start.y, width: span.x, height: span.y }
}

/// From the unit square to a rectangle.
pub fn spanning(x: f64, y: f64, width: f64, height: f64) -> DAffine2 {
    DAffine2::from_cols(DVec2::X * width, DVec2::Y * height, DVec2::new(x, y))
}

/// The whole pixels around a rectangle after `map`, which keeps it upright, once it has grown by `margin`.
pub fn map_outward<From: Copy, To: Copy>(rect: Rect<From>, margin: f64, map: DAffine2) -> Rect<To> {
    /// Rounding must not add a row to an edge that is exact.
    const SLACK: f64 = 1e-6;
    let a = map.transform_point2(DVec2::new(rect.x.into(), rect.y.into()) - margin);
    let b = map.transform_point2(DVec2::new(rect.right().into(), rect.bottom().into()) + margin);
    let (start, end) = ((a.min(b) + SLACK).floor().as_ivec2(), (a.max(b) - SLACK).ceil().as_ivec2());
    Rect::from_edges(start.x, start.y, end.x, end.y)
}

fn to_screen(layer: &Layer) -> DAffine2 {
    let (Crop { x, y, width, height }, dst) = (layer.src, layer.dst);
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

/// From samples as the GPU reads them to RGB, as in ITU-R BT.601, BT.709 and BT.2020.
fn yuv_to_rgb(layer: &Layer) -> Mat4 {
    let (kr, kb) = layer.color_encoding.luma_weights();
    let kg = 1.0 - kr - kb;
    // The value of a sample that reads as 1, in 8-bit steps. P010 keeps its ten bits at the top of sixteen.
    let full = if layer.format == Format::P010 { 65535.0 / 256.0 } else { 255.0 };
    let (black, luma_range, chroma_range) =
        if layer.color_encoding.is_full_range() { (0.0, 255.0, 255.0) } else { (16.0, 219.0, 224.0) };
    let from_ycbcr = Mat4::from_cols(
        Vec4::new(1.0, 1.0, 1.0, 0.0),
        Vec4::new(0.0, -kb / kg, 1.0, 0.0) * (2.0 - 2.0 * kb),
        Vec4::new(1.0, -kr / kg, 0.0, 0.0) * (2.0 - 2.0 * kr),
        Vec4::W,
    );
    from_ycbcr
        * Mat4::from_scale(Vec3::new(luma_range, chroma_range, chroma_range).recip())
        * Mat4::from_translation(-Vec3::new(black, 128.0, 128.0))
        * Mat4::from_scale(Vec3::splat(full))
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
