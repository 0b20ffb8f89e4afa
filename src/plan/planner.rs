//! Carries a plan from frame to frame, and decides when to search and what to test.

use std::time::Duration;

use super::arrange::{Party, Seat, Seating, seated, seats_where};
use super::history::{Change, History};
use super::inquiry::{Inquiry, Knowledge, OutOfTests};
use super::lesson::{Lesson, Member, Shape};
use super::planes::Planes;
use super::problem::{MAX_CANDIDATES, Problem};
use super::{Layer, Plan, Reason, Slot, Targets, Verdict};
use crate::display::{Errno, Extent, Format, Modifier, PlaneCapabilities};

const TESTS_WHILE_MOVING: u32 = 1;
const SEARCHES_PER_FRAME: u32 = 6;
/// After this many tests for one scene, refusals are no longer looked into but taken at their broadest.
const PATIENCE: u32 = 120;
/// Each plan that has to be taken off the screen again rules out lighter layers than the one before it did. After
/// this many for one scene, load no longer counts.
const RETREATS: u32 = 12;
/// Refusals can be temporary. While one keeps a busy layer off its plane, all are forgotten after the first of
/// these delays, and then after four times as long each time.
const RETRY_DELAYS: (Duration, Duration) = (Duration::from_secs(4), Duration::from_secs(1024));

/// Plans the frames of one display in one mode.
#[derive(Debug)]
pub struct Planner {
    planes: Planes,
    targets: Targets,
    history: History,
    knowledge: Knowledge,
    plan: Plan,
    /// The ids of the layers that had planes in the last plan that is known to work.
    working: Vec<u64>,
    is_settled: bool,
    /// The plan was tested only while another was on screen.
    is_unconfirmed: bool,
    /// A commit has failed, so the next frame is composited whatever else is known.
    is_shaken: bool,
    tests_for_scene: u32,
    retreats_for_scene: u32,
    retry_at: Option<Duration>,
    retry_delay: Duration,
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
            knowledge: Knowledge::default(),
            plan: Plan::default(),
            working: Vec::new(),
            is_settled: false,
            is_unconfirmed: false,
            is_shaken: false,
            tests_for_scene: 0,
            retreats_for_scene: 0,
            retry_at: None,
            retry_delay: RETRY_DELAYS.0,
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
        if self.retry_at.take_if(|time| *time <= now).is_some() {
            self.retry_delay = (self.retry_delay * 4).min(RETRY_DELAYS.1);
            self.forget_refusals();
        }
        if self.is_settled && change == Change::None {
            return &self.plan;
        }
        if self.is_settled || change == Change::Structure {
            (self.tests_for_scene, self.retreats_for_scene) = (0, 0);
        }
        self.replan(if change == Change::Movement { TESTS_WHILE_MOVING } else { Self::TESTS_PER_FRAME }, &mut test);

        if self.is_settled {
            let is_held_back = |(layer, placement): (&Layer, &super::Placement)| {
                layer.activity.redraws() >= 1.0
                    && matches!(placement.reason(), Some(Reason::Refused { .. } | Reason::CommitFailed(_)))
            };
            if self.history.layers.iter().zip(&self.plan.placements).any(is_held_back) {
                self.retry_at.get_or_insert(now + self.retry_delay);
            } else if self.knowledge.lessons.is_empty() {
                self.retry_delay = RETRY_DELAYS.0;
            }
        }
        &self.plan
    }

    /// Whether the last plan is the final one for its scene. If not, plan another frame even if nothing changes.
    pub fn is_settled(&self) -> bool {
        self.is_settled
    }

    /// Reports that the driver refused to commit the last plan. The next is full composition, and this one is not
    /// tried again for a while.
    pub fn commit_failed(&mut self, errno: Errno) {
        let mut lesson = self.blame_plan(Reason::CommitFailed(errno));
        // Each further attempt costs a frame, so do not count on lighter layers faring better.
        lesson.extend_to_lighter(1.0);
        if !lesson.members.is_empty() {
            self.knowledge.learn(lesson);
        }
        (self.is_settled, self.is_shaken) = (false, true);
    }

    /// Forgets what the driver has refused. Call it when the hardware's load may have changed, as when another
    /// display goes on or off.
    pub fn forget_refusals(&mut self) {
        (self.knowledge, self.is_settled) = (Knowledge::default(), false);
        (self.tests_for_scene, self.retreats_for_scene) = (0, 0);
    }

    /// Keeps to the planes for whose index `is_available` holds, because other displays are using the rest.
    pub fn set_available(&mut self, is_available: impl Fn(u32) -> bool) {
        let each = self.planes.all.iter().enumerate();
        let available =
            each.fold(0, |set, (position, plane)| set | u64::from(is_available(plane.plane_index)) << position);
        self.is_settled &= std::mem::replace(&mut self.planes.available, available) == available;
    }

    /// Lets video that no plane converts with its own YUV matrix have a plane with another, which shifts its colours.
    pub fn allow_inexact_colors(&mut self, is_allowed: bool) {
        self.is_settled &= std::mem::replace(&mut self.planes.allows_inexact_colors, is_allowed) == is_allowed;
    }

    /// The formats that would win a plane for the layer at `index` of the last scene; none unless its format is
    /// all that keeps it composited.
    pub fn winning_formats(&self, index: usize) -> Vec<(Format, Modifier)> {
        let plane = || {
            self.plan.placements.get(index)?.reason().filter(|reason| reason.cause() == "format")?;
            let problem =
                problem(&self.planes, &self.targets, &self.history.layers, Some(index), &self.knowledge.lessons);
            let is_it = |seat: &Seat| problem.item(seat.item).is_some_and(|item| item.index == Some(index));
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

    fn replan(&mut self, mut allowance: u32, test: &mut dyn FnMut(&[Slot]) -> Verdict) {
        let mut problem = problem(&self.planes, &self.targets, &self.history.layers, None, &self.knowledge.lessons);
        let last = self.last_seating(&problem).filter(|seats| problem.is_right(seats));
        // The last plan needs no new test while its planes show exactly what they did, whatever lessons suggest.
        let is_unmoved =
            |seats: &Seating| problem.slots(seats).iter().zip(&self.plan.stack).all(|(new, old)| is_same(new, old));
        let mut proven = last.clone().filter(|seats| !self.is_shaken && is_unmoved(seats));
        let mut may_search = !self.is_shaken;
        if std::mem::take(&mut self.is_shaken) {
            self.working.clear();
        }

        // Some controllers must hold the old planes and the new at once, so a plan can fit beside its predecessor
        // and yet not beside itself.
        if std::mem::take(&mut self.is_unconfirmed)
            && let Some(seats) = &proven
        {
            let verdict = test(&problem.slots(seats));
            allowance -= 1;
            if let Verdict::Refused(errno) = verdict {
                let mut lesson = self.blame_plan(Reason::CommitFailed(errno));
                lesson.reason = Reason::Refused { errno, other_planes: lesson.members.len().saturating_sub(1) as u32 };
                lesson.extend_to_lighter(f64::from(self.retreats_for_scene) / f64::from(RETREATS));
                self.retreats_for_scene += 1;
                self.knowledge.learn(lesson);
            }
            if verdict == Verdict::Accepted {
                self.working = layers_on_planes(&self.plan);
            } else {
                proven = None;
                may_search = false;
            }
        }

        // The frame's last test is kept for the layers that have planes, in case the search comes to nothing.
        if proven.is_none() && !self.working.is_empty() {
            allowance = allowance.min(Self::TESTS_PER_FRAME - 1);
        }
        self.is_settled = false;
        for _ in 0..if may_search { SEARCHES_PER_FRAME } else { 0 } {
            let incumbent = proven.clone().or_else(|| last.clone().filter(|seats| problem.allows(seats)));
            let best = problem.search(incumbent).unwrap_or_else(|| full_composition(&problem));
            if Some(&best) == proven.as_ref() || best == full_composition(&problem) {
                (proven, self.is_settled) = (Some(best), true);
                break;
            }
            let spent = self.tests_for_scene;
            let oracle = &mut |seats: &[Seat]| {
                let Some(left) = allowance.checked_sub(1) else { return Verdict::Unavailable };
                allowance = left;
                let verdict = test(&problem.slots(seats));
                self.tests_for_scene += u32::from(verdict != Verdict::Unavailable);
                verdict
            };
            let mut inquiry = Inquiry { problem: &problem, knowledge: &mut self.knowledge, oracle };
            match inquiry.refusal_of_plan(&best) {
                Ok(None) => {
                    let is_demanding =
                        best.iter().any(|seat| problem.item(seat.item).is_some_and(|item| item.shape.is_demanding()));
                    let is_new = Some(&best) != last.as_ref() || !self.has_shapes_of(&problem, &best);
                    self.is_unconfirmed = is_demanding && is_new;
                    (proven, self.is_settled) = (Some(best), !self.is_unconfirmed);
                    break;
                }
                Ok(Some(errno)) if spent >= PATIENCE => self.knowledge.learn(broadest(&problem, &best, errno)),
                Ok(Some(errno)) if inquiry.explain(&best, errno).is_ok() => {}
                Ok(Some(_)) | Err(OutOfTests) => break,
            }
            // A refusal explained from memory wears patience too, so that every scene settles.
            self.tests_for_scene = self.tests_for_scene.max(spent + 1);
            problem.heed(&self.knowledge.lessons);
        }
        if proven.is_none()
            && let Some(seats) = self.stopgap(&problem, last.filter(|_| may_search))
        {
            let oracle = &mut |seats: &[Seat]| test(&problem.slots(seats));
            let mut inquiry = Inquiry { problem: &problem, knowledge: &mut self.knowledge, oracle };
            proven = matches!(inquiry.refusal_of_plan(&seats), Ok(None)).then_some(seats);
        }
        let seats = proven.unwrap_or_else(|| full_composition(&problem));
        self.plan = problem.plan(&seats, &self.knowledge.lessons, self.is_settled || self.is_unconfirmed);
        if !self.is_unconfirmed {
            self.working = layers_on_planes(&self.plan);
        }
    }

    /// A seating for the layers of the last plan that worked, on the planes that they have if those still do.
    fn stopgap(&self, problem: &Problem<'_>, last: Option<Seating>) -> Option<Seating> {
        let items = problem.items().filter(|(_, item)| item.index.is_some() && self.working.contains(&item.layer.id));
        let on_planes = items.filter(|(_, item)| item.fits != 0).fold(0, |set, (position, _)| set | 1 << position);
        if on_planes == 0 {
            return None;
        }
        let party =
            Party { on_planes, composited: problem.candidates & !on_planes, is_complete: true, heeds_vetoes: false };
        last.filter(|seats| seated(seats) & problem.candidates == on_planes)
            .or_else(|| problem.arrange(Party { heeds_vetoes: true, ..party }, &mut 1000))
            .or_else(|| problem.arrange(party, &mut 1000))
    }

    /// The last plan in terms of this scene, if all its layers are still candidates.
    fn last_seating(&self, problem: &Problem<'_>) -> Option<Seating> {
        let seat = |slot: &Slot| {
            let is_it =
                |layer: &Layer| if slot.index.is_some() { layer.id == slot.layer.id } else { *layer == slot.layer };
            let (item, _) =
                problem.items().find(|(_, item)| item.index.is_some() == slot.index.is_some() && is_it(&item.layer))?;
            Some(Seat { item, plane: self.planes.all.iter().position(|plane| plane.plane_index == slot.plane)? })
        };
        let seats: Seating = self.plan.stack.iter().map(seat).collect::<Option<_>>()?;
        Some(seats).filter(|seats| !seats.is_empty() || self.planes.required == 0)
    }

    fn has_shapes_of(&self, problem: &Problem<'_>, seats: &[Seat]) -> bool {
        problem.slots(seats).iter().zip(&self.plan.stack).all(|(new, old)| new.layer.at_rest() == old.layer.at_rest())
    }

    /// A lesson against the last plan, for when tests cannot narrow it down: it blames the layers that scale or
    /// convert, or all of them if none does.
    fn blame_plan(&self, reason: Reason) -> Lesson {
        let layers = self.plan.stack.iter().filter(|slot| slot.index.is_some());
        let mut shapes: Vec<Shape> = layers.map(|slot| Shape::of(&slot.layer, self.planes.screen)).collect();
        if shapes.iter().any(Shape::is_demanding) {
            shapes.retain(Shape::is_demanding);
        }
        let member =
            |&shape: &Shape| Member { shape, least_load: (shapes.len() > 1).then_some(shape.load), planes: u64::MAX };
        Lesson { members: shapes.iter().map(member).collect(), backdrop: None, reason }
    }
}

fn problem<'a>(
    planes: &'a Planes,
    targets: &Targets,
    layers: &[Layer],
    any_format: Option<usize>,
    lessons: &[Lesson],
) -> Problem<'a> {
    let mut problem = Problem::new(planes, targets, layers, any_format);
    problem.heed(lessons);
    problem
}

/// The last resort, which is never tested or ruled out: the target alone, on the primary plane.
fn full_composition(problem: &Problem<'_>) -> Seating {
    let seat = problem.targets_for(problem.candidates).find_map(|item| {
        let planes = problem.item(item)?.capable & problem.planes.available;
        (planes != 0).then(|| Seat { item, plane: planes.trailing_zeros() as usize })
    });
    seat.into_iter().collect()
}

/// The lesson that no set of layers with these needs fits, whatever their size and planes.
fn broadest(problem: &Problem<'_>, seats: &[Seat], errno: Errno) -> Lesson {
    let layers = seats_where(seats, |seat| seat.item < MAX_CANDIDATES);
    let mut lesson = problem.lesson(seats, if layers == 0 { (1 << seats.len()) - 1 } else { layers }, errno);
    lesson.extend_to_lighter(1.0);
    lesson.members.iter_mut().for_each(|member| member.planes = u64::MAX);
    lesson
}

fn layers_on_planes(plan: &Plan) -> Vec<u64> {
    plan.stack.iter().filter(|slot| slot.index.is_some()).map(|slot| slot.layer.id).collect()
}

fn is_same(a: &Slot, b: &Slot) -> bool {
    a.layer.dst == b.layer.dst && a.layer.at_rest() == b.layer.at_rest()
}
