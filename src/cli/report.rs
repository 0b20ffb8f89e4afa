//! Where each layer is, and why, as a table for people.

use crate::server::control::{LayerStatus, OutputStatus, Status, TargetStatus};
use crate::text::printing::{printable, table};

pub fn status(status: &Status) -> String {
    let describe = |output: &OutputStatus| {
        let OutputStatus { name, mode, vblanks, flips, missed, composited_frames, test_commits, .. } = output;
        let counts = format!(
            "{vblanks} vblanks, {flips} flips, {missed} missed, {composited_frames} composited, {test_commits} test commits"
        );
        format!(
            "{} {mode} on {}: {counts}\n{}",
            printable(name),
            printable(&status.driver),
            layers(&output.layers, output.target.as_ref())
        )
    };
    let outputs = match &status.outputs[..] {
        [] => "No display is connected.\n".to_owned(),
        outputs => outputs.iter().map(describe).collect::<Vec<_>>().join("\n"),
    };
    match &status.config_error {
        Some(error) => format!("Config: {}\n{outputs}", printable(error)),
        None => outputs,
    }
}

/// A table of the layers, topmost first.
pub fn layers(layers: &[LayerStatus], target: Option<&TargetStatus>) -> String {
    let row = |layer: &LayerStatus| {
        let [width, height] = layer.size;
        let (x, y, across, down) = layer.dst;
        let place = match layer.plane {
            Some(plane) => format!("plane {plane}{}", if layer.underlay { ", underlay" } else { "" }),
            None => layer.placement.clone(),
        };
        let way = layer.way.as_deref().map(|way| match way {
            "copy" => "copied from shared memory",
            "import" => "zero-copy, from shared memory",
            _ => "zero-copy",
        });
        let note = layer.reason.as_deref().or(way).unwrap_or_default();
        [
            layer.name.clone(),
            format!("{width}x{height} {}", layer.format),
            format!("{across}x{down}{x:+}{y:+}"),
            format!("{:.0}", layer.fps),
            place,
            note.to_owned(),
        ]
    };
    let table = match layers {
        [] => "  No layers.\n".to_owned(),
        _ => table(["LAYER", "BUFFER", "ON SCREEN", "FPS", "WHERE", "HOW OR WHY"], layers.iter().rev().map(row)),
    };
    match target {
        Some(TargetStatus { plane, format }) => format!("{table}  The GPU composites into plane {plane} ({format}).\n"),
        None => table + "  The GPU has nothing to do.\n",
    }
}
