//! A scene boiled down to bit masks and costs for the search.

use super::cost::Costs;
use super::lesson::{Backdrop, Lesson, Member, Shape};
use super::planes::{PlaneSet, Planes, bits};
use super::visibility::{self, Visible};
use super::{Access, Layer, Reason, Targets, fit};

/// A set of items. Candidates have the low bits, in the order of the scene; the targets have the three after.
pub(super) type ItemSet = u32;

/// Only the layers with most to gain are considered for planes. No controller has planes for more.
pub(super) const MAX_CANDIDATES: usize = 24;
/// The composition target at the bottom of the stack, above other planes, and at the bottom in ten bits.
pub(super) const OPAQUE_TARGET: usize = MAX_CANDIDATES;
pub(super) const BLENDED_TARGET: usize = MAX_CANDIDATES + 1;
pub(super) const DEEP_TARGET: usize = MAX_CANDIDATES + 2;
pub(super) const ITEMS: usize = MAX_CANDIDATES + 3;

/// What it costs to leave a display-only layer without a plane: more than all other layers together.
const PLACEHOLDER_COST: u64 = 1 << 55;

/// Something that can go on a plane: a candidate layer, or the composition target.
#[derive(Clone, Copy, Debug)]
pub(super) struct Item {
    /// Its place in the scene. The target has none.
    pub index: Option<usize>,
    pub layer: Layer,
    pub shape: Shape,
    /// The planes that advertise what it needs.
    pub capable: PlaneSet,
    /// Those of them that are available and have not refused it.
    pub fits: PlaneSet,
    /// The candidates that overlap it.
    pub overlaps: ItemSet,
    /// What it costs composited, given that the layers that are not candidates are too.
    pub composited: u64,
    pub on_plane: u64,
}

/// A lesson of several planes in terms of this scene: for each of its members, the items and planes that match.
#[derive(Debug)]
pub(super) struct Veto {
    pub lesson: usize,
    pub members: Vec<(ItemSet, PlaneSet)>,
    pub backdrop: Option<Backdrop>,
    pub items: ItemSet,
}

#[derive(Debug)]
pub(super) struct Problem<'a> {
    pub planes: &'a Planes,
    /// For each layer, why it is hidden or fits no plane.
    pub sights: Vec<Result<Visible, Reason>>,
    pub misfits: Vec<Option<Reason>>,
    items: [Option<Item>; ITEMS],
    pub candidates: ItemSet,
    /// The extra cost of compositing two candidates together.
    pub together: [[u64; MAX_CANDIDATES]; MAX_CANDIDATES],
    pub translucent: ItemSet,
    /// Candidates that need ten bits.
    pub deep: ItemSet,
    /// Whether any visible layer is not a candidate, and whether one such needs ten bits.
    pub has_others: bool,
    pub has_deep_other: bool,
    /// Candidates that such a layer overlaps from above, and from below.
    pub beneath_others: ItemSet,
    pub above_others: ItemSet,
    pub vetoes: Vec<Veto>,
}

impl<'a> Problem<'a> {
    /// The layer at `any_format`, if given, is taken to be in whatever format a plane likes.
    pub fn new(planes: &'a Planes, targets: &Targets, layers: &[Layer], any_format: Option<usize>) -> Self {
        let sights = visibility::cull(layers, planes.screen);
        let mut misfits = vec![None; layers.len()];
        let (mut hopefuls, mut others) = (Vec::new(), Vec::new());
        for &visible in sights.iter().flatten() {
            let (layer, check) = (
                &layers[visible.index],
                if any_format == Some(visible.index) { fit::check_geometry } else { fit::check },
            );
            let mut costs = Costs::new(layer, visible);
            costs.composited += if layer.is_display_only { PLACEHOLDER_COST } else { 0 };
            match if let Access::Never(reason) = layer.access { Err(reason) } else { planes.offer(layer, check) } {
                Ok((layer, capable)) => hopefuls.push((costs, capable, layer.color_encoding)),
                Err(reason) => {
                    misfits[visible.index] = Some(reason);
                    others.push(costs);
                }
            }
        }
        if hopefuls.len() > MAX_CANDIDATES {
            let gain = |costs: &Costs| (costs.composited.saturating_sub(costs.on_plane), costs.visible.index);
            hopefuls.select_nth_unstable_by_key(MAX_CANDIDATES, |(costs, ..)| std::cmp::Reverse(gain(costs)));
            for (costs, capable, _) in hopefuls.drain(MAX_CANDIDATES..) {
                misfits[costs.visible.index] = Some(Reason::NoFreePlane((capable & planes.available).count_ones()));
                others.push(costs);
            }
            hopefuls.sort_unstable_by_key(|(costs, ..)| costs.visible.index);
        }

        let mut problem = Self {
            planes,
            sights,
            misfits,
            items: [None; ITEMS],
            candidates: (1 << hopefuls.len()) - 1,
            together: [[0; MAX_CANDIDATES]; MAX_CANDIDATES],
            translucent: 0,
            deep: 0,
            has_others: !others.is_empty(),
            has_deep_other: others.iter().any(|other| layers[other.visible.index].keeps_ten_bits),
            beneath_others: 0,
            above_others: 0,
            vetoes: Vec::new(),
        };
        for (position, &(ref costs, capable, color_encoding)) in hopefuls.iter().enumerate() {
            let layer = Layer { color_encoding, ..layers[costs.visible.index] };
            let mut item = Item::new(Some(costs.visible.index), layer, capable, planes);
            (item.composited, item.on_plane) = (costs.composited, costs.on_plane);
            problem.add(position, item, costs, hopefuls[..position].iter().map(|(lower, ..)| lower), &others);
        }
        for (position, layer) in (OPAQUE_TARGET..).zip(targets.layers(planes.screen)) {
            problem.items[position] =
                layer.and_then(|layer| Some(Item::new(None, layer, planes.fitting(&layer, fit::check).ok()?, planes)));
        }
        problem
    }

    fn add<'b>(
        &mut self,
        position: usize,
        mut item: Item,
        costs: &Costs,
        lower: impl Iterator<Item = &'b Costs>,
        others: &[Costs],
    ) {
        let bit = 1 << position;
        self.translucent |= if costs.is_opaque { 0 } else { bit };
        self.deep |= if item.layer.keeps_ten_bits { bit } else { 0 };
        for (below, extra) in lower.enumerate().filter_map(|(below, lower)| Some((below, lower.beneath(costs)?))) {
            (self.together[position][below], self.together[below][position]) = (extra, extra);
            item.overlaps |= 1 << below;
            self.items[below].iter_mut().for_each(|lower| lower.overlaps |= bit);
        }
        for other in others {
            let is_above = other.visible.index > costs.visible.index;
            if let Some(extra) = if is_above { costs.beneath(other) } else { other.beneath(costs) } {
                // The cap keeps the sum over all candidates from overflowing.
                item.composited = (item.composited + extra).min(1 << 56);
                *if is_above { &mut self.beneath_others } else { &mut self.above_others } |= bit;
            }
        }
        self.items[position] = Some(item);
    }

    /// Takes into account what the driver has refused.
    pub fn heed(&mut self, lessons: &[Lesson]) {
        self.vetoes.clear();
        for (number, lesson) in lessons.iter().enumerate() {
            if let [only] = lesson.members[..] {
                let refused = self.items.iter_mut().flatten().filter(|item| only.matches(&item.shape));
                refused.for_each(|item| item.fits &= !only.planes);
                continue;
            }
            let matching = |member: &Member| {
                let items = self.items().filter(|(_, item)| member.matches(&item.shape));
                (items.fold(0, |set, (position, _)| set | 1 << position), member.planes)
            };
            let members: Vec<(ItemSet, PlaneSet)> = lesson.members.iter().map(matching).collect();
            let items = members.iter().fold(0, |set, &(items, _)| set | items);
            if members.iter().all(|&(items, _)| items != 0) && items.count_ones() as usize >= members.len().max(1) {
                self.vetoes.push(Veto { lesson: number, members, backdrop: lesson.backdrop, items });
            }
        }
    }

    pub fn items(&self) -> impl Iterator<Item = (usize, &Item)> {
        self.items.iter().enumerate().filter_map(|(position, item)| Some((position, item.as_ref()?)))
    }

    pub fn item(&self, position: usize) -> Option<&Item> {
        self.items.get(position)?.as_ref()
    }

    pub fn fits(&self, position: usize) -> PlaneSet {
        self.item(position).map_or(0, |item| item.fits)
    }

    /// The candidates that overlap one from below, and from above.
    pub fn neighbours(&self, position: usize) -> (ItemSet, ItemSet) {
        let (overlaps, lower) = (self.item(position).map_or(0, |item| item.overlaps), (1 << position) - 1);
        (overlaps & lower, overlaps & !lower)
    }

    /// Of the candidates on planes, those that must lie under the target and those that must lie over it, when the
    /// candidates in `composited` are composited. A plan in which one must do both is wrong.
    pub fn sides(&self, on_planes: ItemSet, composited: ItemSet) -> (ItemSet, ItemSet) {
        let (mut under, mut over) = (on_planes & self.beneath_others, on_planes & self.above_others & self.translucent);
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

    /// The cost of a plan, apart from what no plan can change.
    pub fn cost(&self, on_planes: ItemSet) -> u64 {
        let composited = self.candidates & !on_planes;
        let each = self.items().filter(|&(position, _)| position < MAX_CANDIDATES).map(|(position, item)| {
            if on_planes >> position & 1 == 1 {
                item.on_plane
            } else {
                self.added_cost(position, composited & ((1 << position) - 1))
            }
        });
        each.sum()
    }

    /// What compositing a candidate adds to compositing those in `composited`.
    pub fn added_cost(&self, position: usize, composited: ItemSet) -> u64 {
        let Some(item) = self.item(position) else { return 0 };
        item.composited + bits(item.overlaps & composited).map(|other| self.together[position][other]).sum::<u64>()
    }
}

impl Item {
    fn new(index: Option<usize>, layer: Layer, capable: PlaneSet, planes: &Planes) -> Self {
        let (shape, fits) = (Shape::of(&layer, planes.screen), capable & planes.available);
        Self { index, layer, shape, capable, fits, overlaps: 0, composited: 0, on_plane: 0 }
    }
}
