//! Checks a layer against a plane's capabilities.

use super::layer::Layer;
use super::reason::Reason;
use crate::display::{AlphaMode, Extent, Offset, PlaneCapabilities, Rect};

/// Why a plane cannot take a layer.
#[derive(Clone, Copy, Debug)]
pub(super) struct Mismatch {
    pub reason: Reason,
    /// How far the layer got through the checks. The user sees the reason from the plane where it got furthest.
    pub progress: f32,
}

fn require(stage: u8, holds: bool, reason: impl FnOnce() -> Reason) -> Result<(), Mismatch> {
    if holds { Ok(()) } else { Err(Mismatch { reason: reason(), progress: stage.into() }) }
}

pub(super) fn check(layer: &Layer, plane: &PlaneCapabilities, screen: Extent) -> Result<(), Mismatch> {
    let &Layer { format, modifier, color_encoding, .. } = layer;
    let features = &plane.features;
    let mode = layer.alpha_mode();
    check_color_space(layer, plane)?;
    if !features.shows(format, modifier, mode) {
        let takes = features.lists(format, modifier)
            || !mode.is_per_pixel() && features.shows(format, modifier, AlphaMode::Opaque);
        let reason = if plane.has_fixed_layout { Reason::FixedLayout } else { Reason::Format(format, modifier) };
        require(0, takes, || reason)?;
        require(2, false, || Reason::AlphaMode { mode, lacks_opacity: false })?;
    }
    let converts = format.subsampling().is_none() || features.color_encodings.contains(&color_encoding);
    require(1, converts, || Reason::ColorEncoding(color_encoding))?;
    check_geometry(layer, plane, screen)
}

fn check_color_space(layer: &Layer, plane: &PlaneCapabilities) -> Result<(), Mismatch> {
    let Some(conversion) = layer.color_conversion else { return Ok(()) };
    let reason = Reason::ColorSpace {
        is_hdr: conversion.from.transfer.is_hdr(),
        is_display_hdr: conversion.to.transfer.is_hdr(),
    };
    let converts = plane.features.converts(conversion, layer.format, layer.alpha_mode());
    if converts { Ok(()) } else { Err(Mismatch { reason, progress: -1.0 }) }
}

/// Checks everything that does not depend on the format.
pub(super) fn check_geometry(layer: &Layer, plane: &PlaneCapabilities, screen: Extent) -> Result<(), Mismatch> {
    let features = &plane.features;
    let has_opacity = layer.alpha >= 1.0 || features.global_alpha;
    require(2, has_opacity, || Reason::AlphaMode { mode: layer.alpha_mode(), lacks_opacity: true })?;
    require(3, features.transforms.contains(&layer.transform), || Reason::Transform(layer.transform))?;
    let Some(src) = layer.src.whole_pixels() else { return require(4, false, || Reason::FractionalCrop) };

    let (across, down) = layer.scale();
    let up = plane.max_upscale;
    let shrink = plane.max_downscale;
    for (needed, limit, grows) in
        [(across, shrink.0, false), (down, shrink.1, false), (1.0 / across, up.0, true), (1.0 / down, up.1, true)]
    {
        let needed = needed as f32;
        if needed > limit {
            let reason = if grows { Reason::Upscale { needed, limit } } else { Reason::Downscale { needed, limit } };
            return Err(Mismatch { reason, progress: 5.0 + limit / needed });
        }
    }

    let dst = layer.dst;
    let turned = layer.transform.apply(src.extent());
    let must_cover = plane.min_dst_extent == screen && plane.max_dst_position == Offset::default();
    require(6, !must_cover || dst.contains(screen.into()), || Reason::NotFullscreen)?;
    for (size, least, most) in [
        (turned, plane.min_src_extent, plane.max_src_extent),
        (dst.extent(), plane.min_dst_extent, plane.max_dst_extent),
    ] {
        require(7, least.fits_in(size), || Reason::TooSmall { size, limit: least })?;
        require(7, size.fits_in(most), || Reason::TooLarge { size, limit: most })?;
    }
    let placeable = lies_within(src, plane.min_src_position, plane.max_src_position)
        && lies_within(dst, plane.min_dst_position, plane.max_dst_position);
    require(8, placeable, || Reason::Position)?;
    require(8, !plane.has_fixed_layout || layer.extent.width == screen.width, || Reason::FixedLayout)
}

fn lies_within<S>(rect: Rect<S>, least: Offset, most: Offset) -> bool {
    (least.x..=most.x).contains(&rect.x) && (least.y..=most.y).contains(&rect.y)
}
