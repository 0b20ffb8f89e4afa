//! What a client is told once its commit has been presented, or has no chance to be.

use std::time::Duration;

use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::WpPresentationFeedback;
use smithay::reexports::wayland_server::protocol::wl_callback::WlCallback;

use super::blocker::BlockerGuard;

/// The frame callbacks, presentation feedback and FIFO barriers that wait for a surface's commit to be presented.
#[derive(Default)]
pub struct FrameFeedback {
    pub callbacks: Vec<WlCallback>,
    pub presentation: Vec<WpPresentationFeedback>,
    pub(super) fifo_barriers: Vec<BlockerGuard>,
    /// When to send it if no frame has shown the surface by then.
    pub(super) deadline: Option<Duration>,
}

impl FrameFeedback {
    pub(super) fn is_empty(&self) -> bool {
        self.callbacks.is_empty() && self.presentation.is_empty() && self.fifo_barriers.is_empty()
    }

    pub(super) fn append(&mut self, other: &mut Self) {
        self.callbacks.append(&mut other.callbacks);
        self.presentation.append(&mut other.presentation);
        self.fifo_barriers.append(&mut other.fifo_barriers);
        self.deadline = [self.deadline, other.deadline.take()].into_iter().flatten().min();
    }

    pub(super) fn discard_presentation(&mut self) {
        for feedback in self.presentation.drain(..) {
            feedback.discarded();
        }
    }

    pub(super) fn send_if_due(&mut self, now: Duration) {
        if self.deadline.is_some_and(|deadline| deadline <= now) {
            self.send(now);
        }
    }

    /// Sends the frame callbacks and clears the barriers. Any remaining presentation feedback is sent as `discarded`.
    pub(super) fn send(&mut self, now: Duration) {
        self.discard_presentation();
        for callback in self.callbacks.drain(..) {
            callback.done(now.as_millis() as u32);
        }
        self.fifo_barriers.clear();
        self.deadline = None;
    }
}

impl Drop for FrameFeedback {
    fn drop(&mut self) {
        self.discard_presentation();
    }
}
