//! Makes a profile from the output of `drm_info -j`.

use std::collections::{BTreeMap, HashMap};

use drm_ffi::drm_mode_modeinfo as ModeEntry;
use serde::Deserialize;
use serde_json::Value;

use super::Profile;
use crate::display::backend::kms::discover::usable_modes;
use crate::display::backend::kms::object::{Object, Property};
use crate::display::backend::quirks::Quirks;
use crate::display::backend::{Connector, Hardware, MAX_PLANES, Plane};
use crate::display::error::Result;
use crate::display::pixels::{ColorEncoding, Extent, Format, Modifier};

const ABOUT: &str = "Read from a drm_info dump. A dump holds what the driver advertises and none of its hidden rules: \
    every plane here scales freely and nothing runs out, so the board may refuse what this accepts.";

#[derive(Deserialize)]
struct Card {
    driver: Driver,
    fb_size: HashMap<String, u32>,
    connectors: Vec<ConnectorEntry>,
    encoders: Vec<Encoder>,
    crtcs: Vec<Value>,
    planes: Vec<PlaneEntry>,
}

#[derive(Deserialize)]
struct Driver {
    name: String,
    caps: HashMap<String, Option<u64>>,
}

#[derive(Deserialize)]
struct ConnectorEntry {
    id: u32,
    #[serde(rename = "type")]
    interface: u32,
    status: u32,
    phy_width: u32,
    phy_height: u32,
    encoders: Vec<u32>,
    modes: Vec<Mode>,
    #[serde(default)]
    properties: HashMap<String, PropertyEntry>,
}

#[derive(Deserialize)]
struct Mode(#[serde(with = "ModeFields")] ModeEntry);

#[derive(Deserialize)]
#[serde(remote = "ModeEntry")]
struct ModeFields {
    clock: u32,
    hdisplay: u16,
    hsync_start: u16,
    hsync_end: u16,
    htotal: u16,
    hskew: u16,
    vdisplay: u16,
    vsync_start: u16,
    vsync_end: u16,
    vtotal: u16,
    vscan: u16,
    flags: u32,
    #[serde(rename = "type")]
    type_: u32,
    #[serde(skip)]
    vrefresh: u32,
    #[serde(skip)]
    name: [std::ffi::c_char; 32],
}

#[derive(Deserialize)]
struct Encoder {
    id: u32,
    possible_crtcs: u32,
}

#[derive(Deserialize)]
struct PlaneEntry {
    id: u32,
    possible_crtcs: u32,
    formats: Vec<u32>,
    properties: HashMap<String, PropertyEntry>,
}

#[derive(Deserialize)]
struct PropertyEntry {
    immutable: bool,
    raw_value: u64,
    #[serde(default)]
    spec: Value,
    #[serde(default)]
    data: Value,
}

#[derive(Deserialize)]
struct InFormats {
    modifier: u64,
    formats: Vec<u32>,
}

pub(super) fn parse(text: &str) -> Result<Profile, String> {
    let cards: BTreeMap<String, Card> =
        serde_json::from_str(text).map_err(|error| format!("not the output of `drm_info -j`: {error}"))?;
    let mut connected: Vec<_> =
        cards.iter().filter(|(_, card)| card.connectors().any(|each| each.is_connected)).collect();
    match (connected.pop(), connected.pop()) {
        (Some((_, card)), None) => card.profile(),
        (Some((last, _)), Some((other, _))) => {
            Err(format!("the dump holds both {other} and {last}; make one of a single card with `drm_info -j {last}`"))
        }
        (None, _) => Err("no card in the dump has a display connected; make it with the display plugged in".to_owned()),
    }
}

impl Card {
    fn profile(&self) -> Result<Profile, String> {
        let capability = |name: &str| self.driver.caps.get(name).copied().flatten().filter(|&value| value != 0);
        let side = |name: &str| capability(name).and_then(|side| side.try_into().ok()).unwrap_or(64);
        let limit = |name: &str| self.fb_size.get(name).map(|&side| side.max(1)).ok_or(format!("fb_size lacks {name}"));
        let async_flip = capability("ATOMIC_ASYNC_PAGE_FLIP").is_some();
        let planes = self.planes.iter().take(MAX_PLANES).map(|plane| plane.plane(async_flip));
        let mut planes = planes.collect::<Result<Vec<_>, _>>()?;
        // The kernel hides COLOR_ENCODING and COLOR_RANGE from a client that enables colour pipelines, as drm_info
        // does. Overplane does not, and so has them. Each driver with pipelines offers all six combinations.
        if self.planes.iter().any(|plane| plane.properties.contains_key("COLOR_PIPELINE")) {
            for plane in planes.iter_mut().filter(|plane| !plane.features.color_encodings.is_empty()) {
                plane.features.color_encodings = ColorEncoding::ALL.to_vec();
            }
        }
        let hardware = Hardware {
            driver: self.driver.name.clone(),
            crtc_count: self.crtcs.len().min(32),
            quirks: Quirks::of(&self.driver.name, &planes),
            planes,
            min_framebuffer: Extent::new(limit("min_width")?, limit("min_height")?),
            max_framebuffer: Extent::new(limit("max_width")?, limit("max_height")?),
            cursor: Extent::new(side("CURSOR_WIDTH"), side("CURSOR_HEIGHT")),
            is_coherent: false,
            takes_fences: false,
        };
        let connectors = self.connectors().collect();
        let groups = vec![String::new(); hardware.planes.len()];
        Ok(Profile { about: ABOUT.to_owned(), hardware, connectors, groups, row_alignment: 1, rules: Vec::new() })
    }

    fn connectors(&self) -> impl Iterator<Item = Connector> {
        const DISCONNECTED: u32 = 2;
        let outputs = self.connectors.iter().filter(|entry| entry.interface != drm_ffi::DRM_MODE_CONNECTOR_WRITEBACK);
        outputs.map(|entry| {
            let number =
                self.connectors.iter().filter(|other| other.interface == entry.interface && other.id <= entry.id);
            let interface = drm::control::connector::Interface::from(entry.interface);
            let encoders = self.encoders.iter().filter(|encoder| entry.encoders.contains(&encoder.id));
            let modes = usable_modes(entry.modes.iter().map(|mode| mode.0).collect());
            Connector {
                id: entry.id,
                name: format!("{}-{}", interface.as_str(), number.count()),
                is_connected: entry.status != DISCONNECTED && !modes.is_empty(),
                millimetres: Extent::new(entry.phy_width, entry.phy_height),
                modes,
                possible_crtcs: encoders.fold(0, |mask, encoder| mask | encoder.possible_crtcs),
                panel_orientation: object(entry.id, &entry.properties).panel_orientation(),
                ..Connector::default()
            }
        })
    }
}

impl PlaneEntry {
    fn plane(&self, async_flip: bool) -> Result<Plane, String> {
        let in_formats =
            self.properties.get("IN_FORMATS").map(|entry| Option::<Vec<InFormats>>::deserialize(&entry.data));
        let in_formats = in_formats.transpose().map_err(|error| format!("IN_FORMATS of plane {}: {error}", self.id))?;
        let pairs =
            |entry: InFormats| entry.formats.into_iter().map(move |code| (Format(code), Modifier(entry.modifier)));
        let in_formats = in_formats.flatten().map(|entries| entries.into_iter().flat_map(pairs).collect());
        Ok(object(self.id, &self.properties).plane(self.possible_crtcs, &self.formats, in_formats, async_flip))
    }
}

fn object(id: u32, properties: &HashMap<String, PropertyEntry>) -> Object {
    Object { id, properties: properties.iter().map(|(name, entry)| (name.clone(), entry.property())).collect() }
}

impl PropertyEntry {
    fn property(&self) -> Property {
        let name = |entry: &Value| Some((entry["name"].as_str()?.to_owned(), entry["value"].as_u64()?));
        Property {
            id: 0,
            value: self.raw_value,
            is_mutable: !self.immutable,
            limits: ["min", "max"].iter().filter_map(|bound| self.spec[bound].as_u64()).collect(),
            names: self.spec.as_array().into_iter().flatten().filter_map(name).collect(),
        }
    }
}
