//! Exponential back-off: how long to stay with a fallback before trying again what has failed.

use std::time::Duration;

const FIRST_DELAY: Duration = Duration::from_secs(4);
const MAX_DELAY: Duration = Duration::from_secs(1024);

/// Each failure makes the delay four times as long.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Backoff {
    delay: Duration,
    until: Duration,
}

impl Backoff {
    pub fn fail(&mut self, now: Duration) {
        self.delay = (4 * self.delay).clamp(FIRST_DELAY, MAX_DELAY);
        self.until = now + self.delay;
    }

    /// Ends the current wait. The next failure still lengthens the delay.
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
