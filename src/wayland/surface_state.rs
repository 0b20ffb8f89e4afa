//! The state that extensions add to a `wl_surface`. The `Cacheable` types are double-buffered by Smithay.

use std::time::Duration;

use calloop::RegistrationToken;
use smithay::reexports::wayland_server::DisplayHandle;
use smithay::reexports::wayland_server::protocol::wl_callback::WlCallback;
use smithay::wayland::compositor::Cacheable;
use smithay::wayland::presentation::PresentationFeedbackCallback;

use super::blocker::{BlockerGuard, CommitBlocker};
use super::quota::Charge;
use crate::display::{ColorDescription, ColorEncoding};
use crate::frame::ContentType;

/// The frame callbacks, presentation feedback and FIFO barriers that wait for a surface's commit to be presented.
#[derive(Default)]
pub(super) struct FrameFeedback {
    pub callbacks: Vec<WlCallback>,
    pub presentation: Vec<PresentationFeedbackCallback>,
    pub fifo_barriers: Vec<BlockerGuard>,
    /// When to send it if no frame has shown the surface by then.
    pub deadline: Option<Duration>,
}

impl FrameFeedback {
    pub fn is_empty(&self) -> bool {
        self.callbacks.is_empty() && self.presentation.is_empty() && self.fifo_barriers.is_empty()
    }

    pub fn append(&mut self, other: &mut Self) {
        self.callbacks.append(&mut other.callbacks);
        self.presentation.append(&mut other.presentation);
        self.fifo_barriers.append(&mut other.fifo_barriers);
        self.deadline = [self.deadline, other.deadline.take()].into_iter().flatten().min();
    }

    pub fn discard_presentation(&mut self) {
        for feedback in self.presentation.drain(..) {
            feedback.discarded();
        }
    }

    pub fn send_if_due(&mut self, now: Duration) {
        if self.deadline.is_some_and(|deadline| deadline <= now) {
            self.send(now);
        }
    }

    /// Sends the frame callbacks and clears the barriers. Any remaining presentation feedback is sent as `discarded`.
    pub fn send(&mut self, now: Duration) {
        self.discard_presentation();
        for callback in self.callbacks.drain(..) {
            callback.done(now.as_millis() as u32);
        }
        self.fifo_barriers.clear();
        self.deadline = None;
    }
}

/// What `wp_fifo_v1` and `wp_commit_timer_v1` ask of the next commit.
#[derive(Default)]
pub struct PendingTiming {
    pub sets_barrier: bool,
    pub waits_for_barrier: bool,
    pub not_before: Option<Duration>,
}

/// A commit that waits for its buffer's fence. Removing the event source releases it.
pub(super) struct FenceWait {
    pub blocker: CommitBlocker,
    pub source: RegistrationToken,
}

#[derive(Default)]
pub struct PacingCachedState {
    pub(super) fifo_barriers: Vec<BlockerGuard>,
    /// For a commit that we hold back: the time that its client meant it for.
    pub(super) intended_time: Option<Duration>,
    pub(super) is_fifo: bool,
    pub wants_tearing: bool,
    pub content_type: ContentType,
}

impl Cacheable for PacingCachedState {
    fn commit(&mut self, _: &DisplayHandle) -> Self {
        Self {
            fifo_barriers: std::mem::take(&mut self.fifo_barriers),
            intended_time: self.intended_time.take(),
            is_fifo: std::mem::take(&mut self.is_fifo),
            ..*self
        }
    }

    fn merge_into(mut self, into: &mut Self, _: &DisplayHandle) {
        into.fifo_barriers.append(&mut self.fifo_barriers);
        into.intended_time = self.intended_time;
        into.is_fifo = self.is_fifo;
        into.wants_tearing = self.wants_tearing;
        into.content_type = self.content_type;
    }
}

/// What `wp_color_representation_v1` and `wp_color_manager_v1` say of a surface's pixels.
#[derive(Clone, Copy, Debug, Default)]
pub struct ColorCachedState {
    pub has_straight_alpha: bool,
    pub encoding: Option<ColorEncoding>,
    pub description: ColorDescription,
}

impl Cacheable for ColorCachedState {
    fn commit(&mut self, _: &DisplayHandle) -> Self {
        *self
    }

    fn merge_into(self, into: &mut Self, _: &DisplayHandle) {
        *into = self;
    }
}

/// The quota charges for a queued commit and its copies of the regions. They are dropped when it is applied.
#[derive(Default)]
pub(super) struct CommitCharges(pub [Option<Charge>; 2]);

impl Cacheable for CommitCharges {
    fn commit(&mut self, _: &DisplayHandle) -> Self {
        std::mem::take(self)
    }

    fn merge_into(self, _: &mut Self, _: &DisplayHandle) {}
}
