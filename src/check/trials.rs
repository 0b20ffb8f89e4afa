//! What each check tries.

use crate::display::{
    AlphaMode, ColorEncoding, Extent, Format, Modifier, OutputSpace, PlaneCapabilities, PlaneKind, Rect, Transform,
};
use crate::plan::Layer;
use crate::render::known_formats;

/// The side of a cursor that every cursor plane takes.
const CURSOR_SIDE: u32 = 64;

/// The planes of one display.
pub struct Planes {
    /// The primary plane comes first, and then the others from the bottom up.
    pub all: Vec<PlaneCapabilities>,
    pub screen: Extent,
    /// The part of the screen in which trials are judged.
    pub band: Extent,
}

pub(super) struct Trial {
    pub label: String,
    /// Each with the index of its plane, bottom first.
    pub layers: Vec<(u32, Layer)>,
    /// Its buffer is ordinary shared memory, which the CPU changes while it is on screen.
    pub is_shm: bool,
}

impl Planes {
    /// One of each kind. A Raspberry Pi has dozens that are alike.
    fn distinct(&self) -> impl Iterator<Item = &PlaneCapabilities> {
        let is_first = |(index, plane): &(usize, &PlaneCapabilities)| {
            !self.all[..*index].iter().any(|other| are_alike(plane, other))
        };
        self.all.iter().enumerate().filter(is_first).map(|(_, plane)| plane)
    }

    fn overlays(&self) -> impl Iterator<Item = &PlaneCapabilities> {
        self.distinct().filter(|plane| plane.features.kind == PlaneKind::Overlay)
    }

    /// Where an overlay is tried.
    pub fn tile(&self) -> Rect<OutputSpace> {
        Rect::new(16, 8, 128, (self.band.height - 16).min(64) & !7)
    }

    /// An opaque, unscaled layer of the size that suits the plane. `None` if the plane lacks the format.
    pub fn layer(&self, plane: &PlaneCapabilities, format: Format) -> Option<Layer> {
        let tile = self.tile();
        let dst = match plane.features.kind {
            PlaneKind::Primary => self.screen.into(),
            PlaneKind::Cursor => Rect::new(tile.x, tile.y, CURSOR_SIDE, CURSOR_SIDE),
            PlaneKind::Overlay => tile,
        };
        let mut layer = Layer::new(plane.plane_index.into(), format, dst.extent());
        layer.dst = dst;
        let modes = [AlphaMode::Opaque, AlphaMode::PerPixelPremultiplied];
        layer.pixel_alpha = modes.into_iter().find(|&mode| plane.features.shows(format, Modifier::LINEAR, mode))?;
        layer.color_encoding = plane.features.color_encodings.first().copied().unwrap_or_default();
        Some(layer)
    }

    /// The same, in the plane's most ordinary format.
    pub fn plain_layer(&self, plane: &PlaneCapabilities) -> Option<Layer> {
        let formats = [Format::XRGB8888, Format::ARGB8888, Format::XBGR8888, Format::ABGR8888, Format::RGB565];
        formats.into_iter().find_map(|format| self.layer(plane, format))
    }

    pub fn video_layer(&self, plane: &PlaneCapabilities) -> Option<Layer> {
        let formats = [Format::NV12].into_iter().chain(known_formats().filter(|format| format.subsampling().is_some()));
        formats.filter_map(|format| self.layer(plane, format)).next()
    }
}

fn are_alike(one: &PlaneCapabilities, other: &PlaneCapabilities) -> bool {
    let abilities = |plane: &PlaneCapabilities| (plane.features.kind, plane.max_upscale, plane.max_downscale);
    abilities(one) == abilities(other) && one.features.formats == other.features.formats
}

fn trial(plane: &PlaneCapabilities, layer: Layer, what: impl std::fmt::Display) -> Trial {
    let index = plane.plane_index;
    Trial { label: format!("plane {index}, {what}"), layers: vec![(index, layer)], is_shm: false }
}

/// Every linear format on each kind of plane, and one on every other plane.
pub(super) fn formats(planes: &Planes) -> Vec<Trial> {
    let mut trials = Vec::new();
    for plane in &planes.all {
        let layers: Vec<Layer> = if planes.distinct().any(|own| own.plane_index == plane.plane_index) {
            let listed = known_formats().filter(|&format| plane.features.lists(format, Modifier::LINEAR));
            listed.filter_map(|format| planes.layer(plane, format)).collect()
        } else {
            planes.plain_layer(plane).into_iter().collect()
        };
        trials.extend(layers.into_iter().map(|layer| trial(plane, layer, layer.format)));
    }
    trials
}

pub(super) fn scaling(planes: &Planes) -> Vec<Trial> {
    let mut trials = Vec::new();
    for plane in planes.overlays() {
        let Extent { width, height } = planes.tile().extent();
        let ways = [
            (plane.max_upscale, Extent::new(width / 2, height / 2), "doubled"),
            (plane.max_downscale, Extent::new(width * 2, height * 2), "halved"),
        ];
        for (_, extent, what) in ways.into_iter().filter(|((across, down), ..)| across.min(*down) >= 2.0) {
            for layer in [planes.plain_layer(plane), planes.video_layer(plane)].into_iter().flatten() {
                trials.push(trial(plane, with_buffer(layer, extent), format_args!("{} {what}", layer.format)));
            }
        }
    }
    trials
}

pub(super) fn transforms(planes: &Planes) -> Vec<Trial> {
    let mut trials = Vec::new();
    for (plane, layer) in planes.overlays().filter_map(|plane| Some((plane, planes.plain_layer(plane)?))) {
        for &transform in plane.features.transforms.iter().filter(|&&transform| transform != Transform::Identity) {
            let turned = Layer { transform, ..with_buffer(layer, transform.apply(layer.extent)) };
            trials.push(trial(plane, turned, format_args!("transform {transform}")));
        }
    }
    trials
}

pub(super) fn alpha(planes: &Planes) -> Vec<Trial> {
    let mut trials = Vec::new();
    for plane in planes.distinct().filter(|plane| plane.features.kind != PlaneKind::Primary) {
        let Some(layer) =
            [Format::ARGB8888, Format::ABGR8888].into_iter().find_map(|format| planes.layer(plane, format))
        else {
            continue;
        };
        for pixel_alpha in [AlphaMode::Opaque, AlphaMode::PerPixel, AlphaMode::PerPixelPremultiplied] {
            for alpha in [1.0, 0.5].into_iter().filter(|&alpha| alpha == 1.0 || plane.features.global_alpha) {
                let layer = Layer { pixel_alpha, alpha, ..layer };
                if !layer.is_opaque() && plane.features.shows(layer.format, layer.modifier, layer.alpha_mode()) {
                    trials.push(trial(plane, layer, format_args!("{} at an opacity of {alpha}", layer.alpha_mode())));
                }
            }
        }
    }
    trials
}

/// Neighbours in the stack, overlapping, in both orders if they can change places.
pub(super) fn stacking(planes: &Planes) -> Vec<Trial> {
    const MAX_PAIRS: usize = 4;
    let upper: Vec<_> =
        planes.all.iter().skip(1).filter_map(|plane| Some((plane, planes.plain_layer(plane)?))).collect();
    let mut trials = Vec::new();
    for pair in upper.windows(2).rev().take(MAX_PAIRS) {
        for [(below, lower), (above, mut higher)] in [[pair[0], pair[1]], [pair[1], pair[0]]] {
            higher.dst.x += 40;
            if below.features.zpos.start() < above.features.zpos.end() {
                let label = format!("plane {} over plane {}", above.plane_index, below.plane_index);
                trials.push(Trial {
                    label,
                    layers: vec![(below.plane_index, lower), (above.plane_index, higher)],
                    is_shm: false,
                });
            }
        }
    }
    trials
}

pub(super) fn clipping(planes: &Planes) -> Vec<Trial> {
    let mut trials = Vec::new();
    for plane in planes.distinct().filter(|plane| plane.features.kind != PlaneKind::Primary) {
        for layer in [planes.plain_layer(plane), planes.video_layer(plane)].into_iter().flatten() {
            let Rect { x, y, width, height, .. } = layer.dst;
            let right = planes.screen.width.cast_signed() - 40;
            for (x, y, edge) in [(-24, y, "left"), (right, y, "right"), (x, -12, "top")] {
                let moved = Layer { dst: Rect::new(x, y, width, height), ..layer };
                trials.push(trial(plane, moved, format_args!("{} over the {edge} edge", layer.format)));
            }
            let src = Rect::new(24, 12, width, height).into();
            let cropped = Layer { src, ..with_buffer(layer, Extent::new(width + 64, height + 16)) };
            trials.push(trial(plane, cropped, format_args!("{} cropped", layer.format)));
        }
    }
    trials
}

pub(super) fn yuv_matrices(planes: &Planes) -> Vec<Trial> {
    let mut trials = Vec::new();
    for (plane, layer) in planes.distinct().filter_map(|plane| Some((plane, planes.video_layer(plane)?))) {
        let in_encoding =
            |&color_encoding: &ColorEncoding| trial(plane, Layer { color_encoding, ..layer }, color_encoding);
        trials.extend(plane.features.color_encodings.iter().map(in_encoding));
    }
    trials
}

pub(super) fn shared_memory(planes: &Planes) -> Vec<Trial> {
    let plane = planes.overlays().chain(&planes.all).find_map(|plane| Some((plane, planes.plain_layer(plane)?)));
    plane.map(|(plane, layer)| Trial { is_shm: true, ..trial(plane, layer, "shared memory") }).into_iter().collect()
}

/// The same layer, showing all of a buffer of another size.
pub(super) fn with_buffer(layer: Layer, extent: Extent) -> Layer {
    Layer { extent, src: Rect::from(extent).into(), ..layer }
}
