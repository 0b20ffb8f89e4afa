//! Finds how much the planes can do together, and writes all that is known of them as a profile.

use anyhow::Result;

use super::stage::Stage;
use super::trials::with_buffer;
use crate::display::{Extent, PlaneCapabilities, PlaneKind};
use crate::plan::Layer;

/// More planes than this are not tried at once. The planner considers no more layers.
const MAX_PLANES: usize = 24;

/// Call this after the checks, which find the formats that are listed and refused.
pub fn measured_profile(stage: &Stage, name: &str) -> Result<String> {
    let planes = &stage.planes;
    let doubled = |layer: Layer| with_buffer(layer, Extent::new(layer.extent.width / 2, layer.extent.height / 2));
    let limits = [
        (
            "sum(not cursor)",
            "planes",
            most_at_once(stage, |plane| planes.plain_layer(plane)).map(|overlays| overlays + 1),
        ),
        ("sum(yuv)", "planes in YUV", most_at_once(stage, |plane| planes.video_layer(plane))),
        ("sum(scaled)", "scaled planes", most_at_once(stage, |plane| planes.plain_layer(plane).map(doubled))),
    ];
    let found = limits.into_iter().filter_map(|(sum, what, most)| Some((sum, what, most?)));
    let rules =
        found.map(|(sum, what, most)| (format!("At most {most} {what} passed together"), format!("{sum} > {most}")));
    Ok(stage.device.profile_text(name, stage.mode, &planes.all, &stage.refused_formats, rules.collect())?)
}

/// How many overlays can show such a layer together. `None` if all can that do so alone.
fn most_at_once(stage: &Stage, layer_for: impl Fn(&PlaneCapabilities) -> Option<Layer>) -> Option<usize> {
    let passes = |shown: &[_]| stage.present_of(shown).and_then(|present| stage.device.test(&present)).is_ok();
    let overlays = stage.planes.all.iter().filter(|plane| plane.features.kind == PlaneKind::Overlay).take(MAX_PLANES);
    let shown = overlays.filter_map(|plane| {
        let layer = layer_for(plane)?;
        Some((plane.plane_index, layer, stage.device.allocate(layer.extent, layer.format).ok()?))
    });
    let able: Vec<_> = shown.filter(|alone| passes(std::slice::from_ref(alone))).collect();
    (1..able.len()).find(|&count| !passes(&able[..=count]))
}
