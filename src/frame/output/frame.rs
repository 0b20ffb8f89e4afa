//! One frame of an output, from its repaint to its page flip.

use std::time::Duration;

use anyhow::{Context as _, Result};

use super::{Output, PendingFrame, Presentation, RepaintState};
use crate::display::{Error, Fence, Flip, Format, Modifier, Present, PresentId};
use crate::frame::late::{Drawing, LateFrame, Repainted};
use crate::frame::paint_node::PaintNode;
use crate::frame::repaint::{Frame, Repainter};
use crate::frame::settings::Policy;
use crate::plan::{Placement, Reason};
use crate::render::LazyRenderer;

impl Output {
    pub(in crate::frame) fn repaint(
        &mut self,
        mut nodes: Vec<PaintNode>,
        policy: Policy,
        is_only_output: bool,
        renderer: &mut LazyRenderer,
    ) -> Repainted {
        self.may_repaint_early = false;
        self.program_commit = self.program_commit.map(|(time, _)| (time, true));
        self.follow_video(&mut nodes, !policy.forbids_hdr);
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

    /// Presents the late frame if the GPU has drawn it, and else the new buffers on the planes.
    fn advance(&mut self, mut late: LateFrame, nodes: &[PaintNode]) -> Result<(RepaintState, Repainted)> {
        let started = self.now();
        let repainter = self.repainter.as_mut().context("the renderer was replaced")?;
        let is_drawn = late.is_drawn();
        let (frame, present, held) = repainter.advance((&mut late.frame, is_drawn), &self.shown, nodes)?;
        let drawn = frame.fence.as_ref().and_then(|fence| fence.signal_time_on(self.card.device.clock()));
        let duration = drawn.unwrap_or_default().saturating_sub(late.started);
        let drawing = is_drawn.then_some(Drawing { duration, has_missed: late.has_missed });
        let state = self.commit(frame, present, started, drawing)?;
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
            self.card.device.set_signal(self.mode.display(), self.signal())?;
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
        drawing: Option<Drawing>,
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
        let pending = PendingFrame { frame, started, submitted, target_vblank, is_modeset, is_early, drawing };
        Ok(RepaintState::AwaitingFlip(id, Box::new(pending)))
    }

    /// Finishes a frame that needed no commit, if its vblank has come.
    pub(in crate::frame) fn finish_unchanged_frame(&mut self, now: Duration) -> Option<Presentation> {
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
    pub(in crate::frame) fn finish_frame(
        &mut self,
        id: PresentId,
        outcome: &Result<Flip, Option<Error>>,
    ) -> Option<Presentation> {
        let PendingFrame { frame, started, submitted, target_vblank, is_modeset, is_early, drawing } =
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
            let includes_composition = was_composited && drawing.is_none();
            if is_early {
                self.schedule.record_cost(cost, includes_composition);
            } else {
                self.schedule.record(cost, includes_composition, was_missed, self.mode.period());
            }
            if let Some(drawing) = drawing {
                self.schedule.record_cost(drawing.duration + cost, true);
            }
        }
        self.last_flip = Some(*flip);
        self.counts.flips += 1;
        self.counts.missed += u64::from(was_missed || drawing.is_some_and(|drawing| drawing.has_missed));
        self.counts.composited_frames += u64::from(was_composited);
        self.counts.composited_pixels += frame.composited_pixels;
        self.counts.copied_bytes += frame.copied_bytes;
        self.first_vblank.get_or_insert(flip.vblank.sequence);
        // If the driver's page flip event was lost, the device predicts no vblank, and the frame may not be on screen.
        self.needs_repaint |= self.card.device.next_vblank(self.mode.display(), flip.vblank.time).is_none();
        if let Some(playback) = &mut self.playback {
            let refresh = (!self.settings.variable_refresh).then(|| self.mode.period());
            playback.presented(&frame.nodes, flip.vblank.time, refresh);
        }
        self.confirm_modeset();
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
}
