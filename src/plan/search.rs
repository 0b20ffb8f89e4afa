//! Branch and bound over which candidates go on planes. It never asks the driver.

use smallvec::SmallVec;

use super::arrange::{Assignment, Assignments, Selection, assigned_items};
use super::planes::bits;
use super::problem::{ItemSet, MAX_CANDIDATES, Problem};

/// The most steps that one search takes, about a millisecond's worth. Scenes of up to eight layers need fewer.
const STEPS: u32 = 30_000;

struct Search<'a> {
    problem: &'a Problem<'a>,
    /// The candidates, those with most to gain first.
    order: SmallVec<[usize; MAX_CANDIDATES]>,
    /// How many planes there are for them and the target.
    plane_count: u32,
    /// Whether arranging can fail even with enough planes. If not, the search skips it for partial selections.
    can_arranging_fail: bool,
    best: Option<Assignments>,
    best_score: u64,
    steps: u32,
}

impl Problem<'_> {
    /// The cheapest assignments that contain no refused set. `incumbent` stays unless another is cheaper.
    pub fn search(&self, incumbent: Option<Assignments>) -> Option<Assignments> {
        let usable = self.items().fold(0, |planes, (_, item)| planes | item.fits);
        let mut order: SmallVec<_> = bits(self.candidates).collect();
        order.sort_by_key(|&position| std::cmp::Reverse(self.item(position).map(|item| item.composited)));
        let mut search = Search {
            problem: self,
            order,
            plane_count: usable.count_ones(),
            can_arranging_fail: !self.constraints.is_empty() || self.items().any(|(_, item)| item.fits != usable),
            best_score: incumbent.as_ref().map_or(u64::MAX, |stack| self.score(stack)),
            best: incumbent,
            steps: STEPS,
        };
        search.branch(0, 0, 0, 0);
        if search.steps == 0 {
            // The search may have spent all its steps in one subtree, so also try two greedy plans.
            let top_down: SmallVec<[usize; MAX_CANDIDATES]> = (0..search.order.len()).rev().collect();
            for order in [search.order.clone(), top_down] {
                search.steps = STEPS / 8;
                search.take_greedily(&order);
            }
        }
        search.best
    }

    /// The cost, with a tie going to the plan that has no target.
    fn score(&self, stack: &[Assignment]) -> u64 {
        2 * self.cost(assigned_items(stack) & self.candidates)
            + u64::from(assigned_items(stack) & !self.candidates != 0)
    }
}

impl Search<'_> {
    /// Decides the candidates from `depth` on, given those before and their `cost`.
    fn branch(&mut self, depth: usize, on_planes: ItemSet, composited: ItemSet, cost: u64) {
        let Some(steps) = self.steps.checked_sub(1) else { return };
        self.steps = steps;
        let problem = self.problem;
        let taken = on_planes.count_ones() + u32::from(problem.needs_target(composited));
        let Some(free) = self.plane_count.checked_sub(taken) else { return };
        if 2 * (cost + self.lower_bound(depth, composited, free)) >= self.best_score {
            return;
        }
        let Some(&next) = self.order.get(depth).filter(|_| free > 0) else {
            self.try_selection(on_planes);
            return;
        };

        let selection =
            Selection { on_planes: on_planes | 1 << next, composited, is_complete: false, obeys_constraints: true };
        if self.keeps_order(selection.on_planes, composited)
            && (!self.can_arranging_fail || problem.arrange(selection, &mut self.steps).is_some())
        {
            let on_plane = problem.item(next).map_or(0, |item| item.on_plane);
            self.branch(depth + 1, selection.on_planes, composited, cost + on_plane);
        }
        if self.keeps_order(on_planes, composited | 1 << next) {
            self.branch(depth + 1, on_planes, composited | 1 << next, cost + problem.added_cost(next, composited));
        }
    }

    /// A lower bound for the undecided candidates: it assumes that the costliest get the free planes, at no cost.
    fn lower_bound(&self, depth: usize, composited: ItemSet, mut free: u32) -> u64 {
        let undecided = &self.order[depth..];
        if undecided.len() <= free as usize {
            return 0;
        }
        if !self.problem.needs_target(composited) {
            free = free.saturating_sub(1);
        }
        let mut costs: SmallVec<[u64; MAX_CANDIDATES]> =
            undecided.iter().map(|&each| self.problem.added_cost(each, composited)).collect();
        let left_over = costs.len() - free as usize;
        costs.select_nth_unstable(left_over - 1);
        costs[..left_over].iter().sum()
    }

    fn keeps_order(&self, on_planes: ItemSet, composited: ItemSet) -> bool {
        let (under, over) = self.problem.sides(on_planes, composited);
        under & over == 0
    }

    /// Tries these candidates on planes and all the rest composited. Returns whether that can be arranged.
    fn try_selection(&mut self, on_planes: ItemSet) -> bool {
        let Some(stack) = self.problem.arrange(self.problem.select(on_planes), &mut self.steps) else {
            return false;
        };
        let score = self.problem.score(&stack);
        if score < self.best_score {
            self.best = Some(stack);
            self.best_score = score;
        }
        true
    }

    fn take_greedily(&mut self, order: &[usize]) {
        let mut on_planes = 0;
        for &position in order {
            if self.try_selection(on_planes | 1 << position) {
                on_planes |= 1 << position;
            }
        }
    }
}
