//! The trees that subsurfaces make, and which of their surfaces a commit takes along.

use smallvec::SmallVec;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point};

use super::surface::{Subsurface, Surface};
use super::surfaces::Surfaces;

/// The surfaces whose cached commits are applied together, each after its children.
#[derive(Default)]
pub struct CommitGroup {
    /// The layer id of the surface whose commit applies them.
    pub id: u64,
    pub members: SmallVec<[WlSurface; 2]>,
    /// How many subsurfaces were looked at to find them.
    pub visited: u64,
}

impl Surfaces {
    /// A surface, its parent, and so on.
    pub fn ancestry<'a>(&'a self, surface: &'a WlSurface) -> impl Iterator<Item = &'a WlSurface> {
        std::iter::successors(Some(surface), |&surface| Some(&self.subsurface(surface)?.parent))
    }

    pub fn root_of(&self, surface: &WlSurface) -> WlSurface {
        self.ancestry(surface).last().unwrap_or(surface).clone()
    }

    /// The number of levels in the tree beneath a surface, its own included.
    pub fn height(&self, surface: &WlSurface) -> usize {
        let children = self.get(surface).into_iter().flat_map(|state| state.children.iter().flatten());
        1 + children.map(|child| self.height(child)).max().unwrap_or(0)
    }

    /// Whether its commits wait for that of a parent.
    pub fn is_synchronized(&self, surface: &WlSurface) -> bool {
        self.subsurface(surface).is_some_and(|own| own.is_synchronized || self.is_synchronized(&own.parent))
    }

    /// Makes `surface` the topmost child of `parent`, which must not be in its tree.
    pub fn link(&mut self, surface: &WlSurface, parent: WlSurface) {
        let Some(state) = self.get_mut(&parent) else { return };
        if state.children.is_empty() {
            state.children.push(None);
        }
        state.children.push(Some(surface.clone()));
        state.is_restacked = true;
        if let Some(state) = self.get_mut(surface) {
            state.subsurface = Some(Subsurface { parent, position: Point::default(), is_synchronized: true });
        }
    }

    /// Takes a surface from its parent. The protocol unmaps it at once, without waiting for a commit.
    pub fn unlink(&mut self, surface: &WlSurface) {
        let subsurface = self.get_mut(surface).and_then(|state| state.subsurface.take());
        if let Some(parent) = subsurface.and_then(|own| self.get_mut(&own.parent)) {
            parent.children.retain(|child| child.as_ref() != Some(surface));
            parent.is_restacked = true;
        }
    }

    pub fn remove(&mut self, surface: &WlSurface) -> Option<Surface> {
        self.unlink(surface);
        let state = self.all.remove(surface)?;
        for child in state.children.iter().flatten() {
            self.unlink(child);
        }
        Some(state)
    }

    pub fn set_position(&mut self, surface: &WlSurface, position: Point<i32, Logical>) {
        if let Some(own) = self.subsurface_mut(surface)
            && std::mem::replace(&mut own.position, position) != position
            && let Some(parent) = self.parent_mut(surface)
        {
            parent.is_restacked = true;
        }
    }

    pub fn set_synchronized(&mut self, surface: &WlSurface, is_synchronized: bool) {
        if let Some(own) = self.subsurface_mut(surface) {
            own.is_synchronized = is_synchronized;
        }
    }

    /// Puts a subsurface just above or below `reference`. `None` unless that is its parent or a sibling.
    pub fn restack(&mut self, surface: &WlSurface, reference: &WlSurface, is_above: bool) -> Option<()> {
        let reference = Some(reference).filter(|&each| self.subsurface(surface).is_some_and(|own| own.parent != *each));
        let parent = self.parent_mut(surface)?;
        let index_of = |entry: Option<&WlSurface>| parent.children.iter().position(|child| child.as_ref() == entry);
        let from = index_of(Some(surface))?;
        let to = index_of(reference).filter(|&to| to != from)?;
        let entry = parent.children.remove(from);
        parent.children.insert(to - usize::from(from < to) + usize::from(is_above), entry);
        parent.is_restacked = true;
        Some(())
    }

    /// Adds a surface's pending commit to its cached one, with its children's order and positions. Returns how many
    /// of those it has had to list.
    pub fn cache_commit(&mut self, surface: &WlSurface) -> usize {
        let entry = |child: &Option<WlSurface>| {
            child
                .as_ref()
                .map(|child| (child.clone(), self.subsurface(child).map(|own| own.position).unwrap_or_default()))
        };
        let restacked = self.get(surface).filter(|state| state.is_restacked);
        let stack: Option<Vec<_>> = restacked.map(|state| state.children.iter().map(entry).collect());
        let listed = stack.as_ref().map_or(0, Vec::len);
        if let Some(state) = self.get_mut(surface) {
            state.is_restacked = false;
            state.pending.stack = stack;
            state.cached.merge(&mut state.pending);
        }
        listed
    }

    /// The commit group that `leader` leads. `was_synchronized` takes along its desynchronised children too.
    pub fn commit_group(&self, leader: &WlSurface, was_synchronized: bool) -> CommitGroup {
        let mut group = CommitGroup::default();
        if let Some(state) = self.get(leader) {
            group.id = state.layer_id;
            self.gather(&mut group, leader, state, was_synchronized);
        }
        group
    }

    fn gather(&self, group: &mut CommitGroup, surface: &WlSurface, state: &Surface, is_synchronized: bool) {
        for child in state.children.iter().flatten() {
            group.visited += 1;
            let follows =
                |own: &&Surface| is_synchronized || own.subsurface.as_ref().is_some_and(|own| own.is_synchronized);
            if let Some(own) = self.get(child).filter(follows) {
                self.gather(group, child, own, true);
            }
        }
        if !state.cached.is_empty() {
            group.members.push(surface.clone());
        }
    }

    fn subsurface(&self, surface: &WlSurface) -> Option<&Subsurface> {
        self.get(surface)?.subsurface.as_ref()
    }

    fn subsurface_mut(&mut self, surface: &WlSurface) -> Option<&mut Subsurface> {
        self.get_mut(surface)?.subsurface.as_mut()
    }

    fn parent_mut(&mut self, surface: &WlSurface) -> Option<&mut Surface> {
        let parent = self.subsurface(surface)?.parent.clone();
        self.get_mut(&parent)
    }
}
