//! Tells when a repaint has nothing to wait for.
//!
//! A repaint normally waits for its repaint window, so that it has every client's latest commit. That takes a wake-up.
//! Once every surface that is animating has answered its frame callback, the repaint can run at once instead.

use std::time::Duration;

use foldhash::HashSet;

/// A surface counts as animating for this long after a commit, and a user as active for this long after some input.
pub const ACTIVE: Duration = Duration::from_millis(250);

/// The commits that one output's next frame is expected to have.
#[derive(Default)]
pub(super) struct ExpectedCommits {
    /// The layer ids of the animating surfaces that have not committed since the last repaint.
    missing: HashSet<u64>,
    /// Until then some surface keeps a pace of its own. Its latest commit could come at any time.
    unpaced_until: Duration,
}

impl ExpectedCommits {
    pub fn begin_repaint(&mut self) {
        self.missing.clear();
    }

    /// Records a surface that a repaint has found on the output.
    pub fn add(&mut self, layer: u64, last_commit: Option<Duration>, now: Duration) {
        if is_animating(last_commit, now) {
            self.missing.insert(layer);
        }
    }

    /// Records a commit, and returns whether it was the last that the next frame waits for.
    pub fn commit(&mut self, layer: u64, previous: Option<Duration>, is_frame_in_flight: bool, now: Duration) -> bool {
        // Frame callbacks are sent at the page flip, so this commit answers none: its client is not paced by them.
        if is_frame_in_flight && is_animating(previous, now) {
            self.unpaced_until = now + ACTIVE;
        }
        self.missing.remove(&layer) && self.missing.is_empty() && self.unpaced_until <= now
    }
}

fn is_animating(last_commit: Option<Duration>, now: Duration) -> bool {
    last_commit.is_some_and(|time| now < time + ACTIVE)
}
