//! Sets of planes that the driver has refused. They describe layers by shape, so that they apply to later scenes too.

use super::layer::{Access, Layer};
use super::planes::PlaneSet;
use super::reason::Reason;
use crate::display::{AlphaMode, BufferSpace, Errno, Extent, Format, Modifier, OutputSpace, Rect, Transform};

/// The plane state that a driver checks for a layer, without its position on the screen.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Shape {
    format: Format,
    pub modifier: Modifier,
    extent: Extent,
    src: Option<Rect<BufferSpace>>,
    size: Extent,
    /// The part that is on screen, if the layer crosses an edge. For a moving layer it is the whole layer, however much
    /// is off screen. Otherwise every frame would have a new shape, which no cached test result matches.
    clipped: Option<Rect<OutputSpace>>,
    transform: Transform,
    alpha: (AlphaMode, bool),
    is_copy: bool,
    has_color_pipeline: bool,
    /// Which scarce units of the display controller it is likely to use.
    pub needs: Needs,
    /// Its demand on those units: source width, bytes fetched, and pixels on screen. More of each is "heavier".
    pub load: Load,
}

pub(super) type Needs = u8;
const SCALER: Needs = 1;
const YUV: Needs = 2;
const ROTATOR: Needs = 4;
const CURSOR: Needs = 8;

pub(super) type Load = [u64; 3];

impl Shape {
    /// Whether it is scaled or converted, which takes line memory in the display controller.
    pub fn scales_or_converts(&self) -> bool {
        self.needs & (SCALER | YUV) != 0
    }

    pub fn of(layer: &Layer, screen: Extent) -> Self {
        let dst = layer.dst;
        let (across, down) = layer.scale();
        let seen = dst.intersection(screen.into()).unwrap_or(dst);
        let part = Rect::new(seen.x.saturating_sub(dst.x), seen.y.saturating_sub(dst.y), seen.width, seen.height);
        let part = if layer.activity.moves > 0.0 { dst.extent().into() } else { part };
        let fetched = part.area() as f64 * across * down * down.ceil() * layer.format.bytes_per_pixel();
        let needs = [
            (SCALER, (across, down) != (1.0, 1.0)),
            (YUV, layer.format.subsampling().is_some()),
            (ROTATOR, layer.transform.swaps_axes()),
            (CURSOR, layer.is_cursor),
        ];
        Self {
            format: layer.format,
            modifier: layer.modifier,
            extent: layer.extent,
            src: layer.src.whole_pixels(),
            size: dst.extent(),
            clipped: (seen != dst).then_some(part),
            transform: layer.transform,
            alpha: (layer.alpha_mode(), layer.alpha < 1.0),
            is_copy: layer.access == Access::Copy,
            has_color_pipeline: layer.color_conversion.is_some(),
            needs: needs.into_iter().filter(|&(_, has)| has).map(|(need, _)| need).sum(),
            load: [(f64::from(part.width) * across) as u64, fetched as u64, part.area()],
        }
    }
}

/// Layers on planes that the driver refuses together. It is assumed to refuse any plan that contains them.
#[derive(Clone, Debug)]
pub(super) struct RefusedSet {
    pub members: Vec<Member>,
    /// If the set has a cursor plane and others, it applies only when the cursor has this background.
    pub background: Option<CursorBackground>,
    pub reason: Reason,
}

/// What lies beneath a cursor plane. Some controllers, such as AMD's, draw the cursor as part of the plane beneath it.
/// Whether the driver accepts it then depends on the stacking order, and not only on which planes are in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct CursorBackground {
    /// Some plane fills the screen.
    pub is_filled: bool,
    /// The highest such plane, or one above it, scales or converts.
    pub scales_or_converts: bool,
}

/// One plane of a [`RefusedSet`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Member {
    pub shape: Shape,
    /// With `None`, only this exact shape matches. Otherwise any with its modifier, its needs and at least this load.
    pub least_load: Option<Load>,
    pub planes: PlaneSet,
}

impl RefusedSet {
    /// A set of one plane matches only that exact shape. A set of several matches any layers with their needs and at
    /// least their loads.
    pub fn new(planes: &[(Shape, PlaneSet)], errno: Errno) -> Self {
        let other_planes = planes.len().saturating_sub(1) as u32;
        let member = |&(shape, planes)| Member { shape, planes, least_load: (other_planes > 0).then_some(shape.load) };
        let members = planes.iter().map(member).collect();
        Self { members, background: None, reason: Reason::Refused { errno, other_planes } }
    }

    /// Makes the set match lighter layers too, by cutting each `least_load` by `share`. With 1, any load matches.
    pub fn extend_to_lighter(&mut self, share: f64) {
        for load in self.members.iter_mut().filter_map(|member| member.least_load.as_mut()).flatten() {
            *load = (*load as f64 * (1.0 - share)) as u64;
        }
    }
}

impl Member {
    pub fn matches(&self, other: &Shape) -> bool {
        let Some(least) = self.least_load else { return self.shape == *other };
        let is_as_heavy = least.iter().zip(other.load).all(|(&least, load)| least <= load);
        self.shape.modifier == other.modifier && self.shape.needs & !other.needs == 0 && is_as_heavy
    }
}
