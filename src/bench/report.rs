//! The results of a benchmark. The field names are its JSON keys, and must not change.

use serde::Serialize;

#[derive(Serialize)]
pub struct Report {
    pub seconds: f64,
    pub runs: u32,
    pub scenes: Vec<SceneReport>,
}

#[derive(Serialize)]
pub struct SceneReport {
    pub name: String,
    pub results: Vec<Outcome>,
}

#[derive(Serialize)]
pub struct Outcome {
    pub compositor: String,
    /// Why it was not measured, if it was not.
    pub error: Option<String>,
    #[serde(flatten)]
    pub figures: Figures,
}

#[derive(Default, Serialize)]
pub struct Figures {
    pub screen: Option<[u32; 2]>,
    pub frames_per_second: Figure,
    pub missed_vblanks: Figure,
    pub cpu_ms_per_frame: Figure,
    pub gpu_ms_per_frame: Figure,
    pub composited_bytes_per_frame: Figure,
    pub copied_bytes_per_frame: Figure,
    pub zero_copy_share: Figure,
    pub test_commits: Figure,
    pub latency_mean_ms: Figure,
    pub latency_p99_ms: Figure,
    pub late_share: Figure,
    pub wakeups_per_second: Figure,
    pub resident_bytes: Figure,
    pub first_frame_ms: Figure,
}

/// One value for each run. It has none if it does not apply, or the compositor does not expose it.
#[derive(Default)]
pub struct Figure(Vec<f64>);

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Spread {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Figure {
    pub(super) fn add(&mut self, value: impl Into<Option<f64>>) {
        self.0.extend(value.into());
    }

    pub(super) fn spread(&self) -> Option<Spread> {
        Spread::of(self.0.iter().copied())
    }
}

impl Serialize for Figure {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.spread().serialize(serializer)
    }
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

pub(super) fn mean(values: &[f64]) -> Option<f64> {
    (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
}

/// The 99th percentile, by nearest rank.
pub(super) fn p99(values: &[f64]) -> Option<f64> {
    sorted(values.iter().copied()).get((values.len() * 99).div_ceil(100).checked_sub(1)?).copied()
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
