//! Time, real or set by a test.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// The time base of a device. Clones share their time.
#[derive(Clone, Debug)]
pub struct Clock {
    manual_nanos: Option<Arc<AtomicU64>>,
}

impl Clock {
    /// `CLOCK_MONOTONIC`, in which the kernel stamps vblanks.
    pub fn monotonic() -> Self {
        Self { manual_nanos: None }
    }

    /// A clock that stands still until it is advanced. Calls that would block on it advance it instead.
    pub fn manual() -> Self {
        Self { manual_nanos: Some(Arc::new(AtomicU64::new(1_000_000_000))) }
    }

    /// The time since the clock's epoch.
    pub fn now(&self) -> Duration {
        match &self.manual_nanos {
            Some(nanos) => Duration::from_nanos(nanos.load(Ordering::Acquire)),
            None => clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default(),
        }
    }

    /// Moves a manual clock forward to `time`. Does nothing to the monotonic one.
    pub fn advance_to(&self, time: Duration) {
        if let Some(nanos) = &self.manual_nanos {
            nanos.fetch_max(time.as_nanos().try_into().unwrap_or(u64::MAX), Ordering::AcqRel);
        }
    }

    pub(super) fn is_manual(&self) -> bool {
        self.manual_nanos.is_some()
    }
}

/// One vertical blanking period of a display.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Vblank {
    /// The display's vblank counter.
    pub sequence: u64,
    /// When the first pixel after it leaves the controller, on the device's [`Clock`].
    pub time: Duration,
}

impl Vblank {
    /// Extrapolates to the last vblank at or before `time`.
    pub(super) fn latest_at(self, time: Duration, period: Duration) -> Self {
        let period = period.as_nanos().max(1);
        let count = time.saturating_sub(self.time).as_nanos() / period;
        let since = Duration::from_nanos((count * period) as u64);
        Self { sequence: self.sequence.wrapping_add(count as u64), time: self.time + since }
    }

    /// Extrapolates to the first vblank after `time`.
    pub(super) fn next_after(self, time: Duration, period: Duration) -> Self {
        // The kernel stamps a vblank with the time of its end, so even the latest one can lie a little in the future.
        if self.time > time { self } else { self.latest_at(time + period, period) }
    }
}
