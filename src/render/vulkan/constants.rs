//! The push constants that describe a layer to the shader.

use glam::{DAffine2, DVec2};

use super::formats::views;
use crate::display::{AlphaMode, Extent, OutputSpace, Rect};
use crate::plan::{Crop, Layer};
use crate::render::color::{TINT, yuv_to_rgb};
use crate::render::geometry::to_screen;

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
            tint: if is_tinted { TINT } else { 0.0 },
        }
    }
}
