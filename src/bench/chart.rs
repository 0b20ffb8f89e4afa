//! The results as an SVG: CPU time per frame and latency, in bars.

use std::fmt::Write as _;

use super::report::{Figures, Outcome, Report, Spread};
use crate::text::printing::escape;

const ROW: usize = 18;
const LABELS: usize = 150;
/// The width of one figure's column, and of its longest bar.
const COLUMN: usize = 330;
const BAR: f64 = 250.0;
const COLORS: [&str; 6] = ["#1b6ca8", "#6fb1de", "#b5651d", "#d9a066", "#5b8c5a", "#8e7cc3"];

type Column = fn(&Figures) -> Option<Spread>;
const FIGURES: [(&str, Column); 2] = [
    ("CPU ms per frame", |figures| figures.cpu_ms_per_frame.spread()),
    ("Commit to present, ms", |figures| figures.latency_mean_ms.spread()),
];

/// Each scene has its own scale, as scenes differ a hundredfold. A bar shows the median and a line the range.
pub fn chart(report: &Report) -> String {
    let mut body = String::new();
    let mut y = 0;
    let mut draw = |element: String| _ = writeln!(body, "{element}");
    let has_figures = |outcome: &Outcome| outcome.figures.cpu_ms_per_frame.spread().is_some();
    for scene in report.scenes.iter().filter(|scene| scene.results.iter().any(has_figures)) {
        y += ROW + 8;
        draw(format!(r#"<text x="8" y="{y}" font-weight="bold">{}</text>"#, escape(&scene.name)));
        for (left, (title, figure)) in (LABELS..).step_by(COLUMN).zip(FIGURES) {
            draw(format!(r##"<text x="{left}" y="{y}" fill="#666">{title}</text>"##));
            let spreads = || scene.results.iter().map(|outcome| figure(&outcome.figures));
            let scale = BAR / spreads().flatten().map(|spread| spread.most).fold(f64::MIN_POSITIVE, f64::max);
            for ((y, spread), color) in (y + ROW..).step_by(ROW).zip(spreads()).zip(COLORS.iter().cycle()) {
                let Some(Spread { median, least, most }) = spread else {
                    draw(format!(r##"<text x="{left}" y="{y}" fill="#666">not measured</text>"##));
                    continue;
                };
                let width = median * scale;
                let [from, to] = [least, most].map(|end| left as f64 + end * scale);
                draw(format!(r#"<rect x="{left}" y="{}" width="{width:.1}" height="13" fill="{color}"/>"#, y - 11));
                draw(format!(r##"<path d="M{from:.1} {}H{to:.1}" stroke="#222"/>"##, y - 4));
                draw(format!(r#"<text x="{:.1}" y="{y}">{median:.2}</text>"#, to + 5.0));
            }
        }
        for outcome in &scene.results {
            y += ROW;
            draw(format!(r#"<text x="20" y="{y}">{}</text>"#, escape(&outcome.compositor)));
        }
    }
    let width = LABELS + FIGURES.len() * COLUMN;
    let height = y + ROW;
    let frame = format!(r#"width="{width}" height="{height}""#);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" {frame} font-family=\"sans-serif\" font-size=\"12\">\n\
         <rect {frame} fill=\"white\"/>\n{body}</svg>\n"
    )
}
