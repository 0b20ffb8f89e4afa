//! What a plan costs: the bytes per second that the GPU and CPU move for it.
//!
//! - A composited layer is read, blended and written wherever it changes and can be seen.
//! - Where two composited layers overlap and the upper is translucent, each is redrawn when the other changes.
//! - A layer on a plane costs nothing, unless the CPU has to copy it there.

use super::layer::{Access, Activity, Layer};
use super::visibility::{self, Visible};
use crate::display::Extent;

/// Redraws per second that are added for every layer. Without them a static layer would cost nothing to composite and
/// would not get a spare plane, although the GPU can sleep only when every layer is on a plane.
const STILL_REDRAWS: f64 = 0.1;
const TARGET_BYTES: f64 = 4.0;
/// Keeps sums far from overflow, whatever the input.
const MAX_COST: f64 = 1e15;

/// The cost model's inputs and results for one visible layer.
#[derive(Clone, Copy, Debug)]
pub(super) struct Costs {
    pub visible: Visible,
    pub is_opaque: bool,
    /// Whole redraws per second.
    redraws: f64,
    /// Bytes moved to draw one pixel of the screen.
    bytes_per_pixel: f64,
    pub composited: u64,
    pub on_plane: u64,
}

impl Activity {
    /// How many times a second the layer's whole area is redrawn, if it is composited.
    pub(super) fn redraws(self) -> f64 {
        f64::from((self.updates * self.damage).max(self.moves)) + STILL_REDRAWS
    }
}

impl Costs {
    pub fn new(layer: &Layer, visible: Visible) -> Self {
        let bytes = layer.format.bytes_per_pixel();
        let (across, down) = layer.scale();
        let is_opaque = layer.is_opaque();
        let source_bytes = bytes * across * down;
        let bytes_per_pixel = source_bytes + if is_opaque { TARGET_BYTES } else { 2.0 * TARGET_BYTES };
        let redraws = layer.activity.redraws();
        let pixels = visible.pixels as f64;
        let updates = Activity { moves: 0.0, ..layer.activity }.redraws();
        let upload =
            if matches!(layer.access, Access::Import | Access::Copy) { updates * pixels * source_bytes } else { 0.0 };
        let buffer_bytes = f64::from(layer.extent.width) * f64::from(layer.extent.height) * bytes;
        let copy = if layer.access == Access::Copy { updates * 2.0 * buffer_bytes } else { 0.0 };
        let composited = whole(redraws * pixels * bytes_per_pixel + upload).max(1);
        Self { visible, is_opaque, redraws, bytes_per_pixel, composited, on_plane: whole(copy) }
    }

    /// The extra cost of compositing both this layer and `upper`; `None` if they do not overlap.
    pub fn overlap_cost(&self, upper: &Self) -> Option<u64> {
        let shared = self.visible.rect.intersection(upper.visible.rect)?.area();
        if upper.is_opaque {
            return Some(0);
        }
        let pixels = shared.min(self.visible.pixels).min(upper.visible.pixels) as f64;
        Some(whole(pixels * (self.redraws * upper.bytes_per_pixel + upper.redraws * self.bytes_per_pixel)))
    }
}

fn whole(bytes: f64) -> u64 {
    bytes.min(MAX_COST) as u64
}

/// The bytes per second that the GPU and CPU would move for `layers`, if `is_on_plane` tells by index which of them are
/// on planes. The planner minimises this.
pub fn cost(layers: &[Layer], screen: Extent, is_on_plane: impl Fn(usize) -> bool) -> u64 {
    let visible = visibility::cull(layers, screen).into_iter().flatten();
    let mut total = 0_u64;
    let mut composited: Vec<Costs> = Vec::new();
    for costs in visible.map(|visible| Costs::new(&layers[visible.index], visible)) {
        if is_on_plane(costs.visible.index) {
            total = total.saturating_add(costs.on_plane);
        } else {
            let overlaps = composited.iter().filter_map(|lower| lower.overlap_cost(&costs));
            total = overlaps.chain([costs.composited]).fold(total, u64::saturating_add);
            composited.push(costs);
        }
    }
    total
}
