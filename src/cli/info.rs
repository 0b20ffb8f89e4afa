//! `overplane info`: displays, modes, planes and capabilities. The JSON keys must not change.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use anyhow::Result;
use serde::Serialize;

use super::backend::{DeviceArgs, Purpose};
use super::write::print;
use crate::config::ModeRequest;
use crate::display::{Device, DisplayProperties, Error, Extent, Mode, Offset, PlaneProperties};
use crate::frame::choose_mode;
use crate::text::printing::{printable, table};

const WIDTH: usize = 110;

#[derive(Serialize)]
struct Info {
    driver: String,
    about: Option<String>,
    displays: Vec<DisplayInfo>,
    planes: Vec<PlaneInfo>,
}

#[derive(Serialize)]
struct DisplayInfo {
    /// The monitor's name, from its EDID.
    name: Option<String>,
    connector: String,
    kms_id: u32,
    physical_dimensions: [u32; 2],
    physical_resolution: [u32; 2],
    supported_transforms: Vec<String>,
    plane_reorder_possible: bool,
    persistent_content: bool,
    variable_refresh: bool,
    modes: Vec<ModeInfo>,
}

#[derive(Serialize)]
struct ModeInfo {
    visible_region: [u32; 2],
    refresh_rate: u32,
}

#[derive(Serialize)]
struct PlaneInfo {
    index: u32,
    kms_id: u32,
    kind: String,
    current_display: Option<String>,
    current_stack_index: u32,
    supported_displays: Vec<String>,
    formats: BTreeSet<String>,
    /// The formats of each modifier.
    modifiers: BTreeMap<String, Vec<String>>,
    capabilities: Capabilities,
}

#[derive(Serialize)]
struct Capabilities {
    supported_alpha: Vec<String>,
    supported_transforms: Vec<String>,
    color_encodings: Vec<String>,
    present_modes: Vec<String>,
    zpos: [u32; 2],
    /// `None` for a plane without a display, because the ranges are probed in a mode.
    #[serde(flatten)]
    ranges: Option<Ranges>,
}

#[derive(Serialize)]
struct Ranges {
    mode: String,
    probed: bool,
    probe_error: Option<String>,
    required: bool,
    min_src_position: [i32; 2],
    max_src_position: [i32; 2],
    min_src_extent: [u32; 2],
    max_src_extent: [u32; 2],
    min_dst_position: [i32; 2],
    max_dst_position: [i32; 2],
    min_dst_extent: [u32; 2],
    max_dst_extent: [u32; 2],
    /// Null where no limit was found.
    max_upscale: (f32, f32),
    max_downscale: (f32, f32),
}

pub fn info(args: &DeviceArgs, json: bool) -> Result<()> {
    let opened = args.open(Purpose::Query)?;
    let device = &opened.card.device;
    let displays = device.displays();
    let planes =
        (0..).zip(device.planes()).map(|(index, plane)| PlaneInfo::new(device, &displays, index, &plane, args.mode));
    let info = Info {
        driver: device.info().driver.clone(),
        about: opened.profile.map(|profile| profile.about().replace('\n', " ")),
        planes: planes.collect::<Result<_>>()?,
        displays: displays.into_iter().map(|display| DisplayInfo::new(device, display)).collect::<Result<_>>()?,
    };
    print(json, &info, Info::describe)
}

fn names<T: Display>(values: impl IntoIterator<Item = T>) -> Vec<String> {
    values.into_iter().map(|value| value.to_string()).collect()
}

fn size(extent: Extent) -> [u32; 2] {
    [extent.width, extent.height]
}

impl DisplayInfo {
    fn new(device: &Device, display: DisplayProperties) -> Result<Self> {
        let mode =
            |mode: Mode| ModeInfo { visible_region: size(mode.extent()), refresh_rate: mode.parameters().refresh_rate };
        Ok(Self {
            name: display.name,
            connector: display.connector,
            kms_id: display.kms_id,
            physical_dimensions: size(display.physical_dimensions),
            physical_resolution: size(display.physical_resolution),
            supported_transforms: names(display.supported_transforms),
            plane_reorder_possible: display.plane_reorder_possible,
            persistent_content: display.persistent_content,
            variable_refresh: display.variable_refresh,
            modes: device.modes(display.display)?.into_iter().map(mode).collect(),
        })
    }

    fn describe(&self) -> String {
        let [width, height] = self.physical_resolution;
        let [across, down] = self.physical_dimensions;
        let order = if self.plane_reorder_possible { "planes can be reordered" } else { "planes in fixed order" };
        let facts = [
            self.name.as_ref().map(|name| format!("\"{name}\"")),
            Some(format!("{width}x{height}")),
            (across > 0).then(|| format!("{across}x{down} mm")),
            Some(order.to_owned()),
            self.persistent_content.then(|| "keeps its picture".to_owned()),
            self.variable_refresh.then(|| "variable refresh".to_owned()),
        ];
        let mode = |mode: &ModeInfo| {
            format!("{}x{}@{}", mode.visible_region[0], mode.visible_region[1], f64::from(mode.refresh_rate) / 1e3)
        };
        let heading =
            format!("Display {}: {}", self.connector, facts.into_iter().flatten().collect::<Vec<_>>().join(", "));
        format!("{}\n{}", printable(&heading), wrap("  modes", self.modes.iter().map(mode)))
    }
}

impl PlaneInfo {
    fn new(
        device: &Device,
        displays: &[DisplayProperties],
        index: u32,
        plane: &PlaneProperties,
        mode: Option<ModeRequest>,
    ) -> Result<Self> {
        let features = &plane.features;
        let supported = device.supported_displays(index)?;
        let connector =
            |handle| displays.iter().find(|display| display.display == handle).map(|display| display.connector.clone());
        let mode = supported.first().map(|&display| choose_mode(device, display, mode)).transpose()?;
        let mut modifiers = BTreeMap::<String, Vec<String>>::new();
        for (format, modifier) in &features.formats {
            let formats = modifiers.entry(modifier.to_string()).or_default();
            formats.push(format.to_string());
            formats.sort();
        }
        Ok(Self {
            index,
            kms_id: plane.kms_id,
            kind: features.kind.to_string(),
            current_display: plane.current_display.and_then(connector),
            current_stack_index: plane.current_stack_index,
            supported_displays: supported.into_iter().filter_map(connector).collect(),
            formats: modifiers.values().flatten().cloned().collect(),
            modifiers,
            capabilities: Capabilities {
                supported_alpha: names(features.supported_alpha()),
                supported_transforms: names(&features.transforms),
                color_encodings: names(&features.color_encodings),
                present_modes: names(features.present_modes()),
                zpos: [*features.zpos.start(), *features.zpos.end()],
                ranges: mode.map(|mode| Ranges::new(device, mode, index)).transpose()?,
            },
        })
    }

    fn row(&self) -> [String; 7] {
        let ranges = self.capabilities.ranges.as_ref().filter(|ranges| ranges.probed);
        let [size, position, scaling] = ranges.map_or(["?", "?", "?"].map(str::to_owned), Ranges::describe);
        let [lowest, highest] = self.capabilities.zpos;
        let stack = format!("{}{}", self.current_stack_index, if lowest < highest { " (movable)" } else { "" });
        let kind =
            format!("{}{}", self.kind, if ranges.is_some_and(|ranges| ranges.required) { ", always on" } else { "" });
        [self.index.to_string(), kind, self.supported_displays.join(" "), stack, size, position, scaling]
    }

    fn abilities(&self) -> String {
        let capabilities = &self.capabilities;
        let lists = [
            ("  alpha", capabilities.supported_alpha.clone()),
            ("  transforms", capabilities.supported_transforms.clone()),
            ("  formats", names(&self.formats)),
            ("  modifiers", self.modifiers.keys().cloned().collect()),
            ("  YUV", capabilities.color_encodings.clone()),
            ("  present", capabilities.present_modes.clone()),
        ];
        lists.into_iter().filter(|(_, list)| !list.is_empty()).map(|(label, list)| wrap(label, list)).collect()
    }
}

impl Ranges {
    fn new(device: &Device, mode: Mode, index: u32) -> Result<Self> {
        let plane = device.plane_capabilities(mode, index)?;
        let place = |offset: Offset| [offset.x, offset.y];
        Ok(Self {
            mode: mode.parameters().to_string(),
            probed: plane.probed,
            probe_error: plane.probe_error.as_ref().map(ToString::to_string),
            required: plane.required,
            min_src_position: place(plane.min_src_position),
            max_src_position: place(plane.max_src_position),
            min_src_extent: size(plane.min_src_extent),
            max_src_extent: size(plane.max_src_extent),
            min_dst_position: place(plane.min_dst_position),
            max_dst_position: place(plane.max_dst_position),
            min_dst_extent: size(plane.min_dst_extent),
            max_dst_extent: size(plane.max_dst_extent),
            max_upscale: plane.max_upscale,
            max_downscale: plane.max_downscale,
        })
    }

    /// Size, position and scaling.
    fn describe(&self) -> [String; 3] {
        let [width, height] = self.min_dst_extent;
        let [most_width, most_height] = self.max_dst_extent;
        let position = match (self.min_dst_position, self.max_dst_position) {
            (_, [0, 0]) => "fills the screen",
            ([0, 0], _) => "on screen",
            _ => "anywhere",
        };
        let limit = |(across, down): (f32, f32)| {
            if across.min(down).is_finite() { format!("{:.2}x", across.min(down)) } else { "any".to_owned() }
        };
        let scaling = match (self.max_upscale, self.max_downscale) {
            ((1.0, 1.0), (1.0, 1.0)) => "none".to_owned(),
            (up, down) => format!("{} up, {} down", limit(up), limit(down)),
        };
        [format!("{width}x{height} to {most_width}x{most_height}"), position.to_owned(), scaling]
    }
}

impl Info {
    fn describe(&self) -> String {
        let about = self.about.iter().flat_map(|about| about.split_whitespace().map(printable));
        let mut parts = vec![wrap(&printable(&self.driver), about)];
        parts.extend(self.displays.iter().map(DisplayInfo::describe));
        let is_usable = |plane: &&PlaneInfo| self.displays.is_empty() || !plane.supported_displays.is_empty();
        let usable: Vec<&PlaneInfo> = self.planes.iter().filter(is_usable).collect();
        let headings = ["PLANE", "KIND", "DISPLAYS", "STACK", "SIZE", "POSITION", "SCALING"];
        let mut planes = table(headings, usable.iter().map(|plane| plane.row()));
        if self.displays.is_empty() {
            planes += "  No display is connected, so no ranges could be tested.\n";
        }
        let causes = usable.iter().filter_map(|plane| plane.capabilities.ranges.as_ref()?.probe_error.as_ref());
        for cause in causes.collect::<BTreeSet<_>>() {
            let advice = if *cause == Error::NotMaster.to_string() { "; try a text console" } else { "" };
            planes += &format!("  Ranges marked ? could not be tested: {cause}{advice}.\n");
        }
        if usable.len() < self.planes.len() {
            planes += &format!("  {} more belong to CRTCs without a display.\n", self.planes.len() - usable.len());
        }
        parts.push(planes);

        // Planes with the same capabilities share one description.
        let mut groups: Vec<(String, Vec<u32>)> = Vec::new();
        for (abilities, index) in usable.iter().map(|plane| (plane.abilities(), plane.index)) {
            match groups.iter_mut().find(|(known, _)| *known == abilities) {
                Some((_, members)) => members.push(index),
                None => groups.push((abilities, vec![index])),
            }
        }
        let group = |(abilities, members): (String, Vec<u32>)| {
            format!("Plane{} {}\n{abilities}", if members.len() > 1 { "s" } else { "" }, names(members).join(", "))
        };
        parts.extend(groups.into_iter().map(group));
        parts.join("\n")
    }
}

/// Wraps `words` after a label, with a hanging indent.
fn wrap(label: &str, words: impl IntoIterator<Item = String>) -> String {
    let mut lines = vec![format!("{label:13}")];
    for word in words {
        match lines.last_mut().filter(|line| line.len() + word.len() < WIDTH) {
            Some(line) => *line += &format!(" {word}"),
            None => lines.push(format!("{:13} {word}", "")),
        }
    }
    lines.iter().map(|line| line.trim_end().to_owned() + "\n").collect()
}
