//! Finds out which planes of a refused test commit cause the refusal.
//!
//! A test commit only passes or fails, so the bisection removes planes until each remaining one is needed for the
//! failure. It then tests the lightest layers (see `Shape::load`) with the same needs on those planes. If they fail
//! too, the hardware has run out of a counted resource, such as scalers, and the layers' sizes do not matter.
//!
//! The frame's test commits may run out at any point. Their results are cached, so the next frame starts the bisection
//! again and gets back to that point without asking the driver.

use std::collections::VecDeque;

use super::arrange::{Assignment, Assignments, assigned_items, bipartite_matching, indices_where};
use super::outcome::Verdict;
use super::planes::{PlaneSet, bits};
use super::problem::{OPAQUE_TARGET, PlaneItem, Problem};
use super::refused_set::{CursorBackground, Member, RefusedSet, Shape};
use crate::display::Errno;

const MAX_RESULTS: usize = 128;
const MAX_REFUSED_SETS: usize = 96;

/// What a test commit's result is taken to depend on. Two stacks with the same key share their result.
#[derive(Debug)]
struct TestKey {
    /// For each plane in use: its layer's shape, and the set of planes that advertise the same capabilities.
    planes: Vec<(Shape, PlaneSet)>,
    background: Option<CursorBackground>,
}

#[derive(Debug)]
struct TestResult {
    key: TestKey,
    refusal: Option<Errno>,
}

/// The results of recent test commits, and the refused sets that were found from them. Both are oldest first.
#[derive(Debug, Default)]
pub(super) struct TestCache {
    results: VecDeque<TestResult>,
    pub refused_sets: Vec<RefusedSet>,
}

/// The frame has used up its test commits, or the device cannot make one now.
#[derive(Debug)]
pub(super) struct OutOfTests;

pub(super) struct Bisection<'a> {
    pub problem: &'a Problem<'a>,
    pub cache: &'a mut TestCache,
    pub test_commit: &'a mut dyn FnMut(&[Assignment]) -> Verdict,
}

/// A subset of a stack, with a bit for each of its assignments.
pub(super) type Subset = u32;

impl TestCache {
    pub fn insert(&mut self, refused: RefusedSet) {
        self.refused_sets.drain(..(self.refused_sets.len() + 1).saturating_sub(MAX_REFUSED_SETS));
        self.refused_sets.push(refused);
    }

    fn accepted(&self) -> impl Iterator<Item = &TestKey> {
        self.results.iter().filter(|result| result.refusal.is_none()).map(|result| &result.key)
    }

    /// Whether `refused` would rule out a stack that the driver has accepted.
    fn contradicts(&self, refused: &RefusedSet) -> bool {
        let matches =
            |member: &Member, (shape, alike): &(Shape, PlaneSet)| member.matches(shape) && member.planes & alike != 0;
        self.accepted().any(|key| {
            key.has_background(refused.background)
                && bipartite_matching(&refused.members, &key.planes, matches).is_some()
        })
    }
}

impl TestKey {
    fn is_part_of(&self, whole: &Self) -> bool {
        let times = |key: &Self, wanted: &(Shape, PlaneSet)| key.planes.iter().filter(|&each| each == wanted).count();
        self.planes.len() <= whole.planes.len()
            && whole.has_background(self.background)
            && self.planes.iter().all(|plane| times(self, plane) <= times(whole, plane))
    }

    fn has_background(&self, wanted: Option<CursorBackground>) -> bool {
        wanted.is_none() || wanted == self.background
    }
}

impl Problem<'_> {
    fn test_key(&self, stack: &[Assignment]) -> TestKey {
        let plane = |each: &Assignment| Some((self.item(each.item)?.shape, self.planes.alike[each.plane]));
        TestKey { planes: stack.iter().filter_map(plane).collect(), background: self.cursor_background(stack) }
    }

    /// The refused set for a part of `stack`.
    pub fn refused_set(&self, stack: &[Assignment], part: Subset, errno: Errno) -> RefusedSet {
        let TestKey { planes, background } = self.test_key(&pick(stack, part));
        let background = background.filter(|_| planes.len() > 1).and(self.cursor_background(stack));
        RefusedSet { background, ..RefusedSet::new(&planes, errno) }
    }
}

impl Bisection<'_> {
    /// Tests a whole plan, and returns the error if it is refused. A refusal may come from the cache. An acceptance
    /// never does, because the plan is about to be committed.
    pub fn test_plan(&mut self, stack: &[Assignment]) -> Result<Option<Errno>, OutOfTests> {
        let key = self.problem.test_key(stack);
        let mut refused = self.cache.results.iter().filter(|result| result.refusal.is_some());
        if let Some(result) = refused.find(|result| result.key.is_part_of(&key)) {
            return Ok(result.refusal);
        }
        let refusal = match (self.test_commit)(stack) {
            Verdict::Accepted => None,
            Verdict::Refused(errno) => Some(errno),
            Verdict::Unavailable => return Err(OutOfTests),
        };
        // Drop the cached acceptances that this refusal contradicts, or that this acceptance makes redundant.
        self.cache.results.retain(|old| {
            old.refusal.is_some()
                || !if refusal.is_some() { key.is_part_of(&old.key) } else { old.key.is_part_of(&key) }
        });
        let results = &mut self.cache.results;
        results.drain(..(results.len() + 1).saturating_sub(MAX_RESULTS));
        results.push_back(TestResult { key, refusal });
        Ok(refusal)
    }

    /// Finds the cause of the driver's refusal of `stack` with `errno`, and caches it as a refused set.
    pub fn bisect(&mut self, stack: &[Assignment], mut errno: Errno) -> Result<(), OutOfTests> {
        let minimal = self.minimize(stack, &mut errno)?;

        let mut refused = self.problem.refused_set(stack, minimal, errno);
        if self.widen_refused_set(&refused) {
            return Ok(());
        }
        if refused.members.len() > 1 {
            let lighter = self.lighten(stack, minimal);
            if self.test_part(&lighter, minimal)?.is_some() {
                // The lighter layers may be refused for another cause, so they are bisected too.
                let cause =
                    if lighter[..] == *stack { minimal } else { self.minimize_from(&lighter, minimal, &mut errno)? };
                if cause == minimal {
                    self.ignore_load(&mut refused);
                } else {
                    self.cache.insert(self.problem.refused_set(&lighter, cause, errno));
                    // A layer that is refused alone is no longer picked as a lighter one, so the next bisection gets
                    // further. Layers that are refused together would be picked again, so the first set is kept too.
                    if cause.is_power_of_two() {
                        return Ok(());
                    }
                }
            }
        }
        self.cache.insert(refused);
        Ok(())
    }

    /// A minimal refused subset of `stack`. Two guesses are tested first, as they save test commits: the layers
    /// that match an earlier refused set, and those that have any [`Shape::needs`].
    fn minimize(&mut self, stack: &[Assignment], errno: &mut Errno) -> Result<Subset, OutOfTests> {
        let shape = |assignment: &Assignment| self.problem.item(assignment.item).map(|item| &item.shape);
        let unusual = indices_where(stack, |assignment| shape(assignment).is_some_and(|shape| shape.needs != 0));
        let matches = |member: &Member, each: &Assignment| shape(each).is_some_and(|shape| member.matches(shape));
        let mut newest_first = self.cache.refused_sets.iter().rev();
        let like_refused_set = newest_first.find_map(|refused| bipartite_matching(&refused.members, stack, matches));
        for guess in like_refused_set.into_iter().chain([unusual]).filter(|&guess| guess != 0) {
            if let Some(refusal) = self.test_part(stack, guess)? {
                *errno = refusal;
                return self.minimize_from(stack, guess, errno);
            }
        }
        self.minimize_from(stack, (1 << stack.len()) - 1, errno)
    }

    /// Removes chunks of `suspects` while the rest is still refused, and halves the chunk when it is not. Heavy layers
    /// go first, because a refused set of light layers rules out more plans.
    fn minimize_from(
        &mut self,
        stack: &[Assignment],
        mut suspects: Subset,
        errno: &mut Errno,
    ) -> Result<Subset, OutOfTests> {
        let mut order: Vec<usize> = bits(suspects).collect();
        order.sort_by_key(|&at| {
            self.problem.item(stack[at].item).map(|item| (item.shape.needs != 0, std::cmp::Reverse(item.shape.load[1])))
        });
        let mut rest = &order[..];
        let mut chunk = order.len() / 2;
        while !rest.is_empty() {
            chunk = chunk.clamp(1, rest.len());
            let without = rest[..chunk].iter().fold(suspects, |set, at| set & !(1 << at));
            match if without == 0 { None } else { self.test_part(stack, without)? } {
                Some(refusal) => {
                    suspects = without;
                    *errno = refusal;
                    rest = &rest[chunk..];
                    chunk = rest.len() / 2;
                }
                None if chunk == 1 => rest = &rest[1..],
                None => chunk /= 2,
            }
        }
        Ok(suspects)
    }

    /// Tests a part of `stack`, and returns the error if it is refused. The target replaces a removed layer on any
    /// plane that the driver requires to be enabled. A part of an accepted stack needs no test commit.
    fn test_part(&mut self, stack: &[Assignment], part: Subset) -> Result<Option<Errno>, OutOfTests> {
        let mut kept = Assignments::new();
        for (at, &assignment) in stack.iter().enumerate() {
            if part >> at & 1 == 1 {
                kept.push(assignment);
            } else if self.problem.planes.required >> assignment.plane & 1 == 1 {
                kept.push(Assignment { item: OPAQUE_TARGET, ..assignment });
            }
        }
        let key = self.problem.test_key(&kept);
        if self.cache.accepted().any(|accepted| key.is_part_of(accepted)) {
            return Ok(None);
        }
        self.test_plan(&kept)
    }

    /// The same stack, with each item of `minimal` replaced by the lightest that fits its plane and has its needs and
    /// its modifier.
    fn lighten(&self, stack: &[Assignment], minimal: Subset) -> Assignments {
        let kind = |item: &PlaneItem| (item.shape.needs, item.shape.modifier);
        let mut lighter = Assignments::from_slice(stack);
        for at in bits(minimal) {
            let Assignment { item: own, plane } = stack[at];
            let wanted = self.problem.item(own).map(kind);
            let taken = assigned_items(&pick(&lighter, minimal & !(1 << at)));
            let peers = self.problem.items().filter(|&(position, item)| {
                let is_free = taken >> position & 1 == 0 && (item.index.is_some() || position == own);
                is_free && Some(kind(item)) == wanted && item.fits >> plane & 1 == 1
            });
            if let Some((item, _)) = peers.min_by_key(|&(position, item)| (item.shape.load[1], position != own)) {
                lighter[at].item = item;
            }
        }
        lighter
    }

    /// Extends a refused set to every layer of the scene with a member's needs, unless an accepted test contradicts it.
    fn ignore_load(&self, refused: &mut RefusedSet) {
        let mut general = refused.clone();
        for member in &mut general.members {
            let any_load = Member { least_load: Some([0; 3]), ..*member };
            let shapes = self.problem.items().map(|(_, item)| item.shape);
            let loads = shapes.filter(|shape| any_load.matches(shape)).map(|shape| shape.load);
            member.least_load = loads.reduce(|least, load| std::array::from_fn(|axis| least[axis].min(load[axis])));
        }
        if !self.cache.contradicts(&general) {
            *refused = general;
        }
    }

    /// If an older refused set matches the same layers on other planes, extends it to these planes and returns true.
    fn widen_refused_set(&mut self, new: &RefusedSet) -> bool {
        let is_match = |old: &Member, new: &Member| old.matches(&new.shape) && old.shape.needs == new.shape.needs;
        let widened = self.cache.refused_sets.iter().enumerate().find_map(|(number, old)| {
            bipartite_matching(&old.members, &new.members, is_match)
                .filter(|_| old.members.len() == new.members.len() && old.background == new.background)?;
            let mut wider = old.clone();
            for member in &mut wider.members {
                let matching = new.members.iter().filter(|new| is_match(member, new));
                member.planes |= matching.fold(0, |planes, new| planes | new.planes);
            }
            (!self.cache.contradicts(&wider)).then_some((number, wider))
        });
        let Some((number, wider)) = widened else { return false };
        self.cache.refused_sets[number] = wider;
        true
    }
}

fn pick(stack: &[Assignment], subset: Subset) -> Assignments {
    bits(subset).map(|at| stack[at]).collect()
}
