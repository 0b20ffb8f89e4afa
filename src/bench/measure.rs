//! Measures one scene on one compositor.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::Kind;

use super::client::{Allocator, Commit, FeedbackState, PaintedScene, Player};
use super::compositor::{CompositorUnderTest, Launch, Running, Usage};
use super::report::{Figures, Outcome, mean, p99};
use crate::config::ModeRequest;
use crate::server::control::{OutputStatus, Status};

const WARM_UP_FRAMES: usize = 20;

pub struct Method<'a> {
    /// The length of each half of a run.
    pub duration: Duration,
    pub runs: u32,
    pub mode: Option<ModeRequest>,
    /// Called only once the compositor has started, because the kernel makes whoever opens a card first its DRM master.
    pub allocator: &'a dyn Fn() -> Allocator,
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
            let latency = time.saturating_sub(commit.committed);
            Some(Self { time, latency, refresh: Duration::from_nanos(refresh.into()), is_zero_copy })
        })
    }
}

impl Method<'_> {
    /// Measures the compositors in turn, and again for each further run, so that a drift of the machine's speed hits
    /// all of them alike. Each run starts its compositor afresh.
    pub fn measure(
        &self,
        compositors: &[CompositorUnderTest],
        painted: &PaintedScene,
        mut announce: impl FnMut(&CompositorUnderTest),
    ) -> Vec<Outcome> {
        let new = |name: &String| Outcome { compositor: name.clone(), error: None, figures: Figures::default() };
        let mut outcomes: Vec<Outcome> = compositors.iter().map(|compositor| new(&compositor.name)).collect();
        for seed in 0..self.runs {
            for (compositor, outcome) in compositors.iter().zip(&mut outcomes) {
                announce(compositor);
                if outcome.error.is_none()
                    && let Err(error) = self.start_and_run(compositor, painted, seed, &mut outcome.figures)
                {
                    *outcome = Outcome { error: Some(format!("{error:#}")), ..new(&compositor.name) };
                }
            }
        }
        outcomes
    }

    fn start_and_run(
        &self,
        compositor: &CompositorUnderTest,
        painted: &PaintedScene,
        seed: u32,
        figures: &mut Figures,
    ) -> Result<()> {
        let start = Instant::now();
        let running = compositor.start(self.mode.or(painted.scene.mode))?;
        running.await_dispatch()?;
        let serving = start.elapsed();
        // Opening the card is our own work, and is left out of the time.
        let allocator = (self.allocator)();
        let connecting = Instant::now();
        let mut player = Player::new(running.connect()?, painted, &allocator)?;
        let is_started = !matches!(compositor.launch, Launch::Running(_));
        figures.first_frame_ms.add(is_started.then(|| milliseconds(serving + connecting.elapsed())));
        // Give the compositor time to settle its plane assignment, compile its shaders and measure its repaint time.
        for _ in 0..WARM_UP_FRAMES {
            player.frame(false)?;
        }
        play(&mut player, self.duration.min(Duration::from_secs(2)), |player| player.frame(false))?;
        let screen = player.screen();
        figures.screen = Some([screen.width, screen.height]);
        run(&mut player, &running, self.duration, &mut fastrand::Rng::with_seed(seed.into()), figures)
    }
}

/// Makes one run, and adds its results to `figures`.
fn run(
    player: &mut Player<'_>,
    running: &Running,
    duration: Duration,
    random: &mut fastrand::Rng,
    figures: &mut Figures,
) -> Result<()> {
    let ((shown, elapsed), usage) = running.watch(|| {
        let start = Instant::now();
        Ok((play(player, duration, |player| player.frame(false))?, start.elapsed().as_secs_f64()))
    })?;
    let [before, after] = &usage;
    figures.wakeups_per_second.add(after.wakeups.saturating_sub(before.wakeups) as f64 / elapsed);
    figures.resident_bytes.add(after.resident_bytes as f64);
    figures.test_commits.add(output_growth(&usage, |output| output.counts.test_commits));
    if player.is_still() {
        return Ok(());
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
    figures.frames_per_second.add((frames - 1.0) / span.as_secs_f64());
    figures.missed_vblanks.add(vblanks - (frames - 1.0));
    figures.cpu_ms_per_frame.add(milliseconds(after.cpu.saturating_sub(before.cpu)) / frames);
    figures.gpu_ms_per_frame.add(per_frame(growth(&usage, |status| status.gpu_nanoseconds).map(|total| total / 1e6)));
    figures
        .composited_bytes_per_frame
        .add(per_frame(output_growth(&usage, |output| output.counts.composited_pixels * 4)));
    figures.copied_bytes_per_frame.add(per_frame(output_growth(&usage, |output| output.counts.copied_bytes)));
    figures.zero_copy_share.add(shown.iter().filter(|timing| timing.is_zero_copy).count() as f64 / frames);

    let (shown, usage) = running.watch(|| {
        play(player, duration, |player| {
            std::thread::sleep(period.min(Duration::from_secs(1)).mul_f64(random.f64()));
            let commit = player.frame(true)?;
            player.await_feedback(&commit).map(|()| commit)
        })
    })?;
    let missed = output_growth(&usage, |output| output.counts.missed);
    figures.late_share.add(missed.map(|missed| missed / shown.len().max(1) as f64));
    let latencies: Vec<f64> = shown.iter().map(|timing| milliseconds(timing.latency)).collect();
    figures.latency_mean_ms.add(mean(&latencies));
    figures.latency_p99_ms.add(p99(&latencies));
    Ok(())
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
