//! Decides how long before a vblank its frame must start.
//!
//! The later it starts, the more clients have drawn by then and the fresher their pictures are. The lead is the
//! frame's own cost, which is measured, and a margin for the driver and for waking up, which shows only in misses.

use std::collections::VecDeque;
use std::time::Duration;

const FIRST_MARGIN: Duration = Duration::from_micros(1500);
/// Less than this, and a timer's own slack would cause misses.
const LEAST_MARGIN: Duration = Duration::from_micros(500);
/// What a miss adds to the margin, and what each frame in time takes off.
const WIDENING: Duration = Duration::from_millis(1);
const NARROWING: Duration = Duration::from_micros(10);
/// The margin stays this far above one that has missed, and forgets that by this much with each frame. So a driver's
/// fixed deadline costs a miss every thousand frames.
const CAUTION: Duration = Duration::from_micros(250);
const FORGETTING: Duration = Duration::from_nanos(250);
/// The estimate of a frame's cost is the worst of this many.
const SAMPLES: usize = 16;

pub(super) struct Schedule {
    /// For frames of planes alone, and for frames with composition.
    costs: [VecDeque<Duration>; 2],
    last_was_composited: bool,
    margin: Duration,
    floor: Duration,
}

impl Default for Schedule {
    fn default() -> Self {
        Self { costs: Default::default(), last_was_composited: false, margin: FIRST_MARGIN, floor: LEAST_MARGIN }
    }
}

impl Schedule {
    /// How long the next frame is expected to take, going by the last of its kind.
    pub fn cost(&self) -> Duration {
        self.costs[usize::from(self.last_was_composited)].iter().copied().max().unwrap_or_default()
    }

    pub fn lead(&self) -> Duration {
        self.cost() + self.margin
    }

    /// `was_missed` is for a frame that was given the whole lead.
    pub fn record(&mut self, cost: Duration, was_composited: bool, was_missed: bool, period: Duration) {
        // A miss that the frame's own cost explains says nothing about the margin.
        if was_missed && cost <= self.lead() {
            (self.floor, self.margin) =
                ((self.margin + CAUTION).min(period / 2), (self.margin + WIDENING).min(period / 2));
        } else {
            self.floor = self.floor.saturating_sub(FORGETTING).max(LEAST_MARGIN);
            self.margin = self.margin.saturating_sub(NARROWING).max(self.floor);
        }
        self.last_was_composited = was_composited;
        let costs = &mut self.costs[usize::from(was_composited)];
        costs.truncate(SAMPLES - 1);
        costs.push_front(cost);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    #[test]
    fn the_lead_follows_the_kind_of_frame_and_widens_after_a_miss() {
        let mut schedule = Schedule::default();
        schedule.record(ms(6), true, false, ms(16));
        assert_eq!(schedule.lead(), ms(6) + FIRST_MARGIN - NARROWING);
        schedule.record(ms(1), false, false, ms(16));
        assert_eq!(schedule.lead(), ms(1) + FIRST_MARGIN - 2 * NARROWING);
        schedule.record(ms(1), false, true, ms(16));
        assert_eq!(schedule.lead(), ms(2) + FIRST_MARGIN - 2 * NARROWING);
    }

    #[test]
    fn the_margin_finds_a_drivers_deadline_and_seldom_crosses_it() {
        for deadline in [Duration::ZERO, ms(1), ms(3)] {
            let (mut schedule, mut misses) = (Schedule::default(), 0);
            for _ in 0..10_000 {
                let was_missed = schedule.margin < deadline;
                misses += u32::from(was_missed);
                schedule.record(ms(1), false, was_missed, ms(16));
            }
            assert!(misses <= 12 && schedule.margin <= deadline + WIDENING, "{misses} misses, {:?}", schedule.margin);
        }
    }
}
