//! Works out, from the top down, which damaged pixels each step of a frame must draw.

use crate::display::{OutputSpace, Rect};

use super::{Region, Step};

/// Once the damage is in this many pieces, drawing some pixels twice is cheaper than cutting it further.
const MAX_PIECES: usize = 512;

#[derive(Default)]
pub(super) struct Areas {
    /// Drawn without blending. Nothing is drawn there before it, so it may be drawn at any time.
    pub first: Vec<Rect<OutputSpace>>,
    /// Drawn in order, over what is beneath.
    pub over: Vec<Rect<OutputSpace>>,
}

impl Areas {
    pub fn is_empty(&self) -> bool {
        self.first.is_empty() && self.over.is_empty()
    }
}

/// The areas of each step, and those in which nothing opaque lies and that must be cleared first.
pub(super) fn areas(steps: &[Step<'_>], damage: &Region<OutputSpace>) -> (Vec<Areas>, Region<OutputSpace>) {
    let mut uncovered = damage.clone();
    let top_down = steps.iter().rev().map(|step| {
        let (rect, opaque) = match step {
            Step::Draw { layer, .. } => (layer.dst, layer.opaque_rect()),
            Step::Hole(rect) => (*rect, Some(*rect)),
        };
        let mut areas = Areas::default();
        if let Some(opaque) = opaque.filter(|_| uncovered.rects().len() < MAX_PIECES) {
            areas.first.extend(uncovered.within(opaque));
            uncovered.remove(opaque);
        }
        areas.over.extend(uncovered.within(rect));
        areas
    });
    let mut areas: Vec<Areas> = top_down.collect();
    areas.reverse();
    (areas, uncovered)
}
