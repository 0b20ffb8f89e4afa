//! When one output draws: never while a frame is in flight, and never when nothing has changed.

use std::time::Duration;

use crate::display::{Device, DisplayProperties, Errno, Error, Fence, Flip, Format, Mode, Modifier, PresentId, Vblank};
use crate::plan::Reason;
use anyhow::Result;

use super::backoff::Backoff;
use super::pipeline::{Frame, Pipeline};
use super::schedule::Schedule;
use super::{OutputSettings, PaintNode, Policy};
use crate::render::LazyRenderer;

/// A failed frame is tried again at once, then after delays that double up to this.
const LONGEST_RETRY_DELAY: Duration = Duration::from_secs(2);
/// After this many failures in a row, an output no longer makes the others give up their planes.
const LIGHTING_ATTEMPTS: u32 = 6;

pub struct Output {
    pub properties: DisplayProperties,
    pub mode: Mode,
    pub counts: Counts,
    /// What it was made for.
    pub(super) wish: OutputSettings,
    /// What is on screen.
    pub shown: Frame,
    device: Device,
    /// Made for the first frame, when no other output is holding planes that it would probe.
    pipeline: Option<Pipeline>,
    /// While it waits, the target is linear, because frames with a tiled one have failed.
    tiling: Backoff,
    schedule: Schedule,
    phase: Phase,
    is_dirty: bool,
    /// `shown` is really on the hardware.
    is_lit: bool,
    failures: u32,
    first_vblank: Option<u64>,
    last_flip: Option<Flip>,
    /// Why it has never shown a frame, once it has tried long enough.
    pub(super) fatal: Option<String>,
    /// Its last failure came from the display device, so another mode might not have it.
    pub(super) is_refused: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub flips: u64,
    /// Frames that reached the screen after the vblank that they were made for.
    pub missed: u64,
    pub composited_frames: u64,
    pub composited_pixels: u64,
    pub copied_bytes: u64,
    pub test_commits: u64,
}

enum Phase {
    Idle,
    /// A frame starts at this time: for this vblank, if that leaves it the whole lead.
    Scheduled(Duration, Option<Vblank>),
    /// The display stack has a frame.
    Presenting(PresentId, Box<Attempt>),
    /// A frame has changed nothing on screen. Its clients hear of it at this vblank.
    Resting(Vblank, Box<Frame>),
}

struct Attempt {
    frame: Frame,
    started: Duration,
    submitted: Duration,
    /// The vblank that it was given the whole lead for.
    aim: Option<Vblank>,
    is_modeset: bool,
}

/// A frame has reached the screen.
#[derive(Clone, Copy, Debug)]
pub struct Presentation {
    pub vblank: Vblank,
    /// The time is the hardware's own, and it reported the flip.
    pub is_exact: bool,
    pub is_torn: bool,
}

impl Output {
    pub(super) fn new(device: &Device, properties: DisplayProperties, mode: Mode, wish: OutputSettings) -> Self {
        Self {
            properties,
            mode,
            counts: Counts::default(),
            wish,
            shown: Frame::default(),
            device: device.clone(),
            pipeline: None,
            tiling: Backoff::default(),
            schedule: Schedule::default(),
            phase: Phase::Idle,
            is_dirty: true,
            is_lit: false,
            failures: 0,
            first_vblank: None,
            last_flip: None,
            fatal: None,
            is_refused: false,
        }
    }

    /// Notes that what it should show has changed.
    pub fn damage(&mut self) {
        self.is_dirty = true;
    }

    /// How many vblanks it has had since its first frame.
    pub fn vblanks(&self) -> u64 {
        let counter = self.device.last_vblank(self.mode.display()).zip(self.first_vblank);
        counter.map_or(0, |(now, first)| now.sequence.saturating_sub(first) + 1)
    }

    /// The time of the last vblank before `time`, if frames keep to a beat.
    pub fn vblank_before(&self, time: Duration) -> Option<Duration> {
        let has_beat = !self.wish.variable_refresh && !self.last_flip?.is_torn;
        let first_in_time = self.device.next_vblank(self.mode.display(), time.checked_sub(Duration::from_nanos(1))?);
        first_in_time.filter(|_| has_beat)?.time.checked_sub(self.mode.period())
    }

    /// Whether the display waits for late frames.
    pub fn has_variable_refresh(&self) -> bool {
        self.wish.variable_refresh
    }

    /// The formats that would win a plane for the item at `index` of the frame that was just shown.
    pub fn winning_formats(&self, index: usize) -> Vec<(Format, Modifier)> {
        self.pipeline.as_ref().map_or(Vec::new(), |pipeline| pipeline.planner.winning_formats(index))
    }

    #[cfg(test)]
    pub fn is_at_rest(&self) -> bool {
        matches!(self.phase, Phase::Idle) && !self.is_dirty
    }

    /// When it next has something to do.
    pub(super) fn deadline(&self) -> Option<Duration> {
        match self.phase {
            Phase::Scheduled(time, _) | Phase::Resting(Vblank { time, .. }, _) => Some(time),
            Phase::Idle | Phase::Presenting(..) => None,
        }
    }

    /// Schedules a frame if one is needed, and tells whether it is time for it.
    pub(super) fn is_due(&mut self, now: Duration) -> bool {
        if matches!(self.phase, Phase::Idle) && self.is_dirty {
            self.phase = self.next_start(now);
        }
        matches!(self.phase, Phase::Scheduled(time, _) if time <= now)
    }

    fn next_start(&self, now: Duration) -> Phase {
        let (lead, vblank) = (self.schedule.lead(), self.device.next_vblank(self.mode.display(), now));
        match (self.last_flip, vblank) {
            (Some(Flip { is_torn: true, .. }), _) | (_, None) => Phase::Scheduled(now, None),
            (Some(flip), _) if self.wish.variable_refresh => {
                Phase::Scheduled((flip.vblank.time + self.mode.period()).saturating_sub(lead), None)
            }
            (_, Some(vblank)) if now + lead <= vblank.time => Phase::Scheduled(vblank.time - lead, Some(vblank)),
            // It may yet make it, and with a cost of over a period there is no better time.
            _ => Phase::Scheduled(now, None),
        }
    }

    /// Cancels a scheduled frame. It is scheduled anew when next asked.
    pub(super) fn hold_back(&mut self) {
        if matches!(self.phase, Phase::Scheduled(..)) {
            (self.phase, self.is_dirty) = (Phase::Idle, true);
        }
    }

    /// Whether it has yet to light, or even full composition has failed: either may be for other outputs' planes.
    pub(super) fn needs_room(&self) -> bool {
        (!self.is_lit || self.failures >= 2) && self.failures < LIGHTING_ATTEMPTS
    }

    /// Whether its last frame has failed.
    pub fn is_failing(&self) -> bool {
        self.failures > 0
    }

    /// Whether it has tried long enough to light, and shows nothing of ours.
    pub fn has_given_up(&self) -> bool {
        !self.is_lit && self.failures >= LIGHTING_ATTEMPTS
    }

    /// Whether it has clients on planes, or may be about to.
    pub(super) fn holds_planes(&self) -> bool {
        let has_clients = |frame: &Frame| frame.plan.stack.iter().any(|slot| slot.index.is_some());
        self.is_lit && has_clients(&self.shown)
            || matches!(&self.phase, Phase::Presenting(_, next) if has_clients(&next.frame))
    }

    /// Plans afresh, because the hardware's load has changed.
    pub(super) fn reconsider(&mut self) {
        self.pipeline.iter_mut().for_each(|pipeline| pipeline.planner.forget_refusals());
        self.damage();
    }

    /// Assumes nothing about the screen any more.
    pub(super) fn reset(&mut self) {
        (self.is_lit, self.failures, self.phase) = (false, 0, Phase::Idle);
        self.reconsider();
    }

    /// Lets go of all that the renderer has made. What is on screen stays until the next frame.
    pub(super) fn start_over(&mut self) {
        (self.pipeline, self.failures) = (None, 0);
        self.hold_back();
        self.damage();
    }

    /// Lets go of all that it has shown, as its display has been released.
    pub(super) fn go_dark(&mut self) {
        (self.pipeline, self.shown, self.first_vblank) = (None, Frame::default(), None);
        self.reset();
    }

    pub(super) fn draw(&mut self, items: Vec<PaintNode>, policy: Policy, is_alone: bool, renderer: &mut LazyRenderer) {
        self.is_dirty = false;
        match self.try_draw(items, policy, is_alone, renderer) {
            Ok(phase) => self.phase = phase,
            Err(error) => self.recover(&error),
        }
    }

    fn try_draw(
        &mut self,
        items: Vec<PaintNode>,
        policy: Policy,
        is_alone: bool,
        renderer: &mut LazyRenderer,
    ) -> Result<Phase> {
        if !self.is_lit {
            // The display stack may hold a later frame that was discarded. With this one's too, no image would be free.
            self.shown.images.clear();
        }
        let (device, display) = (&self.device, self.mode.display());
        let is_plain = self.tiling.is_waiting(device.clock().now());
        self.pipeline.take_if(|old| old.is_makeshift && renderer.ready().is_some() || old.is_plain != is_plain);
        let is_new = self.pipeline.is_none();
        let pipeline = match &mut self.pipeline {
            Some(pipeline) => pipeline,
            none => none.insert(Pipeline::new(device, self.mode, renderer.ready(), is_plain)?),
        };
        pipeline.planner.set_available(|plane| is_alone || device.is_plane_available(plane, display));
        let started = device.clock().now();
        let next = device.next_vblank(display, started);
        let aim = if let Phase::Scheduled(_, aim) = self.phase { aim } else { None };
        // Without a vblank to aim at, the display stack has lost track of the hardware, and must be sent everything.
        let shown = Some(&self.shown).filter(|_| self.is_lit && next.is_some() && !is_new);
        let result = pipeline.frame(items, shown, policy, renderer, started);
        self.counts.test_commits += std::mem::take(&mut pipeline.test_commits);
        let (frame, present) = result?;
        let is_searching = |placement: &crate::plan::Placement| placement.reason() == Some(Reason::Searching);
        self.is_dirty |= !pipeline.planner.is_settled() || frame.plan.placements.iter().any(is_searching);
        // The renderer may have found just now that it cannot read a buffer.
        self.is_dirty |=
            frame.items.iter().any(|item| item.layer.is_display_only != item.content.source.is_display_only());
        Ok(match present {
            Some(present) => {
                let id = device.present(present)?.id;
                Phase::Presenting(
                    id,
                    Box::new(Attempt {
                        frame,
                        started,
                        submitted: device.clock().now(),
                        aim,
                        is_modeset: next.is_none(),
                    }),
                )
            }
            None => Phase::Resting(next.unwrap_or_default(), Box::new(frame)),
        })
    }

    /// Ends a frame that needed no commit, if its vblank has come.
    pub(super) fn wake(&mut self, now: Duration) -> Option<Presentation> {
        match std::mem::replace(&mut self.phase, Phase::Idle) {
            Phase::Resting(vblank, frame) if vblank.time <= now => {
                self.show(*frame);
                Some(Presentation { vblank, is_exact: false, is_torn: false })
            }
            phase => {
                self.phase = phase;
                None
            }
        }
    }

    /// Takes the news of a present, if it is this output's: its flip, or why there was none.
    pub(super) fn settle(&mut self, id: PresentId, outcome: &Result<Flip, Option<Error>>) -> Option<Presentation> {
        let Attempt { frame, started, submitted, aim, is_modeset } =
            match std::mem::replace(&mut self.phase, Phase::Idle) {
                Phase::Presenting(own, attempt) if own == id => *attempt,
                phase => {
                    self.phase = phase;
                    return None;
                }
            };
        let flip = match outcome {
            Ok(flip) => flip,
            Err(error) => {
                self.is_lit &= error.is_some();
                error.iter().for_each(|error| self.recover(&error.clone().into()));
                self.damage();
                return None;
            }
        };
        let was_missed = aim.is_some_and(|aim| flip.vblank.time > aim.time + self.mode.period() / 2);
        let was_composited = frame.composited_pixels > 0;
        if !is_modeset {
            // Where the driver waits for the GPU's fence, the commit is made before the frame is ready.
            let drawn = frame.fence.as_ref().and_then(Fence::signal_time).unwrap_or_default().min(flip.vblank.time);
            let cost = flip.committed.max(submitted).max(drawn).saturating_sub(started);
            self.schedule.record(cost, was_composited, was_missed, self.mode.period());
        }
        self.last_flip = Some(*flip);
        self.counts.flips += 1;
        self.counts.missed += u64::from(was_missed);
        self.counts.composited_frames += u64::from(was_composited);
        self.counts.composited_pixels += frame.composited_pixels;
        self.counts.copied_bytes += frame.copied_bytes;
        self.first_vblank.get_or_insert(flip.vblank.sequence);
        // After a lost event, nobody knows whether the frame got there.
        self.is_dirty |= self.device.next_vblank(self.mode.display(), flip.vblank.time).is_none();
        self.show(frame);
        Some(Presentation { vblank: flip.vblank, is_exact: !flip.is_estimated, is_torn: flip.is_torn })
    }

    fn show(&mut self, frame: Frame) {
        if tracing::enabled!(tracing::Level::DEBUG) && frame.plan.placements != self.shown.plan.placements {
            for (item, placement) in frame.items.iter().zip(&frame.plan.placements) {
                let reason = placement.reason().map(|reason| reason.to_string());
                tracing::debug!(output = self.properties.connector, layer = ?item.name, plane = placement.plane(), reason);
            }
        }
        (self.shown, self.is_lit, self.failures, self.fatal) = (frame, true, 0, None);
        self.pipeline.iter_mut().for_each(|pipeline| pipeline.tidy(&self.shown));
    }

    fn recover(&mut self, error: &anyhow::Error) {
        match (error.downcast_ref(), &mut self.pipeline) {
            (Some(Error::NotMaster), _) => self.is_lit = false,
            // Busy says that the driver is occupied with another commit, and nothing about ours.
            (Some(&Error::Refused(errno)), Some(pipeline)) if errno != Errno::EBUSY => {
                pipeline.planner.commit_failed(errno)
            }
            _ => {}
        }
        let is_waiting_for_seat = matches!(error.downcast_ref(), Some(Error::NotMaster));
        let will_pass = matches!(
            error.downcast_ref(),
            Some(Error::NotMaster | Error::Refused(Errno::EBUSY) | Error::System(_, Errno(libc::EMFILE)))
        );
        if !will_pass && (self.counts.flips == 0 || self.failures > 0) {
            self.change_tiling(error);
        }
        self.is_refused = !will_pass && error.is::<Error>();
        self.failures += 1;
        if self.failures == LIGHTING_ATTEMPTS && self.counts.flips == 0 && !is_waiting_for_seat {
            self.fatal = Some(format!("{} does not light up: {error:#}", self.properties.connector));
        }
        if self.failures.is_power_of_two() {
            tracing::warn!("{}: a frame failed: {error:#}", self.properties.connector);
        }
        let delay = (self.mode.period() * ((1 << (self.failures - 1).min(16)) - 1)).min(LONGEST_RETRY_DELAY);
        self.phase = Phase::Scheduled(self.device.clock().now() + delay, None);
    }

    /// Tiled buffers can need more of a controller than a second output has left, and NVIDIA's GPUs cannot draw into
    /// linear ones. So while frames fail, the two take turns.
    fn change_tiling(&mut self, error: &anyhow::Error) {
        let now = self.device.clock().now();
        if self.tiling.is_waiting(now) {
            self.tiling.expire();
        } else if self.pipeline.as_ref().is_some_and(Pipeline::is_tiled) {
            if !self.tiling.has_failed() {
                tracing::warn!("{} composes into linear buffers for a while: {error:#}", self.properties.connector);
            }
            self.tiling.fail(now);
        }
    }
}
