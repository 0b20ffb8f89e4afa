//! Finds a plane for each of a set of items, keeping the order of those that overlap.

use smallvec::SmallVec;

use super::lesson::Backdrop;
use super::planes::{PlaneSet, bits};
use super::problem::{BLENDED_TARGET, DEEP_TARGET, ITEMS, ItemSet, MAX_CANDIDATES, OPAQUE_TARGET, Problem, Veto};
use crate::display::plane::next_zpos;

/// An item on a plane, both by position.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Seat {
    pub item: usize,
    pub plane: usize,
}

/// Bottom first.
pub(super) type Seating = SmallVec<[Seat; 12]>;

/// What is to be seated.
#[derive(Clone, Copy, Debug)]
pub(super) struct Party {
    pub on_planes: ItemSet,
    pub composited: ItemSet,
    /// Every candidate is in one of the two sets. Until then, more may come to fill a required plane.
    pub is_complete: bool,
    pub heeds_vetoes: bool,
}

impl Problem<'_> {
    /// Seats the party and, if it needs one, a target. Each seat tried takes one of `steps`.
    pub fn arrange(&self, party: Party, steps: &mut u32) -> Option<Seating> {
        let (under, over) = self.sides(party.on_planes, party.composited);
        if under & over != 0 {
            return None;
        }
        let mut attempt = |target: Option<usize>, under: ItemSet| {
            // Whatever an item must lie above is seated before it.
            let first = if target == Some(BLENDED_TARGET) { under } else { 0 };
            let order: SmallVec<[usize; ITEMS]> =
                bits(first).chain(target).chain(bits(party.on_planes & !first)).collect();
            let mut usher =
                Usher { problem: self, party, under, over, target, seats: Seating::new(), zpos: [0; ITEMS], steps };
            usher.seat(&order, 0).then_some(usher.seats)
        };
        let needs_target = self.needs_target(party.composited);
        if !needs_target && let Some(seats) = attempt(None, under) {
            return Some(seats);
        }
        // With nothing to composite, an empty target can still fill a plane that must be on.
        if !needs_target && (!party.is_complete || self.planes.required == 0) {
            return None;
        }
        // The target goes as low as it can. If that fails for the pointer's sake, it goes right beneath the pointer.
        let pointer = bits(party.on_planes).find(|&item| self.fits(item) & self.planes.cursors != 0);
        let pointer = pointer.filter(|_| party.is_complete && self.vetoes.iter().any(|veto| veto.backdrop.is_some()));
        let high = pointer.map(|pointer| under | party.on_planes & !over & ((1 << pointer) - 1));
        let places = [under]
            .into_iter()
            .chain(high)
            .flat_map(|under| self.targets_for(party.composited).map(move |target| (target, under)));
        places
            .filter(|&(target, under)| under == 0 || target == BLENDED_TARGET)
            .find_map(|(target, under)| attempt(Some(target), under))
    }

    pub fn needs_target(&self, composited: ItemSet) -> bool {
        self.has_others || composited != 0
    }

    /// The kinds of target that can hold these layers, best first.
    ///
    /// Ten-bit formats have two bits of alpha, too few for anything to show through, so that target lies lowest.
    pub fn targets_for(&self, composited: ItemSet) -> impl Iterator<Item = usize> {
        let is_deep = (self.has_deep_other || composited & self.deep != 0) && self.fits(DEEP_TARGET) != 0;
        if is_deep { DEEP_TARGET..=DEEP_TARGET } else { OPAQUE_TARGET..=BLENDED_TARGET }
    }

    /// Whether a seating, found for an earlier scene, is right for this one and no lesson speaks against it.
    pub fn allows(&self, seats: &[Seat]) -> bool {
        self.is_right(seats)
            && seats.iter().all(|seat| self.fits(seat.item) >> seat.plane & 1 == 1)
            && self.veto_of(seats).is_none()
    }

    /// Whether a seating shows this scene rightly, on planes that advertise what it needs.
    pub fn is_right(&self, seats: &[Seat]) -> bool {
        let on_planes = seated(seats) & self.candidates;
        let composited = self.candidates & !on_planes;
        let (under, over) = self.sides(on_planes, composited);
        let target = seats.iter().position(|seat| seat.item >= MAX_CANDIDATES);
        let has_right_target = target.map_or(!self.needs_target(composited), |at| {
            let (beneath, above) = (seated(&seats[..at]), seated(&seats[at..]));
            self.targets_for(composited).any(|kind| kind == seats[at].item) && beneath & over == 0 && above & under == 0
        });
        let is_in_order = |(at, seat): (usize, &Seat)| self.neighbours(seat.item).1 & seated(&seats[..at]) == 0;
        let is_capable = |seat: &Seat| {
            self.item(seat.item).is_some_and(|item| (item.capable & self.planes.available) >> seat.plane & 1 == 1)
        };
        has_right_target && seats.iter().all(is_capable) && seats.iter().enumerate().all(is_in_order)
    }

    /// What lies beneath the cursor plane of a stack, if it uses one.
    pub fn backdrop(&self, stack: &[Seat]) -> Option<Backdrop> {
        stack.iter().find(|seat| self.planes.cursors >> seat.plane & 1 == 1)?;
        let mut backdrop = Backdrop::default();
        for item in stack.iter().rev().filter_map(|seat| self.item(seat.item)) {
            if !backdrop.is_filled {
                backdrop.is_demanding |= item.shape.is_demanding();
                backdrop.is_filled = item.layer.dst.contains(self.planes.screen.into());
            }
        }
        Some(backdrop)
    }

    /// A lesson that speaks against a whole stack.
    pub fn veto_of(&self, stack: &[Seat]) -> Option<&Veto> {
        self.veto_over(stack, self.backdrop(stack))
    }

    /// A lesson that speaks against seats in any order. Without a `backdrop`, those that depend on one are left out.
    fn veto_over(&self, seats: &[Seat], backdrop: Option<Backdrop>) -> Option<&Veto> {
        let items = seated(seats);
        let could_apply = |veto: &&Veto| {
            (veto.items & items).count_ones() as usize >= veto.members.len()
                && veto.backdrop.is_none_or(|own| Some(own) == backdrop)
        };
        self.vetoes.iter().filter(could_apply).find(|veto| {
            let seats_of = |&(items, planes): &(ItemSet, PlaneSet)| {
                seats_where(seats, |seat| items >> seat.item & 1 == 1 && planes >> seat.plane & 1 == 1)
            };
            match_up(&veto.members.iter().map(seats_of).collect::<SmallVec<[_; 12]>>()).is_some()
        })
    }
}

pub(super) fn seated(seats: &[Seat]) -> ItemSet {
    seats.iter().fold(0, |set, seat| set | 1 << seat.item)
}

/// The places in a list for which `holds` holds, as bits.
pub(super) fn seats_where<T>(seats: &[T], holds: impl Fn(&T) -> bool) -> u32 {
    seats.iter().enumerate().fold(0, |set, (at, seat)| set | u32::from(holds(seat)) << at)
}

/// Gives each entry one of its `choices`, a different one for each, if that can be done: a bipartite matching.
pub(super) fn match_up(choices: &[u32]) -> Option<SmallVec<[usize; 12]>> {
    fn place(entry: usize, choices: &[u32], owners: &mut [Option<usize>; 32], tried: &mut u32) -> bool {
        for choice in bits(choices[entry]) {
            let is_new = *tried >> choice & 1 == 0;
            *tried |= 1 << choice;
            if is_new && owners[choice].is_none_or(|owner| place(owner, choices, owners, tried)) {
                owners[choice] = Some(entry);
                return true;
            }
        }
        false
    }
    let mut owners = [None; 32];
    let is_possible =
        !choices.contains(&0) && (0..choices.len()).all(|entry| place(entry, choices, &mut owners, &mut 0));
    is_possible
        .then(|| (0..choices.len()).filter_map(|entry| owners.iter().position(|&owner| owner == Some(entry))).collect())
}

struct Usher<'a> {
    problem: &'a Problem<'a>,
    party: Party,
    under: ItemSet,
    over: ItemSet,
    target: Option<usize>,
    seats: Seating,
    /// The least height of each item that has a seat.
    zpos: [u32; ITEMS],
    steps: &'a mut u32,
}

impl Usher<'_> {
    fn seat(&mut self, waiting: &[usize], taken: PlaneSet) -> bool {
        let Some((&item, rest)) = waiting.split_first() else { return self.finish(taken) };
        let planes = self.problem.planes;
        let below = bits(self.beneath(item)).map(|lower| self.zpos[lower]).max();
        for run in &planes.runs {
            // The lowest plane of a run does all that the others would.
            let mut free = bits(run & self.problem.fits(item) & !taken);
            let Some((plane, zpos)) =
                free.find_map(|plane| Some((plane, next_zpos(below, &planes.all[plane].features.zpos)?)))
            else {
                continue;
            };
            let Some(steps) = self.steps.checked_sub(1) else { return false };
            (*self.steps, self.zpos[item]) = (steps, zpos);
            self.seats.push(Seat { item, plane });
            let is_vetoed = self.party.heeds_vetoes && self.problem.veto_over(&self.seats, None).is_some();
            if !is_vetoed && self.seat(rest, taken | 1 << plane) {
                return true;
            }
            self.seats.pop();
        }
        false
    }

    /// The items that must lie beneath `item`.
    fn beneath(&self, item: usize) -> ItemSet {
        let lower = self.problem.neighbours(item).0 & self.party.on_planes;
        match self.target {
            Some(target) if target == item => self.under,
            Some(target) if target != BLENDED_TARGET || self.over >> item & 1 == 1 => lower | 1 << target,
            _ => lower,
        }
    }

    /// Puts the seats in stacking order, if every plane can then have a height of its own.
    fn finish(&mut self, taken: PlaneSet) -> bool {
        let planes = self.problem.planes;
        if !self.party.is_complete {
            return true;
        }
        let range = |seat: &Seat| &planes.all[seat.plane].features.zpos;
        let mut stack = self.seats.clone();
        stack.sort_by_key(|seat| (self.zpos[seat.item], *range(seat).end()));
        let is_possible = planes.required & planes.available & !taken == 0
            && stack.iter().try_fold(None, |below, seat| next_zpos(below, range(seat)).map(Some)).is_some()
            && !(self.party.heeds_vetoes && self.problem.veto_of(&stack).is_some());
        if is_possible {
            self.seats = stack;
        }
        is_possible
    }
}
