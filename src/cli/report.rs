//! Where each layer is, and why, as a table for people.

use crate::frame::FrameCounts;
use crate::server::control::{LayerStatus, OutputStatus, ProgramStatus, Status, TargetStatus, VideoStatus};
use crate::text::printing::{printable, table};

pub fn status(status: &Status) -> String {
    let describe = |output: &OutputStatus| {
        let OutputStatus { name, mode, driver, vblanks, .. } = output;
        let FrameCounts { flips, missed, composited_frames, test_commits, .. } = output.counts;
        let counts = format!(
            "{vblanks} vblanks, {flips} flips, {missed} missed, {composited_frames} composited, {test_commits} test commits"
        );
        let layers =
            if output.powered { layers(&output.layers, output.target.as_ref()) } else { "  It is off.\n".to_owned() };
        let hdr =
            output.hdr.as_deref().map(|transfer| format!(" in HDR ({})", printable(transfer))).unwrap_or_default();
        let video = output.video.as_ref().map(video).unwrap_or_default();
        let held = if output.held { "  A picture is being held until a program has drawn.\n" } else { "" };
        format!("{} {mode}{hdr} on {}: {counts}\n{layers}{video}{held}", printable(name), printable(driver))
    };
    let outputs = match &status.outputs[..] {
        [] => "No display is connected.\n".to_owned(),
        outputs => outputs.iter().map(describe).collect::<Vec<_>>().join("\n"),
    };
    let error = status.config_error.as_ref().map(|error| format!("Config: {}\n", printable(error)));
    error.unwrap_or_default() + &outputs + &programs(&status.programs)
}

fn video(VideoStatus { layer, rate, dropped, repeated }: &VideoStatus) -> String {
    let Some(rate) = rate else { return String::new() };
    format!("  {} plays at {rate:.3} fps, with {dropped} frames dropped and {repeated} repeated.\n", printable(layer))
}

fn programs(programs: &[ProgramStatus]) -> String {
    let row = |program: &ProgramStatus| {
        let last_exit =
            if program.hung { Some("hung".to_owned()) } else { program.last_exit.map(|status| status.to_string()) };
        let pid = program.pid.map_or("stopped".to_owned(), |pid| pid.to_string());
        [pid, program.restarts.to_string(), last_exit.unwrap_or_default(), program.command.clone()]
    };
    match programs {
        [] => String::new(),
        _ => format!("\nPrograms\n{}", table(["PID", "RESTARTS", "LAST EXIT", "COMMAND"], programs.iter().map(row))),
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
