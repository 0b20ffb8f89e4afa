//! Finds what has changed on screen between two frames.

use foldhash::HashMap;

use super::paint_node::PaintNode;
use crate::display::{OutputSpace, Rect};
use crate::plan::{Access, Activity, Layer};
use crate::render::{Region, damage_on_screen};

/// Remembers what a picture shows, bottom first.
#[derive(Default)]
pub struct DamageTracker(Vec<DrawnLayer>);

#[derive(Clone, Copy)]
struct DrawnLayer {
    layer: Layer,
    /// `None` for the transparent hole above an underlay.
    version: Option<u64>,
}

impl DamageTracker {
    /// Where, within `bounds`, these nodes differ from those of the last call. A node with `true` is drawn as a hole.
    pub fn update(&mut self, parts: &[(&PaintNode, bool)], bounds: Rect<OutputSpace>) -> Region<OutputSpace> {
        let mut damage = Region::default();
        let mut add = |rect: Rect<OutputSpace>| {
            if let Some(rect) = rect.intersection(bounds) {
                damage.add(rect);
            }
        };
        // Most frames have the layers of the last one, in its order. Only the others are looked up.
        let in_place = self.0.iter().zip(parts).take_while(|(old, (node, _))| old.layer.id == node.layer.id).count();
        let mut before: HashMap<u64, (usize, DrawnLayer)> =
            (in_place..).zip(self.0.drain(in_place..)).map(|(at, old)| (old.layer.id, (at, old))).collect();
        let mut highest = 0;
        for (index, &(node, is_hole)) in parts.iter().enumerate() {
            let mut layer = node.layer;
            // These two fields do not affect the picture.
            layer.activity = Activity::default();
            layer.access = Access::Direct;
            let drawn = DrawnLayer { layer, version: (!is_hole).then_some(node.version) };
            let known = if index < in_place {
                Some((index, std::mem::replace(&mut self.0[index], drawn)))
            } else {
                self.0.push(drawn);
                before.remove(&layer.id)
            };
            match known {
                // `at < highest` means that it has been restacked above another layer. All of it is then damaged,
                // which covers where the two overlap.
                Some((at, old)) if old.layer == layer && old.version.is_none() == is_hole && at >= highest => {
                    highest = at;
                    if old.version != drawn.version {
                        let changes = node.damage.borrow().since(old.version, layer.extent.into());
                        for rect in changes.rects().iter().filter_map(|&rect| damage_on_screen(&layer, rect)) {
                            add(rect);
                        }
                    }
                }
                Some((_, old)) => {
                    add(old.layer.dst);
                    add(layer.dst);
                }
                None => add(layer.dst),
            }
        }
        for (_, gone) in before.into_values() {
            add(gone.layer.dst);
        }
        damage
    }
}
