//! When an output repaints.

use std::time::Duration;

use super::{Output, RepaintState};
use crate::display::{Flip, Vblank};

impl Output {
    /// The time of its scheduled repaint, or of the vblank at which an unchanged frame is reported.
    pub(in crate::frame) fn deadline(&self) -> Option<Duration> {
        match self.state {
            RepaintState::Scheduled(time, _) | RepaintState::AwaitingVblank(Vblank { time, .. }, _) => Some(time),
            RepaintState::Idle | RepaintState::AwaitingFlip(..) => None,
        }
    }

    /// Schedules a repaint if one is needed, and returns whether its time has come.
    pub(in crate::frame) fn is_due(&mut self, now: Duration) -> bool {
        if matches!(self.state, RepaintState::Idle) && self.has_work() {
            self.state = self.next_repaint(now);
        }
        let RepaintState::Scheduled(time, vblank) = self.state else { return false };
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

    /// Cancels a scheduled repaint. [`Output::is_due`] schedules it again.
    pub(in crate::frame) fn postpone_repaint(&mut self) {
        if matches!(self.state, RepaintState::Scheduled(..)) {
            self.state = RepaintState::Idle;
            self.needs_repaint = true;
        }
    }
}
