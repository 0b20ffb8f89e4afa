//! Finds a video's frame rate from the times of its frames.
//!
//! 23.976 and 24 frames a second drift apart by one millisecond in a second, which is less than a player's jitter. So
//! the rate is the slope of a line through several seconds of frames.

use std::collections::VecDeque;
use std::time::Duration;

/// A longer gap is a pause or a seek. The frames before it say nothing about those after it.
pub(super) const PAUSE: Duration = Duration::from_millis(500);
/// The line goes through this much of the video.
pub(super) const WINDOW: Duration = Duration::from_millis(3500);
/// A rate is steady once estimates have agreed for this long. The first comes this long before the window is full.
const CONFIRMATION: Duration = Duration::from_secs(1);
const ESTIMATE_INTERVAL: Duration = Duration::from_millis(125);
/// By what share those estimates may differ, beyond their uncertainty.
const AGREEMENT: f64 = 0.002;
/// A client's timestamps can be as close together as it likes.
const MAX_SAMPLES: usize = 1024;

#[derive(Default)]
pub(super) struct Cadence {
    /// The numbers and times of the frames since the last pause, oldest first.
    samples: VecDeque<(u64, Duration)>,
    /// The time of the frame at which `steady` was last updated.
    estimated: Duration,
    /// The first of the estimates that have agreed so far, with its time.
    first_estimate: Option<(Rate, Duration)>,
    steady: Option<Rate>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Rate {
    pub hertz: f64,
    /// Its standard error, as a share of it.
    pub uncertainty: f64,
}

/// A frame's number, and its time in seconds.
type Point = (f64, f64);

impl Cadence {
    /// Records the latest frame, unless it is known already.
    pub fn add(&mut self, number: u64, time: Duration) {
        match self.samples.back() {
            Some(&(last, _)) if last == number => return,
            Some(&(_, last)) if time < last || time > last + PAUSE => *self = Self::default(),
            _ => {}
        }
        self.samples.push_back((number, time));
        while self.samples.len() > MAX_SAMPLES || self.samples.get(1).is_some_and(|&(_, old)| old + WINDOW <= time) {
            self.samples.pop_front();
        }
    }

    /// The time since the last pause, up to about [`WINDOW`].
    pub fn span(&self) -> Duration {
        let ends = self.samples.front().zip(self.samples.back());
        ends.map_or(Duration::ZERO, |(first, last)| last.1 - first.1)
    }

    /// The mean time between frames, over at most the last `count` samples.
    pub fn mean_period(&self, count: usize) -> Option<Duration> {
        let first = self.samples.get(self.samples.len().saturating_sub(count))?;
        let last = self.samples.back()?;
        (last.1 - first.1).checked_div(last.0.checked_sub(first.0)?.try_into().ok()?)
    }

    /// The rate, if the frames have kept to it for a whole window.
    pub fn steady_rate(&mut self) -> Option<Rate> {
        let &(_, now) = self.samples.back()?;
        if self.span() + CONFIRMATION >= WINDOW && now >= self.estimated + ESTIMATE_INTERVAL {
            self.estimated = now;
            let estimate = self.estimate();
            self.first_estimate.take_if(|(first, _)| !estimate.is_some_and(|latest| latest.agrees_with(*first)));
            self.first_estimate = self.first_estimate.or(estimate.map(|latest| (latest, now)));
            self.steady =
                estimate.filter(|_| self.first_estimate.is_some_and(|(_, since)| now >= since + CONFIRMATION));
        }
        self.steady
    }

    /// The rate of the frames so far, if they lie on a line.
    pub fn estimate(&self) -> Option<Rate> {
        let &(first, start) = self.samples.front().filter(|_| self.samples.len() >= 8)?;
        let point = |&(number, time): &(u64, Duration)| ((number - first) as f64, (time - start).as_secs_f64());
        let points: Vec<Point> = self.samples.iter().map(point).collect();
        let fits = [with_skipped_frames(&points), Some(points)].into_iter().flatten().filter_map(|points| fit(&points));
        fits.min_by(|one, other| one.uncertainty.total_cmp(&other.uncertainty))
    }
}

impl Rate {
    fn agrees_with(self, other: Self) -> bool {
        (self.hertz / other.hertz - 1.0).abs() <= AGREEMENT + 2.0 * (self.uncertainty + other.uncertainty)
    }
}

/// Numbers the frames as if the player had skipped one in each long gap. `None` if that makes more than one in ten, as
/// for a film whose player shows it at 60 Hz by holding each frame for two or three vblanks.
fn with_skipped_frames(points: &[Point]) -> Option<Vec<Point>> {
    let period = quantile(points.windows(2).map(|pair| slope(pair[0], pair[1])), 0.5)?;
    let mut renumbered = vec![points[0]];
    // Counting from when the last frame was due, and not from when it came, keeps a late one from shifting the rest.
    let (mut number, mut due) = points[0];
    for &(_, time) in &points[1..] {
        let frames = ((time - due) / period).round();
        number += frames;
        due += frames * period;
        due += (time - due) / 5.0;
        renumbered.push((number, time));
    }
    (0.9..=1.1).contains(&(number / points.last()?.0)).then_some(renumbered)
}

/// `None` if more than one frame in ten lies half a period off the line, or if the rate changes near either end.
fn fit(points: &[Point]) -> Option<Rate> {
    // Medians give a first line, which a few late frames cannot tilt.
    let far_apart = points.iter().zip(&points[points.len() / 2..]);
    let rough = quantile(far_apart.map(|(&early, &late)| slope(early, late)), 0.5)?;
    let rough_start = quantile(points.iter().map(|&(number, time)| time - number * rough), 0.5)?;
    let distance = |&(number, time): &Point| (time - rough_start - number * rough).abs();
    let reach = 1.5 * quantile(points.iter().map(distance), 0.9)? + rough / 100.0;

    // Least squares over the frames near that line is more precise.
    let near: Vec<&Point> = points.iter().filter(|point| distance(point) <= reach).collect();
    let mean = |value: &dyn Fn(&Point) -> f64| near.iter().map(|point| value(point)).sum::<f64>() / near.len() as f64;
    let middle = mean(&|point| point.0);
    let variance = mean(&|point| (point.0 - middle).powi(2));
    let period = mean(&|point| (point.0 - middle) * point.1) / variance;
    let start = mean(&|point| point.1) - middle * period;
    let lateness = |&(number, time): &Point| time - start - number * period;

    let ends = [points.first_chunk::<7>()?, points.last_chunk()?].map(|end| quantile(end.iter().map(lateness), 0.5));
    let is_straight = quantile(points.iter().map(|point| lateness(point).abs()), 0.9)? < period / 2.0
        && ends.into_iter().flatten().all(|lateness| lateness.abs() < period / 4.0);
    let error = (mean(&|point| lateness(point).powi(2)) / variance / near.len() as f64).sqrt();
    is_straight.then(|| Rate { hertz: period.recip(), uncertainty: error / period })
}

fn slope(early: Point, late: Point) -> f64 {
    (late.1 - early.1) / (late.0 - early.0)
}

/// The value that `share` of them do not exceed.
fn quantile(values: impl Iterator<Item = f64>, share: f64) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    let rank = (values.len().checked_sub(1)? as f64 * share) as usize;
    Some(*values.select_nth_unstable_by(rank, f64::total_cmp).1)
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    /// The steady rate after four seconds of frames at these times.
    fn rate_of(times: impl Iterator<Item = f64>) -> Option<f64> {
        let mut cadence = Cadence::default();
        for (number, time) in (0..).zip(times.take_while(|&time| time < 4.0)) {
            cadence.add(number, Duration::from_secs_f64(100.0 + time));
            cadence.steady_rate();
        }
        cadence.steady_rate().map(|rate| rate.hertz)
    }

    #[test]
    fn rates_a_thousandth_apart_are_told_apart_through_jitter_late_frames_and_skips() {
        for seed in 0..50 {
            for rate in [24_000.0 / 1001.0, 24.0, 25.0, 30_000.0 / 1001.0, 60_000.0 / 1001.0, 60.0] {
                let mut rng = Rng::with_seed(seed);
                let skipped = rng.u32(5..80);
                let delay = |rng: &mut Rng| rng.f64() * if rng.u32(0..25) == 0 { 0.012 } else { 0.003 };
                let times =
                    (0..).filter(|&frame| frame != skipped).map(|frame| f64::from(frame) / rate + delay(&mut rng));
                let found = rate_of(times).unwrap();
                assert!((found / rate - 1.0).abs() < 0.0005, "seed {seed}: {found} for {rate}");
            }
        }
    }

    #[test]
    fn a_player_that_commits_only_at_vblanks_has_its_films_rate() {
        for rate in [24.0, 25.0, 30.0, 50.0] {
            let found = rate_of((0..).map(|frame| (f64::from(frame) / rate * 60.0 + 0.01).ceil() / 60.0)).unwrap();
            assert!((found / rate - 1.0).abs() < 0.001, "{found} for {rate}");
        }
    }

    #[test]
    fn irregular_frames_and_absurd_times_have_no_rate() {
        let mut rng = Rng::with_seed(1);
        assert_eq!(rate_of(std::iter::successors(Some(0.0), |time| Some(time + rng.f64().powi(2) * 0.12))), None);
        let mut cadence = Cadence::default();
        (0..5000).for_each(|number| cadence.add(number, Duration::from_secs(1)));
        assert!(cadence.estimate().is_none() && cadence.samples.len() == MAX_SAMPLES);
    }
}
