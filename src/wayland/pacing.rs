//! Commit pacing: when a client's commits are applied, and when hidden surfaces get their frame callbacks.
//!
//! A commit waits until the client's GPU has drawn its buffer, so that no frame ever waits for a client. Then the newest
//! one wins, as in Vulkan's mailbox mode. `wp_fifo_v1` makes each wait for a vblank of its own, and
//! `wp_commit_timing_v1` makes one wait for a time. A film on a mode that matches it is given such times by us.
//!
//! No client is ever stuck. A commit's frame callbacks, FIFO barrier and presentation feedback stay with its surface,
//! under a deadline, until a page flip answers them. If none does, for whatever reason, [`Pacing::run_due`] does.

use std::os::fd::OwnedFd;
use std::time::Duration;

use calloop::generic::Generic;
use calloop::{Interest, LoopHandle, Mode, PostAction};
use foldhash::HashSet;
use smithay::reexports::wayland_server::Client;
use smithay::reexports::wayland_server::backend::ClientId;
use smithay::reexports::wayland_server::protocol::wl_callback::WlCallback;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;

use super::blocker::{BlockerGuard, UnblockedClients};
use super::commit::PendingTiming;
use super::fences::unsignalled_fences;
use super::quota::{Charge, Quota, Quotas};
use super::surface::{FenceWait, Surface};
use super::surfaces::Surfaces;
use crate::frame::{FilmPace, Output, Outputs};

/// A hidden surface gets a frame callback this often, so that its client keeps running but costs almost nothing.
const HIDDEN_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Pacing {
    unblocked: UnblockedClients,
    /// The commits that wait for a time, each with the time at which it is released, and its surface's layer id.
    timed: Vec<(Duration, u64, BlockerGuard, Option<Charge>)>,
    /// The frame callbacks of films, each with the time at which it is sent.
    film_callbacks: Vec<(Duration, WlCallback)>,
    /// The surfaces with frame feedback that has yet to be sent.
    waiting: HashSet<WlSurface>,
}

impl Pacing {
    /// Blocks the surface's pending commit on its buffer's fences, and on any FIFO barrier or target time.
    pub fn block_commit<D>(
        &mut self,
        (state, is_synchronized): (&mut Surface, bool),
        client: &Client,
        outputs: &Outputs,
        quotas: &Quotas,
        event_loop: &LoopHandle<'static, D>,
    ) {
        for fence in unsignalled_fences(state) {
            self.wait_for_fence(fence, client, state, quotas, event_loop);
        }
        let PendingTiming { sets_barrier, waits_for_barrier, not_before } = std::mem::take(&mut state.timing);
        // A barrier in the cache will be part of this very commit, which must neither wait for it nor add another.
        let has_barrier = !state.cached.feedback.fifo_barriers.is_empty();
        // The protocol has a synchronised subsurface ignore `wait_barrier`.
        if waits_for_barrier && !is_synchronized && !has_barrier {
            state.pending.blockers.extend(state.fifo_barrier.clone());
        }
        if sets_barrier && !has_barrier {
            let guard = self.unblocked.guard(client.id());
            state.fifo_barrier = Some(guard.blocker.clone());
            state.pending.feedback.fifo_barriers.push(guard);
        }
        let output = state.primary_output.and_then(|display| outputs.get(display));
        // Release it at the last vblank before the target time, after which no page flip can show it too early.
        let mut release = not_before.map(|time| output.and_then(|output| output.vblank_before(time)).unwrap_or(time));
        if let Some(output) = output
            && let Some(pace) = output.film_pace(state.layer_id)
        {
            let now = outputs.now();
            let callbacks = state.pending.feedback.callbacks.drain(..);
            self.film_callbacks.extend(callbacks.map(|callback| (now + pace.callback_delay, callback)));
            let has_buffer = matches!(state.pending.buffer, Some(Some(_)));
            if has_buffer && release.is_none() && !waits_for_barrier {
                state.last_release = film_release(state.last_release, pace, output, now);
                release = state.last_release;
            }
        }
        if release.is_some() || waits_for_barrier {
            state.pending.intended_time = Some(outputs.now().max(not_before.unwrap_or_default()));
            state.pending.is_fifo = waits_for_barrier;
        }
        if let Some(release) = release {
            let guard = self.unblocked.guard(client.id());
            state.pending.blockers.push(guard.blocker.clone());
            // `Transactions` charges for a commit in its queue, but not for one in a cache.
            let charge = quotas.charge(Some(client.clone()), Quota::Commits, is_synchronized.into());
            self.timed.push((release, state.layer_id, guard, charge));
        }
    }

    /// Makes sure that the frame feedback of a commit is sent, even if no frame shows the surface.
    pub fn commit_applied(&mut self, surface: &WlSurface, state: &mut Surface, now: Duration) {
        if !state.frame_feedback.is_empty() {
            state.frame_feedback.deadline.get_or_insert(now + HIDDEN_PERIOD);
            self.waiting.insert(surface.clone());
        }
    }

    /// Releases the commits of a destroyed surface, as its parent's may be queued behind them.
    pub fn remove<D>(&mut self, surface: &WlSurface, state: Surface, event_loop: &LoopHandle<'static, D>) {
        if let Some(client) = state.client.filter(|_| state.queued > 0) {
            self.unblocked.push(client.id());
        }
        for wait in state.fence_waits {
            event_loop.remove(wait.source);
        }
        self.timed.retain(|&(_, other, ..)| other != state.layer_id);
        self.waiting.remove(surface);
    }

    /// When [`Pacing::run_due`] next has something to do.
    pub fn deadline(&self, surfaces: &Surfaces) -> Option<Duration> {
        let waiting = self.waiting.iter().filter_map(|surface| surfaces.get(surface));
        let feedback = waiting.filter_map(|state| state.latched.deadline.or(state.frame_feedback.deadline));
        let films = self.film_callbacks.iter().map(|&(time, _)| time);
        self.timed.iter().map(|&(time, ..)| time).chain(films).chain(feedback).min()
    }

    /// Releases the timed commits that are due, and sends hidden surfaces the frame feedback that is due.
    pub fn run_due(&mut self, surfaces: &mut Surfaces, now: Duration) {
        self.timed.retain(|&(time, ..)| time > now);
        for (_, callback) in self.film_callbacks.extract_if(.., |&mut (time, _)| time <= now) {
            callback.done(now.as_millis() as u32);
        }
        self.waiting.retain(|surface| {
            let Some(Surface { latched, frame_feedback, .. }) = surfaces.get_mut(surface) else { return false };
            latched.send_if_due(now);
            frame_feedback.send_if_due(now);
            latched.deadline.or(frame_feedback.deadline).is_some()
        });
    }

    /// A client with commits that may now be applied.
    pub fn next_unblocked(&self) -> Option<ClientId> {
        self.unblocked.pop()
    }

    fn wait_for_fence<D>(
        &self,
        fence: OwnedFd,
        client: &Client,
        state: &mut Surface,
        quotas: &Quotas,
        event_loop: &LoopHandle<'static, D>,
    ) {
        let guard = self.unblocked.guard(client.id());
        let blocker = guard.blocker.clone();
        let mut held = Some((guard, quotas.charge(Some(client.clone()), Quota::Descriptors, 1)));
        let on_signal = move |_, _: &mut _, _: &mut D| {
            held.take();
            Ok(PostAction::Remove)
        };
        if let Ok(source) = event_loop.insert_source(Generic::new(fence, Interest::READ, Mode::Level), on_signal) {
            state.pending.blockers.push(blocker.clone());
            state.fence_waits.retain(|wait| !wait.blocker.is_released());
            state.fence_waits.push(FenceWait { blocker, source });
        }
    }
}

/// The vblank at which to release a film's frame, so that it is shown at the one after.
///
/// A player's commits jitter. If they came near a repaint, some would make it and others not, and the film would judder
/// on the very mode that suits it. So each frame follows the last by a whole frame period, as long as it comes in time
/// and not much too soon. Otherwise the rhythm starts anew, with room on both sides.
fn film_release(last: Option<Duration>, pace: FilmPace, output: &Output, now: Duration) -> Option<Duration> {
    let refresh = output.mode.period();
    let frame_period = pace.frame_period?;
    let fits = |&next: &Duration| now <= next + refresh * 3 / 4 && next <= now + refresh * 3 / 4 + frame_period / 2;
    let next = last.map(|last| last + frame_period).filter(fits);
    output.vblank_before(next.map_or(now + refresh * 3 / 4, |next| next + refresh / 2))
}
