//! Finds how much the planes can do together, and writes all that is known of them as a profile.

use anyhow::Result;

use super::stage::Stage;
use super::trials::with_buffer;
use crate::display::{Extent, Image, PlaneCapabilities, PlaneKind};
use crate::plan::Layer;

/// More planes than this are not tried at once. The planner considers no more layers.
const MAX_PLANES: usize = 24;
/// A plane that shrinks by this much is taken to have no limit.
const MAX_RATIO: u32 = 30;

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
    let refined =
        |plane: &PlaneCapabilities| PlaneCapabilities { max_downscale: max_downscale(stage, plane), ..plane.clone() };
    let all: Vec<_> = planes.all.iter().map(refined).collect();
    Ok(stage.device.profile_text(name, stage.mode, &all, &stage.refused_formats, rules.collect())?)
}

/// Probing tries no source that is larger than the screen, so on a small panel it can miss a plane's limit.
fn max_downscale(stage: &Stage, plane: &PlaneCapabilities) -> (f32, f32) {
    const SIDE: u32 = 64;
    let Some(mut layer) = stage.planes.plain_layer(plane) else { return plane.max_downscale };
    layer.dst = Extent::new(SIDE, SIDE).into();
    let ratios: Vec<u32> = (1..=MAX_RATIO).collect();
    let refine = |probed: f32, source: fn(u32) -> Extent| {
        let works = |&ratio: &u32| {
            let image = stage.device.allocate(source(ratio), layer.format);
            image.is_ok_and(|image| passes(stage, &[(plane.plane_index, with_buffer(layer, source(ratio)), image)]))
        };
        let is_lower = probed.is_infinite() && works(&1) && !works(&MAX_RATIO);
        if is_lower { ratios.partition_point(works) as f32 } else { probed }
    };
    let (across, down) = plane.max_downscale;
    (refine(across, |ratio| Extent::new(ratio * SIDE, SIDE)), refine(down, |ratio| Extent::new(SIDE, ratio * SIDE)))
}

fn passes(stage: &Stage, shown: &[(u32, Layer, Image)]) -> bool {
    stage.present_of(shown).and_then(|present| stage.device.test(&present)).is_ok()
}

/// How many overlays can show such a layer together. `None` if all can that do so alone.
fn most_at_once(stage: &Stage, layer_for: impl Fn(&PlaneCapabilities) -> Option<Layer>) -> Option<usize> {
    let overlays = stage.planes.all.iter().filter(|plane| plane.features.kind == PlaneKind::Overlay).take(MAX_PLANES);
    let shown = overlays.filter_map(|plane| {
        let layer = layer_for(plane)?;
        Some((plane.plane_index, layer, stage.device.allocate(layer.extent, layer.format).ok()?))
    });
    let able: Vec<_> = shown.filter(|alone| passes(stage, std::slice::from_ref(alone))).collect();
    (1..able.len()).find(|&count| !passes(stage, &able[..=count]))
}
