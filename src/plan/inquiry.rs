//! Finds out what in a refused configuration the driver objects to.
//!
//! A driver says only yes or no. An inquiry takes planes away until each one left is needed for the no, and then
//! tries the lightest layers of the same kinds: if those fail too, a count has run out and size plays no part.
//!
//! It may run out of test commits at any point. Verdicts are remembered, so the next frame starts it afresh and
//! gets back to that point for free.

use std::collections::VecDeque;

use super::arrange::{Seat, Seating, match_up, seated, seats_where};
use super::lesson::{Backdrop, Lesson, Load, Member, Shape};
use super::planes::{PlaneSet, bits};
use super::problem::{Item, OPAQUE_TARGET, Problem};
use super::{Reason, Verdict};
use crate::display::Errno;

const MAX_TRIALS: usize = 128;
const MAX_LESSONS: usize = 96;

/// A stack as far as a driver's verdict on it can be carried over to another.
#[derive(Debug)]
struct Outline {
    /// Shapes on families of planes.
    planes: Vec<(Shape, PlaneSet)>,
    backdrop: Option<Backdrop>,
}

#[derive(Debug)]
struct Trial {
    outline: Outline,
    refusal: Option<Errno>,
}

#[derive(Debug, Default)]
pub(super) struct Knowledge {
    trials: VecDeque<Trial>,
    pub lessons: Vec<Lesson>,
}

/// The frame has no test commits left, or the driver cannot be asked.
#[derive(Debug)]
pub(super) struct OutOfTests;

pub(super) struct Inquiry<'a> {
    pub problem: &'a Problem<'a>,
    pub knowledge: &'a mut Knowledge,
    pub oracle: &'a mut dyn FnMut(&[Seat]) -> Verdict,
}

/// A subset of a seating, by place.
pub(super) type Subset = u32;

impl Knowledge {
    pub fn learn(&mut self, lesson: Lesson) {
        self.lessons.drain(..(self.lessons.len() + 1).saturating_sub(MAX_LESSONS));
        self.lessons.push(lesson);
    }

    /// Whether a lesson speaks against something that the driver accepted.
    fn contradicts(&self, lesson: &Lesson) -> bool {
        self.trials.iter().filter(|trial| trial.refusal.is_none() && trial.outline.has_backdrop(lesson.backdrop)).any(
            |trial| {
                let matching = |member: &Member| {
                    seats_where(&trial.outline.planes, |(shape, family)| {
                        member.matches(shape) && member.planes & family != 0
                    })
                };
                match_up(&lesson.members.iter().map(matching).collect::<Vec<_>>()).is_some()
            },
        )
    }
}

impl Outline {
    fn is_part_of(&self, whole: &Self) -> bool {
        let times =
            |outline: &Self, wanted: &(Shape, PlaneSet)| outline.planes.iter().filter(|&each| each == wanted).count();
        self.planes.len() <= whole.planes.len()
            && whole.has_backdrop(self.backdrop)
            && self.planes.iter().all(|plane| times(self, plane) <= times(whole, plane))
    }

    fn has_backdrop(&self, wanted: Option<Backdrop>) -> bool {
        wanted.is_none() || wanted == self.backdrop
    }
}

impl Problem<'_> {
    fn outline(&self, stack: &[Seat]) -> Outline {
        let planes =
            stack.iter().filter_map(|seat| Some((self.item(seat.item)?.shape, self.planes.families[seat.plane])));
        Outline { planes: planes.collect(), backdrop: self.backdrop(stack) }
    }

    /// The lesson that a part of `stack` is refused. One seat stands for its very shape; several for any as heavy.
    pub fn lesson(&self, stack: &[Seat], part: Subset, errno: Errno) -> Lesson {
        let (Outline { planes, backdrop }, others) =
            (self.outline(&pick(stack, part)), part.count_ones().saturating_sub(1));
        let member = |(shape, planes): (Shape, PlaneSet)| Member {
            shape,
            planes,
            least_load: (others > 0).then_some(shape.load),
        };
        let backdrop = backdrop.filter(|_| others > 0).and(self.backdrop(stack));
        Lesson {
            members: planes.into_iter().map(member).collect(),
            backdrop,
            reason: Reason::Refused { errno, other_planes: others },
        }
    }
}

impl Inquiry<'_> {
    /// The driver's refusal of a whole plan, if any. Only a fresh test counts as a yes.
    pub fn refusal_of_plan(&mut self, seats: &[Seat]) -> Result<Option<Errno>, OutOfTests> {
        let outline = self.problem.outline(seats);
        let mut refused = self.knowledge.trials.iter().filter(|trial| trial.refusal.is_some());
        if let Some(trial) = refused.find(|trial| trial.outline.is_part_of(&outline)) {
            return Ok(trial.refusal);
        }
        let refusal = match (self.oracle)(seats) {
            Verdict::Accepted => None,
            Verdict::Refused(errno) => Some(errno),
            Verdict::Unavailable => return Err(OutOfTests),
        };
        // A yes that this no contradicts is out of date, and one that this yes covers is of no more use.
        self.knowledge.trials.retain(|old| {
            old.refusal.is_some()
                || !if refusal.is_some() { outline.is_part_of(&old.outline) } else { old.outline.is_part_of(&outline) }
        });
        let trials = &mut self.knowledge.trials;
        trials.drain(..(trials.len() + 1).saturating_sub(MAX_TRIALS));
        trials.push_back(Trial { outline, refusal });
        Ok(refusal)
    }

    /// Learns a lesson that rules out `seats`, which the driver refused with `errno`.
    pub fn explain(&mut self, seats: &[Seat], mut errno: Errno) -> Result<(), OutOfTests> {
        let culprits = self.narrow(seats, &mut errno)?;

        let mut lesson = self.problem.lesson(seats, culprits, errno);
        if self.widen_a_lesson(&lesson) {
            return Ok(());
        }
        if lesson.members.len() > 1 {
            let lighter = self.lighten(seats, culprits);
            if self.refusal_of_part(&lighter, culprits)?.is_some() {
                // A lighter layer may have a fault of its own.
                let cause =
                    if lighter[..] == *seats { culprits } else { self.narrow_from(&lighter, culprits, &mut errno)? };
                if cause == culprits {
                    self.ignore_load(&mut lesson);
                } else {
                    self.knowledge.learn(self.problem.lesson(&lighter, cause, errno));
                    // A single layer is then no peer, so asking again gets further. Several would be picked again.
                    if cause.is_power_of_two() {
                        return Ok(());
                    }
                }
            }
        }
        self.knowledge.learn(lesson);
        Ok(())
    }

    /// A subset of refused `seats` that is refused, and would not be with any one taken away.
    fn narrow(&mut self, seats: &[Seat], errno: &mut Errno) -> Result<Subset, OutOfTests> {
        let all = (1 << seats.len()) - 1;
        let unusual = seats_where(seats, |seat| self.problem.item(seat.item).is_some_and(|item| item.shape.needs != 0));
        let like_a_lesson = self.knowledge.lessons.iter().rev().find_map(|lesson| {
            let matching = |member: &Member| {
                seats_where(seats, |seat| self.problem.item(seat.item).is_some_and(|item| member.matches(&item.shape)))
            };
            Some(
                match_up(&lesson.members.iter().map(matching).collect::<Vec<_>>())?
                    .iter()
                    .fold(0, |set, at| set | 1 << at),
            )
        });
        for hunch in like_a_lesson.into_iter().chain([unusual]).filter(|&hunch| hunch != 0) {
            if let Some(refusal) = self.refusal_of_part(seats, hunch)? {
                *errno = refusal;
                return self.narrow_from(seats, hunch, errno);
            }
        }
        self.narrow_from(seats, all, errno)
    }

    /// Takes away suspects, heaviest first so that the lesson covers the most, in runs that halve on failure.
    fn narrow_from(&mut self, seats: &[Seat], mut suspects: Subset, errno: &mut Errno) -> Result<Subset, OutOfTests> {
        let mut order: Vec<usize> = bits(suspects).collect();
        order.sort_by_key(|&at| {
            self.problem.item(seats[at].item).map(|item| (item.shape.needs != 0, std::cmp::Reverse(item.shape.load[1])))
        });
        let (mut rest, mut run) = (&order[..], order.len() / 2);
        while !rest.is_empty() {
            run = run.clamp(1, rest.len());
            let without = rest[..run].iter().fold(suspects, |set, at| set & !(1 << at));
            match if without == 0 { None } else { self.refusal_of_part(seats, without)? } {
                Some(refusal) => {
                    (suspects, *errno, rest, run) = (without, refusal, &rest[run..], (rest.len() - run) / 2)
                }
                None if run == 1 => rest = &rest[1..],
                None => run /= 2,
            }
        }
        Ok(suspects)
    }

    /// The driver's refusal of a part of `seats`, if any. A part of what was accepted needs no test.
    fn refusal_of_part(&mut self, seats: &[Seat], part: Subset) -> Result<Option<Errno>, OutOfTests> {
        let stand_in = |seat: &Seat| {
            (self.problem.planes.required >> seat.plane & 1 == 1).then_some(Seat { item: OPAQUE_TARGET, ..*seat })
        };
        let kept = seats
            .iter()
            .enumerate()
            .filter_map(|(at, seat)| if part >> at & 1 == 1 { Some(*seat) } else { stand_in(seat) });
        let kept: Seating = kept.collect();
        let outline = self.problem.outline(&kept);
        if self.knowledge.trials.iter().any(|trial| trial.refusal.is_none() && outline.is_part_of(&trial.outline)) {
            return Ok(None);
        }
        self.refusal_of_plan(&kept)
    }

    /// The items that could take a seat and have the same needs as its own.
    fn peers(&self, seat: Seat) -> impl Iterator<Item = (usize, &Item)> {
        let kind = |item: &Item| (item.shape.needs, item.shape.modifier);
        let wanted = self.problem.item(seat.item).map(kind);
        self.problem.items().filter(move |(_, item)| Some(kind(item)) == wanted && item.fits >> seat.plane & 1 == 1)
    }

    /// The same seats with the lightest peers in those of the culprits.
    fn lighten(&self, seats: &[Seat], culprits: Subset) -> Seating {
        let mut lighter = Seating::from_slice(seats);
        for at in bits(culprits) {
            let taken = seated(&pick(&lighter, culprits & !(1 << at)));
            let free = self.peers(seats[at]).filter(|&(position, item)| {
                taken >> position & 1 == 0 && (item.index.is_some() || position == seats[at].item)
            });
            if let Some((item, _)) =
                free.min_by_key(|&(position, item)| (item.shape.load[1], position != seats[at].item))
            {
                lighter[at].item = item;
            }
        }
        lighter
    }

    /// Makes a lesson hold for every layer in the scene that has a member's needs, unless experience says otherwise.
    fn ignore_load(&self, lesson: &mut Lesson) {
        let mut general = lesson.clone();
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
        if !self.knowledge.contradicts(&general) {
            *lesson = general;
        }
    }

    /// If an older lesson says the same of other planes, makes that one hold for these planes too.
    fn widen_a_lesson(&mut self, new: &Lesson) -> bool {
        let widened = self.knowledge.lessons.iter().enumerate().find_map(|(number, old)| {
            let is_twin = |old: &Member, new: &Member| old.matches(&new.shape) && old.shape.needs == new.shape.needs;
            let twins: Vec<u32> =
                old.members.iter().map(|old| seats_where(&new.members, |new| is_twin(old, new))).collect();
            match_up(&twins).filter(|_| old.members.len() == new.members.len() && old.backdrop == new.backdrop)?;
            let mut wider = old.clone();
            for (member, twins) in wider.members.iter_mut().zip(twins) {
                member.planes |= bits(twins).fold(0, |planes, twin| planes | new.members[twin].planes);
            }
            (!self.knowledge.contradicts(&wider)).then_some((number, wider))
        });
        widened.map(|(number, wider)| self.knowledge.lessons[number] = wider).is_some()
    }
}

fn pick(seats: &[Seat], subset: Subset) -> Seating {
    bits(subset).map(|at| seats[at]).collect()
}
