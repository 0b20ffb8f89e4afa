//! The colours that both renderers must agree on.

use glam::{Mat4, Vec3, Vec4};

use crate::plan::Layer;

/// Red, green, blue and alpha, premultiplied.
pub(super) const TRANSPARENT: [f32; 4] = [0.0; 4];
/// Stands in for a buffer that only a plane can show.
pub(super) const PLACEHOLDER: [f32; 4] = [0.25, 0.25, 0.25, 1.0];
/// The share of magenta in a tinted picture.
pub(super) const TINT: f32 = 0.25;

/// From samples, read as 8-bit or 16-bit UNORM, to RGB, as in ITU-R BT.601, BT.709 and BT.2020.
pub(super) fn yuv_to_rgb(layer: &Layer) -> Mat4 {
    let (kr, kb) = layer.color_encoding.luma_weights();
    let kg = 1.0 - kr - kb;
    // The value that a UNORM sample of 1.0 has on the 8-bit scale. Formats of more than 8 bits keep theirs at the top
    // of a 16-bit word.
    let full = if layer.format.channels().first().is_some_and(|luma| luma.bits > 8) { 65535.0 / 256.0 } else { 255.0 };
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

/// The constants of the PQ curve in ITU-R BT.2100.
pub(super) const PQ_M1: f32 = 2610.0 / 16384.0;
pub(super) const PQ_M2: f32 = 2523.0 / 32.0;
pub(super) const PQ_C: [f32; 3] = [3424.0 / 4096.0, 2413.0 / 128.0, 2392.0 / 128.0];

/// The PQ value of a luminance in cd/m².
pub(super) fn pq_of(luminance: u16) -> f32 {
    let root = (f32::from(luminance) / 10_000.0).powf(PQ_M1);
    ((PQ_C[0] + PQ_C[1] * root) / (1.0 + PQ_C[2] * root)).powf(PQ_M2)
}
