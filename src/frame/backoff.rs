//! How long a fallback lasts before the better way is tried again.

use std::time::Duration;

const FIRST_DELAY: Duration = Duration::from_secs(4);
const LONGEST_DELAY: Duration = Duration::from_secs(1024);

/// Each failure keeps the fallback four times as long as the one before did.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Backoff {
    delay: Duration,
    until: Duration,
}

impl Backoff {
    pub fn fail(&mut self, now: Duration) {
        self.delay = (4 * self.delay).clamp(FIRST_DELAY, LONGEST_DELAY);
        self.until = now + self.delay;
    }

    /// Lets the better way be tried at once.
    pub fn expire(&mut self) {
        self.until = Duration::ZERO;
    }

    pub fn is_waiting(&self, now: Duration) -> bool {
        now < self.until
    }

    pub fn has_failed(&self) -> bool {
        !self.delay.is_zero()
    }

    pub fn has_failed_again(&self) -> bool {
        self.delay > FIRST_DELAY
    }
}
