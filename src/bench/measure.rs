//! One run of one scene on one compositor.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::Kind;

use super::client::{Commit, FeedbackState, Player};
use super::compositor::{Running, Usage};
use crate::server::control::{OutputStatus, Status};

/// The results of one run. A figure is `None` if it does not apply, or the compositor does not expose it.
#[derive(Default)]
pub(super) struct Run {
    pub frames_per_second: Option<f64>,
    pub missed_vblanks: Option<f64>,
    pub cpu_ms_per_frame: Option<f64>,
    pub gpu_ms_per_frame: Option<f64>,
    pub composited_bytes_per_frame: Option<f64>,
    pub copied_bytes_per_frame: Option<f64>,
    pub zero_copy_share: Option<f64>,
    pub test_commits: Option<f64>,
    pub late_share: Option<f64>,
    pub wakeups_per_second: Option<f64>,
    pub resident_bytes: Option<f64>,
    pub latencies_ms: Vec<f64>,
}

/// The timing of a frame that reached the screen.
struct FrameTiming {
    time: Duration,
    latency: Duration,
    refresh: Duration,
    is_zero_copy: bool,
}

impl FrameTiming {
    fn of(commit: &Commit) -> Option<Self> {
        let is_zero_copy = commit
            .states()
            .all(|state| matches!(state, FeedbackState::Presented { flags, .. } if flags.contains(Kind::ZeroCopy)));
        commit.states().find_map(|state| {
            let FeedbackState::Presented { time, refresh, .. } = state else { return None };
            Some(Self {
                time,
                latency: time.saturating_sub(commit.committed),
                refresh: Duration::from_nanos(refresh.into()),
                is_zero_copy,
            })
        })
    }
}

/// Gives the compositor time to settle its plane assignment, compile its shaders and measure its repaint time.
pub(super) fn warm_up(player: &mut Player<'_>, duration: Duration) -> Result<()> {
    const MIN_FRAMES: usize = 20;
    for _ in 0..MIN_FRAMES {
        player.frame(false)?;
    }
    play(player, duration.min(Duration::from_secs(2)), |player| player.frame(false)).map(drop)
}

pub(super) fn run(
    player: &mut Player<'_>,
    running: &Running,
    duration: Duration,
    random: &mut fastrand::Rng,
) -> Result<Run> {
    let mut start = Instant::now();
    let ((shown, elapsed), usage) = running.watch(|| {
        start = Instant::now();
        Ok((play(player, duration, |player| player.frame(false))?, start.elapsed().as_secs_f64()))
    })?;
    let [before, after] = &usage;
    let mut run = Run {
        wakeups_per_second: Some(after.wakeups.saturating_sub(before.wakeups) as f64 / elapsed),
        resident_bytes: Some(after.resident_bytes as f64),
        test_commits: output_growth(&usage, |output| output.test_commits),
        ..Run::default()
    };
    if player.is_still() {
        return Ok(run);
    }

    ensure!(shown.len() > 1, "it reported fewer than two frames as presented");
    let frames = shown.len() as f64;
    let span = shown[shown.len() - 1].time.saturating_sub(shown[0].time);
    ensure!(!span.is_zero(), "it reported all frames as presented at one time");
    // `wp_presentation` lets a compositor report a refresh of zero. The shortest gap between two frames is then used.
    let gaps = || shown.windows(2).map(|pair| pair[1].time.saturating_sub(pair[0].time));
    let period =
        Some(shown[0].refresh).into_iter().chain(gaps().min()).find(|period| !period.is_zero()).unwrap_or(span);
    let vblanks: f64 = gaps().map(|gap| gap.div_duration_f64(period).round().max(1.0)).sum();
    let per_frame = |total: Option<f64>| total.map(|total| total / frames);
    run.frames_per_second = Some((frames - 1.0) / span.as_secs_f64());
    run.missed_vblanks = Some(vblanks - (frames - 1.0));
    run.cpu_ms_per_frame = per_frame(Some(milliseconds(after.cpu.saturating_sub(before.cpu))));
    run.gpu_ms_per_frame = per_frame(growth(&usage, |status| status.gpu_nanoseconds).map(|total| total / 1e6));
    run.composited_bytes_per_frame = per_frame(output_growth(&usage, |output| output.composited_pixels * 4));
    run.copied_bytes_per_frame = per_frame(output_growth(&usage, |output| output.copied_bytes));
    run.zero_copy_share = per_frame(Some(shown.iter().filter(|timing| timing.is_zero_copy).count() as f64));

    let (shown, usage) = running.watch(|| {
        play(player, duration, |player| {
            std::thread::sleep(period.min(Duration::from_secs(1)).mul_f64(random.f64()));
            let commit = player.frame(true)?;
            player.await_feedback(&commit).map(|()| commit)
        })
    })?;
    run.late_share = output_growth(&usage, |output| output.missed).map(|missed| missed / shown.len().max(1) as f64);
    run.latencies_ms = shown.iter().map(|timing| milliseconds(timing.latency)).collect();
    Ok(run)
}

/// Calls `frame` for `duration`, and returns the frames that were presented. For a still scene it only sleeps.
fn play<'a>(
    player: &mut Player<'a>,
    duration: Duration,
    mut frame: impl FnMut(&mut Player<'a>) -> Result<Commit>,
) -> Result<Vec<FrameTiming>> {
    let start = Instant::now();
    let mut commits = Vec::new();
    if player.is_still() {
        std::thread::sleep(duration);
    }
    while !player.is_still() && (start.elapsed() < duration || commits.len() < 3) {
        commits.push(frame(player)?);
    }
    if let Some(last) = commits.last() {
        player.await_feedback(last)?;
    }
    Ok(commits.iter().filter_map(FrameTiming::of).collect())
}

/// How much a counter in the compositor's status has grown.
fn growth([before, after]: &[Usage; 2], count: impl Fn(&Status) -> Option<u64>) -> Option<f64> {
    Some(count(after.status.as_ref()?)?.saturating_sub(count(before.status.as_ref()?).unwrap_or(0)) as f64)
}

/// How much a counter has grown, summed over all outputs.
fn output_growth(usage: &[Usage; 2], count: impl Fn(&OutputStatus) -> u64) -> Option<f64> {
    growth(usage, |status| Some(status.outputs.iter().map(&count).sum()))
}

fn milliseconds(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}
