//! A scene as bit masks and costs for the search.

use std::cmp::Reverse;

use super::cost::Costs;
use super::fit;
use super::layer::{Access, Layer};
use super::outcome::{Placement, Targets};
use super::planes::{PlaneSet, Planes, bits};
use super::reason::Reason;
use super::refused_set::{CursorBackground, Member, RefusedSet, Shape};
use super::visibility;

/// A bit set of items. Candidates have the low bits, in scene order, and the three kinds of target the next ones.
pub(super) type ItemSet = u32;

/// The limit on candidates, the layers that the search considers for planes. [`shortlist`] chooses them if more
/// layers fit a plane. No display controller has planes for more.
pub(super) const MAX_CANDIDATES: usize = 24;
/// The three kinds of composition target: opaque at the bottom, blended above other planes, and ten-bit at the bottom.
pub(super) const OPAQUE_TARGET: usize = MAX_CANDIDATES;
pub(super) const BLENDED_TARGET: usize = MAX_CANDIDATES + 1;
pub(super) const TEN_BIT_TARGET: usize = MAX_CANDIDATES + 2;
pub(super) const ITEMS: usize = MAX_CANDIDATES + 3;

/// The cost of compositing a display-only layer, which shows a placeholder. It outweighs all other layers together.
const PLACEHOLDER_COST: u64 = 1 << 55;
/// The cost of compositing a layer that is to get a plane first. It outweighs seven placeholders.
const FIRST_COST: u64 = 1 << 58;

/// Something that can go on a plane: a candidate layer, or the composition target.
#[derive(Clone, Copy, Debug)]
pub(super) struct PlaneItem {
    /// Its index in the scene. The target has none.
    pub index: Option<usize>,
    pub layer: Layer,
    pub shape: Shape,
    /// The planes that advertise what it needs.
    pub capable: PlaneSet,
    /// The `capable` planes that are available, and on which the driver has not refused it.
    pub fits: PlaneSet,
    /// The candidates that overlap it.
    pub overlaps: ItemSet,
    /// Its cost if composited, including its overlaps with the layers that are not candidates.
    pub composited: u64,
    pub on_plane: u64,
}

/// A [`RefusedSet`] of several planes, in terms of this scene.
#[derive(Debug)]
pub(super) struct Constraint {
    pub reason: Reason,
    /// For each of its members, the items and planes that match.
    pub members: Vec<(ItemSet, PlaneSet)>,
    pub background: Option<CursorBackground>,
    /// The items that match any member.
    pub items: ItemSet,
}

#[derive(Debug)]
pub(super) struct Problem<'a> {
    pub planes: &'a Planes,
    /// Where each layer goes if it gets no plane. A candidate's reason is [`Reason::Searching`].
    pub unplaced: Vec<Placement>,
    items: [Option<PlaneItem>; ITEMS],
    pub candidates: ItemSet,
    /// The extra cost of compositing two candidates together.
    pub overlap_costs: [[u64; MAX_CANDIDATES]; MAX_CANDIDATES],
    pub translucent: ItemSet,
    /// Candidates that need ten bits.
    pub ten_bit: ItemSet,
    /// Whether there are *others*, visible layers that are not candidates, and whether any of them needs ten bits.
    pub has_others: bool,
    pub has_ten_bit_other: bool,
    /// The candidates that lie beneath one of the others, and those that lie above one.
    pub beneath_others: ItemSet,
    pub above_others: ItemSet,
    pub constraints: Vec<Constraint>,
}

impl<'a> Problem<'a> {
    /// The layer at `any_format`, if given, is taken to be in a format that every plane accepts.
    pub fn new(planes: &'a Planes, targets: &Targets, layers: &[Layer], any_format: Option<usize>) -> Self {
        let visible = visibility::cull(layers, planes.screen);
        let searching = |_| Placement::Composited(Reason::Searching);
        let mut unplaced: Vec<_> = visible.iter().map(|each| each.map_or_else(Placement::Hidden, searching)).collect();
        let mut candidates = Vec::new();
        let mut others = Vec::new();
        for &visible in visible.iter().flatten() {
            let layer = &layers[visible.index];
            let check = if any_format == Some(visible.index) { fit::check_geometry } else { fit::check };
            let mut costs = Costs::new(layer, visible);
            costs.composited += if layer.is_display_only { PLACEHOLDER_COST } else { 0 };
            costs.composited += if layer.is_first { FIRST_COST } else { 0 };
            match if let Access::Never(reason) = layer.access { Err(reason) } else { planes.fit_layer(layer, check) } {
                Ok((layer, capable)) => candidates.push((costs, capable, layer.color_encoding)),
                Err(reason) => {
                    unplaced[visible.index] = Placement::Composited(reason);
                    others.push(costs);
                }
            }
        }
        if candidates.len() > MAX_CANDIDATES {
            let mut is_kept =
                shortlist(candidates.iter().map(|(costs, ..)| costs).collect(), planes.all.len()).into_iter();
            for (costs, capable, _) in candidates.extract_if(.., |_| is_kept.next() != Some(true)) {
                let reason = Reason::NoFreePlane((capable & planes.available).count_ones());
                unplaced[costs.visible.index] = Placement::Composited(reason);
                others.push(costs);
            }
        }

        let mut problem = Self {
            planes,
            unplaced,
            items: [None; ITEMS],
            candidates: (1 << candidates.len()) - 1,
            overlap_costs: [[0; MAX_CANDIDATES]; MAX_CANDIDATES],
            translucent: 0,
            ten_bit: 0,
            has_others: !others.is_empty(),
            has_ten_bit_other: others.iter().any(|other| layers[other.visible.index].keeps_ten_bits),
            beneath_others: 0,
            above_others: 0,
            constraints: Vec::new(),
        };
        for (position, &(ref costs, capable, color_encoding)) in candidates.iter().enumerate() {
            let layer = Layer { color_encoding, ..layers[costs.visible.index] };
            let mut item = PlaneItem::new(Some(costs.visible.index), layer, capable, planes);
            item.composited = costs.composited;
            item.on_plane = costs.on_plane;
            let bit = 1 << position;
            problem.translucent |= if costs.is_opaque { 0 } else { bit };
            problem.ten_bit |= if layer.keeps_ten_bits { bit } else { 0 };
            for (below, (lower, ..)) in candidates[..position].iter().enumerate() {
                let Some(extra) = lower.overlap_cost(costs) else { continue };
                problem.overlap_costs[position][below] = extra;
                problem.overlap_costs[below][position] = extra;
                item.overlaps |= 1 << below;
                if let Some(lower) = &mut problem.items[below] {
                    lower.overlaps |= bit;
                }
            }
            for other in &others {
                let is_above = other.visible.index > costs.visible.index;
                if let Some(extra) = if is_above { costs.overlap_cost(other) } else { other.overlap_cost(costs) } {
                    // The cap keeps the sum over all candidates from overflowing.
                    item.composited = (item.composited + extra)
                        .min(2 * PLACEHOLDER_COST + if layer.is_first { FIRST_COST } else { 0 });
                    *if is_above { &mut problem.beneath_others } else { &mut problem.above_others } |= bit;
                }
            }
            problem.items[position] = Some(item);
        }
        for (position, layer) in (OPAQUE_TARGET..).zip(targets.layers(planes.screen)) {
            problem.items[position] = layer
                .and_then(|layer| Some(PlaneItem::new(None, layer, planes.fitting(&layer, fit::check).ok()?, planes)));
        }
        problem
    }

    /// A refused set with one member removes planes from the matching items' `fits`. A larger one becomes a constraint.
    pub fn apply_refused_sets(&mut self, refused_sets: &[RefusedSet]) {
        self.constraints.clear();
        for refused in refused_sets {
            if let [only] = refused.members[..] {
                for item in self.items.iter_mut().flatten().filter(|item| only.matches(&item.shape)) {
                    item.fits &= !only.planes;
                }
                continue;
            }
            let matching = |member: &Member| {
                let items = self.items().filter(|(_, item)| member.matches(&item.shape));
                (items.fold(0, |set, (position, _)| set | 1 << position), member.planes)
            };
            let members: Vec<(ItemSet, PlaneSet)> = refused.members.iter().map(matching).collect();
            let items = members.iter().fold(0, |set, &(items, _)| set | items);
            if members.iter().all(|&(items, _)| items != 0) && items.count_ones() as usize >= members.len().max(1) {
                let RefusedSet { reason, background, .. } = *refused;
                self.constraints.push(Constraint { reason, members, background, items });
            }
        }
    }

    pub fn items(&self) -> impl Iterator<Item = (usize, &PlaneItem)> {
        self.items.iter().enumerate().filter_map(|(position, item)| Some((position, item.as_ref()?)))
    }

    pub fn item(&self, position: usize) -> Option<&PlaneItem> {
        self.items.get(position)?.as_ref()
    }

    pub fn fits(&self, position: usize) -> PlaneSet {
        self.item(position).map_or(0, |item| item.fits)
    }

    /// The candidates that overlap one from below, and from above.
    pub fn neighbours(&self, position: usize) -> (ItemSet, ItemSet) {
        let overlaps = self.item(position).map_or(0, |item| item.overlaps);
        let lower = (1 << position) - 1;
        (overlaps & lower, overlaps & !lower)
    }

    /// Of the candidates `on_planes`, those that must lie under the target and those that must lie over it, when the
    /// candidates in `composited` are composited. If a candidate is in both sets, no stacking order is correct.
    pub fn sides(&self, on_planes: ItemSet, composited: ItemSet) -> (ItemSet, ItemSet) {
        let mut under = on_planes & self.beneath_others;
        let mut over = on_planes & self.above_others & self.translucent;
        for position in bits(on_planes) {
            let below = self.neighbours(position).0;
            // An opaque layer can go beneath the target anyway: a hole is punched through what it covers.
            if below & over != 0 || below & composited != 0 && self.translucent >> position & 1 == 1 {
                over |= 1 << position;
            }
        }
        for position in bits(on_planes.reverse_bits()).map(|mirrored| 31 - mirrored) {
            if self.neighbours(position).1 & (composited | under) != 0 {
                under |= 1 << position;
            }
        }
        (under, over)
    }

    /// The cost of a plan with these candidates on planes, without the part that is the same for every plan.
    pub fn cost(&self, on_planes: ItemSet) -> u64 {
        let composited = self.candidates & !on_planes;
        let direct = bits(on_planes).filter_map(|position| self.item(position)).map(|item| item.on_plane);
        let drawn = bits(composited).map(|position| self.added_cost(position, composited & ((1 << position) - 1)));
        direct.chain(drawn).sum()
    }

    /// What compositing a candidate adds to compositing those in `composited`.
    pub fn added_cost(&self, position: usize, composited: ItemSet) -> u64 {
        let Some(item) = self.item(position) else { return 0 };
        item.composited + bits(item.overlaps & composited).map(|other| self.overlap_costs[position][other]).sum::<u64>()
    }
}

impl PlaneItem {
    fn new(index: Option<usize>, layer: Layer, capable: PlaneSet, planes: &Planes) -> Self {
        let shape = Shape::of(&layer, planes.screen);
        let fits = capable & planes.available;
        Self { index, layer, shape, capable, fits, overlaps: 0, composited: 0, on_plane: 0 }
    }
}

/// Which of too many layers, bottom first, stay candidates: those that save most.
///
/// A translucent layer cannot go under the target, so it gets a plane only along with all that overlap it from above.
/// Where there are planes enough for that, those layers are kept too, however little they save.
fn shortlist(layers: Vec<&Costs>, plane_count: usize) -> Vec<bool> {
    let mut by_gain: Vec<usize> = (0..layers.len()).collect();
    by_gain.sort_unstable_by_key(|&at| Reverse((layers[at].composited.saturating_sub(layers[at].on_plane), at)));
    let (best, rest) = by_gain.split_at(plane_count.min(layers.len()));
    let covering = best.iter().filter(|&&at| !layers[at].is_opaque).flat_map(|&at| {
        let overlaps = |&above: &usize| layers[above].visible.rect.overlaps(layers[at].visible.rect);
        let above: Vec<usize> = (at + 1..layers.len()).filter(overlaps).take(plane_count).collect();
        if above.len() < plane_count { above } else { Vec::new() }
    });
    let mut is_kept = vec![false; layers.len()];
    let mut room = MAX_CANDIDATES;
    for at in best.iter().copied().chain(covering).chain(rest.iter().copied()) {
        if room > 0 && !std::mem::replace(&mut is_kept[at], true) {
            room -= 1;
        }
    }
    is_kept
}
