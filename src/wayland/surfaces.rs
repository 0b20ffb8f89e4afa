//! All surfaces, and the trees that subsurfaces make of them.

use std::time::Duration;

use foldhash::HashMap;
use smallvec::SmallVec;
use smithay::reexports::wayland_server::protocol::wl_region::WlRegion;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Client, Resource as _};
use smithay::utils::{Logical, Point, Rectangle};
use smithay::wayland::compositor::{BufferAssignment, SurfaceAttributes, get_parent, is_sync_subsurface, with_states};

use super::buffer::Buffers;
use super::quota::{Quota, Quotas, amount, bytes_of};
use super::surface::Surface;
use super::surface_state::CommitCharges;
use crate::frame::Outputs;
use crate::plan::Placement;
use crate::seat::Focus;
use crate::shell::SurfaceTree;

#[derive(Clone, Copy)]
pub enum RegionKind {
    Opaque,
    Input,
}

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
        let state = Surface::new(self.new_layer_id(), quotas.charge(surface.client(), Quota::Surfaces, 1));
        self.all.entry(surface.clone()).insert_entry(state).into_mut()
    }

    pub fn remove(&mut self, surface: &WlSurface) -> Option<Surface> {
        self.all.remove(surface)
    }

    pub fn set_parent(&mut self, surface: &WlSurface, parent: Option<&WlSurface>) {
        let parent = parent.and_then(|parent| Some(self.get(parent)?.layer_id));
        if let Some(state) = self.get_mut(surface) {
            state.parent = parent;
        }
    }

    pub fn charge_region(&mut self, surface: &WlSurface, kind: RegionKind, region: Option<&WlRegion>, quotas: &Quotas) {
        let charge =
            region.and_then(|region| quotas.charge(surface.client(), Quota::ListBytes, quotas.list_bytes(region)));
        if let Some(state) = self.get_mut(surface) {
            state.charges.regions[kind as usize] = charge;
        }
    }

    /// Charges the client's quotas for the surface's pending commit, until that is applied.
    pub fn charge_commit(&self, surface: &WlSurface, client: &Client, quotas: &Quotas) {
        let Some(state) = self.get(surface) else { return };
        let region_bytes = state.charges.regions.iter().map(|charge| amount(charge.as_ref())).sum();
        let amounts = [(Quota::Commits, 1), (Quota::ListBytes, region_bytes)];
        let charges = amounts.map(|(quota, amount)| quotas.charge(Some(client.clone()), quota, amount));
        with_states(surface, |states| states.cached_state.get::<CommitCharges>().pending().0 = charges);
    }

    /// Updates our state of the surface from the commit that Smithay has just applied.
    pub fn commit(
        &mut self,
        surface: &WlSurface,
        buffers: &mut Buffers,
        quotas: &Quotas,
        now: Duration,
    ) -> Option<&mut Surface> {
        let assignment =
            with_states(surface, |states| states.cached_state.get::<SurfaceAttributes>().current().buffer.take());
        let is_attached = assignment.is_some();
        let mut buffer = match assignment {
            Some(BufferAssignment::NewBuffer(buffer)) => buffers.acquire(buffer, quotas),
            Some(BufferAssignment::Removed) => None,
            None => self.get(surface).and_then(|state| Some(state.content.as_ref()?.buffer.clone())),
        };
        let mut leader = surface.clone();
        while is_sync_subsurface(&leader)
            && let Some(parent) = get_parent(&leader)
        {
            leader = parent;
        }
        let group = self.get(&leader).map_or(0, |leader| leader.layer_id);
        let state = self.get_mut(surface)?;
        state.group = group;
        let bytes = buffer.as_ref().map_or(0, |buffer| bytes_of(buffer.content.buffer()));
        if amount(state.charges.buffer.as_ref()) != bytes {
            // The old charge ends first, or the two together could exceed the quota.
            state.charges.buffer = None;
            state.charges.buffer = quotas.charge(surface.client(), Quota::SurfaceBytes, bytes);
            buffer = buffer.filter(|_| state.charges.buffer.is_some());
        }
        with_states(surface, |states| state.update(buffer, is_attached, states, now));
        Some(state)
    }

    /// Whether a surface has a buffer, committed or not.
    pub fn has_buffer(&self, surface: &WlSurface) -> bool {
        let is_attached = with_states(surface, |states| {
            matches!(
                states.cached_state.get::<SurfaceAttributes>().pending().buffer,
                Some(BufferAssignment::NewBuffer(_))
            )
        });
        is_attached || self.get(surface).is_some_and(|state| state.content.is_some())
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
        for entry in &state.stack {
            let Some((child, offset)) = entry else {
                surfaces.push((surface.clone(), Rectangle::new(position, size)));
                continue;
            };
            // The stack is as of the parent's last commit, and the child may have left since.
            if let Some(own) = self.get(child).filter(|own| own.parent == Some(state.layer_id)) {
                self.flatten_into(surfaces, child, own, position + *offset);
            }
        }
    }
}
