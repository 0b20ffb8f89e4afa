//! A display pipe: the CRTC and connector of one acquired display, with its state and its queue of presents.
//!
//! KMS allows one pending page flip for each CRTC, and cannot cancel it. Presents therefore wait in the [`Queue`] until
//! the last flip has completed, and a mailbox present until shortly before its vblank.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::time::Duration;

use smallvec::SmallVec;

use super::line_memory::LineMemory;
use super::queue::{PendingPresent, PlaneContent, PresentFeedback, Queue};
use super::state::CrtcState;
use crate::display::backend::{Backend, Commit, CommitKind, Connector, Hardware, PlaneState};
use crate::display::clock::Vblank;
use crate::display::error::{Errno, Error, Result};
use crate::display::fence::Fence;
use crate::display::mode::Mode;
use crate::display::present::{Event, Flip};
use crate::display::present_mode::PresentMode;
use crate::display::properties::Display;
use crate::display::signal::Signal;

/// A mailbox present is committed this long before its vblank. Until then a newer one can replace it.
pub(super) const MAILBOX_MARGIN: Duration = Duration::from_millis(2);
/// After this long, a page flip event counts as lost. A modeset gets longer, because link training is slow.
pub(super) const FLIP_TIMEOUT: Duration = Duration::from_secs(1);
const MODESET_TIMEOUT: Duration = Duration::from_secs(5);
/// How long vblanks are extrapolated before the driver is asked again.
pub(super) const MAX_PREDICTION_AGE: Duration = Duration::from_secs(1);

/// A commit that the driver has accepted, and that has not been reported as presented.
#[derive(Debug)]
pub(super) struct PendingFlip {
    pub serial: u64,
    pub feedbacks: Vec<PresentFeedback>,
    /// The state before the commit. Its images are scanned out until the flip, and so must stay alive.
    pub replaced: CrtcState,
    pub is_async: bool,
    pub committed: Duration,
    /// When the event counts as lost or, once `flip` is set, when to report the page flip.
    pub deadline: Duration,
    /// Set when the page flip event comes.
    pub flip: Option<Flip>,
}

/// What a pipe borrows from its device for one call.
pub(crate) struct Context<'a> {
    pub backend: &'a mut dyn Backend,
    pub hardware: &'a Hardware,
    pub events: &'a mut VecDeque<Event>,
    /// The serial of the device's last commit. Each page flip event carries the serial of its commit.
    pub serial: &'a mut u64,
    pub line_memory: &'a mut LineMemory,
    pub now: Duration,
}

impl Context<'_> {
    fn discard(&mut self, feedbacks: impl IntoIterator<Item = PresentFeedback>) {
        self.events.extend(feedbacks.into_iter().map(|feedback| Event::Discarded { id: feedback.id }));
    }

    /// Passes a commit to the driver, unless the driver is known to show it wrongly or to lack the line memory.
    fn commit(&mut self, commit: &Commit<'_>) -> Result<Option<OwnedFd>, Errno> {
        let Hardware { quirks, planes, .. } = self.hardware;
        let defect = |state: &PlaneState| quirks.defect(state, planes[state.plane].features.kind);
        if let Some(defect) = commit.planes.iter().find_map(defect) {
            tracing::debug!("a commit is kept from the driver, as {defect}");
            return Err(Errno::EINVAL);
        }
        let line_memory = self.line_memory.after(self.hardware, commit).ok_or(Errno::ENOSPC)?;
        let fence = self.backend.commit(commit)?;
        if commit.kind != CommitKind::Test {
            *self.line_memory = line_memory;
        }
        Ok(fence)
    }
}

#[derive(Debug)]
pub(crate) struct DisplayPipe {
    display: Display,
    connector: u32,
    deep_color: bool,
    pub crtc: usize,
    /// The state that was last committed or, while the power is off, the one that power-on will commit.
    pub state: CrtcState,
    pub is_powered: bool,
    pub variable_refresh: bool,
    pub signal: Signal,
    /// The CRTC is known to be active in `state.mode`. If not, the next commit is a modeset.
    pub(super) is_active: bool,
    pub(super) pending_flip: Option<PendingFlip>,
    pub(super) queue: Queue,
    pub(super) last_vblank: Option<Vblank>,
    /// The vblank of the last page flip that did not tear.
    pub(super) last_synced: Option<Vblank>,
    /// The vblank counter in the driver's last page flip event.
    pub(super) last_sequence: Option<u32>,
    /// The time of the last page flip.
    pub(super) last_update: Duration,
    /// When to send [`Event::FirstPixelOut`] ourselves, for a driver that has no vblank events.
    pub(super) estimated_first_pixel: Option<Vblank>,
}

impl DisplayPipe {
    pub fn new(display: Display, connector: &Connector, crtc: usize) -> Self {
        Self {
            display,
            connector: connector.id,
            deep_color: connector.deep_color,
            crtc,
            state: CrtcState::default(),
            is_powered: true,
            variable_refresh: false,
            signal: Signal::default(),
            is_active: false,
            pending_flip: None,
            queue: Queue::default(),
            last_vblank: None,
            last_synced: None,
            last_sequence: None,
            last_update: Duration::ZERO,
            estimated_first_pixel: None,
        }
    }

    /// The mode that the display will be in once the queue is empty.
    pub fn final_mode(&self) -> Option<Mode> {
        self.queue.as_slice().last().map(|pending| pending.mode).or(self.state.mode)
    }

    /// The state that the CRTC will have once the queue is empty.
    pub fn final_state(&self, hardware: &Hardware) -> Result<CrtcState> {
        self.state.after(self.queue.as_slice(), hardware)
    }

    /// A bit mask of the planes that are enabled, being disabled by the pending page flip, or in a queued present.
    pub fn planes_in_use(&self) -> u64 {
        let leaving = self.pending_flip.as_ref().map_or(&[][..], |flip| &flip.replaced.planes);
        let coming = self.queue.as_slice().iter().flat_map(|pending| &pending.updates);
        self.state.planes.iter().chain(leaving).chain(coming).fold(0, |planes, content| planes | content.bit())
    }

    /// Makes a test commit of the state after all queued presents and `pending`.
    pub fn test(&self, pending: &PendingPresent, cx: &mut Context<'_>) -> Result<()> {
        let state = self.state.after(self.queue.as_slice().iter().chain([pending]), cx.hardware)?;
        self.send(&state, CommitKind::Test, cx).map(drop)
    }

    /// Commits a present at once if the pipe is idle and the present is due, or else queues it. Returns the out-fence.
    pub fn present(
        &mut self,
        mut pending: PendingPresent,
        wants_fence: bool,
        is_tested: bool,
        cx: &mut Context<'_>,
    ) -> Result<Option<Fence>> {
        let mut own_fence = None;
        if wants_fence && let Some(feedback) = pending.feedbacks.first_mut() {
            let (fence, signaller) = Fence::pending()?;
            own_fence = Some(fence);
            feedback.out_fence = Some(signaller);
        }
        if pending.present_mode == PresentMode::Mailbox && !self.variable_refresh {
            let vblank = self.next_vblank(cx.now + MAILBOX_MARGIN, cx);
            pending.latch = vblank.map_or(Duration::ZERO, |vblank| vblank.time.saturating_sub(MAILBOX_MARGIN));
        }
        let is_idle = self.is_powered && self.pending_flip.is_none() && self.queue.as_slice().is_empty();
        if is_idle && pending.latch <= cx.now && pending.is_ready() {
            return Ok(self.commit(&mut [pending], wants_fence, cx)?.or(own_fence));
        }
        if !is_tested {
            self.test(&pending, cx)?;
        }
        let replaced = self.queue.push(pending);
        cx.discard(replaced);
        self.advance(cx);
        Ok(own_fence)
    }

    /// Does whatever is due: finishes the pending page flip, and commits the next presents.
    pub fn advance(&mut self, cx: &mut Context<'_>) {
        if let Some(vblank) = self.estimated_first_pixel.take_if(|vblank| vblank.time <= cx.now) {
            cx.events.push_back(Event::FirstPixelOut { display: self.display, vblank });
        }
        self.finish_flip(cx);
        if !self.is_powered {
            return self.apply_without_commit(cx);
        }
        while self.pending_flip.is_none() {
            // Continuous refresh commits at every vblank. A mailbox present that waited for its latch time would always
            // find a flip pending, so it joins this commit.
            let must_refresh = self.is_active && self.state.planes.iter().any(PlaneContent::refreshes_continuously);
            let mut due = self.queue.take_due(if must_refresh { Duration::MAX } else { cx.now });
            if due.is_empty() && !must_refresh {
                return;
            }
            let mut result = self.commit(&mut due, false, cx);
            if result.is_err() && due.len() > 1 {
                // These presents were never tested together, so the driver may refuse only their combination. The
                // oldest is tried alone.
                self.queue.restore(due.split_off(1));
                result = self.commit(&mut due, false, cx);
            }
            if let Err(error) = result {
                let Some(failed) = due.pop() else { return };
                self.queue.damage_all();
                for feedback in failed.feedbacks {
                    cx.events.push_back(Event::Failed { id: feedback.id, error: error.clone() });
                }
            }
        }
    }

    /// When [`DisplayPipe::advance`] must next be called even if no event arrives and no fence signals.
    pub fn deadline(&self) -> Option<Duration> {
        let flip = self.pending_flip.as_ref().map(|flip| flip.deadline).or_else(|| self.queue.next_latch());
        [flip, self.estimated_first_pixel.map(|vblank| vblank.time)].into_iter().flatten().min()
    }

    /// Turns the CRTC off. The state is kept, and later presents change it without a commit.
    pub fn power_off(&mut self, cx: &mut Context<'_>) -> Result<()> {
        self.send(&CrtcState::default(), CommitKind::Blocking, cx)?;
        self.is_powered = false;
        self.invalidate_state(cx);
        self.apply_without_commit(cx);
        Ok(())
    }

    /// Disables all planes in one commit. Otherwise the kernel disables each as its framebuffer is removed, and vc4 can
    /// lack the line memory for the states in between.
    pub fn disable_planes(&mut self, cx: &mut Context<'_>) {
        let blank = CrtcState { mode: self.state.mode, planes: Vec::new() };
        if self.is_active && self.state.planes.len() > 1 && self.send(&blank, CommitKind::Blocking, cx).is_err() {
            // Some drivers refuse an active CRTC without a plane. If this fails too, we are no longer DRM master, and
            // there is nothing left to do.
            let _ = self.power_off(cx);
        }
    }

    /// Turns the CRTC on again, with a modeset to the state that was kept.
    pub fn power_on(&mut self, cx: &mut Context<'_>) -> Result<()> {
        if !self.is_active && self.pending_flip.is_none() && self.state.mode.is_some() {
            self.commit(&mut [], false, cx)?;
        }
        self.is_powered = true;
        Ok(())
    }

    /// Treats the hardware's state as unknown, and stops waiting for the pending page flip. The next commit is a
    /// modeset.
    pub fn invalidate_state(&mut self, cx: &mut Context<'_>) {
        if let Some(pending_flip) = self.pending_flip.take() {
            cx.discard(pending_flip.feedbacks);
        }
        self.is_active = false;
        self.last_vblank = None;
        self.last_synced = None;
    }

    /// Reports every queued present as discarded. Those whose fences have signalled still change the state.
    pub fn discard_queue(&mut self, cx: &mut Context<'_>) {
        self.apply_without_commit(cx);
        cx.discard(self.queue.take_all().into_iter().flat_map(|pending| pending.feedbacks));
    }

    /// Whether a present in `mode` would need no modeset.
    pub fn is_active_in(&self, mode: Mode) -> bool {
        self.is_active && self.state.mode == Some(mode) && self.final_mode() == Some(mode)
    }

    /// Applies the presents whose fences have signalled to `state` without a commit, and reports them as discarded.
    fn apply_without_commit(&mut self, cx: &mut Context<'_>) {
        let batches = std::iter::from_fn(|| Some(self.queue.take_due(Duration::MAX)).filter(|due| !due.is_empty()));
        for pending in batches.flatten() {
            if let Ok(state) = self.state.after([&pending], cx.hardware) {
                self.state = state;
            }
            cx.discard(pending.feedbacks);
        }
    }

    /// Sends `presents` as one commit. Their feedback moves to the pending page flip only if it succeeds.
    fn commit(
        &mut self,
        presents: &mut [PendingPresent],
        out_fence: bool,
        cx: &mut Context<'_>,
    ) -> Result<Option<Fence>> {
        let mut state = self.state.after(&*presents, cx.hardware)?;
        let is_modeset = self.needs_modeset(&state, cx.hardware);
        if is_modeset && cx.hardware.quirks.has_fixed_layout {
            // This driver programs format and pitch only when it enables the CRTC, and the kernel skips a modeset to
            // the current mode. So we disable the CRTC first, once a test commit has shown that the new state works.
            self.send(&state, CommitKind::Test, cx)?;
            self.send(&CrtcState::default(), CommitKind::Blocking, cx)?;
            self.invalidate_state(cx);
        }
        if is_modeset {
            // Damage is relative to what a plane showed before, which is unknown at a modeset.
            for content in &mut state.planes {
                content.state.is_updated = true;
                content.state.damage = Vec::new();
            }
        }
        let is_late = self
            .next_vblank(self.last_update, cx)
            .is_some_and(|vblank| vblank.time <= cx.now || self.last_update + MAX_PREDICTION_AGE < cx.now);
        let tears = |pending: &PendingPresent| {
            let wants_to = pending.present_mode == PresentMode::Immediate
                || pending.present_mode == PresentMode::FifoRelaxed && is_late;
            wants_to
                && pending.updates.iter().all(|content| cx.hardware.planes[content.state.plane].features.async_flip)
        };
        let may_tear = !is_modeset && !presents.is_empty() && presents.iter().all(tears);

        *cx.serial += 1;
        let serial = *cx.serial;
        let flip = |is_async: bool| CommitKind::Flip { serial, is_async, out_fence: out_fence && !is_async };
        // KMS refuses an async page flip that changes anything but framebuffers. We then retry it as a normal one.
        let is_async = may_tear && self.send(&state, flip(true), cx).is_ok();
        let result = if is_async { Ok(None) } else { self.send(&state, flip(false), cx) };
        if is_modeset && result.is_ok() || matches!(result, Err(Error::NotMaster)) {
            self.invalidate_state(cx);
        }
        let fence = result?;

        self.is_active = true;
        self.pending_flip = Some(PendingFlip {
            serial,
            feedbacks: presents.iter_mut().flat_map(|pending| pending.feedbacks.drain(..)).collect(),
            replaced: std::mem::replace(&mut self.state, state),
            is_async,
            committed: cx.now,
            deadline: cx.now + if is_modeset { MODESET_TIMEOUT } else { FLIP_TIMEOUT },
            flip: None,
        });
        Ok(fence)
    }

    fn needs_modeset(&self, state: &CrtcState, hardware: &Hardware) -> bool {
        let changes_layout = hardware.quirks.has_fixed_layout && !state.layouts().eq(self.state.layouts());
        !self.is_active || state.mode != self.state.mode || state.mode.is_none() || changes_layout
    }

    fn send(&self, state: &CrtcState, kind: CommitKind, cx: &mut Context<'_>) -> Result<Option<Fence>> {
        let all = state.planes.iter().map(|content| &content.state);
        let planes: SmallVec<[PlaneState; 4]> = all.filter(|plane| !plane.rects.is_empty()).cloned().collect();
        let commit = Commit {
            crtc: self.crtc,
            connector: self.connector,
            timings: state.mode.map(|mode| mode.timings),
            planes: &planes,
            allow_modeset: self.needs_modeset(state, cx.hardware),
            variable_refresh: self.variable_refresh,
            deep_color: self.deep_color,
            signal: self.signal,
            kind,
        };
        let mut result = cx.commit(&commit);
        // The displays behind a DisplayPort MST hub share the bandwidth of one link, and not every driver lowers the
        // colour depth by itself when that runs out.
        let may_be_shallow = commit.allow_modeset && commit.deep_color && !self.signal.color.is_hdr();
        if may_be_shallow && matches!(result, Err(Errno::EINVAL | Errno::ENOSPC)) {
            result = cx.commit(&Commit { deep_color: false, ..commit });
            if let Some(mode) = commit.timings.filter(|_| result.is_ok() && kind != CommitKind::Test) {
                tracing::warn!("the link has no room for ten bits at {}, so `max bpc` is 8", mode.extent());
            }
        }
        match result {
            Ok(fence) => Ok(fence.map(Fence::from_sync_file)),
            Err(Errno::EACCES) => Err(Error::NotMaster),
            Err(errno) => Err(Error::Refused(errno)),
        }
    }
}
