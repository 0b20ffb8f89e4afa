//! What an output does about a frame that has failed.

use std::time::Duration;

use super::{MAX_FAILURES, Output, RepaintState};
use crate::display::{Errno, Error};
use crate::frame::repaint::Repainter;

/// A failed frame is tried again at once, then after delays that double up to this.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(2);

impl Output {
    /// Records a failed frame, and schedules the next attempt.
    pub(super) fn handle_failure(&mut self, error: &anyhow::Error) {
        self.late = None;
        match (error.downcast_ref(), &mut self.repainter) {
            (Some(Error::NotMaster), _) => self.is_active = false,
            // KMS returns EBUSY while an earlier commit is pending. That is no reason to change the plan.
            (Some(&Error::Refused(errno)), Some(repainter)) if errno != Errno::EBUSY => {
                repainter.trusts_moves = false;
                repainter.planner.commit_failed(errno);
            }
            _ => {}
        }
        let is_not_master = matches!(error.downcast_ref(), Some(Error::NotMaster));
        let is_transient = matches!(
            error.downcast_ref(),
            Some(Error::NotMaster | Error::Refused(Errno::EBUSY) | Error::System(_, Errno(libc::EMFILE)))
        );
        if !is_transient && error.is::<Error>() && self.undo_modeset(error) {
            self.state = RepaintState::Idle;
            return;
        }
        if !is_transient && (self.counts.flips == 0 || self.failures > 0) {
            self.toggle_tiling(error);
        }
        self.is_refused = !is_transient && error.is::<Error>();
        self.failures += 1;
        if self.failures == MAX_FAILURES && self.counts.flips == 0 && !is_not_master {
            self.fatal_error = Some(format!("{} cannot be enabled: {error:#}", self.properties.connector));
        }
        if self.failures.is_power_of_two() {
            tracing::warn!("{}: a frame failed: {error:#}", self.properties.connector);
        }
        let delay = (self.mode.period() * ((1 << (self.failures - 1).min(16)) - 1)).min(MAX_RETRY_DELAY);
        self.state = RepaintState::Scheduled(self.card.device.clock().now() + delay, None);
    }

    /// Alternates between tiled and linear composition targets while frames fail, as either can be the cause: tiled
    /// scanout can need more of the controller than is left for a second output, and NVIDIA's GPUs cannot draw into
    /// linear buffers.
    fn toggle_tiling(&mut self, error: &anyhow::Error) {
        let now = self.card.device.clock().now();
        if self.tiling_backoff.is_waiting(now) {
            self.tiling_backoff.expire();
        } else if self.repainter.as_ref().map_or(self.can_tile, Repainter::is_tiled) {
            if !self.tiling_backoff.has_failed() {
                tracing::warn!("{} composites into linear buffers for a while: {error:#}", self.properties.connector);
            }
            self.tiling_backoff.fail(now);
        }
    }
}
