//! Works out, from the top down, which damaged pixels each step of a frame must draw.

use super::damage::{DamageLog, Region};
use super::source::Source;
use crate::display::{BufferSpace, OutputSpace, Rect};
use crate::plan::Layer;

/// Beyond this many rectangles, occlusion culling stops: overdraw is cheaper than splitting the damage further.
const MAX_PIECES: usize = 512;

/// A layer to composite, or a hole for an underlay. A frame lists its steps bottom first.
pub enum Step<'a> {
    Draw {
        layer: &'a Layer,
        source: &'a Source,
        damage: &'a DamageLog<BufferSpace>,
    },
    /// Makes the target transparent, for a plane beneath it to show through.
    Hole(Rect<OutputSpace>),
}

/// Where one step draws.
#[derive(Default)]
pub(super) struct Areas {
    /// Drawn without blending. No lower step draws there, so these may be drawn or copied out of order.
    pub opaque: Vec<Rect<OutputSpace>>,
    /// Drawn in order, over what is beneath.
    pub blended: Vec<Rect<OutputSpace>>,
}

impl Areas {
    pub fn is_empty(&self) -> bool {
        self.opaque.is_empty() && self.blended.is_empty()
    }
}

/// The areas of each step, and the part of `damage` that nothing opaque covers, which must be cleared first.
pub(super) fn areas(steps: &[Step<'_>], damage: &Region<OutputSpace>) -> (Vec<Areas>, Region<OutputSpace>) {
    let mut uncovered = damage.clone();
    let top_down = steps.iter().rev().map(|step| {
        let (rect, opaque) = match step {
            Step::Draw { layer, .. } => (layer.dst, layer.opaque_rect()),
            Step::Hole(rect) => (*rect, Some(*rect)),
        };
        let mut areas = Areas::default();
        if let Some(opaque) = opaque.filter(|_| uncovered.rects().len() < MAX_PIECES) {
            areas.opaque.extend(uncovered.within(opaque));
            uncovered.remove(opaque);
        }
        areas.blended.extend(uncovered.within(rect));
        areas
    });
    let mut areas: Vec<Areas> = top_down.collect();
    areas.reverse();
    (areas, uncovered)
}
