//! Presentation feedback (`wp_presentation`) for a commit.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use wayland_client::protocol::wl_surface::WlSurface;
use wayland_protocols::wp::presentation_time::client::wp_presentation::{self, WpPresentation};
use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::{Event, Kind, WpPresentationFeedback};

use super::connection::Client;
use super::events::{Events, on_event};
use crate::display::Clock;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum FeedbackState {
    #[default]
    Unknown,
    Discarded,
    Presented {
        time: Duration,
        refresh: u32,
        sequence: u64,
        flags: Kind,
    },
}

#[derive(Clone, Default)]
pub struct Feedback(Arc<OnceLock<FeedbackState>>);

impl Feedback {
    /// Requests feedback for the surface's next commit.
    pub fn ask(presentation: &WpPresentation, surface: &WlSurface, client: &Client) -> Self {
        let feedback = Self::default();
        presentation.feedback(surface, &client.handle, feedback.clone());
        feedback
    }

    pub fn state(&self) -> FeedbackState {
        self.0.get().copied().unwrap_or_default()
    }
}

on_event!(WpPresentation, (), |events, _, event, _, _| {
    if let wp_presentation::Event::ClockId { clk_id } = event {
        events.clock = Some(clk_id.cast_signed());
    }
});

on_event!(WpPresentationFeedback, Feedback, |events, _, event, feedback, _| {
    let join = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
    let _ = feedback.0.set(match event {
        Event::Presented { tv_sec_hi, tv_sec_lo, tv_nsec, refresh, seq_hi, seq_lo, flags } => {
            let seconds = Duration::from_secs(join(tv_sec_hi, tv_sec_lo));
            let time = to_monotonic(seconds.saturating_add(Duration::from_nanos(tv_nsec.into())), events.clock);
            let flags = flags.into_result().unwrap_or(Kind::empty());
            FeedbackState::Presented { time, refresh, sequence: join(seq_hi, seq_lo), flags }
        }
        Event::Discarded => FeedbackState::Discarded,
        _ => return,
    });
});

/// `wp_presentation` lets the compositor choose the clock of its timestamps.
fn to_monotonic(time: Duration, clock: Option<libc::clockid_t>) -> Duration {
    let other = clock.filter(|&clock| clock != libc::CLOCK_MONOTONIC).and_then(read_clock);
    other.map_or(time, |other| time.saturating_add(Clock::monotonic().now()).saturating_sub(other))
}

pub fn read_clock(clock: libc::clockid_t) -> Option<Duration> {
    // SAFETY: All zeros is a valid time, and the call writes only that.
    let (result, time) = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        (libc::clock_gettime(clock, &mut time), time)
    };
    Some(Duration::new(time.tv_sec.try_into().ok()?, time.tv_nsec.try_into().ok()?)).filter(|_| result == 0)
}
