//! The push constants that describe a layer to the shader.

use glam::{DAffine2, DVec2, Mat4, Vec3, Vec4};

use super::formats::views;
use super::geometry::to_screen;
use crate::display::{AlphaMode, Extent, OutputSpace, Rect};
use crate::plan::{Crop, Layer};

/// Must match `Layer` in `shaders/layer.wgsl`.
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
    /// `area` is one of the areas to draw. Positions are relative to its corner, as `f32` would round large ones.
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
            steps: [views(layer.format).first(), views(layer.format).last()]
                .map(|view| view.map_or(layer.extent, |view| view.extent(layer.extent)))
                .map(|Extent { width, height }| [width, height].map(|side| (side as f32).recip())),
            opacity: layer.alpha,
            has_alpha: f32::from(mode.is_per_pixel()),
            is_straight: f32::from(mode == AlphaMode::PerPixel),
            tint: f32::from(is_tinted),
        }
    }
}

/// From samples as the GPU reads them to RGB, as in ITU-R BT.601, BT.709 and BT.2020.
fn yuv_to_rgb(layer: &Layer) -> Mat4 {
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
