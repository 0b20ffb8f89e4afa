//! Carries a plan from frame to frame, and decides when to search and what to test.

use std::time::Duration;

use super::arrange::{Assignment, Assignments, Selection, assigned_items, indices_where};
use super::backoff::Backoff;
use super::bisection::{Bisection, OutOfTests, TestCache};
use super::history::{Change, History};
use super::layer::Layer;
use super::outcome::{Placement, Plan, Slot, Targets, Verdict};
use super::planes::{PlaneSet, Planes, planes_where};
use super::problem::{MAX_CANDIDATES, Problem};
use super::reason::Reason;
use super::refused_set::{RefusedSet, Shape};
use crate::display::{Errno, Extent, Format, Modifier, PlaneCapabilities};

const TESTS_WHILE_MOVING: u32 = 1;
const SEARCHES_PER_FRAME: u32 = 6;
/// After this many test commits for one scene, a refusal is no longer bisected, but cached by [`broadest_refused_set`].
const MAX_BISECTION_TESTS: u32 = 120;
/// A plan that fails its second test, once it is on screen, is rolled back. Each rollback also rules out lighter layers
/// than the last did, and after this many for one scene, layers of any load. Otherwise a scene might never settle.
const MAX_ROLLBACKS: u32 = 12;

/// Plans the frames of one display in one mode.
#[derive(Debug)]
pub struct Planner {
    planes: Planes,
    targets: Targets,
    history: History,
    cache: TestCache,
    plan: Plan,
    /// The ids of the layers that had planes in the last plan that is known to work.
    last_good_layers: Vec<u64>,
    is_settled: bool,
    /// The plan has been tested only while its predecessor was on screen, and needs a second test commit.
    is_unconfirmed: bool,
    /// A commit has failed, so the next frame is fully composited, without a search.
    has_failed_commit: bool,
    tests_for_scene: u32,
    rollbacks_for_scene: u32,
    /// Refusals can be temporary. While one keeps a changing layer off its plane, all are forgotten when this expires.
    retry: Backoff,
}

impl Planner {
    /// The most test commits that [`Planner::plan`] asks for in one call.
    pub const TESTS_PER_FRAME: u32 = 4;

    /// A planner for a screen of this size with these planes.
    pub fn new(screen: Extent, mut planes: Vec<PlaneCapabilities>, targets: Targets) -> Self {
        for plane in planes.iter_mut().filter(|plane| plane.has_fixed_layout) {
            plane.features.formats.retain(|&listed| listed == (targets.format.without_alpha(), targets.modifier));
        }
        Self {
            planes: Planes::new(planes, screen),
            targets,
            history: History::default(),
            cache: TestCache::default(),
            plan: Plan::default(),
            last_good_layers: Vec::new(),
            is_settled: false,
            is_unconfirmed: false,
            has_failed_commit: false,
            tests_for_scene: 0,
            rollbacks_for_scene: 0,
            retry: Backoff::default(),
        }
    }

    /// Plans a frame of `layers`, bottom first, which is expected to be committed before the next call.
    ///
    /// `test` makes a test commit of exactly the planes that it is given. It is called at most four times, and
    /// not at all if nothing has changed, save for rare retries of refusals. If layers have only moved it is called
    /// once, and once more if that does not give a plan. The plan is always one that `test` has accepted, or full
    /// composition. While the search goes on, the layers that have planes keep them.
    pub fn plan(&mut self, layers: &[Layer], now: Duration, mut test: impl FnMut(&[Slot]) -> Verdict) -> &Plan {
        let change = self.history.update(layers, now);
        if self.retry.take_if_over(now) {
            self.forget_refusals();
        }
        if self.is_settled && change == Change::None {
            return &self.plan;
        }
        if self.is_settled || change == Change::Structure {
            self.tests_for_scene = 0;
            self.rollbacks_for_scene = 0;
        }
        self.replan(if change == Change::Movement { TESTS_WHILE_MOVING } else { Self::TESTS_PER_FRAME }, &mut test);

        if self.is_settled {
            let is_held_back = |(layer, placement): (&Layer, &Placement)| {
                layer.activity.redraws() >= 1.0
                    && matches!(placement.reason(), Some(Reason::Refused { .. } | Reason::CommitFailed(_)))
            };
            if self.history.layers.iter().zip(&self.plan.placements).any(is_held_back) {
                if !self.retry.is_waiting(now) {
                    self.retry.fail(now);
                }
            } else if self.cache.refused_sets.is_empty() {
                self.retry = Backoff::default();
            }
        }
        &self.plan
    }

    /// Whether the last plan is the final one for its scene. If not, plan another frame even if nothing changes.
    pub fn is_settled(&self) -> bool {
        self.is_settled
    }

    /// The last scene, with the activity that its plan was made for.
    #[cfg(feature = "compositor")]
    pub(crate) fn layers(&self) -> &[Layer] {
        &self.history.layers
    }

    /// Reports that the driver refused to commit the last plan. The next is full composition, and this one is not
    /// tried again for a while.
    pub fn commit_failed(&mut self, errno: Errno) {
        let mut refused = RefusedSet { reason: Reason::CommitFailed(errno), ..self.refused_set_of_plan(errno) };
        // Test commits do not predict this failure, and each one drops a frame. So rule out lighter layers too.
        refused.extend_to_lighter(1.0);
        if !refused.members.is_empty() {
            self.cache.insert(refused);
        }
        self.is_settled = false;
        self.has_failed_commit = true;
    }

    /// Forgets what the driver has refused. Call it when the hardware's load may have changed, as when another
    /// display goes on or off.
    pub fn forget_refusals(&mut self) {
        self.cache = TestCache::default();
        self.is_settled = false;
        self.tests_for_scene = 0;
        self.rollbacks_for_scene = 0;
    }

    /// Restricts plans to the planes whose index `is_available` accepts, because other displays are using the rest.
    pub fn set_available(&mut self, is_available: impl Fn(u32) -> bool) {
        let available = planes_where(&self.planes.all, |plane| is_available(plane.plane_index));
        self.is_settled &= std::mem::replace(&mut self.planes.available, available) == available;
    }

    /// Allows video on a plane with the wrong YUV matrix if no plane has the right one. This shifts its colours.
    pub fn allow_inexact_colors(&mut self, is_allowed: bool) {
        self.is_settled &= std::mem::replace(&mut self.planes.allows_inexact_colors, is_allowed) == is_allowed;
    }

    /// The formats that would get the layer at `index` of the last scene onto a plane. Empty unless its format is the
    /// only reason why it is composited.
    #[doc(alias = "scanout_tranche")]
    pub fn winning_formats(&self, index: usize) -> Vec<(Format, Modifier)> {
        let plane = || {
            self.plan.placements.get(index)?.reason().filter(|reason| reason.cause() == "format")?;
            let mut problem = Problem::new(&self.planes, &self.targets, &self.history.layers, Some(index));
            problem.apply_refused_sets(&self.cache.refused_sets);
            let is_it =
                |assignment: &Assignment| problem.item(assignment.item).is_some_and(|item| item.index == Some(index));
            Some(&self.planes.all[problem.search(None)?.into_iter().find(is_it)?.plane].features)
        };
        let Some(features) = plane() else { return Vec::new() };
        let layer = &self.history.layers[index];
        let suits = |&(format, modifier): &(Format, Modifier)| {
            let mode = layer.alpha_mode();
            features.shows(format, modifier, mode) && (format.has_alpha() || !mode.is_per_pixel())
        };
        features.formats.iter().copied().filter(suits).collect()
    }

    fn replan(&mut self, mut tests_left: u32, test: &mut dyn FnMut(&[Slot]) -> Verdict) {
        let mut problem = Problem::new(&self.planes, &self.targets, &self.history.layers, None);
        problem.apply_refused_sets(&self.cache.refused_sets);
        let last = self.last_stack(&problem).filter(|stack| problem.is_valid(stack));
        // The last plan needs no new test while its planes show exactly what they did, even if a refused set matches.
        let is_unmoved =
            |stack: &Assignments| problem.slots(stack).iter().zip(&self.plan.stack).all(|(new, old)| is_same(new, old));
        let mut accepted = last.clone().filter(|stack| !self.has_failed_commit && is_unmoved(stack));
        let mut may_search = !self.has_failed_commit;
        if std::mem::take(&mut self.has_failed_commit) {
            self.last_good_layers.clear();
        }

        // Some drivers, such as vc4, hold the resources of the old state and the new at once. A plan can then pass
        // while its predecessor is on screen, yet fail every later flip. So it is tested again once it is on screen.
        if std::mem::take(&mut self.is_unconfirmed)
            && let Some(stack) = &accepted
        {
            let verdict = test(&problem.slots(stack));
            tests_left -= 1;
            if let Verdict::Refused(errno) = verdict {
                let mut refused = self.refused_set_of_plan(errno);
                refused.extend_to_lighter(f64::from(self.rollbacks_for_scene) / f64::from(MAX_ROLLBACKS));
                self.rollbacks_for_scene += 1;
                self.cache.insert(refused);
            }
            if verdict == Verdict::Accepted {
                self.last_good_layers = layers_on_planes(&self.plan);
            } else {
                accepted = None;
                may_search = false;
            }
        }

        // Reserve the frame's last test commit for `fallback`, in case the search finds no plan.
        if accepted.is_none() && !self.last_good_layers.is_empty() {
            tests_left = tests_left.min(Self::TESTS_PER_FRAME - 1);
        }
        self.is_settled = false;
        for _ in 0..if may_search { SEARCHES_PER_FRAME } else { 0 } {
            let incumbent = accepted.clone().or_else(|| last.clone().filter(|stack| problem.allows(stack)));
            let best = problem.search(incumbent).unwrap_or_else(|| full_composition(&problem));
            if Some(&best) == accepted.as_ref() || best == full_composition(&problem) {
                accepted = Some(best);
                self.is_settled = true;
                break;
            }
            let spent = self.tests_for_scene;
            let test_commit = &mut |stack: &[Assignment]| {
                let Some(left) = tests_left.checked_sub(1) else { return Verdict::Unavailable };
                tests_left = left;
                let verdict = test(&problem.slots(stack));
                self.tests_for_scene += u32::from(verdict != Verdict::Unavailable);
                verdict
            };
            let mut bisection = Bisection { problem: &problem, cache: &mut self.cache, test_commit };
            match bisection.test_plan(&best) {
                Ok(None) => {
                    let scales_or_converts = best.iter().any(|assignment| {
                        problem.item(assignment.item).is_some_and(|item| item.shape.scales_or_converts())
                    });
                    let is_new = Some(&best) != last.as_ref() || !self.has_shapes_of(&problem, &best);
                    self.is_unconfirmed = scales_or_converts && is_new;
                    self.is_settled = !self.is_unconfirmed;
                    accepted = Some(best);
                    break;
                }
                Ok(Some(errno)) if spent >= MAX_BISECTION_TESTS => {
                    self.cache.insert(broadest_refused_set(&problem, &best, errno))
                }
                Ok(Some(errno)) if bisection.bisect(&best, errno).is_ok() => {}
                Ok(Some(_)) | Err(OutOfTests) => break,
            }
            // A bisection that the cache answered counts as one test. Otherwise a scene might never reach the limit.
            self.tests_for_scene = self.tests_for_scene.max(spent + 1);
            problem.apply_refused_sets(&self.cache.refused_sets);
        }
        if accepted.is_none()
            && let Some(stack) = self.fallback(&problem, last.filter(|_| may_search))
        {
            let test_commit = &mut |stack: &[Assignment]| test(&problem.slots(stack));
            let mut bisection = Bisection { problem: &problem, cache: &mut self.cache, test_commit };
            accepted = matches!(bisection.test_plan(&stack), Ok(None)).then_some(stack);
        }
        let stack = accepted.unwrap_or_else(|| full_composition(&problem));
        self.plan = problem.plan(&stack, &self.cache.refused_sets, self.is_settled || self.is_unconfirmed);
        if !self.is_unconfirmed {
            self.last_good_layers = layers_on_planes(&self.plan);
        }
    }

    /// Assignments for the layers of the last good plan, on the same planes if that is still valid.
    fn fallback(&self, problem: &Problem<'_>, last: Option<Assignments>) -> Option<Assignments> {
        let items =
            problem.items().filter(|(_, item)| item.index.is_some() && self.last_good_layers.contains(&item.layer.id));
        let on_planes = items.filter(|(_, item)| item.fits != 0).fold(0, |set, (position, _)| set | 1 << position);
        if on_planes == 0 {
            return None;
        }
        let selection = problem.select(on_planes);
        last.filter(|stack| assigned_items(stack) & problem.candidates == on_planes)
            .or_else(|| problem.arrange_alone(selection))
            .or_else(|| problem.arrange_alone(Selection { obeys_constraints: false, ..selection }))
    }

    /// The last plan in terms of this scene, if all its layers are still candidates.
    fn last_stack(&self, problem: &Problem<'_>) -> Option<Assignments> {
        let assignment = |slot: &Slot| {
            let is_it =
                |layer: &Layer| if slot.index.is_some() { layer.id == slot.layer.id } else { *layer == slot.layer };
            let (item, _) =
                problem.items().find(|(_, item)| item.index.is_some() == slot.index.is_some() && is_it(&item.layer))?;
            Some(Assignment { item, plane: self.planes.all.iter().position(|plane| plane.plane_index == slot.plane)? })
        };
        let stack: Assignments = self.plan.stack.iter().map(assignment).collect::<Option<_>>()?;
        Some(stack).filter(|stack| !stack.is_empty() || self.planes.required == 0)
    }

    fn has_shapes_of(&self, problem: &Problem<'_>, stack: &[Assignment]) -> bool {
        let slots = problem.slots(stack);
        slots.iter().zip(&self.plan.stack).all(|(new, old)| new.layer.without_motion() == old.layer.without_motion())
    }

    /// A refused set for the last plan, when test commits cannot bisect it. It has the layers that scale or convert,
    /// or all of them if none does.
    fn refused_set_of_plan(&self, errno: Errno) -> RefusedSet {
        let layers = self.plan.stack.iter().filter(|slot| slot.index.is_some());
        let mut shapes: Vec<Shape> = layers.map(|slot| Shape::of(&slot.layer, self.planes.screen)).collect();
        if shapes.iter().any(Shape::scales_or_converts) {
            shapes.retain(Shape::scales_or_converts);
        }
        RefusedSet::new(&shapes.into_iter().map(|shape| (shape, PlaneSet::MAX)).collect::<Vec<_>>(), errno)
    }
}

/// The last resort, which is never tested or ruled out: the target alone, on the primary plane.
fn full_composition(problem: &Problem<'_>) -> Assignments {
    let assignment = problem.targets_for(problem.candidates).find_map(|item| {
        let planes = problem.item(item)?.capable & problem.planes.available;
        (planes != 0).then(|| Assignment { item, plane: planes.trailing_zeros() as usize })
    });
    assignment.into_iter().collect()
}

/// A refused set that matches any layers with the needs of these, whatever their sizes and planes.
fn broadest_refused_set(problem: &Problem<'_>, stack: &[Assignment], errno: Errno) -> RefusedSet {
    let layers = indices_where(stack, |assignment| assignment.item < MAX_CANDIDATES);
    let mut refused = problem.refused_set(stack, if layers == 0 { (1 << stack.len()) - 1 } else { layers }, errno);
    refused.extend_to_lighter(1.0);
    for member in &mut refused.members {
        member.planes = PlaneSet::MAX;
    }
    refused
}

fn layers_on_planes(plan: &Plan) -> Vec<u64> {
    plan.stack.iter().filter(|slot| slot.index.is_some()).map(|slot| slot.layer.id).collect()
}

fn is_same(a: &Slot, b: &Slot) -> bool {
    a.layer.dst == b.layer.dst && a.layer.without_motion() == b.layer.without_motion()
}
