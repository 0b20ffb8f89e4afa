//! When a client's commits take effect, and when it is asked for the next.
//!
//! By default the newest commit wins, as in Vulkan's mailbox mode. `wp_fifo_v1` makes each wait for a vblank of its
//! own, `wp_commit_timing_v1` makes one wait for a time, and `wp_tearing_control_v1` asks not to wait at all.

use std::time::Duration;

use foldhash::HashSet;
use smithay::reexports::wayland_protocols::wp::commit_timing::v1::server::{
    wp_commit_timer_v1 as timer, wp_commit_timing_manager_v1 as timers,
};
use smithay::reexports::wayland_protocols::wp::fifo::v1::server::{wp_fifo_manager_v1 as fifos, wp_fifo_v1 as fifo};
use smithay::reexports::wayland_protocols::wp::tearing_control::v1::server::{
    wp_tearing_control_manager_v1 as tearings, wp_tearing_control_v1 as tearing,
};
use smithay::reexports::wayland_server::protocol::wl_callback::WlCallback;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{DisplayHandle, Resource as _, WEnum, Weak};
use smithay::wayland::compositor::{Cacheable, is_sync_subsurface, with_states};
use smithay::wayland::presentation::PresentationFeedbackCallback;

use super::dispatch::claim;
use super::latch::{Gate, Latch};
use super::{Init, Wayland, global, requests};
use crate::server::Compositor;

/// A client that cannot be seen is asked for a frame this often, so that it goes on but costs next to nothing.
const HIDDEN_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Pacing {
    /// Commits that wait for a time.
    timed: Vec<(Duration, WlSurface, Latch)>,
    /// The surfaces with debts that no frame has taken on.
    pub owed: HashSet<WlSurface>,
}

/// What a surface is to be told once its latest commit has been shown.
#[derive(Default)]
pub(super) struct Debts {
    pub callbacks: Vec<WlCallback>,
    pub feedback: Vec<PresentationFeedbackCallback>,
    pub barriers: Vec<Latch>,
    /// When they are paid even though nothing was shown.
    pub due: Option<Duration>,
}

/// What a surface has asked for its next commit.
#[derive(Default)]
pub(super) struct Wishes {
    sets_barrier: bool,
    waits_for_barrier: bool,
    not_before: Option<Duration>,
    /// The last barrier that it has set.
    barrier: Option<Gate>,
}

/// What travels with a commit.
#[derive(Default)]
pub(super) struct Paced {
    pub barriers: Vec<Latch>,
    pub wants_tearing: bool,
}

impl Cacheable for Paced {
    fn commit(&mut self, _: &DisplayHandle) -> Self {
        Self { barriers: std::mem::take(&mut self.barriers), wants_tearing: self.wants_tearing }
    }

    fn merge_into(mut self, into: &mut Self, _: &DisplayHandle) {
        into.barriers.append(&mut self.barriers);
        into.wants_tearing = self.wants_tearing;
    }
}

impl Debts {
    pub fn is_empty(&self) -> bool {
        self.callbacks.is_empty() && self.feedback.is_empty() && self.barriers.is_empty()
    }

    /// Starts the time after which they are paid in any case.
    pub fn fall_due_from(&mut self, now: Duration) {
        self.due.get_or_insert(now + HIDDEN_PERIOD);
    }

    pub fn take_over(&mut self, other: &mut Self) {
        self.callbacks.append(&mut other.callbacks);
        self.feedback.append(&mut other.feedback);
        self.barriers.append(&mut other.barriers);
        self.due = self.due.into_iter().chain(other.due.take()).min();
    }

    pub fn discard_feedback(&mut self) {
        self.feedback.drain(..).for_each(PresentationFeedbackCallback::discarded);
    }

    /// Feedback that is still here is for a picture that nobody saw.
    pub fn pay(&mut self, now: Duration) {
        self.discard_feedback();
        self.callbacks.drain(..).for_each(|callback| callback.done(now.as_millis() as u32));
        self.barriers.clear();
        self.due = None;
    }
}

impl Pacing {
    pub fn forget(&mut self, surface: &WlSurface) {
        self.timed.retain(|(_, own, _)| own != surface);
        self.owed.remove(surface);
    }
}

impl Wayland {
    /// When [`Wayland::keep_pace`] next has something to do.
    pub fn deadline(&self) -> Option<Duration> {
        let debts = self.pacing.owed.iter().filter_map(|surface| self.surfaces.get(surface)?.debts.due);
        self.pacing.timed.iter().map(|&(time, ..)| time).chain(debts).min()
    }

    pub fn keep_pace(&mut self, now: Duration) {
        self.pacing.timed.retain(|&(time, ..)| time > now);
        self.pacing.owed.retain(|surface| {
            let Some(debts) = self.surfaces.get_mut(surface).map(|state| &mut state.debts) else { return false };
            if debts.due.is_some_and(|due| due <= now) {
                debts.pay(now);
            }
            debts.due.is_some()
        });
    }
}

impl Compositor {
    /// Holds back the commit that a surface is making, as far as it has asked for that.
    pub(super) fn pace(&mut self, surface: &WlSurface) {
        let Wayland { surfaces, freed, pacing, .. } = &mut self.wayland;
        let Some(state) = surfaces.get_mut(surface) else { return };
        let Wishes { sets_barrier, waits_for_barrier, not_before, mut barrier } = std::mem::take(&mut state.wishes);
        if let Some(barrier) = barrier.as_ref().filter(|_| waits_for_barrier && !is_sync_subsurface(surface)) {
            barrier.hold(surface);
        }
        if sets_barrier {
            let latch = freed.latch(surface);
            barrier = Some(latch.gate.clone());
            with_states(surface, |states| states.cached_state.get::<Paced>().pending().barriers.push(latch));
        }
        state.wishes.barrier = barrier;
        if let Some(time) = not_before {
            // It is let go at the last vblank before its time, after which no frame can show it too soon.
            let output = state.home.and_then(|display| self.outputs.get(display));
            let (start, latch) =
                (output.and_then(|output| output.vblank_before(time)).unwrap_or(time), freed.latch(surface));
            latch.gate.hold(surface);
            pacing.timed.push((start, surface.clone(), latch));
        }
    }

    fn wishes(&mut self, surface: &Weak<WlSurface>) -> Option<&mut Wishes> {
        Some(&mut self.wayland.surfaces.get_mut(&surface.upgrade().ok()?)?.wishes)
    }
}

pub(super) fn create_globals(handle: &DisplayHandle) {
    handle.create_global::<Compositor, fifos::WpFifoManagerV1, ()>(1, ());
    handle.create_global::<Compositor, timers::WpCommitTimingManagerV1, ()>(1, ());
    handle.create_global::<Compositor, tearings::WpTearingControlManagerV1, ()>(1, ());
}

global!(fifos::WpFifoManagerV1);
global!(timers::WpCommitTimingManagerV1);
global!(tearings::WpTearingControlManagerV1);
requests!(fifos::WpFifoManagerV1: () => |_, manager, request, (), init| {
    if let fifos::Request::GetFifo { id, surface } = request {
        claim(manager, fifos::Error::AlreadyExists, &surface, init.init(id, surface.downgrade()));
    }
});
requests!(timers::WpCommitTimingManagerV1: () => |_, manager, request, (), init| {
    if let timers::Request::GetTimer { id, surface } = request {
        claim(manager, timers::Error::CommitTimerExists, &surface, init.init(id, surface.downgrade()));
    }
});
requests!(tearings::WpTearingControlManagerV1: () => |_, manager, request, (), init| {
    if let tearings::Request::GetTearingControl { id, surface } = request {
        claim(manager, tearings::Error::TearingControlExists, &surface, init.init(id, surface.downgrade()));
    }
});
requests!(fifo::WpFifoV1: Weak<WlSurface> => use_barrier);
requests!(timer::WpCommitTimerV1: Weak<WlSurface> => set_time);
requests!(tearing::WpTearingControlV1: Weak<WlSurface> => set_tearing);

fn use_barrier(
    state: &mut Compositor,
    fifo: &fifo::WpFifoV1,
    request: fifo::Request,
    surface: &Weak<WlSurface>,
    _: &mut Init<'_>,
) {
    match (request, state.wishes(surface)) {
        (fifo::Request::Destroy, _) => {}
        (_, None) => fifo.post_error(fifo::Error::SurfaceDestroyed, "the surface is gone"),
        (fifo::Request::SetBarrier, Some(wishes)) => wishes.sets_barrier = true,
        (_, Some(wishes)) => wishes.waits_for_barrier = true,
    }
}

fn set_time(
    state: &mut Compositor,
    timer: &timer::WpCommitTimerV1,
    request: timer::Request,
    surface: &Weak<WlSurface>,
    _: &mut Init<'_>,
) {
    /// Over a century. No later time is any different, and sums of this one cannot overflow.
    const NEVER: u64 = u32::MAX as u64;
    let timer::Request::SetTimestamp { tv_sec_hi, tv_sec_lo, tv_nsec } = request else { return };
    let seconds = (u64::from(tv_sec_hi) << 32 | u64::from(tv_sec_lo)).min(NEVER);
    match state.wishes(surface) {
        None => timer.post_error(timer::Error::SurfaceDestroyed, "the surface is gone"),
        Some(_) if tv_nsec >= 1_000_000_000 => {
            timer.post_error(timer::Error::InvalidTimestamp, "that is a second or more")
        }
        Some(Wishes { not_before: Some(_), .. }) => {
            timer.post_error(timer::Error::TimestampExists, "the commit has a time")
        }
        Some(wishes) => wishes.not_before = Some(Duration::new(seconds, tv_nsec)),
    }
}

fn set_tearing(
    _: &mut Compositor,
    _: &tearing::WpTearingControlV1,
    request: tearing::Request,
    surface: &Weak<WlSurface>,
    _: &mut Init<'_>,
) {
    let wants_tearing = matches!(
        request,
        tearing::Request::SetPresentationHint { hint: WEnum::Value(tearing::PresentationHint::Async) }
    );
    if let Ok(surface) = surface.upgrade() {
        with_states(&surface, |states| states.cached_state.get::<Paced>().pending().wants_tearing = wants_tearing);
    }
}
