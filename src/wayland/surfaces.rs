//! All surfaces, and what their trees show.

use foldhash::HashMap;
use smallvec::SmallVec;
use smithay::reexports::wayland_server::Resource as _;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, Rectangle};

use super::quota::Quotas;
use super::surface::Surface;
use crate::frame::Outputs;
use crate::plan::Placement;
use crate::seat::Focus;
use crate::shell::SurfaceTree;

type FlatTree = SmallVec<[(WlSurface, Rectangle<i32, Logical>); 4]>;

#[derive(Default)]
pub struct Surfaces {
    pub(super) all: HashMap<WlSurface, Surface>,
    last_layer_id: u64,
}

impl Surfaces {
    pub fn get(&self, surface: &WlSurface) -> Option<&Surface> {
        self.all.get(surface)
    }

    pub fn get_mut(&mut self, surface: &WlSurface) -> Option<&mut Surface> {
        self.all.get_mut(surface)
    }

    pub fn new_layer_id(&mut self) -> u64 {
        self.last_layer_id += 1;
        self.last_layer_id
    }

    pub fn add(&mut self, surface: &WlSurface, quotas: &Quotas) -> &mut Surface {
        let state = Surface::new(self.new_layer_id(), surface.client(), quotas);
        self.all.entry(surface.clone()).insert_entry(state).into_mut()
    }

    /// Whether a surface has a buffer, committed or not.
    pub fn has_buffer(&self, surface: &WlSurface) -> bool {
        self.get(surface).is_some_and(|state| matches!(state.attached, Some(Some(_))) || state.content.is_some())
    }

    /// Each mapped surface of a tree with its rectangle, bottom first.
    pub fn flatten(&self, root: &WlSurface, position: Point<i32, Logical>) -> FlatTree {
        let mut surfaces = FlatTree::new();
        if let Some(state) = self.get(root) {
            self.flatten_into(&mut surfaces, root, state, position);
        }
        surfaces
    }

    /// The topmost surface of `trees` that takes input at `point`.
    pub fn under(&self, trees: &[SurfaceTree<WlSurface>], point: Point<f64, Logical>) -> Option<Focus> {
        let point = point.to_i32_floor();
        let takes_input = |(surface, area): &(WlSurface, Rectangle<i32, Logical>)| {
            self.get(surface).is_some_and(|state| state.takes_input(point - area.loc))
        };
        let mut unclipped = trees.iter().rev().filter(|tree| tree.clip.is_none_or(|clip| clip.contains(point)));
        let (surface, area) =
            unclipped.find_map(|tree| self.flatten(&tree.root, tree.position).into_iter().rfind(takes_input))?;
        Some((surface, area.loc.to_f64()))
    }

    /// Whether a surface or any of its subsurfaces is visible. A video player's main surface is often fully covered.
    pub fn is_visible(&self, root: &WlSurface, outputs: &Outputs) -> bool {
        let is_shown = |layer_id: u64| {
            let mut placed =
                outputs.list.iter().flat_map(|output| output.shown.nodes.iter().zip(&output.shown.plan.placements));
            placed.any(|(node, placement)| node.layer.id == layer_id && !matches!(placement, Placement::Hidden(_)))
        };
        let surfaces = self.flatten(root, Point::default());
        surfaces.iter().filter_map(|(surface, _)| self.get(surface)).any(|state| is_shown(state.layer_id))
    }

    fn flatten_into(
        &self,
        surfaces: &mut FlatTree,
        surface: &WlSurface,
        state: &Surface,
        position: Point<i32, Logical>,
    ) {
        let Some(size) = state.size() else { return };
        if state.stack.is_empty() {
            surfaces.push((surface.clone(), Rectangle::new(position, size)));
        }
        for entry in &state.stack {
            let Some((child, offset)) = entry else {
                surfaces.push((surface.clone(), Rectangle::new(position, size)));
                continue;
            };
            // The stack is as of the parent's last commit, and the child may have left since.
            let is_child = |own: &&Surface| own.subsurface.as_ref().is_some_and(|own| own.parent == *surface);
            if let Some(own) = self.get(child).filter(is_child) {
                self.flatten_into(surfaces, child, own, position + *offset);
            }
        }
    }
}
