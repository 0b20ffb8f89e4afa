//! The results, for a terminal.

use std::collections::BTreeSet;

use super::report::{Figure, Outcome, Report};
use crate::text::printing::{self, printable};

type Cell = fn(&Outcome) -> String;
const COLUMNS: [(&str, Cell); 14] = [
    ("COMPOSITOR", |outcome| outcome.compositor.clone()),
    ("FPS", |outcome| median(&outcome.figures.frames_per_second, 1.0, 1)),
    ("MISSED", |outcome| median(&outcome.figures.missed_vblanks, 1.0, 0)),
    ("CPU MS", |outcome| with_range(&outcome.figures.cpu_ms_per_frame, 2)),
    ("GPU MS", |outcome| median(&outcome.figures.gpu_ms_per_frame, 1.0, 2)),
    ("DRAWN MB", |outcome| median(&outcome.figures.composited_bytes_per_frame, 1e6, 2)),
    ("COPIED MB", |outcome| median(&outcome.figures.copied_bytes_per_frame, 1e6, 2)),
    ("ZERO-COPY", |outcome| percent(&outcome.figures.zero_copy_share)),
    ("TESTS", |outcome| median(&outcome.figures.test_commits, 1.0, 0)),
    ("LATENCY MS", |outcome| with_range(&outcome.figures.latency_mean_ms, 1)),
    ("P99", |outcome| median(&outcome.figures.latency_p99_ms, 1.0, 1)),
    ("START MS", |outcome| median(&outcome.figures.first_frame_ms, 1.0, 0)),
    ("WAKEUPS/S", |outcome| median(&outcome.figures.wakeups_per_second, 1.0, 0)),
    ("MEMORY MB", |outcome| median(&outcome.figures.resident_bytes, 1e6, 0)),
];

fn median(figure: &Figure, unit: f64, digits: usize) -> String {
    figure.spread().map_or("-".to_owned(), |spread| format!("{:.digits$}", spread.median / unit))
}

fn with_range(figure: &Figure, digits: usize) -> String {
    let half = figure.spread().map(|spread| format!(" ±{:.digits$}", (spread.most - spread.least) / 2.0));
    median(figure, 1.0, digits) + &half.unwrap_or_default()
}

fn percent(share: &Figure) -> String {
    share.spread().map_or("-".to_owned(), |spread| format!("{:.0}%", spread.median * 100.0))
}

pub fn table(report: &Report) -> String {
    let mut text = String::new();
    for scene in &report.scenes {
        let measured = scene.results.iter().filter(|outcome| outcome.error.is_none());
        let rows = measured.map(|outcome| COLUMNS.map(|(_, cell)| cell(outcome)));
        text += &format!("{}\n{}", printable(&scene.name), printing::table(COLUMNS.map(|(name, _)| name), rows));
        for Outcome { compositor, error, .. } in &scene.results {
            if let Some(error) = error {
                text += &format!("  {} was not measured: {}\n", printable(compositor), printable(error));
            }
        }
        let sizes: BTreeSet<[u32; 2]> = scene.results.iter().filter_map(|outcome| outcome.figures.screen).collect();
        for Outcome { compositor, figures, .. } in scene.results.iter().filter(|_| sizes.len() > 1) {
            if let Some([width, height]) = figures.screen {
                text += &format!("  {} had a screen of {width}x{height}.\n", printable(compositor));
            }
        }
        text += "\n";
    }
    let Report { runs, seconds, .. } = report;
    text + &format!(
        "Medians of {runs} runs of {seconds} s, ± half their range. CPU, GPU, drawn and copied are per frame.\n"
    )
}
