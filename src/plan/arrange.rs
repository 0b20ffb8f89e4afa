//! Assigns a plane to each item (a layer or the composition target), keeping the order of those that overlap.

use smallvec::SmallVec;

use super::planes::{PlaneSet, bits};
use super::problem::{
    BLENDED_TARGET, Constraint, ITEMS, ItemSet, MAX_CANDIDATES, OPAQUE_TARGET, Problem, TEN_BIT_TARGET,
};
use super::refused_set::CursorBackground;
use crate::display::plane::next_zpos;

/// An item on a plane: their positions in [`Problem::items`] and in [`Planes::all`](super::planes::Planes::all).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Assignment {
    pub item: usize,
    pub plane: usize,
}

/// The planes in use, bottom first.
pub(super) type Assignments = SmallVec<[Assignment; 12]>;

/// Which candidates are to get planes, and which are composited.
#[derive(Clone, Copy, Debug)]
pub(super) struct Selection {
    pub on_planes: ItemSet,
    pub composited: ItemSet,
    /// Every candidate is in one of the two sets. If not, a required plane may stay empty for a later one to fill.
    pub is_complete: bool,
    pub obeys_constraints: bool,
}

impl Problem<'_> {
    /// The selection with these candidates on planes and all others composited.
    pub fn select(&self, on_planes: ItemSet) -> Selection {
        Selection { on_planes, composited: self.candidates & !on_planes, is_complete: true, obeys_constraints: true }
    }

    /// Calls `arrange` with its own step limit, for use outside a search.
    pub fn arrange_alone(&self, selection: Selection) -> Option<Assignments> {
        self.arrange(selection, &mut 1000)
    }

    /// Finds planes for the selected candidates and, if one is needed, a target. Each try uses up one of `steps`.
    pub fn arrange(&self, selection: Selection, steps: &mut u32) -> Option<Assignments> {
        let (under, over) = self.sides(selection.on_planes, selection.composited);
        if under & over != 0 {
            return None;
        }
        let mut attempt = |target: Option<usize>, under: ItemSet| {
            // An item's zpos follows from those of the items beneath it, so they are assigned first.
            let first = if target == Some(BLENDED_TARGET) { under } else { 0 };
            let order: SmallVec<[usize; ITEMS]> =
                bits(first).chain(target).chain(bits(selection.on_planes & !first)).collect();
            let assignments = Assignments::new();
            let mut assigner =
                Assigner { problem: self, selection, under, over, target, assignments, zpos: [0; ITEMS], steps };
            assigner.assign(&order, 0).then_some(assigner.assignments)
        };
        let needs_target = self.needs_target(selection.composited);
        if !needs_target && let Some(assignments) = attempt(None, under) {
            return Some(assignments);
        }
        // With nothing to composite, an empty target can still fill a plane that the driver requires to be enabled.
        if !needs_target && (!selection.is_complete || self.planes.required == 0) {
            return None;
        }
        // The target goes as low in the stack as it can. If a refusal depended on what lay beneath the cursor plane,
        // the target is also tried directly beneath the cursor, which changes that.
        let cursor = bits(selection.on_planes).find(|&item| self.fits(item) & self.planes.cursors != 0);
        let cursor = cursor.filter(|_| {
            selection.is_complete && self.constraints.iter().any(|constraint| constraint.background.is_some())
        });
        let high = cursor.map(|cursor| under | selection.on_planes & !over & ((1 << cursor) - 1));
        let places = [under]
            .into_iter()
            .chain(high)
            .flat_map(|under| self.targets_for(selection.composited).map(move |target| (target, under)));
        places
            .filter(|&(target, under)| under == 0 || target == BLENDED_TARGET)
            .find_map(|(target, under)| attempt(Some(target), under))
    }

    pub fn needs_target(&self, composited: ItemSet) -> bool {
        self.has_others || composited != 0
    }

    /// The kinds of target that can hold these layers, best first.
    ///
    /// Ten-bit formats have two bits of alpha, too few to blend with, so a ten-bit target is opaque and lies lowest.
    pub fn targets_for(&self, composited: ItemSet) -> impl Iterator<Item = usize> {
        let is_ten_bit = (self.has_ten_bit_other || composited & self.ten_bit != 0) && self.fits(TEN_BIT_TARGET) != 0;
        if is_ten_bit { TEN_BIT_TARGET..=TEN_BIT_TARGET } else { OPAQUE_TARGET..=BLENDED_TARGET }
    }

    /// Whether assignments that were found for an earlier scene are valid for this one, and contain no refused set.
    pub fn allows(&self, stack: &[Assignment]) -> bool {
        self.is_valid(stack)
            && stack.iter().all(|assignment| self.fits(assignment.item) >> assignment.plane & 1 == 1)
            && self.violated_constraint(stack).is_none()
    }

    /// Whether the assignments produce this scene's picture, on planes that advertise what their items need.
    pub fn is_valid(&self, stack: &[Assignment]) -> bool {
        let on_planes = assigned_items(stack) & self.candidates;
        let composited = self.candidates & !on_planes;
        let (under, over) = self.sides(on_planes, composited);
        let target = stack.iter().position(|assignment| assignment.item >= MAX_CANDIDATES);
        let has_valid_target = target.map_or(!self.needs_target(composited), |at| {
            let beneath = assigned_items(&stack[..at]);
            let above = assigned_items(&stack[at..]);
            self.targets_for(composited).any(|kind| kind == stack[at].item) && beneath & over == 0 && above & under == 0
        });
        let is_in_order = |(at, assignment): (usize, &Assignment)| {
            self.neighbours(assignment.item).1 & assigned_items(&stack[..at]) == 0
        };
        let is_capable = |assignment: &Assignment| {
            self.item(assignment.item)
                .is_some_and(|item| (item.capable & self.planes.available) >> assignment.plane & 1 == 1)
        };
        has_valid_target && stack.iter().all(is_capable) && stack.iter().enumerate().all(is_in_order)
    }

    /// What lies beneath the cursor plane of a stack, if it uses one.
    pub fn cursor_background(&self, stack: &[Assignment]) -> Option<CursorBackground> {
        stack.iter().find(|assignment| self.planes.cursors >> assignment.plane & 1 == 1)?;
        let mut background = CursorBackground::default();
        for item in stack.iter().rev().filter_map(|assignment| self.item(assignment.item)) {
            if !background.is_filled {
                background.scales_or_converts |= item.shape.scales_or_converts();
                background.is_filled = item.layer.dst.contains(self.planes.screen.into());
            }
        }
        Some(background)
    }

    /// A constraint that a whole stack, bottom first, violates.
    pub fn violated_constraint(&self, stack: &[Assignment]) -> Option<&Constraint> {
        self.violated_constraint_over(stack, self.cursor_background(stack))
    }

    /// A constraint that assignments in any order violate. Without a `background`, those that need one are skipped.
    fn violated_constraint_over(
        &self,
        assignments: &[Assignment],
        background: Option<CursorBackground>,
    ) -> Option<&Constraint> {
        let items = assigned_items(assignments);
        let could_apply = |constraint: &&Constraint| {
            (constraint.items & items).count_ones() as usize >= constraint.members.len()
                && constraint.background.is_none_or(|own| Some(own) == background)
        };
        let matches = |&(items, planes): &(ItemSet, PlaneSet), assignment: &Assignment| {
            items >> assignment.item & 1 == 1 && planes >> assignment.plane & 1 == 1
        };
        let mut possible = self.constraints.iter().filter(could_apply);
        possible.find(|constraint| bipartite_matching(&constraint.members, assignments, matches).is_some())
    }
}

pub(super) fn assigned_items(assignments: &[Assignment]) -> ItemSet {
    assignments.iter().fold(0, |set, assignment| set | 1 << assignment.item)
}

/// The indices of the elements for which `holds` is true, as bits.
pub(super) fn indices_where<T>(list: &[T], holds: impl Fn(&T) -> bool) -> u32 {
    list.iter().enumerate().fold(0, |set, (at, element)| set | u32::from(holds(element)) << at)
}

/// Gives each entry a different element of `list` that it `matches`, if possible. Returns their indices as bits.
pub(super) fn bipartite_matching<E, T>(entries: &[E], list: &[T], matches: impl Fn(&E, &T) -> bool) -> Option<u32> {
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
    let choices: SmallVec<[u32; 12]> =
        entries.iter().map(|entry| indices_where(list, |each| matches(entry, each))).collect();
    let mut owners = [None; 32];
    let is_possible =
        !choices.contains(&0) && (0..choices.len()).all(|entry| place(entry, &choices, &mut owners, &mut 0));
    is_possible.then(|| indices_where(&owners, Option::is_some))
}

/// The state of one backtracking attempt to give every item a plane.
struct Assigner<'a> {
    problem: &'a Problem<'a>,
    selection: Selection,
    under: ItemSet,
    over: ItemSet,
    target: Option<usize>,
    assignments: Assignments,
    /// The lowest zpos that each assigned item can have.
    zpos: [u32; ITEMS],
    steps: &'a mut u32,
}

impl Assigner<'_> {
    fn assign(&mut self, waiting: &[usize], taken: PlaneSet) -> bool {
        let Some((&item, rest)) = waiting.split_first() else { return self.finish(taken) };
        let planes = self.problem.planes;
        let below = bits(self.beneath(item)).map(|lower| self.zpos[lower]).max();
        for group in &planes.groups {
            // The planes of a group are interchangeable, so only the lowest that can lie high enough is tried.
            let mut free = bits(group & self.problem.fits(item) & !taken);
            let Some((plane, zpos)) =
                free.find_map(|plane| Some((plane, next_zpos(below, &planes.all[plane].features.zpos)?)))
            else {
                continue;
            };
            let Some(steps) = self.steps.checked_sub(1) else { return false };
            *self.steps = steps;
            self.zpos[item] = zpos;
            self.assignments.push(Assignment { item, plane });
            let is_refused = self.selection.obeys_constraints
                && self.problem.violated_constraint_over(&self.assignments, None).is_some();
            if !is_refused && self.assign(rest, taken | 1 << plane) {
                return true;
            }
            self.assignments.pop();
        }
        false
    }

    /// The items that must lie beneath `item`.
    fn beneath(&self, item: usize) -> ItemSet {
        let lower = self.problem.neighbours(item).0 & self.selection.on_planes;
        match self.target {
            Some(target) if target == item => self.under,
            Some(target) if target != BLENDED_TARGET || self.over >> item & 1 == 1 => lower | 1 << target,
            _ => lower,
        }
    }

    /// Sorts the assignments into stacking order. Fails if a required plane is unused, the planes cannot each have a
    /// zpos of their own, or the stack violates a constraint.
    fn finish(&mut self, taken: PlaneSet) -> bool {
        let planes = self.problem.planes;
        if !self.selection.is_complete {
            return true;
        }
        let range = |assignment: &Assignment| &planes.all[assignment.plane].features.zpos;
        let mut stack = self.assignments.clone();
        stack.sort_by_key(|assignment| (self.zpos[assignment.item], *range(assignment).end()));
        let is_possible = planes.required & planes.available & !taken == 0
            && stack.iter().try_fold(None, |below, assignment| next_zpos(below, range(assignment)).map(Some)).is_some()
            && !(self.selection.obeys_constraints && self.problem.violated_constraint(&stack).is_some());
        if is_possible {
            self.assignments = stack;
        }
        is_possible
    }
}
