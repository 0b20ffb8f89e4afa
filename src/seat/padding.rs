//! Pads cursor images to what KMS cursor planes accept: ARGB8888 squares with no cropping, scaling or rotation.

use glam::{DVec2, DVec4};

use crate::display::{self, AlphaMode, Buffer, Extent, Format};
use crate::plan::{Crop, Layer};
use crate::render::{Source, spanning, unit_transform};

/// Cursor planes take squares whose side is a power of two. All take 64, and virtio-gpu's takes no other size.
const LEAST_SIDE: u32 = 64;
/// The largest that i915 and amdgpu take. A copy of a larger image would gain nothing.
const LARGEST: Extent = Extent::new(256, 256);

/// The smallest such square that holds `extent`. `pixel(x, y)` fills its top-left corner; the rest is transparent.
pub(super) fn padded(extent: Extent, pixel: impl Fn(u32, u32) -> u32) -> display::Result<Buffer> {
    let side = extent.width.max(extent.height).max(LEAST_SIDE).next_power_of_two();
    let buffer = Buffer::in_shared_memory(Extent::new(side, side), Format::ARGB8888)?;
    buffer.paint(|x, y| if x < extent.width && y < extent.height { pixel(x, y) } else { 0 })?;
    Ok(buffer)
}

/// A client's layer as it appears on screen, padded. `None` if it is too large, or not in a cursor's usual format.
pub(super) fn copy_padded(layer: &Layer, source: &Source) -> Option<Buffer> {
    let (Crop { x, y, width, height }, extent) = (layer.src, layer.dst.extent());
    if layer.format.without_alpha() != Format::XRGB8888 || !extent.fits_in(LARGEST) || !source.is_mappable() {
        return None;
    }
    let to_buffer = spanning(x, y, width, height)
        * unit_transform(layer.transform).inverse()
        * spanning(0.0, 0.0, extent.width.into(), extent.height.into()).inverse();
    let first = DVec2::new(x, y).floor();
    let last = (DVec2::new(x + width, y + height).ceil() - 1.0).max(first);
    let copy = |bytes: &[u8], stride: usize| {
        let texel = |at: DVec2| {
            let at = at.clamp(first, last);
            let pixel = bytes.get(at.y as usize * stride + at.x as usize * 4..).and_then(|rest| rest.first_chunk());
            premultiplied(pixel.copied().unwrap_or_default(), layer.alpha_mode()) * f64::from(layer.alpha)
        };
        padded(extent, |x, y| {
            let at = to_buffer.transform_point2(DVec2::new(x.into(), y.into()) + 0.5) - 0.5;
            let (corner, share) = (at.floor(), at - at.floor());
            let row = |left: DVec2| texel(left).lerp(texel(left + DVec2::X), share.x);
            let mixed = row(corner).lerp(row(corner + DVec2::Y), share.y);
            u32::from_le_bytes(mixed.round().to_array().map(|channel| channel as u8))
        })
    };
    // A read error (a truncated file) is ignored here. The caller then shows the original, which reports it.
    source.buffer.read(0, copy).ok()?.ok()
}

fn premultiplied(bytes: [u8; 4], mode: AlphaMode) -> DVec4 {
    let pixel = DVec4::from_array(bytes.map(f64::from));
    match mode {
        AlphaMode::PerPixelPremultiplied => pixel,
        AlphaMode::PerPixel => (pixel.truncate() * pixel.w / 255.0).extend(pixel.w),
        AlphaMode::Opaque | AlphaMode::Global => pixel.with_w(255.0),
    }
}
