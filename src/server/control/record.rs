//! What an output shows, as a scene.

use anyhow::Result;

use crate::config::{RecordedLayer, Recording};
use crate::frame::{Outputs, PaintNode, ShmMode};
use crate::plan::{Access, Layer, Reason};
use crate::render::is_readable;

/// The layers of the output with this connector, or of the first.
pub fn record(outputs: &Outputs, connector: Option<&str>) -> Result<Recording> {
    let output = &outputs.list[outputs.index_of(connector)?];
    let would_import = output.card.device.info().is_coherent && outputs.policy.shm == ShmMode::Auto;
    let record_node = |node: &PaintNode| {
        // The measured activity jitters. With the planner's own, the scene gets the plan that is on screen.
        let planned = output.planned_layers().iter().find(|layer| layer.id == node.layer.id);
        let layer = Layer { activity: planned.unwrap_or(&node.layer).activity, ..node.layer };
        let has_failed =
            layer.access == Access::Never(Reason::Unimportable) || layer.access == Access::Copy && would_import;
        let mut recorded = RecordedLayer::new(&node.name, &layer, output.mode.extent());
        recorded.buffer = node.content.is_shm.then(|| "shm".to_owned());
        recorded.importable = has_failed.then_some(false);
        recorded.display_only =
            Some(layer.is_display_only).filter(|&is| is == is_readable(layer.format, layer.modifier));
        recorded
    };
    Ok(Recording {
        mode: output.mode.parameters().to_string(),
        exact_colors: outputs.policy.allows_inexact_colors.then_some(false),
        layer: output.shown.nodes.iter().map(record_node).collect(),
    })
}
