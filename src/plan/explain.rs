//! Turns assignments into a [`Plan`], with a reason for each layer that has no plane.

use super::arrange::{Assignment, Selection, assigned_items};
use super::outcome::{Placement, Plan, Slot};
use super::problem::{ItemSet, PlaneItem, Problem};
use super::reason::Reason;
use super::refused_set::RefusedSet;

impl Problem<'_> {
    pub fn slots(&self, stack: &[Assignment]) -> Vec<Slot> {
        let slot = |(height, assignment): (u32, &Assignment)| {
            let &PlaneItem { index, layer, .. } = self.item(assignment.item)?;
            let stack_index = self.planes.can_reorder.then_some(height);
            Some(Slot { plane: self.planes.all[assignment.plane].plane_index, stack_index, index, layer })
        };
        (0..).zip(stack).filter_map(slot).collect()
    }

    /// Builds the plan for `stack`. Unless `is_settled`, a candidate without a plane gets [`Reason::Searching`].
    pub fn plan(&self, stack: &[Assignment], refused_sets: &[RefusedSet], is_settled: bool) -> Plan {
        let mut plan = Plan { placements: self.unplaced.clone(), stack: self.slots(stack) };
        let on_planes = assigned_items(stack) & self.candidates;
        for (position, item) in self.items().filter(|(position, _)| is_settled && on_planes >> position & 1 == 0) {
            if let Some(index) = item.index {
                plan.placements[index] = Placement::Composited(self.why_not(position, item, stack, refused_sets));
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

    /// Why the candidate at `position` cannot have a plane as well.
    fn why_not(&self, position: usize, item: &PlaneItem, stack: &[Assignment], refused_sets: &[RefusedSet]) -> Reason {
        let on_planes = assigned_items(stack) & self.candidates | 1 << position;
        if item.on_plane >= self.added_cost(position, self.candidates & !on_planes) {
            return Reason::CopyCostsMore;
        }
        // The candidate could take a free plane, or the plane of a layer that saves less by being on it.
        let gain = |item: &PlaneItem| item.composited.saturating_sub(item.on_plane);
        let is_lesser = |assignment: &&Assignment| {
            self.item(assignment.item).is_some_and(|other| other.index.is_some() && gain(other) < gain(item))
        };
        let free =
            stack.iter().fold(item.capable & self.planes.available, |free, assignment| free & !(1 << assignment.plane));
        let lesser = || stack.iter().filter(is_lesser);
        let claimable = lesser().fold(free, |planes, assignment| planes | item.capable & 1 << assignment.plane);
        let no_free_plane = Reason::NoFreePlane(item.fits.count_ones());

        let is_about_it = |refused: &&RefusedSet| matches!(refused.members[..], [only] if only.matches(&item.shape));
        if item.fits & claimable == 0 {
            let refusal = refused_sets.iter().rev().find(is_about_it).filter(|_| claimable != 0 || item.fits == 0);
            return refusal.map_or(no_free_plane, |refused| refused.reason);
        }
        let evictions = lesser().filter(|_| item.fits & free == 0).map(|assignment| 1 << assignment.item);
        let with_it = [0].into_iter().chain(evictions).find_map(|evicted: ItemSet| {
            self.arrange_alone(Selection { obeys_constraints: false, ..self.select(on_planes & !evicted) })
        });
        let Some(larger) = with_it else { return Reason::Stacking };
        self.violated_constraint(&larger).map_or(no_free_plane, |constraint| constraint.reason)
    }
}
