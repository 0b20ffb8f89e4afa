//! Seeded random scenes, made of what screens usually show and a share of what is awkward.

use fastrand::Rng;
use overplane::display::{AlphaMode, Extent, Format, Rect, Transform};
use overplane::plan::{Access, Activity, Layer};

use super::rig::SCREEN;

pub fn scene(rng: &mut Rng, count: usize) -> Vec<Layer> {
    let mut layers: Vec<Layer> = (0..count as u64).map(|id| layer(rng, id)).collect();
    if let Some(bottom) = layers.first_mut().filter(|_| rng.f32() < 0.5) {
        *bottom = Layer::new(0, Format::XRGB8888, SCREEN);
    }
    if let Some(top) = layers.last_mut().filter(|_| rng.f32() < 0.3) {
        *top = Layer::new(top.id, Format::ARGB8888, Extent::new(64, 64));
        top.dst.x = rng.i32(0..1900);
        top.dst.y = rng.i32(0..1060);
        top.is_cursor = true;
        top.access = Access::Copy;
        top.activity = Activity::new(0.0, 0.0, 60.0);
    }
    layers
}

pub fn layer(rng: &mut Rng, id: u64) -> Layer {
    let pick = |rng: &mut Rng, rates: &[f32]| rates[rng.usize(..rates.len())];
    let (format, extent, fps, damage, scaled) = match rng.u8(..10) {
        // Video, a window, a widget, an icon.
        0..=1 => {
            let (width, height) = [(1920, 1080), (1280, 720), (854, 480), (640, 360)][rng.usize(..4)];
            (Format::NV12, Extent::new(width, height), pick(rng, &[24.0, 30.0, 60.0]), 1.0, 0.7)
        }
        2..=4 => {
            let format = [Format::XRGB8888, Format::XRGB8888, Format::ARGB8888, Format::RGB565, Format::XBGR2101010]
                [rng.usize(..5)];
            (
                format,
                Extent::new(rng.u32(300..1100), rng.u32(200..700)),
                pick(rng, &[0.0, 1.0, 10.0, 60.0]),
                pick(rng, &[0.05, 0.3, 1.0]),
                0.15,
            )
        }
        5..=8 => (
            Format::ARGB8888,
            Extent::new(rng.u32(60..600), rng.u32(32..300)),
            pick(rng, &[0.0, 0.0, 1.0, 30.0, 60.0]),
            pick(rng, &[0.3, 1.0]),
            0.1,
        ),
        _ => (Format::ARGB8888, Extent::new(rng.u32(2..48), rng.u32(2..48)), pick(rng, &[0.0, 10.0]), 1.0, 0.1),
    };
    let mut layer = Layer::new(id, format, extent);
    layer.activity = Activity::new(fps, damage, 0.0);
    if rng.f32() < 0.1 {
        let x = rng.u32(..extent.width / 2);
        let y = rng.u32(..extent.height / 2);
        layer.src = Rect::new(x as i32, y as i32, extent.width - x, extent.height - y).into();
    }
    if rng.f32() < 0.08 {
        layer.transform = Transform::ALL[rng.usize(1..8)];
    }
    if rng.f32() < 0.1 {
        layer.alpha = 0.75;
    }
    if rng.f32() < 0.1 {
        layer.pixel_alpha = [AlphaMode::Opaque, AlphaMode::PerPixel][rng.usize(..2)];
    }
    if rng.f32() < 0.35 {
        layer.access = Access::Copy;
    }

    let size = layer.transform.apply(Extent::new(layer.src.width as u32, layer.src.height as u32));
    let factor = if rng.f32() < scaled { pick(rng, &[0.2, 0.33, 0.5, 0.5, 0.75, 1.25, 1.5]) } else { 1.0 };
    let [width, height] = [size.width, size.height].map(|side| ((side as f32 * factor) as u32).max(1));
    let overhang = if rng.f32() < 0.15 { width.min(height) as i32 } else { 0 };
    let mut place = |side: u32, screen: u32| rng.i32(-overhang..=screen.saturating_sub(side) as i32 + overhang);
    layer.dst = Rect::new(place(width, SCREEN.width), place(height, SCREEN.height), width, height);
    layer
}
