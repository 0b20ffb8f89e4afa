//! The pictures that scenes are played with.

use anyhow::{Result, ensure};
use glam::{Vec2, Vec3, Vec4};

use crate::config::SceneLayer;
use crate::display::{AlphaMode, Buffer, Modifier};
use crate::plan::Layer;

/// Two buffers in a layer's format. The first is its picture: its colour if it has one, or else something that suits
/// the format. If the layer updates, the second is white, for the marker to be copied from.
pub(super) fn pictures(scene: &SceneLayer) -> Result<[Buffer; 2]> {
    let SceneLayer { name, layer, .. } = scene;
    ensure!(layer.modifier == Modifier::LINEAR, "the layer {name:?} is tiled, which can be planned but not played");
    let format = layer.format;
    let picture = Buffer::in_shared_memory(layer.extent, format)?;
    let marker = Buffer::in_shared_memory(layer.extent, format)?;
    ensure!(!format.channels().is_empty(), "the layer {name:?} is {format}, which can be planned but not played");
    let size = Vec2::new(layer.extent.width as f32, layer.extent.height as f32);
    fill(&picture, layer, |at| match scene.color {
        Some(color) => (Vec3::from(color.map(f32::from)) / 255.0).extend(1.0),
        None if format.subsampling().is_some() => colour_bars(at / size),
        None if layer.alpha_mode().is_per_pixel() => glass_panel(at, size),
        None => dusk(at / size, size.x / size.y),
    })?;
    if layer.activity.updates > 0.0 {
        fill(&marker, layer, |_| Vec4::ONE)?;
    }
    Ok([picture, marker])
}

fn colour_bars(at: Vec2) -> Vec4 {
    let bar = [7, 6, 3, 2, 5, 4, 1][(at.x * 7.0) as usize % 7];
    let bars = Vec3::from([4, 2, 1].map(|bit| if bar & bit == 0 { 0.08 } else { 0.75 }));
    (if at.y < 0.7 { bars } else { Vec3::splat(at.x) }).extend(1.0)
}

fn glass_panel(at: Vec2, size: Vec2) -> Vec4 {
    let radius = (size.min_element() / 2.0).min(28.0);
    let outside = ((at - size / 2.0).abs() - size / 2.0 + radius).max(Vec2::ZERO).length() - radius;
    let margin = size.y.min(size.x / 4.0);
    let middle = at.y - size.y / 2.0;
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
pub fn fill(buffer: &Buffer, layer: &Layer, color: impl Fn(Vec2) -> Vec4) -> Result<()> {
    let &Layer { format, extent, color_encoding: encoding, .. } = layer;
    let subsampling = format.subsampling();
    // Each channel from 0 to 1 for RGB, and in 8-bit codes for YUV.
    let values = |color: Vec4| match subsampling {
        None if layer.pixel_alpha == AlphaMode::PerPixel => color.clamp(Vec4::ZERO, Vec4::ONE),
        None => (color.truncate() * color.w).extend(color.w).clamp(Vec4::ZERO, Vec4::ONE),
        Some(_) => {
            let (kr, kb) = encoding.luma_weights();
            let luma = color.truncate().dot(Vec3::new(kr, 1.0 - kr - kb, kb));
            let (black, range, span) =
                if encoding.is_full_range() { (0.0, 255.0, 254.0) } else { (16.0, 219.0, 224.0) };
            let chroma = |channel: f32, weight: f32| 128.0 + span * (channel - luma) / (2.0 - 2.0 * weight);
            Vec4::new(black + range * luma, chroma(color.z, kb), chroma(color.x, kr), 0.0)
        }
    };
    let is_yuv = subsampling.is_some();
    let (across, down) = subsampling.unwrap_or((1, 1));
    for plane in 0..format.plane_count() {
        let channels: Vec<_> = format.channels().iter().enumerate().filter(|(_, each)| each.plane == plane).collect();
        let (step, rows_apart) = if plane > 0 { (across, down) } else { (1, 1) };
        let len = format.row_bytes(plane, extent.width) as usize;
        buffer.write(plane, |bytes, stride| {
            for (y, to) in (0..extent.height).step_by(rows_apart as usize).zip(bytes.chunks_mut(stride)) {
                let mut row = vec![0; len + 2];
                for x in (0..extent.width).step_by(step as usize) {
                    let values = values(color(Vec2::new(x as f32 + 0.5, y as f32 + rows_apart as f32 / 2.0)));
                    for &(index, channel) in channels.iter().filter(|(index, _)| *index == 0 || x % across == 0) {
                        let scale = if is_yuv { 1 << (channel.bits - 8) } else { (1 << channel.bits) - 1 };
                        let at = channel.position((if index == 0 { x } else { x / across }) as usize);
                        let code = ((values[index] * scale as f32).round() as u32) << (at % 8);
                        for (byte, part) in row[at / 8..][..3].iter_mut().zip(code.to_le_bytes()) {
                            *byte |= part;
                        }
                    }
                }
                to[..len].copy_from_slice(&row[..len]);
            }
        })?;
    }
    Ok(())
}
