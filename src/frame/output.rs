//! One output's repaint state. It never repaints while a frame is in flight, or when nothing has changed.

use std::time::Duration;

use anyhow::{Context as _, Result};

use super::card::Card;
use super::late::{LateFrame, Repainted};
use super::paint_node::PaintNode;
use super::repaint::{Frame, Repainter};
use super::schedule::Schedule;
use super::settings::{OutputSettings, Policy};
use crate::display::{
    DisplayProperties, Errno, Error, Fence, Flip, Format, Mode, Modifier, Present, PresentId, Vblank,
};
use crate::plan::Backoff;
use crate::plan::{Placement, Reason};
use crate::render::LazyRenderer;

/// A failed frame is tried again at once, then after delays that double up to this.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(2);
/// After this many failed frames in a row, an output stops keeping the others on their primary planes, and stops
/// delaying the session lock. If it has never shown a frame, another mode is tried.
const MAX_FAILURES: u32 = 6;

pub struct Output {
    pub properties: DisplayProperties,
    pub mode: Mode,
    pub counts: FrameCounts,
    /// The settings that it was created with. If they change, the output is replaced.
    pub(super) settings: OutputSettings,
    /// The frame that was presented last.
    pub shown: Frame,
    pub card: Card,
    /// False while it is turned off. It then has no frames, and holds no buffers.
    pub is_powered: bool,
    /// Created at the first repaint, when the other outputs have disabled their overlay planes. Those could otherwise
    /// fail the test commits with which it probes its own planes.
    repainter: Option<Repainter>,
    /// During this back-off the composition target is linear, because frames with a tiled one have failed.
    tiling_backoff: Backoff,
    /// The renderer can draw into tiled buffers.
    can_tile: bool,
    schedule: Schedule,
    state: RepaintState,
    needs_repaint: bool,
    /// No more commits are expected for the next frame, so it need not wait for its repaint window.
    pub may_repaint_early: bool,
    /// While there is one, repaints only advance the planes.
    late: Option<LateFrame>,
    /// The CRTC is known to scan out `shown`. False before the first modeset, and after a VT switch.
    pub is_active: bool,
    /// How many frames in a row have failed.
    failures: u32,
    first_vblank: Option<u64>,
    last_flip: Option<Flip>,
    /// Set after [`MAX_FAILURES`] if it has never shown a frame.
    pub(super) fatal_error: Option<String>,
    /// Its last failure came from the display device, so another mode might work.
    pub(super) is_refused: bool,
}

/// Its fields are keys of `status`.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct FrameCounts {
    pub flips: u64,
    /// Frames that reached the screen after the vblank that they were made for.
    pub missed: u64,
    pub composited_frames: u64,
    pub composited_pixels: u64,
    pub copied_bytes: u64,
    pub test_commits: u64,
}

enum RepaintState {
    Idle,
    /// A repaint starts at this time. The vblank that it aims for is set only if a full repaint window is left.
    Scheduled(Duration, Option<Vblank>),
    /// A frame has been committed, and its page flip is pending.
    AwaitingFlip(PresentId, Box<PendingFrame>),
    /// A frame has changed nothing on screen, so there is no commit. It is reported as presented at this vblank, which
    /// keeps its clients' frame callbacks at the refresh rate.
    AwaitingVblank(Vblank, Box<Frame>),
}

struct PendingFrame {
    frame: Frame,
    started: Duration,
    submitted: Duration,
    /// As in [`RepaintState::Scheduled`]. A later flip counts as a miss.
    target_vblank: Option<Vblank>,
    is_modeset: bool,
    /// It started before its repaint window.
    is_early: bool,
    /// If it has waited as a [`LateFrame`]: how long its composition took, and whether it missed a vblank for that.
    composition: Option<(Duration, bool)>,
}

/// When and how a frame reached the screen.
#[derive(Clone, Copy, Debug)]
pub struct Presentation {
    pub vblank: Vblank,
    /// The time comes from the driver's page flip event, and is not our estimate.
    pub is_exact: bool,
    pub is_torn: bool,
}

impl Output {
    pub(super) fn new(card: Card, properties: DisplayProperties, mode: Mode, settings: OutputSettings) -> Self {
        Self {
            properties,
            mode,
            counts: FrameCounts::default(),
            settings,
            shown: Frame::default(),
            card,
            is_powered: true,
            repainter: None,
            tiling_backoff: Backoff::default(),
            can_tile: false,
            schedule: Schedule::default(),
            state: RepaintState::Idle,
            needs_repaint: true,
            may_repaint_early: false,
            late: None,
            is_active: false,
            failures: 0,
            first_vblank: None,
            last_flip: None,
            fatal_error: None,
            is_refused: false,
        }
    }

    /// Requests a repaint.
    pub fn damage(&mut self) {
        self.needs_repaint = true;
    }

    /// How many vblanks it has had since its first frame.
    pub fn vblanks(&self) -> u64 {
        let counter = self.card.device.last_vblank(self.mode.display()).zip(self.first_vblank);
        counter.map_or(0, |(now, first)| now.sequence.saturating_sub(first) + 1)
    }

    /// The time of the last vblank before `time`. `None` with variable refresh or tearing, where flips have no fixed
    /// period.
    pub fn vblank_before(&self, time: Duration) -> Option<Duration> {
        let is_periodic = !self.settings.variable_refresh && !self.last_flip?.is_torn;
        let next = self.card.device.next_vblank(self.mode.display(), time.checked_sub(Duration::from_nanos(1))?);
        next.filter(|_| is_periodic)?.time.checked_sub(self.mode.period())
    }

    pub fn has_variable_refresh(&self) -> bool {
        self.settings.variable_refresh
    }

    /// The formats that would get the node at `index` of the shown frame onto a plane, for dma-buf feedback.
    pub fn winning_formats(&self, index: usize) -> Vec<(Format, Modifier)> {
        self.repainter.as_ref().map_or(Vec::new(), |repainter| repainter.planner.winning_formats(index))
    }

    #[cfg(test)]
    pub fn is_idle(&self) -> bool {
        matches!(self.state, RepaintState::Idle) && !self.has_work()
    }

    /// The time of its scheduled repaint, or of the vblank at which an unchanged frame is reported.
    pub(super) fn deadline(&self) -> Option<Duration> {
        match self.state {
            RepaintState::Scheduled(time, _) | RepaintState::AwaitingVblank(Vblank { time, .. }, _) => Some(time),
            RepaintState::Idle | RepaintState::AwaitingFlip(..) => None,
        }
    }

    /// Schedules a repaint if one is needed, and returns whether its time has come.
    pub(super) fn is_due(&mut self, now: Duration) -> bool {
        if matches!(self.state, RepaintState::Idle) && self.has_work() {
            self.state = self.next_repaint(now);
        }
        let RepaintState::Scheduled(time, vblank) = self.state else { return false };
        time <= now || vblank.is_some() && self.may_repaint_early && self.late.is_none()
    }

    fn has_work(&self) -> bool {
        self.is_powered && (self.needs_repaint || self.late.is_some())
    }

    /// Whether a frame has been made, and has yet to reach the screen.
    pub fn has_frame_in_flight(&self) -> bool {
        matches!(self.state, RepaintState::AwaitingFlip(..) | RepaintState::AwaitingVblank(..))
    }

    fn next_repaint(&self, now: Duration) -> RepaintState {
        let window = if self.late.is_some() { self.schedule.window_for(false) } else { self.schedule.repaint_window() };
        match (self.last_flip, self.card.device.next_vblank(self.mode.display(), now)) {
            (Some(Flip { is_torn: true, .. }), _) | (_, None) => RepaintState::Scheduled(now, None),
            (Some(flip), _) if self.settings.variable_refresh => {
                RepaintState::Scheduled((flip.vblank.time + self.mode.period()).saturating_sub(window), None)
            }
            (_, Some(vblank)) if now + window <= vblank.time => {
                RepaintState::Scheduled(vblank.time - window, Some(vblank))
            }
            // The repaint window has already begun, so start now. The frame may still make this vblank, and if frames
            // take longer than a refresh period, waiting would not help.
            _ => RepaintState::Scheduled(now, None),
        }
    }

    /// Cancels a scheduled repaint. [`Output::is_due`] schedules it again.
    pub(super) fn postpone_repaint(&mut self) {
        if matches!(self.state, RepaintState::Scheduled(..)) {
            self.state = RepaintState::Idle;
            self.needs_repaint = true;
        }
    }

    /// Whether it waits for its modeset, or even a fully composited frame has failed. Both can fail because other
    /// outputs' planes use up the controller's pipes or bandwidth.
    pub(super) fn needs_resources(&self) -> bool {
        self.is_powered && (!self.is_active || self.failures >= 2) && self.failures < MAX_FAILURES
    }

    pub fn is_failing(&self) -> bool {
        self.failures > 0
    }

    /// Whether its modeset has failed [`MAX_FAILURES`] times, so that it shows nothing of ours.
    pub fn has_given_up(&self) -> bool {
        !self.is_active && self.failures >= MAX_FAILURES
    }

    /// Whether the frame on screen, or the one in flight, has a client's layer on a plane.
    pub(super) fn has_clients_on_planes(&self) -> bool {
        self.is_active && self.shown.has_clients_on_planes()
            || matches!(&self.state, RepaintState::AwaitingFlip(_, pending) if pending.frame.has_clients_on_planes())
    }

    /// Repaints with a new plan, because the controller's load has changed and it may now accept what it has refused.
    pub(super) fn replan(&mut self) {
        if let Some(repainter) = &mut self.repainter {
            repainter.planner.forget_refusals();
        }
        self.damage();
    }

    /// Forgets the KMS state, so that the next commit sets all of it. It also drops its frames, because a client with
    /// two buffers could not draw while we kept one.
    pub(super) fn reset(&mut self) {
        self.shown = Frame::default();
        self.late = None;
        self.is_active = false;
        self.failures = 0;
        self.state = RepaintState::Idle;
        self.replan();
    }

    /// Drops all that was created on the lost Vulkan device. What is on screen stays until the next frame.
    pub(super) fn handle_device_loss(&mut self) {
        self.repainter = None;
        self.late = None;
        self.failures = 0;
        self.postpone_repaint();
        self.damage();
    }

    /// Drops its buffers, after its display has been released.
    pub(super) fn disable(&mut self) {
        self.repainter = None;
        self.first_vblank = None;
        self.reset();
    }

    pub(super) fn repaint(
        &mut self,
        nodes: Vec<PaintNode>,
        policy: Policy,
        is_only_output: bool,
        renderer: &mut LazyRenderer,
    ) -> Repainted {
        self.may_repaint_early = false;
        let is_known = self.is_active && self.card.device.next_vblank(self.mode.display(), self.now()).is_some();
        let result = match self.late.take().filter(|_| is_known) {
            Some(late) => self.advance(late, &nodes),
            None => self.try_repaint(nodes, policy, is_only_output, renderer).map(|state| (state, Repainted::All)),
        };
        match result {
            Ok((state, repainted)) => {
                self.state = state;
                repainted
            }
            Err(error) => {
                self.handle_failure(&error);
                Repainted::All
            }
        }
    }

    fn now(&self) -> Duration {
        self.card.device.clock().now()
    }

    /// Presents the late frame if the GPU has drawn it, and else the new buffers on the planes.
    fn advance(&mut self, mut late: LateFrame, nodes: &[PaintNode]) -> Result<(RepaintState, Repainted)> {
        let started = self.now();
        let repainter = self.repainter.as_mut().context("the renderer was replaced")?;
        let is_drawn = late.is_drawn();
        let (frame, present, held) = repainter.advance((&mut late.frame, is_drawn), &self.shown, nodes)?;
        let drawn = frame.fence.as_ref().and_then(|fence| fence.signal_time_on(self.card.device.clock()));
        let composition = is_drawn.then(|| (drawn.unwrap_or_default().saturating_sub(late.started), late.has_missed));
        let state = self.commit(frame, present, started, composition)?;
        self.late = (!is_drawn).then_some(LateFrame { has_missed: true, ..late });
        Ok((state, Repainted::AllBut(held)))
    }

    fn try_repaint(
        &mut self,
        nodes: Vec<PaintNode>,
        policy: Policy,
        is_only_output: bool,
        renderer: &mut LazyRenderer,
    ) -> Result<RepaintState> {
        self.needs_repaint = false;
        if !self.is_active {
            // The device may still hold one of the swapchain's two images, for a frame that was discarded. If `shown`
            // kept the other, there would be none to acquire.
            self.shown.images.clear();
        }
        let device = &self.card.device;
        let display = self.mode.display();
        let is_linear_only = self.tiling_backoff.is_waiting(device.clock().now());
        self.repainter
            .take_if(|old| old.predates_renderer && renderer.ready().is_some() || old.is_linear_only != is_linear_only);
        let is_new = self.repainter.is_none();
        if let Some(renderer) = renderer.ready().filter(|_| is_new) {
            self.can_tile = renderer.target_modifiers(Format::XRGB8888).iter().any(|&each| each != Modifier::LINEAR);
        }
        let repainter = match &mut self.repainter {
            Some(repainter) => repainter,
            none => none.insert(Repainter::new(device, self.mode, renderer.ready(), is_linear_only)?),
        };
        repainter.planner.set_available(|plane| is_only_output || device.is_plane_available(plane, display));
        let started = device.clock().now();
        let next_vblank = device.next_vblank(display, started);
        // A device that cannot predict a vblank does not know the state of the CRTC, so all planes must be sent.
        let shown = Some(&self.shown).filter(|_| self.is_active && next_vblank.is_some() && !is_new);
        let result = repainter.repaint(nodes, shown, policy, renderer, started);
        self.counts.test_commits += std::mem::take(&mut repainter.test_commits);
        let (frame, present) = result?;
        let is_searching = |placement: &Placement| placement.reason() == Some(Reason::Searching);
        self.needs_repaint |= !repainter.planner.is_settled() || frame.plan.placements.iter().any(is_searching);
        // The renderer may have found just now that it cannot read a buffer, which then needs a plane.
        self.needs_repaint |=
            frame.nodes.iter().any(|node| node.layer.is_display_only != node.content.source.is_display_only());
        let has_planes_to_advance = shown.is_some_and(Frame::has_clients_on_planes) && frame.has_clients_on_planes();
        if has_planes_to_advance && frame.fence.is_some() && self.vblank_before(started).is_some() {
            self.late = Some(LateFrame { frame, started, has_missed: false });
            return Ok(self.next_repaint(self.now()));
        }
        self.commit(frame, present, started, None)
    }

    fn commit(
        &self,
        frame: Frame,
        present: Option<Present>,
        started: Duration,
        composition: Option<(Duration, bool)>,
    ) -> Result<RepaintState> {
        let next_vblank = self.card.device.next_vblank(self.mode.display(), started);
        let Some(present) = present else {
            return Ok(RepaintState::AwaitingVblank(next_vblank.unwrap_or_default(), Box::new(frame)));
        };
        let (is_early, target_vblank) = match self.state {
            RepaintState::Scheduled(time, target) => (started < time, target),
            _ => (false, None),
        };
        let id = self.card.device.present(present)?.id;
        let submitted = self.now();
        let is_modeset = next_vblank.is_none();
        let pending = PendingFrame { frame, started, submitted, target_vblank, is_modeset, is_early, composition };
        Ok(RepaintState::AwaitingFlip(id, Box::new(pending)))
    }

    /// Finishes a frame that needed no commit, if its vblank has come.
    pub(super) fn finish_unchanged_frame(&mut self, now: Duration) -> Option<Presentation> {
        match std::mem::replace(&mut self.state, RepaintState::Idle) {
            RepaintState::AwaitingVblank(vblank, frame) if vblank.time <= now => {
                self.set_shown(*frame);
                Some(Presentation { vblank, is_exact: false, is_torn: false })
            }
            state => {
                self.state = state;
                None
            }
        }
    }

    /// Finishes the frame in flight, if `id` identifies it. `outcome` is the page flip, or the error of the commit, or
    /// `Err(None)` if the device discarded the frame.
    pub(super) fn finish_frame(
        &mut self,
        id: PresentId,
        outcome: &Result<Flip, Option<Error>>,
    ) -> Option<Presentation> {
        let PendingFrame { frame, started, submitted, target_vblank, is_modeset, is_early, composition } =
            match std::mem::replace(&mut self.state, RepaintState::Idle) {
                RepaintState::AwaitingFlip(own, pending) if own == id => *pending,
                state => {
                    self.state = state;
                    return None;
                }
            };
        let flip = match outcome {
            Ok(flip) => flip,
            Err(error) => {
                match error {
                    Some(error) => self.handle_failure(&error.clone().into()),
                    None => self.is_active = false,
                }
                self.damage();
                return None;
            }
        };
        let was_missed = target_vblank.is_some_and(|target| flip.vblank.time > target.time + self.mode.period() / 2);
        let was_composited = frame.composited_pixels > 0;
        if !is_modeset {
            // With `IN_FENCE_FD` we commit before the GPU has finished, so the cost runs until the fence signalled.
            let drawn = frame.fence.as_ref().and_then(Fence::signal_time).unwrap_or_default().min(flip.vblank.time);
            let cost = flip.committed.max(submitted).max(drawn).saturating_sub(started);
            // A late frame was drawn before its commit started.
            let includes_composition = was_composited && composition.is_none();
            if is_early {
                self.schedule.record_cost(cost, includes_composition);
            } else {
                self.schedule.record(cost, includes_composition, was_missed, self.mode.period());
            }
            if let Some((drawing, _)) = composition {
                self.schedule.record_cost(drawing + cost, true);
            }
        }
        self.last_flip = Some(*flip);
        self.counts.flips += 1;
        self.counts.missed += u64::from(was_missed || composition.is_some_and(|(_, has_missed)| has_missed));
        self.counts.composited_frames += u64::from(was_composited);
        self.counts.composited_pixels += frame.composited_pixels;
        self.counts.copied_bytes += frame.copied_bytes;
        self.first_vblank.get_or_insert(flip.vblank.sequence);
        // If the driver's page flip event was lost, the device predicts no vblank, and the frame may not be on screen.
        self.needs_repaint |= self.card.device.next_vblank(self.mode.display(), flip.vblank.time).is_none();
        self.set_shown(frame);
        Some(Presentation { vblank: flip.vblank, is_exact: !flip.is_estimated, is_torn: flip.is_torn })
    }

    fn set_shown(&mut self, frame: Frame) {
        if tracing::enabled!(tracing::Level::DEBUG) && frame.plan.placements != self.shown.plan.placements {
            for (node, placement) in frame.nodes.iter().zip(&frame.plan.placements) {
                let reason = placement.reason().map(|reason| reason.to_string());
                tracing::debug!(output = self.properties.connector, layer = ?node.name, plane = placement.plane(), reason);
            }
        }
        self.shown = frame;
        self.is_active = true;
        self.failures = 0;
        self.fatal_error = None;
        if let Some(repainter) = self.repainter.as_mut().filter(|_| self.late.is_none()) {
            repainter.free_unused(&self.shown);
        }
    }

    /// Records a failed frame, and schedules the next attempt.
    fn handle_failure(&mut self, error: &anyhow::Error) {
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
