//! Exponential back-off: how long to stay with a fallback before trying again what has failed.

use std::time::Duration;

const FIRST_DELAY: Duration = Duration::from_secs(4);
const MAX_DELAY: Duration = Duration::from_secs(1024);

/// Each failure makes the delay four times as long.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backoff {
    delay: Duration,
    until: Option<Duration>,
}

impl Backoff {
    pub fn fail(&mut self, now: Duration) {
        self.delay = (4 * self.delay).clamp(FIRST_DELAY, MAX_DELAY);
        self.until = Some(now + self.delay);
    }

    /// Returns true once, when a wait is over.
    pub fn take_if_over(&mut self, now: Duration) -> bool {
        self.until.take_if(|until| *until <= now).is_some()
    }

    pub fn is_waiting(&self, now: Duration) -> bool {
        self.until.is_some_and(|until| now < until)
    }
}

#[cfg(feature = "compositor")]
impl Backoff {
    /// Ends the current wait. The next failure still lengthens the delay.
    pub fn expire(&mut self) {
        self.until = None;
    }

    pub fn has_failed(&self) -> bool {
        !self.delay.is_zero()
    }

    pub fn has_failed_again(&self) -> bool {
        self.delay > FIRST_DELAY
    }
}
