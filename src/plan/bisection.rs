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
use super::reason::Reason;
use super::refused_set::{CursorBackground, Load, Member, RefusedSet, Shape};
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

    /// Whether `refused` would rule out a stack that the driver has accepted.
    fn contradicts(&self, refused: &RefusedSet) -> bool {
        self.results
            .iter()
            .filter(|result| result.refusal.is_none() && result.key.has_background(refused.background))
            .any(|result| {
                let matching = |member: &Member| {
                    indices_where(&result.key.planes, |(shape, alike)| {
                        member.matches(shape) && member.planes & alike != 0
                    })
                };
                bipartite_matching(&refused.members.iter().map(matching).collect::<Vec<_>>()).is_some()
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
        let planes = stack
            .iter()
            .filter_map(|assignment| Some((self.item(assignment.item)?.shape, self.planes.alike[assignment.plane])));
        TestKey { planes: planes.collect(), background: self.cursor_background(stack) }
    }

    /// The refused set for a part of `stack`. A set of one plane matches only that exact shape. A set of several
    /// matches any layers with their needs and at least their loads.
    pub fn refused_set(&self, stack: &[Assignment], part: Subset, errno: Errno) -> RefusedSet {
        let TestKey { planes, background } = self.test_key(&pick(stack, part));
        let others = part.count_ones().saturating_sub(1);
        let member = |(shape, planes): (Shape, PlaneSet)| Member {
            shape,
            planes,
            least_load: (others > 0).then_some(shape.load),
        };
        let background = background.filter(|_| others > 0).and(self.cursor_background(stack));
        RefusedSet {
            members: planes.into_iter().map(member).collect(),
            background,
            reason: Reason::Refused { errno, other_planes: others },
        }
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
        let all = (1 << stack.len()) - 1;
        let unusual = indices_where(stack, |assignment| {
            self.problem.item(assignment.item).is_some_and(|item| item.shape.needs != 0)
        });
        let like_refused_set = self.cache.refused_sets.iter().rev().find_map(|refused| {
            let matching = |member: &Member| {
                indices_where(stack, |assignment| {
                    self.problem.item(assignment.item).is_some_and(|item| member.matches(&item.shape))
                })
            };
            Some(
                bipartite_matching(&refused.members.iter().map(matching).collect::<Vec<_>>())?
                    .iter()
                    .fold(0, |set, at| set | 1 << at),
            )
        });
        for guess in like_refused_set.into_iter().chain([unusual]).filter(|&guess| guess != 0) {
            if let Some(refusal) = self.test_part(stack, guess)? {
                *errno = refusal;
                return self.minimize_from(stack, guess, errno);
            }
        }
        self.minimize_from(stack, all, errno)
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
        let stand_in = |assignment: &Assignment| {
            (self.problem.planes.required >> assignment.plane & 1 == 1)
                .then_some(Assignment { item: OPAQUE_TARGET, ..*assignment })
        };
        let kept = stack
            .iter()
            .enumerate()
            .filter_map(|(at, assignment)| if part >> at & 1 == 1 { Some(*assignment) } else { stand_in(assignment) });
        let kept: Assignments = kept.collect();
        let key = self.problem.test_key(&kept);
        if self.cache.results.iter().any(|result| result.refusal.is_none() && key.is_part_of(&result.key)) {
            return Ok(None);
        }
        self.test_plan(&kept)
    }

    /// The items that fit an assignment's plane, and have the needs and the modifier of its item.
    fn peers(&self, assignment: Assignment) -> impl Iterator<Item = (usize, &PlaneItem)> {
        let kind = |item: &PlaneItem| (item.shape.needs, item.shape.modifier);
        let wanted = self.problem.item(assignment.item).map(kind);
        self.problem
            .items()
            .filter(move |(_, item)| Some(kind(item)) == wanted && item.fits >> assignment.plane & 1 == 1)
    }

    /// The same stack, with each item of `minimal` replaced by its lightest peer.
    fn lighten(&self, stack: &[Assignment], minimal: Subset) -> Assignments {
        let mut lighter = Assignments::from_slice(stack);
        for at in bits(minimal) {
            let taken = assigned_items(&pick(&lighter, minimal & !(1 << at)));
            let free = self.peers(stack[at]).filter(|&(position, item)| {
                taken >> position & 1 == 0 && (item.index.is_some() || position == stack[at].item)
            });
            if let Some((item, _)) =
                free.min_by_key(|&(position, item)| (item.shape.load[1], position != stack[at].item))
            {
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
            let loads = self
                .problem
                .items()
                .map(|(_, item)| item.shape)
                .filter(|shape| any_load.matches(shape))
                .map(|shape| shape.load);
            member.least_load =
                loads.reduce(|least: Load, load| std::array::from_fn(|axis| least[axis].min(load[axis])));
        }
        if !self.cache.contradicts(&general) {
            *refused = general;
        }
    }

    /// If an older refused set matches the same layers on other planes, extends it to these planes and returns true.
    fn widen_refused_set(&mut self, new: &RefusedSet) -> bool {
        let widened = self.cache.refused_sets.iter().enumerate().find_map(|(number, old)| {
            let is_match = |old: &Member, new: &Member| old.matches(&new.shape) && old.shape.needs == new.shape.needs;
            let matches: Vec<u32> =
                old.members.iter().map(|old| indices_where(&new.members, |new| is_match(old, new))).collect();
            bipartite_matching(&matches)
                .filter(|_| old.members.len() == new.members.len() && old.background == new.background)?;
            let mut wider = old.clone();
            for (member, matches) in wider.members.iter_mut().zip(matches) {
                member.planes |= bits(matches).fold(0, |planes, at| planes | new.members[at].planes);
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
