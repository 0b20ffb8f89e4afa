//! The results, for a terminal.

use std::collections::BTreeSet;

use super::figures::Spread;
use super::report::{Outcome, Report};
use crate::text::printing::{self, printable};

const HEADINGS: [&str; 13] = [
    "COMPOSITOR",
    "FPS",
    "MISSED",
    "CPU MS",
    "GPU MS",
    "DRAWN MB",
    "COPIED MB",
    "ZERO-COPY",
    "TESTS",
    "LATENCY MS",
    "P99",
    "WAKEUPS/S",
    "MEMORY MB",
];

fn row(Outcome { compositor, figures, .. }: &Outcome) -> [String; 13] {
    let cell = |spread: Option<Spread>, unit: f64, digits: usize| {
        spread.map_or("-".to_owned(), |spread| format!("{:.digits$}", spread.median / unit))
    };
    let with_spread = |spread: Option<Spread>, digits: usize| {
        let half = spread.map(|spread| format!(" ±{:.digits$}", (spread.most - spread.least) / 2.0));
        cell(spread, 1.0, digits) + &half.unwrap_or_default()
    };
    [
        compositor.clone(),
        cell(figures.frames_per_second, 1.0, 1),
        cell(figures.missed_vblanks, 1.0, 0),
        with_spread(figures.cpu_ms_per_frame, 2),
        cell(figures.gpu_ms_per_frame, 1.0, 2),
        cell(figures.composited_bytes_per_frame, 1e6, 2),
        cell(figures.copied_bytes_per_frame, 1e6, 2),
        figures.zero_copy_share.map_or("-".to_owned(), |share| format!("{:.0}%", share.median * 100.0)),
        cell(figures.test_commits, 1.0, 0),
        with_spread(figures.latency_mean_ms, 1),
        cell(figures.latency_p99_ms, 1.0, 1),
        cell(figures.wakeups_per_second, 1.0, 0),
        cell(figures.resident_bytes, 1e6, 0),
    ]
}

pub fn table(report: &Report) -> String {
    let mut text = String::new();
    for scene in &report.scenes {
        let measured = scene.results.iter().filter(|outcome| outcome.error.is_none());
        text += &format!("{}\n{}", printable(&scene.name), printing::table(HEADINGS, measured.map(row)));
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
