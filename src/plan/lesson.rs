//! What has been learned from refusals, in terms that outlast the layers it was learned from.

use super::planes::PlaneSet;
use super::{Access, Layer, Reason};
use crate::display::{AlphaMode, BufferSpace, Extent, Format, Modifier, OutputSpace, Rect, Transform};

/// All that a driver can judge a layer by, wherever on the screen it is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Shape {
    format: Format,
    pub modifier: Modifier,
    extent: Extent,
    src: Option<Rect<BufferSpace>>,
    size: Extent,
    /// If it leaves the screen, the part that does not. For a moving layer that is one value however far it is out,
    /// or it would be a new shape in every frame.
    clipped: Option<Rect<OutputSpace>>,
    transform: Transform,
    alpha: (AlphaMode, bool),
    is_copy: bool,
    /// Which scarce parts of a controller it is likely to use.
    pub needs: Needs,
    /// How hard it works them: source width, bytes fetched, and pixels on screen.
    pub load: Load,
}

pub(super) type Needs = u8;
const SCALER: Needs = 1;
const YUV: Needs = 2;
const ROTATOR: Needs = 4;
const CURSOR: Needs = 8;

pub(super) type Load = [u64; 3];

impl Shape {
    /// Whether it is scaled or converted, which takes memory in the controller.
    pub fn is_demanding(&self) -> bool {
        self.needs & (SCALER | YUV) != 0
    }

    pub fn of(layer: &Layer, screen: Extent) -> Self {
        let (dst, (across, down)) = (layer.dst, layer.scale());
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
            needs: needs.into_iter().filter(|&(_, has)| has).map(|(need, _)| need).sum(),
            load: [(f64::from(part.width) * across) as u64, fetched as u64, part.area()],
        }
    }
}

/// A set of planes that the driver refuses, and is taken to refuse whatever is added to it.
#[derive(Clone, Debug)]
pub(super) struct Lesson {
    pub members: Vec<Member>,
    /// For a lesson about a cursor plane and others: it holds only over this backdrop.
    pub backdrop: Option<Backdrop>,
    pub reason: Reason,
}

/// What lies beneath a cursor plane. A cursor is often no plane of its own but is drawn into the one beneath, so
/// that what it costs depends on that, and not only on which planes are in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Backdrop {
    /// Some plane fills the screen.
    pub is_filled: bool,
    /// The highest such plane, or one above it, scales or converts.
    pub is_demanding: bool,
}

/// One plane of a [`Lesson`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Member {
    pub shape: Shape,
    /// `None` if only this very shape is meant; else any with its modifier, its needs and at least this load.
    pub least_load: Option<Load>,
    pub planes: PlaneSet,
}

impl Lesson {
    /// Makes it hold for layers of the same needs that are lighter by this share of their load, up to 1.
    pub fn extend_to_lighter(&mut self, share: f64) {
        let loads = self.members.iter_mut().filter_map(|member| member.least_load.as_mut()).flatten();
        loads.for_each(|load| *load = (*load as f64 * (1.0 - share)) as u64);
    }
}

impl Member {
    pub fn matches(&self, other: &Shape) -> bool {
        let Some(least) = self.least_load else { return self.shape == *other };
        let is_as_heavy = least.iter().zip(other.load).all(|(&least, load)| least <= load);
        self.shape.modifier == other.modifier && self.shape.needs & !other.needs == 0 && is_as_heavy
    }
}
