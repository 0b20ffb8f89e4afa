//! Page flip events, the watchdog for those that never come, and the prediction of vblanks.

use std::time::Duration;

use super::pipe::{Context, Scanout};
use super::queue::Ticket;
use super::state::Screen;
use crate::display::clock::Vblank;
use crate::display::error::{Error, Result};
use crate::display::present::{Event, Flip};

/// How long before its vblank a mailbox present goes to the driver.
pub(super) const MAILBOX_LEAD: Duration = Duration::from_millis(2);
/// How long a flip may take before its event is given up for lost. Link training makes a modeset far slower.
pub(super) const FLIP_TIMEOUT: Duration = Duration::from_secs(1);
pub(super) const MODESET_TIMEOUT: Duration = Duration::from_secs(5);
/// How long vblanks are extrapolated before the driver is asked again.
pub(super) const PREDICTION_LIFE: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Flight {
    pub serial: u64,
    pub tickets: Vec<Ticket>,
    /// Still being scanned out.
    pub replaced: Screen,
    pub is_async: bool,
    pub committed: Duration,
    /// When the watchdog steps in or, once `flip` is known, when to report it.
    pub deadline: Duration,
    pub flip: Option<Flip>,
}

impl Scanout {
    /// Notes the driver's word that a commit has flipped.
    pub fn flipped(&mut self, serial: u64, sequence: u32, time: Duration, cx: &mut Context<'_>) {
        let Some(flight) = self.flight.as_mut().filter(|flight| flight.serial == serial) else { return };
        let period = self.screen.mode.map_or(Duration::ZERO, |mode| mode.period());
        // Some drivers leave the event of a commit that flipped nothing unstamped.
        let (is_stamped, time) = if time.is_zero() { (false, cx.now) } else { (true, time) };
        let has_counted = sequence != 0 && self.last_sequence.replace(sequence) != Some(sequence);
        let known =
            self.last_vblank.or_else(|| cx.backend.last_vblank(self.crtc)).unwrap_or(Vblank { sequence: 0, time });
        let sequence = match sequence {
            0 => known.latest_at(time + period / 2, period).sequence,
            low => known.sequence.wrapping_add_signed(low.wrapping_sub(known.sequence as u32).cast_signed().into()),
        };
        let (vblank, committed) = (Vblank { sequence, time }, flight.committed);
        let mut flip = Flip { vblank, is_torn: flight.is_async, is_estimated: !is_stamped, committed };
        flight.deadline = cx.now;
        if flight.is_async {
            flip.vblank.time = cx.now;
        } else if let Some(last) =
            self.last_synced.filter(|last| !has_counted && time < last.time + period.mul_f64(0.95))
        {
            // Drivers without a real vblank answer at once. Hold the answer back, or clients would spin.
            (flip.vblank, flip.is_estimated) = (last.next_after(last.time, period), true);
            flight.deadline = flip.vblank.time;
        }
        flight.flip = Some(flip);
    }

    /// Ends the flight if its time has come.
    pub(super) fn land(&mut self, cx: &mut Context<'_>) {
        let Some(mut flight) = self.flight.take_if(|flight| flight.deadline <= cx.now) else { return };
        let flip = match flight.flip {
            Some(flip) => flip,
            None if self.screen.planes.iter().flat_map(|shown| &shown.state.in_fence).any(|f| !f.is_signalled()) => {
                flight.deadline = cx.now + FLIP_TIMEOUT;
                self.flight = Some(flight);
                return;
            }
            None => {
                tracing::warn!("the driver never reported a flip; the next frame sets the mode again");
                let vblank = self.last_vblank(cx).unwrap_or(Vblank { sequence: 0, time: cx.now });
                self.forget_hardware(cx);
                Flip { vblank, is_torn: false, is_estimated: true, committed: flight.committed }
            }
        };
        if self.is_lit && !flip.is_torn {
            (self.last_vblank, self.last_synced) = (Some(flip.vblank), Some(flip.vblank));
            let next = self.screen.mode.map_or(Duration::ZERO, |mode| flip.vblank.time + mode.period());
            self.queue.defer_mailboxes(next.saturating_sub(MAILBOX_LEAD));
        }
        self.last_update = flip.vblank.time;
        cx.events.extend(flight.tickets.into_iter().map(|ticket| Event::Presented { id: ticket.id, flip }));
    }

    /// The latest vblank, while the display is lit.
    pub fn last_vblank(&mut self, cx: &mut Context<'_>) -> Option<Vblank> {
        let period = self.screen.mode.filter(|_| self.is_lit)?.period();
        cx.backend.last_vblank(self.crtc).or(self.last_vblank.map(|last| last.latest_at(cx.now, period)))
    }

    /// Predicts the first vblank after `time`, once the display has flipped in its mode.
    pub fn next_vblank(&mut self, time: Duration, cx: &mut Context<'_>) -> Option<Vblank> {
        let period = self.screen.mode.filter(|_| self.is_lit)?.period();
        if self.last_vblank?.time + PREDICTION_LIFE < cx.now {
            self.last_vblank = self.last_vblank(cx);
        }
        Some(self.last_vblank?.next_after(time, period))
    }

    pub fn register_first_pixel_out(&mut self, cx: &mut Context<'_>) -> Result<()> {
        let dark = || Error::Unsupported("the display is not lit, so it has no vblanks".to_owned());
        if !(self.is_lit && cx.backend.request_vblank(self.crtc)) {
            self.estimated_first_pixel = Some(self.next_vblank(cx.now, cx).ok_or_else(dark)?);
        }
        Ok(())
    }
}
