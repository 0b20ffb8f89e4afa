//! Chooses the mode that shows a film evenly, for `match_refresh`.

use std::time::Duration;

use super::HOLD;
use super::cadence::{Cadence, PAUSE, Rate, WINDOW};
use super::playback::Playback;
use crate::display::Mode;
use crate::frame::paint_node::ContentType;

/// Anything slower is a slide show or an animation. The slowest films have 23.976.
const MIN_RATE: f64 = 20.0;
/// A mode suits a film if it is within this share of a multiple of its rate. That includes 24 Hz for 23.976.
const SUITS: f64 = 0.0025;
/// It is exact if it is within this share, which is half the difference between those two.
const EXACT: f64 = 0.0005;
/// After a short seek, or when it corrects its clock, a player seems to change its rate by up to this share.
const SEEMING_CHANGE: f64 = 0.02;
/// That lasts for one window, so such a change must last for longer. So must a program's outrunning its mode.
const DOUBT: Duration = WINDOW.saturating_add(Duration::from_millis(1500));
/// After a film, clips that are too short to have a rate keep its mode for at most this long.
const LONGEST_HOLD: Duration = Duration::from_secs(15);

pub struct RefreshMatcher {
    /// The mode without a film.
    pub usual: Mode,
    /// The usual mode, and the listed progressive ones of its size that have not been refused.
    modes: Vec<Mode>,
    film: Option<Film>,
    /// Since when no layer has been that film.
    ended: Option<Duration>,
    /// When to return to the usual mode.
    pub deadline: Option<Duration>,
    better_since: Option<Duration>,
    outrun_since: Option<Duration>,
}

/// The layer for which the mode was chosen.
#[derive(Clone, Copy)]
struct Film {
    layer: u64,
    content_type: ContentType,
    vblanks_per_frame: u32,
}

impl RefreshMatcher {
    pub fn new(usual: Mode, mut listed: Vec<Mode>) -> Self {
        listed.retain(|mode| mode.extent() == usual.extent() && !mode.is_interlaced() && *mode != usual);
        listed.sort_by_key(Mode::period);
        listed.insert(0, usual);
        Self { usual, modes: listed, film: None, ended: None, deadline: None, better_since: None, outrun_since: None }
    }

    pub fn refuse(&mut self, refused: Mode) {
        self.modes.retain(|&mode| mode != refused);
        self.film = None;
    }

    /// How long each frame of this layer should stay on screen, if that is longer than a usual vblank. In the usual
    /// mode only a layer that is called video counts, as a program that is merely slow has a steady rate too.
    pub fn frame_period(&self, layer: u64, mode: Mode) -> Option<Duration> {
        let film = self.film.filter(|film| film.layer == layer && self.ended.is_none())?;
        let period = mode.period() * film.vblanks_per_frame;
        let is_film = mode != self.usual || film.content_type == ContentType::Video;
        (is_film && self.is_slow(period)).then_some(period)
    }

    /// Whether `period` is longer than the usual mode's, by more than 59.94 Hz differs from 60.
    pub fn is_slow(&self, period: Duration) -> bool {
        period > self.usual.period().mul_f64(1.0 + SUITS)
    }

    /// The mode for the next frame. `video` is the layer that fills the output.
    pub fn update(&mut self, video: Option<&mut Playback>, current: Mode, now: Duration) -> Mode {
        let mut video = video.filter(|video| video.content_type != ContentType::Other);
        let is_same = self.film.zip(video.as_deref()).is_some_and(|(film, video)| film.is_played_by(video));
        self.ended = (!is_same).then(|| self.ended.unwrap_or(now));
        let rate = video.as_mut().and_then(|video| video.cadence.steady_rate()).filter(|rate| rate.hertz >= MIN_RATE);
        let mode = match (video, rate) {
            (Some(video), Some(rate)) => self.match_rate(video, rate, current, now),
            (video, _) => self.hold(video.as_deref(), current, now),
        };
        self.deadline.take_if(|_| mode == self.usual);
        mode
    }

    fn match_rate(&mut self, video: &mut Playback, rate: Rate, current: Mode, now: Duration) -> Mode {
        let is_same = self.ended.take().is_none();
        self.deadline = None;
        self.outrun_since = None;
        let error = |mode: Mode| mismatch(mode, rate);
        let suits = |mode: Mode| error(mode) <= SUITS + 3.0 * rate.uncertainty;
        if !is_same
            && video.is_fifo
            && self.is_slow(current.period())
            && suits(current)
            && multiple(current, rate) == 1.0
        {
            // This may be a faster film that the last one's mode holds back. Only the usual mode can tell.
            video.cadence = Cadence::default();
            self.film = None;
            return self.usual;
        }
        let least = self.modes.iter().map(|&mode| error(mode)).fold(f64::INFINITY, f64::min);
        // Modes such as 25 and 50 Hz are equally good. The usual one comes first, and then the fastest.
        let best = self.modes.iter().copied().find(|&mode| suits(mode) && error(mode) <= least + EXACT / 5.0);
        let is_exact = suits(current) && error(current) <= EXACT + rate.uncertainty;
        let mode = if is_exact { current } else { best.unwrap_or(self.usual) };

        let is_doubtful = mode != current && is_same && error(current) < SEEMING_CHANGE;
        self.better_since = is_doubtful.then(|| self.better_since.unwrap_or(now));
        if self.better_since.is_some_and(|since| now < since + DOUBT) {
            return current;
        }
        let vblanks_per_frame = multiple(mode, rate) as u32;
        self.film =
            suits(mode).then_some(Film { layer: video.layer, content_type: video.content_type, vblanks_per_frame });
        if self.film.is_some() && !is_same {
            video.restart_counts(now);
        }
        mode
    }

    /// Keeps the mode through a pause, a seek or a short clip.
    fn hold(&mut self, video: Option<&Playback>, current: Mode, now: Duration) -> Mode {
        self.better_since = None;
        // A player that calls its surface video will say when that ends. Another may have gone to its menu.
        let untagged =
            video.filter(|video| video.content_type == ContentType::Unknown && now <= video.last_change + PAUSE);
        let period = untagged.and_then(|video| video.cadence.mean_period(8));
        let outruns = period.is_some_and(|period| period < current.period().mul_f64(0.9));
        self.outrun_since = outruns.then(|| self.outrun_since.unwrap_or(now));

        let after_clip = video.map(|video| video.last_change + HOLD).max(self.deadline).unwrap_or_default();
        self.deadline = self.ended.map(|ended| after_clip.clamp(ended + HOLD, ended + LONGEST_HOLD));
        let outrun = self.outrun_since.map(|since| since + DOUBT);
        if self.deadline.into_iter().chain(outrun).any(|time| time <= now) {
            self.film = None;
            return self.usual;
        }
        current
    }
}

impl Film {
    fn is_played_by(self, video: &Playback) -> bool {
        self.layer == video.layer
            && (self.content_type != ContentType::Video || video.content_type == self.content_type)
    }
}

fn multiple(mode: Mode, rate: Rate) -> f64 {
    (mode.period().as_secs_f64() * rate.hertz).recip().round().max(1.0)
}

/// By what share the mode's rate misses the nearest multiple of the film's.
fn mismatch(mode: Mode, rate: Rate) -> f64 {
    (mode.period().as_secs_f64() * rate.hertz * multiple(mode, rate) - 1.0).abs()
}
