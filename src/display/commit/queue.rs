//! The order in which a display's presents reach the driver.
//!
//! Each plane behaves as a queue of its own, and a present of several planes is in all their queues at once. One commit
//! takes every present that is first in all its queues, so two swapchains on one display each run at the full refresh
//! rate.
//!
//! Switching present modes needs no special case: a new present is appended, and replaces any mailbox or shared present
//! that waits on the same plane. Such a present is therefore always last on its planes.

use std::time::Duration;

use crate::display::backend::PlaneState;
use crate::display::fence::{Fence, Signaller};
use crate::display::image::Image;
use crate::display::mode::Mode;
use crate::display::present::PresentId;
use crate::display::present_mode::PresentMode;
use crate::display::surface::Surface;

/// An image on a plane.
#[derive(Clone, Debug)]
pub(crate) struct PlaneContent {
    pub surface: Surface,
    pub image: Image,
    pub state: PlaneState,
}

impl PlaneContent {
    /// Its plane, as a bit mask.
    pub fn bit(&self) -> u64 {
        1 << self.state.plane
    }

    pub fn refreshes_continuously(&self) -> bool {
        self.image.swapchain().is_some_and(|chain| chain.mode() == PresentMode::SharedContinuousRefresh)
    }
}

/// What is needed to report the outcome of one present.
#[derive(Debug)]
pub(crate) struct PresentFeedback {
    pub id: PresentId,
    /// Signals the out-fence when dropped.
    pub out_fence: Option<Signaller>,
    /// The planes on which no later present has replaced it. For a present that only disables planes, those planes.
    pub planes: u64,
}

/// A validated present that has not been committed. It includes what `absorb` kept of the presents that it replaced.
#[derive(Debug)]
pub(crate) struct PendingPresent {
    pub feedbacks: Vec<PresentFeedback>,
    pub mode: Mode,
    pub present_mode: PresentMode,
    pub updates: Vec<PlaneContent>,
    /// The planes that it changes. Those without an update go off.
    pub planes: u64,
    /// The latch time: the present starts no commit before this, though it joins one that another present starts.
    pub latch: Duration,
    /// In-fences that cannot be passed to the driver. The present stays in the queue until they have signalled.
    pub fences: Vec<Fence>,
}

impl PendingPresent {
    pub fn is_ready(&self) -> bool {
        self.fences.iter().all(Fence::is_signalled)
    }

    fn is_replaceable(&self) -> bool {
        self.present_mode == PresentMode::Mailbox || self.present_mode.is_shared()
    }

    /// Takes over what `older` does to planes that this one leaves alone. Returns the feedback of the presents that are
    /// now replaced on all their planes.
    fn absorb(&mut self, older: Self) -> Vec<PresentFeedback> {
        let (mut kept, lost): (Vec<_>, _) = older.feedbacks.into_iter().partition(|old| old.planes & !self.planes != 0);
        for feedback in &mut kept {
            feedback.planes &= !self.planes;
        }
        if !kept.is_empty() {
            self.fences.extend(older.fences.into_iter().filter(|fence| !fence.is_signalled()));
        }
        self.feedbacks.splice(0..0, kept);
        // Damage is relative to the replaced image, which was never scanned out. An empty list means full damage.
        for new in self.updates.iter_mut().filter(|new| new.bit() & older.planes != 0) {
            new.state.damage.clear();
        }
        self.updates.extend(older.updates.into_iter().filter(|old| old.bit() & self.planes == 0));
        self.planes |= older.planes;
        self.latch = self.latch.min(older.latch);
        lost
    }
}

#[derive(Debug, Default)]
pub(crate) struct Queue(Vec<PendingPresent>);

impl Queue {
    /// Adds a present. Returns the feedback of those that it replaced.
    pub fn push(&mut self, mut pending: PendingPresent) -> Vec<PresentFeedback> {
        let planes = pending.planes;
        let replaced = self.0.extract_if(.., |older| older.is_replaceable() && older.planes & planes != 0);
        let lost = replaced.flat_map(|older| pending.absorb(older)).collect();
        self.0.push(pending);
        lost
    }

    /// Takes the presents for the next commit; none if it is not yet time for one.
    pub fn take_due(&mut self, now: Duration) -> Vec<PendingPresent> {
        if self.next_latch().is_none_or(|latch| latch > now) {
            return Vec::new();
        }
        let mut is_eligible = eligibility();
        self.0.extract_if(.., |pending| is_eligible(pending)).collect()
    }

    /// Lets mailbox presents wait until `latch`, because another commit has flipped at the vblank that they were meant
    /// for.
    pub fn defer_mailboxes(&mut self, latch: Duration) {
        for pending in self.0.iter_mut().filter(|pending| pending.present_mode == PresentMode::Mailbox) {
            pending.latch = latch;
        }
    }

    /// Marks every queued image as wholly damaged. Its damage is relative to an image that may never have been shown.
    pub fn damage_all(&mut self) {
        for update in self.0.iter_mut().flat_map(|pending| &mut pending.updates) {
            update.state.damage.clear();
        }
    }

    /// Returns presents from `take_due` to the front of the queue.
    pub fn restore(&mut self, taken: Vec<PendingPresent>) {
        self.0.splice(0..0, taken);
    }

    /// When a commit is next due, leaving aside presents that wait for a fence.
    pub fn next_latch(&self) -> Option<Duration> {
        let mut is_eligible = eligibility();
        self.0.iter().filter(|pending| is_eligible(pending)).map(|pending| pending.latch).min()
    }

    pub fn take_all(&mut self) -> Vec<PendingPresent> {
        std::mem::take(&mut self.0)
    }

    pub fn as_slice(&self) -> &[PendingPresent] {
        &self.0
    }
}

/// A predicate to call on each present in queue order: whether it is ready, and no earlier one uses its planes.
fn eligibility() -> impl FnMut(&PendingPresent) -> bool {
    let mut taken = 0;
    move |pending| {
        let is_first = pending.planes & taken == 0;
        taken |= pending.planes;
        is_first && pending.is_ready()
    }
}
