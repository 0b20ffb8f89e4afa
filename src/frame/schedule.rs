//! Sizes the repaint window: how long before a vblank the repaint for it must start.
//!
//! A shorter window gives clients longer to commit, and so lowers their latency. The window is the measured cost of a
//! frame plus a margin for the driver and for timer wake-up. The margin cannot be measured, so missed vblanks adjust
//! it.

use std::collections::VecDeque;
use std::time::Duration;

const INITIAL_MARGIN: Duration = Duration::from_micros(1500);
/// With less than this, the kernel's timer slack alone would cause misses.
const MIN_MARGIN: Duration = Duration::from_micros(500);
/// What a missed vblank adds to the margin, and what each punctual frame subtracts.
const MARGIN_INCREASE: Duration = Duration::from_millis(1);
const MARGIN_DECREASE: Duration = Duration::from_micros(10);
/// A miss sets the margin's floor this far above the margin that missed, and each punctual frame lowers the floor by
/// `FLOOR_DECAY`. So a driver with a fixed commit deadline costs one miss in a thousand frames.
const FLOOR_HEADROOM: Duration = Duration::from_micros(250);
const FLOOR_DECAY: Duration = Duration::from_nanos(250);
/// The estimate of a frame's cost is the worst of this many.
const SAMPLES: usize = 16;

pub(super) struct Schedule {
    /// The latest costs of frames without composition, and of frames with it.
    costs: [VecDeque<Duration>; 2],
    last_was_composited: bool,
    margin: Duration,
    floor: Duration,
}

impl Default for Schedule {
    fn default() -> Self {
        Self { costs: Default::default(), last_was_composited: false, margin: INITIAL_MARGIN, floor: MIN_MARGIN }
    }
}

impl Schedule {
    /// Assumes that the next frame needs composition if the last one did.
    pub fn repaint_window(&self) -> Duration {
        self.window_for(self.last_was_composited)
    }

    pub fn window_for(&self, is_composited: bool) -> Duration {
        self.costs[usize::from(is_composited)].iter().copied().max().unwrap_or_default() + self.margin
    }

    /// Records a frame that started no earlier than its repaint window. `was_missed` is set if it had the whole window
    /// and still missed its vblank.
    pub fn record(&mut self, cost: Duration, was_composited: bool, was_missed: bool, period: Duration) {
        // A miss that the frame's own cost explains says nothing about the margin.
        if was_missed && cost <= self.repaint_window() {
            self.floor = (self.margin + FLOOR_HEADROOM).min(period / 2);
            self.margin = (self.margin + MARGIN_INCREASE).min(period / 2);
        } else {
            self.floor = self.floor.saturating_sub(FLOOR_DECAY).max(MIN_MARGIN);
            self.margin = self.margin.saturating_sub(MARGIN_DECREASE).max(self.floor);
        }
        self.record_cost(cost, was_composited);
    }

    /// Records a frame that says nothing about the margin.
    pub fn record_cost(&mut self, cost: Duration, was_composited: bool) {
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
    fn the_repaint_window_follows_the_kind_of_frame_and_widens_after_a_miss() {
        let mut schedule = Schedule::default();
        schedule.record(ms(6), true, false, ms(16));
        assert_eq!(schedule.repaint_window(), ms(6) + INITIAL_MARGIN - MARGIN_DECREASE);
        schedule.record(ms(1), false, false, ms(16));
        assert_eq!(schedule.repaint_window(), ms(1) + INITIAL_MARGIN - 2 * MARGIN_DECREASE);
        schedule.record(ms(1), false, true, ms(16));
        assert_eq!(schedule.repaint_window(), ms(2) + INITIAL_MARGIN - 2 * MARGIN_DECREASE);
    }

    #[test]
    fn the_margin_finds_a_drivers_deadline_and_seldom_crosses_it() {
        for deadline in [Duration::ZERO, ms(1), ms(3)] {
            let mut schedule = Schedule::default();
            let mut misses = 0;
            for _ in 0..10_000 {
                let was_missed = schedule.margin < deadline;
                misses += u32::from(was_missed);
                schedule.record(ms(1), false, was_missed, ms(16));
            }
            assert!(
                misses <= 12 && schedule.margin <= deadline + MARGIN_INCREASE,
                "{misses} misses, {:?}",
                schedule.margin
            );
        }
    }
}
