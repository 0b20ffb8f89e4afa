//! Two other ways to assign planes: trying everything, and going greedily from the top.
//!
//! Neither reads a capability. They ask the virtual controller, as often as they like.

use std::collections::HashSet;

use overplane::display::{AlphaMode, PlaneCapabilities, PlaneKind};
use overplane::plan::{Layer, Placement, Plan, Slot, cost};

use super::rig::{Rig, SCREEN, cost_of};

/// A layer by its index, or the target, on a plane.
type Pick<'a> = (Option<usize>, &'a PlaneCapabilities);

pub struct Baselines<'a> {
    rig: &'a Rig,
    layers: &'a [Layer],
    visible: Vec<usize>,
}

impl<'a> Baselines<'a> {
    /// The baselines leave out the layers that the planner's `plan` hides, so that all share its occlusion culling.
    pub fn new(rig: &'a Rig, layers: &'a [Layer], plan: &Plan) -> Self {
        rig.commit(&[rig.full_composition]).unwrap();
        let visible = (0..layers.len()).filter(|&index| !matches!(plan.placements[index], Placement::Hidden(_)));
        Self { rig, layers, visible: visible.collect() }
    }

    /// The least cost of any plan that the controller accepts, if that is below `bound`.
    pub fn exhaustive(&self, bound: u64) -> Option<u64> {
        let subset = |bits: usize| -> Vec<usize> {
            (0..self.visible.len()).filter(|at| bits >> at & 1 == 1).map(|at| self.visible[at]).collect()
        };
        let priced = (0..1 << self.visible.len())
            .map(subset)
            .map(|chosen| (cost(self.layers, SCREEN, |index| chosen.contains(&index)), chosen));
        let mut cheaper: Vec<_> =
            priced.filter(|(cost, chosen)| *cost < bound && chosen.len() <= self.rig.planes.len()).collect();
        cheaper.sort();
        let mut refused = HashSet::new();
        cheaper.into_iter().find_map(|(cost, chosen)| {
            let layers: Vec<_> = chosen.iter().copied().map(Some).collect();
            let with_target = [&layers[..], &[None]].concat();
            let mut works = |items: &[Option<usize>]| {
                self.can_stack(items, &chosen, &mut Vec::new(), &mut HashSet::new(), &mut refused)
            };
            (chosen.len() == self.visible.len() && works(&layers) || works(&with_target)).then_some(cost)
        })
    }

    /// Tries every order of `items` on every choice of planes, from the bottom up.
    fn can_stack(
        &self,
        items: &[Option<usize>],
        chosen: &[usize],
        stack: &mut Vec<Pick<'a>>,
        seen: &mut HashSet<Vec<(Option<usize>, u32, bool)>>,
        refused: &mut HashSet<Vec<(Option<usize>, u32, bool)>>,
    ) -> bool {
        // Orders of the same picks are the same to the controller, as are planes that differ only in height.
        let kind = |plane: &PlaneCapabilities| {
            self.rig.planes.iter().find(|other| are_alike(plane, other)).unwrap().plane_index
        };
        let mut key: Vec<_> = stack
            .iter()
            .enumerate()
            .map(|(at, &(item, plane))| (item, kind(plane), item.is_none() && at == 0))
            .collect();
        key.sort();
        let top = heights(stack).unwrap_or(0);
        if refused.contains(&key) || !seen.insert([&key[..], &[(None, top, false)]].concat()) {
            return false;
        }
        if stack.len() == items.len() {
            return self.is_accepted(stack);
        }
        // What is refused stays refused with more on top, unless it only lacks a plane that must be on.
        if !self.rig.planes.iter().any(|plane| plane.required) && self.rig.test(&self.slots(stack)).is_err() {
            refused.insert(key);
            return false;
        }
        let waiting: Vec<_> = items.iter().copied().filter(|item| stack.iter().all(|pick| pick.0 != *item)).collect();
        let next =
            waiting.iter().filter(|&&item| waiting.iter().all(|&other| !self.must_be_under(other, item, chosen)));
        next.into_iter().any(|&item| {
            let mut tried = Vec::new();
            self.rig.planes.iter().any(|plane| {
                stack.push((item, plane));
                let is_new = self.is_possible(stack) && !tried.contains(&kind(plane));
                if is_new {
                    tried.push(kind(plane));
                }
                let found = is_new && self.can_stack(items, chosen, stack, seen, refused);
                stack.pop();
                found
            })
        })
    }

    /// Whether the picture needs `lower` on a lower plane than `upper`, when only `chosen` are on planes.
    fn must_be_under(&self, lower: Option<usize>, upper: Option<usize>, chosen: &[usize]) -> bool {
        let mut composited = self.visible.iter().filter(|index| !chosen.contains(index));
        match (lower, upper) {
            (Some(lower), Some(upper)) => lower < upper && self.overlap(lower, upper),
            (Some(layer), None) => composited.any(|&other| other > layer && self.overlap(layer, other)),
            (None, Some(layer)) => {
                !self.layers[layer].is_opaque() && composited.any(|&other| other < layer && self.overlap(layer, other))
            }
            (None, None) => false,
        }
    }

    /// The least cost that Weston's algorithm reaches: with planes alone, or with the target on any one plane.
    ///
    /// From the top down, each layer takes the highest free plane that passes a test commit. It goes above the target,
    /// unless a layer that is not above the target covers it. Failing that, an opaque layer goes beneath the target.
    pub fn greedy(&self) -> u64 {
        let windows = self.rig.planes.iter().filter(|plane| plane.features.kind != PlaneKind::Cursor);
        let starts = [Vec::new()].into_iter().chain(windows.map(|plane| vec![(None, plane)]));
        let stacks = starts.filter_map(|start| self.greedy_from(start));
        stacks.map(|stack| cost_of(self.layers, &self.slots(&stack))).chain([cost_of(self.layers, &[])]).min().unwrap()
    }

    fn greedy_from(&self, mut stack: Vec<Pick<'a>>) -> Option<Vec<Pick<'a>>> {
        let mut from_the_top: Vec<_> = self.rig.planes.iter().collect();
        from_the_top.sort_by_key(|plane| {
            std::cmp::Reverse((plane.features.kind, *plane.features.zpos.end(), plane.plane_index))
        });
        let required = self.rig.planes.iter().find(|plane| plane.required);
        for &layer in self.visible.iter().rev() {
            let above = stack.iter().position(|pick| pick.0.is_none()).map_or(0, |target| target + 1);
            let is_covered = |&other: &usize| {
                other > layer && self.overlap(layer, other) && stack[above..].iter().all(|pick| pick.0 != Some(other))
            };
            let over = (!self.visible.iter().any(is_covered)).then_some(above);
            let under = (above > 0 && self.layers[layer].is_opaque()).then_some(0);
            let tries = over.into_iter().chain(under).flat_map(|at| from_the_top.iter().map(move |&plane| (at, plane)));
            let mut grown = tries.map(|(at, plane)| [&stack[..at], &[(Some(layer), plane)], &stack[at..]].concat());
            let passes = |grown: &Vec<Pick<'a>>| {
                // Until a layer has taken the plane that must be on, the target stands in there.
                let missing =
                    required.filter(|required| grown.iter().all(|pick| pick.1.plane_index != required.plane_index));
                let filled: Vec<_> =
                    missing.map(|plane| (None, plane)).into_iter().chain(grown.iter().copied()).collect();
                self.is_possible(&filled) && self.is_accepted(&filled)
            };
            match grown.find(passes) {
                Some(grown) => stack = grown,
                None if above == 0 => return None,
                None => {}
            }
        }
        self.is_accepted(&stack).then_some(stack)
    }

    fn overlap(&self, a: usize, b: usize) -> bool {
        self.layers[a].dst.intersection(self.layers[b].dst).is_some_and(|both| both.overlaps(SCREEN.into()))
    }

    fn is_possible(&self, stack: &[Pick<'_>]) -> bool {
        let is_allowed = |(at, &(item, plane)): (usize, &Pick<'_>)| {
            let is_cursor = item.is_some_and(|index| self.layers[index].is_cursor);
            let can_blend = item.is_some() || at == 0 || self.rig.targets.format.has_alpha();
            (is_cursor || plane.features.kind != PlaneKind::Cursor)
                && can_blend
                && stack[..at].iter().all(|pick| pick.1.plane_index != plane.plane_index)
        };
        stack.iter().enumerate().all(is_allowed) && heights(stack).is_some()
    }

    /// Whether the controller takes a stack, and takes it again once it is on screen.
    fn is_accepted(&self, stack: &[Pick<'_>]) -> bool {
        let slots = self.slots(stack);
        if self.rig.commit(&slots).is_err() {
            return false;
        }
        let is_accepted = self.rig.test(&slots).is_ok();
        self.rig.commit(&[self.rig.full_composition]).unwrap();
        is_accepted
    }

    fn slots(&self, stack: &[Pick<'_>]) -> Vec<Slot> {
        let slot = |(height, &(index, plane)): (u32, &Pick<'_>)| {
            let mut slot = self.rig.full_composition;
            slot.plane = plane.plane_index;
            slot.index = index;
            slot.stack_index = slot.stack_index.map(|_| height);
            match index {
                Some(index) => slot.layer = self.layers[index],
                None if height > 0 => slot.layer.pixel_alpha = AlphaMode::PerPixelPremultiplied,
                None => {}
            }
            slot
        };
        (0..).zip(stack).map(slot).collect()
    }
}

/// One more than the least `zpos` of the top plane, if the planes can be in this order.
fn heights(stack: &[Pick<'_>]) -> Option<u32> {
    stack
        .iter()
        .try_fold(0, |least, (_, plane)| plane.features.zpos.clone().find(|&zpos| zpos >= least).map(|zpos| zpos + 1))
}

fn are_alike(a: &PlaneCapabilities, b: &PlaneCapabilities) -> bool {
    (a.features.kind, &a.features.formats, a.features.zpos.clone().count())
        == (b.features.kind, &b.features.formats, b.features.zpos.clone().count())
}
