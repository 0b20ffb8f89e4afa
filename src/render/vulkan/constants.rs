//! The push constants that describe a layer to the shader.

use glam::{DAffine2, DVec2};

use super::formats::views;
use crate::display::{AlphaMode, ColorConversion, Extent, OutputSpace, Primaries, Rect};
use crate::plan::{Crop, Layer};
use crate::render::color::{TINT, pq_of, yuv_to_rgb};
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
    tint: f32,
    modes: u32,
    peak: f32,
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
            tint: if is_tinted { TINT } else { 0.0 },
            modes: u32::from(mode.is_per_pixel())
                | u32::from(mode == AlphaMode::PerPixel) << 1
                | layer.color_conversion.map_or(0, conversion_modes),
            peak: layer.color_conversion.and_then(|conversion| conversion.tone_mapped_peak).map_or(0.0, pq_of),
        }
    }
}

fn conversion_modes(ColorConversion { from, to, .. }: ColorConversion) -> u32 {
    let matrix = match (from.primaries, to.primaries) {
        (Primaries::Bt709, Primaries::Bt2020) => 1,
        (Primaries::Bt2020, Primaries::Bt709) => 2,
        _ => 0,
    };
    u32::from_le_bytes([0, from.transfer as u8, to.transfer as u8, matrix])
}
