//! Writes a profile of a real device: what it advertises, and rules for the limits that test commits have found.

use std::collections::BTreeMap;

use toml::{Table, Value};

use crate::display::backend::{Connector, Hardware};
use crate::display::mode::{Blanking, Timings};
use crate::display::pixels::{Extent, Format, Modifier, Offset};
use crate::display::plane::{PlaneCapabilities, PlaneKind};

const ABOUT: &str = "Measured by `overplane check-board`, with test commits in the first of its modes. It leaves out \
    limits that depend on sizes or on other outputs, such as bandwidth and line memory, and the alignment of buffers.";

/// What is known of the planes of one display.
pub(crate) struct Measurements<'a> {
    pub name: &'a str,
    pub timings: Timings,
    pub planes: &'a [PlaneCapabilities],
    /// Each with the index of the plane that lists it.
    pub refused_formats: &'a [(u32, Format)],
    /// Further rules, each as its `why` and its formula.
    pub rules: Vec<(String, String)>,
}

fn table<const N: usize>(entries: [(&str, Value); N]) -> Table {
    entries.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
}

fn names<T: ToString>(values: impl IntoIterator<Item = T>) -> Value {
    values.into_iter().map(|value| value.to_string()).collect::<Vec<_>>().into()
}

fn pair(Extent { width, height }: Extent) -> Value {
    vec![width, height].into()
}

pub(crate) fn profile_text(hardware: &Hardware, connector: &Connector, measured: Measurements<'_>) -> String {
    let screen = measured.timings.extent();
    let mut sorted: Vec<&PlaneCapabilities> = measured.planes.iter().collect();
    sorted.sort_by_key(|plane| plane.plane_index);
    let mut planes = Vec::new();
    let mut rules = Vec::new();
    let is_twin = |one: &&PlaneCapabilities, other: &&PlaneCapabilities| {
        PlaneCapabilities { plane_index: other.plane_index, ..(*one).clone() } == **other
    };
    for twins in sorted.chunk_by(is_twin) {
        let plane = twins[0];
        let group = format!("plane{}", plane.plane_index);
        let refused = measured.refused_formats.iter().filter(|&&(index, _)| index == plane.plane_index);
        let refused =
            refused.map(|(_, format)| (format!("It lists {format} and refuses it"), format!("{format} and LINEAR")));
        let own = limits_of(plane, screen).into_iter().map(|(why, formula)| (why.to_owned(), formula)).chain(refused);
        rules.extend(own.map(|(why, formula)| (why, format!("{group} and ({formula})"))));
        let mut entry = plane_entry(plane);
        entry.extend(table([("group", group.into()), ("count", (twins.len() as u32).into())]));
        planes.push(entry);
    }
    if sorted.iter().any(|plane| plane.required) {
        rules.push(("The primary plane must be on".to_owned(), "sum(primary) == 0".to_owned()));
    }
    rules.extend(measured.rules);

    let others = connector.modes.iter().filter(|&&timings| timings != measured.timings);
    let modes = [&measured.timings].into_iter().chain(others).map(Timings::parameters);
    let display = table([
        ("connector", connector.name.clone().into()),
        ("modes", names(modes.filter(|&mode| Timings::cvt(mode, Blanking::Reduced).is_some()))),
        ("panel_orientation", connector.panel_orientation.to_string().into()),
        ("variable_refresh", connector.variable_refresh.into()),
        ("deep_color", connector.deep_color.into()),
        ("hdr", names(&connector.signals.hdr)),
    ]);
    let rules = rules.into_iter().map(|(why, formula)| table([("why", why.into()), ("refuse", formula.into())]));
    let profile = table([
        ("name", measured.name.into()),
        ("about", ABOUT.into()),
        ("driver", hardware.driver.clone().into()),
        ("min_framebuffer", pair(hardware.min_framebuffer)),
        ("max_framebuffer", pair(hardware.max_framebuffer)),
        ("cursor_size", pair(hardware.cursor)),
        ("coherent", hardware.is_coherent.into()),
        ("display", vec![display].into()),
        ("plane", planes.into()),
        ("rule", rules.collect::<Vec<_>>().into()),
    ]);
    profile.to_string()
}

fn plane_entry(plane: &PlaneCapabilities) -> Table {
    let features = &plane.features;
    let mut by_modifier: BTreeMap<Modifier, Vec<Format>> = BTreeMap::new();
    for &(format, modifier) in &features.formats {
        by_modifier.entry(modifier).or_default().push(format);
    }
    let mut lists = by_modifier
        .into_iter()
        .map(|(modifier, formats)| table([("formats", names(formats)), ("modifiers", names([modifier]))]));
    let mut entry = lists.next().unwrap_or_default();
    entry.extend(table([
        ("kind", features.kind.to_string().into()),
        ("more_formats", lists.collect::<Vec<_>>().into()),
        ("zpos", vec![*features.zpos.start(), *features.zpos.end()].into()),
        ("alpha", features.global_alpha.into()),
        ("blend", names(&features.blends)),
        ("transforms", names(&features.transforms)),
        ("color_encodings", names(&features.color_encodings)),
        ("async_flip", features.async_flip.into()),
    ]));
    entry
}

/// Formulas for what probing has found a plane to refuse.
fn limits_of(plane: &PlaneCapabilities, screen: Extent) -> Vec<(&'static str, String)> {
    let mut limits = Vec::new();
    let (up, down) = (plane.max_upscale, plane.max_downscale);
    // The thousandth keeps rounding from refusing the very ratio that has passed.
    for (ratio, limit) in [("1 / hscale", up.0), ("1 / vscale", up.1), ("hscale", down.0), ("vscale", down.1)] {
        limits.extend(limit.is_finite().then(|| ("It scales no further", format!("{ratio} > {:.4}", limit + 0.001))));
    }
    if plane.max_src_position == Offset::default() {
        limits.push(("Its source starts at the origin", "offset".to_owned()));
    }
    let (src, dst) = (plane.min_src_extent, plane.min_dst_extent);
    let smallest = if plane.features.kind == PlaneKind::Cursor {
        format!("unclipped_w < {} or unclipped_h < {}", dst.width, dst.height)
    } else {
        format!("src_w < {} or src_h < {} or dst_w < {} or dst_h < {}", src.width, src.height, dst.width, dst.height)
    };
    if dst == screen && plane.max_dst_position == Offset::default() {
        limits.push(("It must cover the screen", "not fullscreen".to_owned()));
    } else if (src, dst) != (Extent::new(1, 1), Extent::new(1, 1)) {
        limits.push(("It takes nothing smaller", smallest));
    }
    limits
}
