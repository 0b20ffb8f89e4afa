//! Occlusion culling.

use super::layer::Layer;
use super::reason::Reason;
use crate::display::{Extent, OutputSpace, Rect};

/// Only the largest opaque rectangles cull, and a layer is cut into only so many pieces. That keeps the work linear
/// in the number of layers, and errs towards showing a layer.
const MAX_OCCLUDERS: usize = 16;
const MAX_PIECES: usize = 32;

/// A layer that can be seen.
#[derive(Clone, Copy, Debug)]
pub(super) struct Visible {
    /// Its index in the scene.
    pub index: usize,
    /// Its rectangle, clipped to the screen.
    pub rect: Rect<OutputSpace>,
    /// How many pixels of that are not covered.
    pub pixels: u64,
}

/// For each layer, what can be seen of it or why nothing can.
pub(super) fn cull(layers: &[Layer], screen: Extent) -> Vec<Result<Visible, Reason>> {
    let mut occluders: Vec<Rect<OutputSpace>> = Vec::with_capacity(MAX_OCCLUDERS);
    let mut pieces = Vec::new();
    let mut next = Vec::new();
    let top_down = layers.iter().enumerate().rev().map(|(index, layer)| {
        let rect = layer.dst.intersection(screen.into()).ok_or(Reason::OffScreen)?;
        if layer.alpha <= 0.0 {
            return Err(Reason::Transparent);
        }
        pieces.clear();
        pieces.push(rect);
        for &occluder in occluders.iter().filter(|occluder| occluder.overlaps(rect)) {
            if pieces.len() < MAX_PIECES {
                next.extend(pieces.drain(..).flat_map(|piece| piece.subtract(occluder)));
                std::mem::swap(&mut pieces, &mut next);
            }
        }
        if pieces.is_empty() {
            return Err(Reason::Occluded);
        }
        if let Some(opaque) = layer.opaque_rect().and_then(|opaque| opaque.intersection(rect)) {
            if occluders.len() < MAX_OCCLUDERS {
                occluders.push(opaque);
            } else if let Some(least) = occluders.iter_mut().min_by_key(|occluder| occluder.area()) {
                *least = std::cmp::max_by_key(*least, opaque, |rect| rect.area());
            }
        }
        Ok(Visible { index, rect, pixels: pieces.iter().map(|piece| piece.area()).sum() })
    });
    let mut visibilities: Vec<_> = top_down.collect();
    visibilities.reverse();

    // KMS shows black wherever no plane covers the screen, so a black layer with nothing beneath it can be left out.
    let mut painted: Option<Rect<OutputSpace>> = None;
    for (visible, layer) in visibilities.iter_mut().zip(layers) {
        let Ok(Visible { rect, .. }) = *visible else { continue };
        if layer.is_black && !painted.is_some_and(|painted| painted.overlaps(rect)) {
            *visible = Err(Reason::BlackBackground);
        } else {
            painted = Some(painted.map_or(rect, |painted| painted.union(rect)));
        }
    }
    visibilities
}
