//! From a seating to a plan, with the reason for each layer that it leaves out.

use super::arrange::{Party, Seat, seated};
use super::lesson::Lesson;
use super::problem::{Item, ItemSet, Problem};
use super::{Placement, Plan, Reason, Slot};

impl Problem<'_> {
    pub fn slots(&self, seats: &[Seat]) -> Vec<Slot> {
        let slot = |(height, seat): (u32, &Seat)| {
            let &Item { index, layer, .. } = self.item(seat.item)?;
            let stack_index = self.planes.can_reorder.then_some(height);
            Some(Slot { plane: self.planes.all[seat.plane].plane_index, stack_index, index, layer })
        };
        (0..).zip(seats).filter_map(slot).collect()
    }

    /// The plan for a seating, with a reason for each layer that it leaves out.
    pub fn plan(&self, seats: &[Seat], lessons: &[Lesson], is_settled: bool) -> Plan {
        let unplaced = self.sights.iter().zip(&self.misfits).map(|(sight, misfit)| match sight {
            Ok(_) => Placement::Composited(misfit.unwrap_or(Reason::Searching)),
            Err(reason) => Placement::Hidden(*reason),
        });
        let mut plan = Plan { placements: unplaced.collect(), stack: self.slots(seats) };
        let on_planes = seated(seats) & self.candidates;
        for (position, item) in self.items().filter(|(position, _)| is_settled && on_planes >> position & 1 == 0) {
            if let Some(index) = item.index {
                plan.placements[index] = Placement::Composited(self.why_not(position, item, seats, lessons));
            }
        }
        let target = plan.stack.iter().position(|slot| slot.index.is_none()).unwrap_or(0);
        for (height, slot) in plan.stack.iter().enumerate() {
            if let Some(index) = slot.index {
                plan.placements[index] =
                    if height < target { Placement::Underlay } else { Placement::Plane }(slot.plane);
            }
        }
        plan
    }

    /// What stands in the way of giving one more candidate a plane.
    fn why_not(&self, position: usize, item: &Item, seats: &[Seat], lessons: &[Lesson]) -> Reason {
        let on_planes = seated(seats) & self.candidates | 1 << position;
        if item.on_plane >= self.added_cost(position, self.candidates & !on_planes) {
            return Reason::CopyCostsMore;
        }
        // A plane is within its reach if it is free, or has a layer that gains less from it.
        let gain = |item: &Item| item.composited.saturating_sub(item.on_plane);
        let is_lesser =
            |seat: &&Seat| self.item(seat.item).is_some_and(|other| other.index.is_some() && gain(other) < gain(item));
        let free = seats.iter().fold(item.capable & self.planes.available, |free, seat| free & !(1 << seat.plane));
        let within_reach =
            seats.iter().filter(is_lesser).fold(free, |planes, seat| planes | item.capable & 1 << seat.plane);

        let is_about_it = |lesson: &&Lesson| matches!(lesson.members[..], [only] if only.matches(&item.shape));
        if item.fits & within_reach == 0 {
            let refusal = lessons.iter().rev().find(is_about_it).filter(|_| within_reach != 0 || item.fits == 0);
            return refusal.map_or(Reason::NoFreePlane(item.fits.count_ones()), |lesson| lesson.reason);
        }
        let evictions = seats.iter().filter(is_lesser).filter(|_| item.fits & free == 0).map(|seat| 1 << seat.item);
        let mut with_it = [0].into_iter().chain(evictions).filter_map(|evicted: ItemSet| {
            let on_planes = on_planes & !evicted;
            let party =
                Party { on_planes, composited: self.candidates & !on_planes, is_complete: true, heeds_vetoes: false };
            self.arrange(party, &mut 1000)
        });
        match with_it.next() {
            Some(stack) => self
                .veto_of(&stack)
                .map_or(Reason::NoFreePlane(item.fits.count_ones()), |veto| lessons[veto.lesson].reason),
            None => Reason::Stacking,
        }
    }
}
