//! The order in which a display's presents reach the driver.
//!
//! Each plane behaves as a queue of its own, and a present of several planes stands in all their queues at once.
//! One commit takes every present that is at the front of all its queues, so two swapchains on one display each
//! run at the full rate.
//!
//! One rule gives every transition between present modes: a present is appended, after replacing a mailbox present
//! that waits on the same plane. A waiting mailbox present is therefore always last on its planes.

use std::time::Duration;

use super::state::Shown;
use crate::display::fence::{Fence, Signaller};
use crate::display::mode::Mode;
use crate::display::present::PresentId;
use crate::display::present_mode::PresentMode;

/// Whom to tell what became of a present.
#[derive(Debug)]
pub(crate) struct Ticket {
    pub id: PresentId,
    pub out_fence: Option<Signaller>,
    /// The planes on which it is still the newest; for one that only turns planes off, those.
    pub planes: u64,
}

#[derive(Debug)]
pub(crate) struct Pending {
    pub tickets: Vec<Ticket>,
    pub mode: Mode,
    pub present_mode: PresentMode,
    pub updates: Vec<Shown>,
    /// The planes that it changes. Those without an update go off.
    pub planes: u64,
    /// It does not start a commit before this time, though it joins one that another present starts.
    pub latch: Duration,
    /// Fences that the driver cannot wait for.
    pub fences: Vec<Fence>,
}

impl Pending {
    pub fn is_ready(&self) -> bool {
        self.fences.iter().all(Fence::is_signalled)
    }

    fn is_replaceable(&self) -> bool {
        self.present_mode == PresentMode::Mailbox || self.present_mode.is_shared()
    }

    /// Takes over what `older` does to planes that this one leaves alone. Returns the tickets that lose all theirs.
    fn absorb(&mut self, older: Self) -> Vec<Ticket> {
        let (mut kept, lost): (Vec<_>, _) = older.tickets.into_iter().partition(|old| old.planes & !self.planes != 0);
        kept.iter_mut().for_each(|ticket| ticket.planes &= !self.planes);
        if !kept.is_empty() {
            self.fences.extend(older.fences.into_iter().filter(|fence| !fence.is_signalled()));
        }
        self.tickets.splice(0..0, kept);
        // The display never saw the replaced image, so damage measured against it means nothing.
        self.updates.iter_mut().filter(|new| new.bit() & older.planes != 0).for_each(|new| new.state.damage.clear());
        self.updates.extend(older.updates.into_iter().filter(|old| old.bit() & self.planes == 0));
        self.planes |= older.planes;
        self.latch = self.latch.min(older.latch);
        lost
    }
}

#[derive(Debug, Default)]
pub(crate) struct Queue(Vec<Pending>);

impl Queue {
    /// Adds a present. Returns the tickets of those that it replaced.
    pub fn push(&mut self, mut pending: Pending) -> Vec<Ticket> {
        let planes = pending.planes;
        let replaced = self.0.extract_if(.., |older| older.is_replaceable() && older.planes & planes != 0);
        let lost = replaced.flat_map(|older| pending.absorb(older)).collect();
        self.0.push(pending);
        lost
    }

    /// Takes the presents for the next commit; none if it is not yet time for one.
    pub fn take_due(&mut self, now: Duration) -> Vec<Pending> {
        if self.next_latch().is_none_or(|latch| latch > now) {
            return Vec::new();
        }
        let mut is_eligible = eligibility();
        self.0.extract_if(.., |pending| is_eligible(pending)).collect()
    }

    /// Lets mailbox presents wait until `latch`, because the vblank that they were aimed at has gone to another.
    pub fn defer_mailboxes(&mut self, latch: Duration) {
        let mailboxes = self.0.iter_mut().filter(|pending| pending.present_mode == PresentMode::Mailbox);
        mailboxes.for_each(|pending| pending.latch = latch);
    }

    /// Makes every waiting image count as changed all over, as the one before it may never have been shown.
    pub fn forget_damage(&mut self) {
        self.0.iter_mut().flat_map(|pending| &mut pending.updates).for_each(|update| update.state.damage.clear());
    }

    /// Puts back presents that were just taken.
    pub fn restore(&mut self, taken: Vec<Pending>) {
        self.0.splice(0..0, taken);
    }

    /// When a commit is next due, leaving aside presents that wait for a fence.
    pub fn next_latch(&self) -> Option<Duration> {
        let mut is_eligible = eligibility();
        self.0.iter().filter(|pending| is_eligible(pending)).map(|pending| pending.latch).min()
    }

    pub fn take_all(&mut self) -> Vec<Pending> {
        std::mem::take(&mut self.0)
    }

    pub fn as_slice(&self) -> &[Pending] {
        &self.0
    }
}

/// Called with each present in order, tells whether it is ready and at the front of all its queues.
fn eligibility() -> impl FnMut(&Pending) -> bool {
    let mut taken = 0;
    move |pending| {
        let is_first = pending.planes & taken == 0;
        taken |= pending.planes;
        is_first && pending.is_ready()
    }
}
