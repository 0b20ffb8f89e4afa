//! The pictures that scenes are played with.

use anyhow::{Result, bail};
use glam::{Vec2, Vec3, Vec4};
use overplane::display::{AlphaMode, Buffer, Format};

use crate::config::SceneLayer;

/// Paints a layer's picture: its colour if it has one, or else something that suits its format.
pub(super) fn picture(buffer: &Buffer, scene: &SceneLayer) -> Result<()> {
    let (layer, extent) = (&scene.layer, buffer.extent());
    let size = Vec2::new(extent.width as f32, extent.height as f32);
    fill(buffer, scene, |at| match scene.color {
        Some(color) => (Vec3::from(color.map(f32::from)) / 255.0).extend(1.0),
        None if layer.format.subsampling().is_some() => colour_bars(at / size),
        None if layer.alpha_mode().is_per_pixel() => glass_panel(at, size),
        None => dusk(at / size, size.x / size.y),
    })
}

/// Paints the bright colour of the bar that shows that a layer is being updated.
pub(super) fn marker(buffer: &Buffer, scene: &SceneLayer) -> Result<()> {
    fill(buffer, scene, |_| Vec4::ONE)
}

fn colour_bars(at: Vec2) -> Vec4 {
    let bar = [7, 6, 3, 2, 5, 4, 1][(at.x * 7.0) as usize % 7];
    let bars = Vec3::from([4, 2, 1].map(|bit| if bar & bit == 0 { 0.08 } else { 0.75 }));
    (if at.y < 0.7 { bars } else { Vec3::splat(at.x) }).extend(1.0)
}

fn glass_panel(at: Vec2, size: Vec2) -> Vec4 {
    let radius = (size.min_element() / 2.0).min(28.0);
    let outside = ((at - size / 2.0).abs() - size / 2.0 + radius).max(Vec2::ZERO).length() - radius;
    let (margin, middle) = (size.y.min(size.x / 4.0), at.y - size.y / 2.0);
    let is_play_sign = at.x > margin * 0.38 && middle.abs() < (margin * 0.7 - at.x) * 0.6;
    let is_track = middle.abs() < 3.0 && at.x > margin && at.x < size.x - margin / 2.0;
    let color = match (is_play_sign, is_track) {
        (true, _) => Vec4::ONE,
        (_, true) if at.x < size.x * 0.42 => Vec4::new(1.0, 0.62, 0.2, 1.0),
        (_, true) => Vec4::new(1.0, 1.0, 1.0, 0.7),
        _ => Vec4::new(0.05, 0.06, 0.1, 0.62),
    };
    color.with_w(color.w * (0.5 - outside).clamp(0.0, 1.0))
}

fn dusk(at: Vec2, aspect: f32) -> Vec4 {
    let sky = Vec3::new(0.07, 0.1, 0.25).lerp(Vec3::new(0.85, 0.45, 0.35), at.y * at.y * 1.3);
    let is_sun = ((at - Vec2::new(0.86, 0.72)) * Vec2::new(aspect, 1.0)).length() < 0.09;
    let is_hill = at.y > 0.82 + 0.04 * (at.x * 7.0).sin() + 0.015 * (at.x * 19.0).sin();
    let color = if is_sun { Vec3::new(1.0, 0.85, 0.55) } else { sky };
    (if is_hill { Vec3::new(0.08, 0.07, 0.14) } else { color }).extend(1.0)
}

/// Sets each pixel to `color`, which gives red, green, blue and straight alpha at a point.
fn fill(buffer: &Buffer, scene: &SceneLayer, color: impl Fn(Vec2) -> Vec4) -> Result<()> {
    let (format, encoding) = (buffer.format(), scene.layer.color_encoding);
    let pack = |color: Vec4, fields: [(u32, u32); 4]| {
        let color = if scene.layer.pixel_alpha == AlphaMode::PerPixel {
            color
        } else {
            (color.truncate() * color.w).extend(color.w)
        };
        let channels = color.clamp(Vec4::ZERO, Vec4::ONE).to_array().into_iter().zip(fields);
        channels.fold(0, |pixel, (value, (shift, bits))| {
            pixel | ((value * ((1 << bits) - 1) as f32).round() as u32) << shift
        })
    };
    let yuv = |color: Vec4, plane: usize, bits: u32| {
        let (kr, kb) = encoding.luma_weights();
        let luma = color.truncate().dot(Vec3::new(kr, 1.0 - kr - kb, kb));
        let (black, range, span) = if encoding.is_full_range() { (0.0, 255.0, 254.0) } else { (16.0, 219.0, 224.0) };
        let code = |value: f32| (value.round() as u32) << (bits - 8);
        let chroma = |channel: f32, weight: f32| code(128.0 + span * (channel - luma) / (2.0 - 2.0 * weight));
        if plane == 0 { code(black + range * luma) } else { chroma(color.z, kb) | chroma(color.x, kr) << bits }
    };
    let encode: &dyn Fn(Vec4, usize) -> u32 = match format.without_alpha() {
        Format::XRGB8888 => &|color, _| pack(color, [(16, 8), (8, 8), (0, 8), (24, 8)]),
        Format::XBGR8888 => &|color, _| pack(color, [(0, 8), (8, 8), (16, 8), (24, 8)]),
        Format::XRGB2101010 => &|color, _| pack(color, [(20, 10), (10, 10), (0, 10), (30, 2)]),
        Format::XBGR2101010 => &|color, _| pack(color, [(0, 10), (10, 10), (20, 10), (30, 2)]),
        Format::RGB565 => &|color, _| pack(color, [(11, 5), (5, 6), (0, 5), (16, 0)]),
        Format::NV12 => &|color, plane| yuv(color, plane, 8),
        Format::P010 => &|color, plane| yuv(color, plane, 16),
        _ => bail!("the layer {:?} is {format}, which can be planned but not played", scene.name),
    };
    for (plane, &size) in format.bytes_per_sample().iter().enumerate() {
        let (area, size, span) = (buffer.plane_area(plane, buffer.extent().into()), size as usize, plane as f32 + 1.0);
        buffer.write(plane, |bytes, stride| {
            for (x, y) in (area.y..area.bottom()).flat_map(|y| (area.x..area.right()).map(move |x| (x, y))) {
                let sample = encode(color((Vec2::new(x as f32, y as f32) + 0.5) * span), plane).to_le_bytes();
                bytes[y as usize * stride + x as usize * size..][..size].copy_from_slice(&sample[..size]);
            }
        })?;
    }
    Ok(())
}
