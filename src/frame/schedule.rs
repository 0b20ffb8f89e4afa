//! Decides how long before a vblank its frame must start.
//!
//! The later it starts, the more clients have drawn by then and the fresher their pictures are.

use std::collections::VecDeque;
use std::time::Duration;

/// The time that the driver needs between a commit and its vblank, as far as we know at first.
const LEAST_MARGIN: Duration = Duration::from_micros(1500);
const MARGIN_STEP: Duration = Duration::from_millis(1);
/// How many frames in time undo one step.
const FRAMES_PER_STEP: u32 = 300;
/// The estimate of a frame's cost is the worst of this many.
const SAMPLES: usize = 16;

#[derive(Default)]
pub(super) struct Schedule {
    /// For frames of planes alone, and for frames with composition.
    costs: [VecDeque<Duration>; 2],
    last_was_composited: bool,
    extra_margin: Duration,
}

impl Schedule {
    /// How long the next frame is expected to take, going by the last of its kind.
    pub fn cost(&self) -> Duration {
        self.costs[usize::from(self.last_was_composited)].iter().copied().max().unwrap_or_default()
    }

    pub fn lead(&self) -> Duration {
        self.cost() + LEAST_MARGIN + self.extra_margin
    }

    pub fn record(&mut self, cost: Duration, was_composited: bool, was_missed: bool, period: Duration) {
        // A miss that the frame's own cost explains says nothing about the margin.
        self.extra_margin = match was_missed && cost <= self.cost() + MARGIN_STEP {
            true => (self.extra_margin + MARGIN_STEP).min(period / 2),
            false => self.extra_margin.saturating_sub(MARGIN_STEP / FRAMES_PER_STEP),
        };
        self.last_was_composited = was_composited;
        let costs = &mut self.costs[usize::from(was_composited)];
        costs.truncate(SAMPLES - 1);
        costs.push_front(cost);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lead_follows_the_kind_of_frame_and_widens_after_a_miss() {
        let (mut schedule, ms) = (Schedule::default(), Duration::from_millis);
        schedule.record(ms(6), true, false, ms(16));
        assert_eq!(schedule.lead(), ms(6) + LEAST_MARGIN);
        schedule.record(ms(1), false, false, ms(16));
        assert_eq!(schedule.lead(), ms(1) + LEAST_MARGIN);
        schedule.record(ms(1), false, true, ms(16));
        assert_eq!(schedule.lead(), ms(2) + LEAST_MARGIN);
    }
}
