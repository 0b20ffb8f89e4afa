//! When an output repaints.

use std::time::Duration;

use super::{Output, RepaintState};
use crate::display::{Flip, Vblank};
use crate::frame::video::fullscreen_node;

/// With variable refresh, other changes wait this long after a page flip for the fullscreen program's next frame. That
/// is longer than a frame of a film, and still moves the cursor 20 times a second.
const LONGEST_RIDE: Duration = Duration::from_millis(50);
/// They do not wait for a program that has been still for this long.
const STILL: Duration = Duration::from_millis(250);

impl Output {
    /// The time of its next repaint, or of the vblank at which an unchanged frame is reported.
    pub(in crate::frame) fn deadline(&self) -> Option<Duration> {
        match self.state {
            RepaintState::Scheduled(time, _) => Some(time.max(self.program_deadline().unwrap_or_default())),
            RepaintState::AwaitingVblank(Vblank { time, .. }, _) => Some(time),
            RepaintState::Idle => self.modeset_deadline(),
            RepaintState::AwaitingFlip(..) => None,
        }
    }

    /// Records a commit of the surface with this layer id.
    pub fn note_commit(&mut self, layer: u64) {
        let nodes = &self.shown.nodes;
        if self.settings.variable_refresh
            && let Some(fullscreen) = fullscreen_node(nodes)
            && nodes.iter().any(|node| node.layer.id == layer && node.root_id == fullscreen.root_id)
        {
            self.program_commit = Some((self.now(), false));
        }
    }

    /// Until when a repaint waits for the fullscreen program, so that it alone sets the refresh rate.
    fn program_deadline(&self) -> Option<Duration> {
        let (committed, _) = self.program_commit.filter(|&(_, is_taken)| is_taken)?;
        Some((self.last_flip?.vblank.time + LONGEST_RIDE).min(committed + STILL))
    }

    /// Schedules a repaint if one is needed, and returns whether its time has come.
    pub(in crate::frame) fn is_due(&mut self, now: Duration) -> bool {
        self.needs_repaint |= self.modeset_deadline().is_some_and(|time| time <= now);
        if matches!(self.state, RepaintState::Idle) && self.has_work() {
            self.state = self.next_repaint(now);
        }
        let RepaintState::Scheduled(time, vblank) = self.state else { return false };
        let time = time.max(self.program_deadline().unwrap_or_default());
        time <= now || vblank.is_some() && self.may_repaint_early && self.late.is_none()
    }

    pub(super) fn has_work(&self) -> bool {
        self.is_powered && (self.needs_repaint || self.late.is_some())
    }

    /// Whether a frame has been made, and has yet to reach the screen.
    pub fn has_frame_in_flight(&self) -> bool {
        matches!(self.state, RepaintState::AwaitingFlip(..) | RepaintState::AwaitingVblank(..))
    }

    pub(super) fn next_repaint(&self, now: Duration) -> RepaintState {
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

    pub(in crate::frame) fn skip_repaint(&mut self) {
        self.keeps_splash = true;
        self.state = RepaintState::Idle;
        self.needs_repaint = false;
    }

    /// Cancels a scheduled repaint. [`Output::is_due`] schedules it again.
    pub(in crate::frame) fn postpone_repaint(&mut self) {
        if matches!(self.state, RepaintState::Scheduled(..)) {
            self.state = RepaintState::Idle;
            self.needs_repaint = true;
        }
    }
}
