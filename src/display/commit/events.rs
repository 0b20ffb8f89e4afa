//! Page flip events, the timeout for lost ones, and vblank prediction.

use std::time::Duration;

use super::pipe::{Context, DisplayPipe, FLIP_TIMEOUT, MAILBOX_MARGIN, MAX_PREDICTION_AGE};
use crate::display::clock::Vblank;
use crate::display::error::{Error, Result};
use crate::display::present::{Event, Flip};

impl DisplayPipe {
    /// Handles the driver's page flip event. [`DisplayPipe::finish_flip`] reports it to the program.
    pub fn handle_page_flip(&mut self, serial: u64, sequence: u32, time: Duration, cx: &mut Context<'_>) {
        let Some(pending_flip) = self.pending_flip.as_mut().filter(|flip| flip.serial == serial) else {
            return;
        };
        let period = self.state.mode.map_or(Duration::ZERO, |mode| mode.period());
        // Some drivers send a timestamp of zero for a commit that changed no framebuffer.
        let (is_stamped, time) = if time.is_zero() { (false, cx.now) } else { (true, time) };
        let has_counted = sequence != 0 && self.last_sequence.replace(sequence) != Some(sequence);
        let known =
            self.last_vblank.or_else(|| cx.backend.last_vblank(self.crtc)).unwrap_or(Vblank { sequence: 0, time });
        // The event has only the low 32 bits of the counter, or zero from a driver that does not count.
        let sequence = match sequence {
            0 => known.latest_at(time + period / 2, period).sequence,
            low => known.sequence.wrapping_add_signed(low.wrapping_sub(known.sequence as u32).cast_signed().into()),
        };
        let vblank = Vblank { sequence, time };
        let committed = pending_flip.committed;
        let mut flip = Flip { vblank, is_torn: pending_flip.is_async, is_estimated: !is_stamped, committed };
        pending_flip.deadline = cx.now;
        if pending_flip.is_async {
            flip.vblank.time = cx.now;
        } else if let Some(last) =
            self.last_synced.filter(|last| !has_counted && time < last.time + period.mul_f64(0.95))
        {
            // A driver without a vblank interrupt sends the event at once. We delay it until one refresh period after
            // the last page flip, or clients would draw as fast as they can.
            flip.vblank = last.next_after(last.time, period);
            flip.is_estimated = true;
            pending_flip.deadline = flip.vblank.time;
        }
        pending_flip.flip = Some(flip);
    }

    /// Reports the pending page flip once its deadline has passed, whether or not its event came.
    pub(super) fn finish_flip(&mut self, cx: &mut Context<'_>) {
        let Some(mut pending_flip) = self.pending_flip.take_if(|flip| flip.deadline <= cx.now) else {
            return;
        };
        let flip = match pending_flip.flip {
            Some(flip) => flip,
            // The kernel does not flip before the in-fences have signalled, so the event is not lost yet.
            None if self.state.has_unsignalled_fence() => {
                pending_flip.deadline = cx.now + FLIP_TIMEOUT;
                self.pending_flip = Some(pending_flip);
                return;
            }
            None => {
                tracing::warn!("the driver never reported a flip; the next frame sets the mode again");
                let vblank = self.last_vblank(cx).unwrap_or(Vblank { sequence: 0, time: cx.now });
                self.invalidate_state(cx);
                Flip { vblank, is_torn: false, is_estimated: true, committed: pending_flip.committed }
            }
        };
        if self.is_active && !flip.is_torn {
            self.last_vblank = Some(flip.vblank);
            self.last_synced = Some(flip.vblank);
            let next = self.state.mode.map_or(Duration::ZERO, |mode| flip.vblank.time + mode.period());
            self.queue.defer_mailboxes(next.saturating_sub(MAILBOX_MARGIN));
        }
        self.last_update = flip.vblank.time;
        cx.events.extend(pending_flip.feedbacks.into_iter().map(|feedback| Event::Presented { id: feedback.id, flip }));
    }

    /// The latest vblank, while the CRTC is active.
    pub fn last_vblank(&mut self, cx: &mut Context<'_>) -> Option<Vblank> {
        let period = self.state.mode.filter(|_| self.is_active)?.period();
        cx.backend.last_vblank(self.crtc).or(self.last_vblank.map(|last| last.latest_at(cx.now, period)))
    }

    /// Predicts the first vblank after `time`, once the display has flipped in its mode.
    pub fn next_vblank(&mut self, time: Duration, cx: &mut Context<'_>) -> Option<Vblank> {
        let period = self.state.mode.filter(|_| self.is_active)?.period();
        if self.last_vblank?.time + MAX_PREDICTION_AGE < cx.now {
            self.last_vblank = self.last_vblank(cx);
        }
        Some(self.last_vblank?.next_after(time, period))
    }

    pub fn register_first_pixel_out(&mut self, cx: &mut Context<'_>) -> Result<()> {
        let inactive = || Error::Unsupported("the display is off, so it has no vblanks".to_owned());
        if !(self.is_active && cx.backend.request_vblank(self.crtc)) {
            self.estimated_first_pixel = Some(self.next_vblank(cx.now, cx).ok_or_else(inactive)?);
        }
        Ok(())
    }
}
