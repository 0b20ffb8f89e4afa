//! The push constants that describe a layer to the shader.

use glam::DVec2;

use super::formats::{View, views};
use crate::display::{AlphaMode, ColorConversion, Extent, OutputSpace, Primaries, Rect};
use crate::plan::Layer;
use crate::render::color::{TINT, pq_of, yuv_to_rgb};
use crate::render::geometry::to_screen;

/// Must match `Layer` in `shaders/layer.wgsl`.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct Constants {
    positions: [[[f32; 2]; 2]; 4],
    to_rgb: [[f32; 4]; 3],
    opacity: f32,
    tint: f32,
    modes: u32,
    peak: f32,
}

impl Constants {
    pub fn new(layer: &Layer, viewport: Rect<OutputSpace>, as_opaque: bool, is_tinted: bool) -> Self {
        let planes = [views(layer.format).first(), views(layer.format).last()];
        let [first, chroma] =
            planes.map(|view| view.map_or_else(Default::default, |view| positions(layer, view, viewport)));
        let mode = if as_opaque { AlphaMode::Opaque } else { layer.alpha_mode() };
        let [red, green, blue, _] = yuv_to_rgb(layer).transpose().to_cols_array_2d();
        Self {
            positions: std::array::from_fn(|index| [first[index], chroma[index]]),
            to_rgb: [red, green, blue],
            opacity: layer.alpha,
            tint: if is_tinted { TINT } else { 0.0 },
            modes: u32::from(mode.is_per_pixel())
                | u32::from(mode == AlphaMode::PerPixel) << 1
                | u32::from(layer.transform.swaps_axes()) << 2
                | layer.color_conversion.map_or(0, conversion_modes),
            peak: layer.color_conversion.and_then(|conversion| conversion.tone_mapped_peak).map_or(0.0, pq_of),
        }
    }
}

/// The shader's `first`, `last`, `least` and `most`, as texture coordinates of one view.
fn positions(layer: &Layer, view: &View, viewport: Rect<OutputSpace>) -> [[f32; 2]; 4] {
    let span = DVec2::new(view.span.0.into(), view.span.1.into());
    let Extent { width, height } = view.extent(layer.extent);
    // As in H.264 and HEVC, a chroma sample lies on the left column of its pixels, and midway between their rows.
    let siting = DVec2::new(0.5 * (span.x - 1.0), 0.0);
    let to_source = to_screen(layer).inverse();
    let under = |x: i32, y: i32| (to_source.transform_point2(DVec2::new(x.into(), y.into())) + siting) / span;
    let start = DVec2::new(layer.src.x, layer.src.y);
    let end = start + DVec2::new(layer.src.width, layer.src.height);
    let texels = [
        under(viewport.x, viewport.y),
        under(viewport.right(), viewport.bottom()),
        (start / span).floor() + 0.5,
        (end / span).ceil() - 0.5,
    ];
    texels.map(|texel| (texel / DVec2::new(width.into(), height.into())).as_vec2().to_array())
}

fn conversion_modes(ColorConversion { from, to, .. }: ColorConversion) -> u32 {
    let matrix = match (from.primaries, to.primaries) {
        (Primaries::Bt709, Primaries::Bt2020) => 1,
        (Primaries::Bt2020, Primaries::Bt709) => 2,
        _ => 0,
    };
    u32::from_le_bytes([0, from.transfer as u8, to.transfer as u8, matrix])
}
