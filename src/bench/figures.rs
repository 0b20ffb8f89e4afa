//! Statistics over several runs. The field names are JSON keys, and must not change.

use serde::Serialize;

use super::measure::Run;
use crate::display::Extent;

/// One figure over all runs.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Spread {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

#[derive(Default, Serialize)]
pub struct Figures {
    pub screen: Option<[u32; 2]>,
    pub frames_per_second: Option<Spread>,
    pub missed_vblanks: Option<Spread>,
    pub cpu_ms_per_frame: Option<Spread>,
    pub gpu_ms_per_frame: Option<Spread>,
    pub composited_bytes_per_frame: Option<Spread>,
    pub copied_bytes_per_frame: Option<Spread>,
    pub zero_copy_share: Option<Spread>,
    pub test_commits: Option<Spread>,
    pub latency_mean_ms: Option<Spread>,
    pub latency_p99_ms: Option<Spread>,
    pub late_share: Option<Spread>,
    pub wakeups_per_second: Option<Spread>,
    pub resident_bytes: Option<Spread>,
}

fn sorted(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values
}

impl Spread {
    fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let values = sorted(values);
        let (&least, &most) = values.first().zip(values.last())?;
        Some(Self { median: values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]), least, most })
    }
}

fn mean(values: &[f64]) -> Option<f64> {
    (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
}

/// The 99th percentile, by nearest rank.
fn p99(values: &[f64]) -> Option<f64> {
    sorted(values.iter().copied()).get((values.len() * 99).div_ceil(100).checked_sub(1)?).copied()
}

impl Figures {
    pub(super) fn of(screen: Extent, runs: &[Run]) -> Self {
        let spread = |figure: fn(&Run) -> Option<f64>| Spread::of(runs.iter().filter_map(figure));
        Self {
            screen: Some([screen.width, screen.height]),
            frames_per_second: spread(|run| run.frames_per_second),
            missed_vblanks: spread(|run| run.missed_vblanks),
            cpu_ms_per_frame: spread(|run| run.cpu_ms_per_frame),
            gpu_ms_per_frame: spread(|run| run.gpu_ms_per_frame),
            composited_bytes_per_frame: spread(|run| run.composited_bytes_per_frame),
            copied_bytes_per_frame: spread(|run| run.copied_bytes_per_frame),
            zero_copy_share: spread(|run| run.zero_copy_share),
            test_commits: spread(|run| run.test_commits),
            latency_mean_ms: spread(|run| mean(&run.latencies_ms)),
            latency_p99_ms: spread(|run| p99(&run.latencies_ms)),
            late_share: spread(|run| run.late_share),
            wakeups_per_second: spread(|run| run.wakeups_per_second),
            resident_bytes: spread(|run| run.resident_bytes),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_statistics_are_the_textbooks() {
        assert_eq!(Spread::of([9.0, 1.0, 2.0, 4.0]), Some(Spread { median: 3.0, least: 1.0, most: 9.0 }));
        let values: Vec<f64> = (1..=200).rev().map(f64::from).collect();
        assert_eq!((mean(&values), p99(&values), p99(&[7.0]), p99(&[])), (Some(100.5), Some(198.0), Some(7.0), None));
    }
}
