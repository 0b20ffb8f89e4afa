//! One output's repaint state. It never repaints while a frame is in flight, or when nothing has changed.

mod failure;
mod frame;
mod modeset;
mod timing;

use std::time::Duration;

pub use self::modeset::FilmPace;
use super::card::Card;
use super::late::{Drawing, LateFrame};
use super::repaint::{Frame, Repainter};
use super::schedule::Schedule;
use super::settings::OutputSettings;
use super::video::{HdrSwitch, Playback, RefreshMatcher};
use crate::display::{ColorDescription, DisplayProperties, Flip, Format, Mode, Modifier, PresentId, Vblank};
use crate::plan::{Backoff, Layer};

/// After this many failed frames in a row, an output stops keeping the others on their primary planes, and stops
/// delaying the session lock. If it has never shown a frame, another mode is tried.
const MAX_FAILURES: u32 = 6;

pub struct Output {
    pub properties: DisplayProperties,
    pub mode: Mode,
    /// What the display expects of its pixels.
    pub color: ColorDescription,
    pub counts: FrameCounts,
    /// Its main video.
    pub playback: Option<Playback>,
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
    /// Present with `match_refresh`.
    matcher: Option<RefreshMatcher>,
    hdr: HdrSwitch,
    /// See [`Signal::keeps_depth`](crate::display::Signal::keeps_depth).
    keeps_depth: bool,
    /// Its last repaint was skipped, so it tries no modeset.
    pub(super) keeps_splash: bool,
    /// The mode and the colours that it had before a change that has yet to reach the screen.
    before_modeset: Option<(Mode, ColorDescription)>,
    /// Its mode or its colours have changed since the caller last heard of them.
    pub(super) is_unannounced: bool,
    /// With variable refresh: when the fullscreen program last committed, and whether a repaint has taken that commit.
    program_commit: Option<(Duration, bool)>,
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
    /// Set if it has waited as a [`LateFrame`].
    drawing: Option<Drawing>,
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
        let listed = || card.device.modes(mode.display()).unwrap_or_default();
        Self {
            matcher: settings.match_refresh.then(|| RefreshMatcher::new(mode, listed())),
            hdr: if settings.hdr { HdrSwitch::new(&properties.signals) } else { HdrSwitch::default() },
            keeps_depth: false,
            keeps_splash: false,
            before_modeset: None,
            is_unannounced: false,
            program_commit: None,
            color: ColorDescription::default(),
            playback: None,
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

    fn now(&self) -> Duration {
        self.card.device.clock().now()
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

    /// The layers of its last plan.
    pub fn planned_layers(&self) -> &[Layer] {
        self.repainter.as_ref().map_or(&[], |repainter| repainter.planner.layers())
    }

    #[cfg(test)]
    pub fn is_idle(&self) -> bool {
        matches!(self.state, RepaintState::Idle) && !self.has_work()
    }

    /// Whether it waits for its modeset, or even a fully composited frame has failed. Both can fail because other
    /// outputs' planes use up the controller's pipes or bandwidth.
    pub(super) fn needs_resources(&self) -> bool {
        self.is_powered && !self.keeps_splash && (!self.is_active || self.failures >= 2) && self.failures < MAX_FAILURES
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
        self.color = ColorDescription::default();
        self.before_modeset = None;
        self.reset();
    }
}
