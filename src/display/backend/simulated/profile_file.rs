//! The TOML format of profiles, which `docs/profiles.md` describes.

use serde::Deserialize;
use toml::Spanned;

use super::profile::{MAX_FORMATS, Profile};
use super::rules::Rule;
use crate::display::backend::quirks::Quirks;
use crate::display::backend::{Connector, Hardware, MAX_PLANES, Plane};
use crate::display::error::{Errno, Result};
use crate::display::mode::{Blanking, ModeParameters, Timings};
use crate::display::pixels::{ColorEncoding, Extent, Format, Modifier, Transfer, Transform};
use crate::display::plane::{Blend, PlaneFeatures, PlaneKind};
use crate::display::signal::SignalSupport;
use crate::text::{self, Named};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    version: Option<Spanned<u32>>,
    name: String,
    #[serde(default)]
    about: String,
    #[serde(default)]
    driver: String,
    crtcs: Option<Spanned<usize>>,
    min_framebuffer: Option<Pair>,
    max_framebuffer: Option<Pair>,
    cursor_size: Option<Pair>,
    row_alignment: Option<Spanned<u32>>,
    #[serde(default)]
    coherent: bool,
    display: Vec<DisplayEntry>,
    plane: Vec<Spanned<PlaneEntry>>,
    #[serde(default)]
    rule: Vec<RuleEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DisplayEntry {
    connector: String,
    name: Option<String>,
    #[serde(default)]
    size_mm: Pair,
    modes: Spanned<Vec<Named<ModeParameters>>>,
    connected: Option<bool>,
    panel_orientation: Option<Named<Transform>>,
    #[serde(default)]
    persistent_content: bool,
    #[serde(default)]
    variable_refresh: bool,
    #[serde(default)]
    deep_color: bool,
    hdr: Option<Spanned<Vec<Named<Transfer>>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PlaneEntry {
    kind: Named<PlaneKind>,
    #[serde(default)]
    group: String,
    count: Option<u64>,
    #[serde(default)]
    shared: bool,
    formats: Vec<Named<Format>>,
    modifiers: Option<Vec<Named<Modifier>>>,
    #[serde(default)]
    more_formats: Vec<FormatsEntry>,
    zpos: Option<Pair>,
    initial_zpos: Option<u32>,
    #[serde(default)]
    alpha: bool,
    blend: Option<Vec<Named<Blend>>>,
    transforms: Option<Vec<Named<Transform>>>,
    color_encodings: Option<Vec<Named<ColorEncoding>>>,
    #[serde(default)]
    async_flip: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FormatsEntry {
    formats: Vec<Named<Format>>,
    modifiers: Vec<Named<Modifier>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RuleEntry {
    #[serde(default)]
    why: String,
    refuse: Spanned<String>,
    errno: Option<Named<Errno>>,
    #[serde(default)]
    off_screen: bool,
}

/// Two numbers. It is parsed from a `Vec`, because with a fixed-size array a third would be silently ignored.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(try_from = "Vec<u32>")]
struct Pair(u32, u32);

impl TryFrom<Vec<u32>> for Pair {
    type Error = String;

    fn try_from(numbers: Vec<u32>) -> Result<Self, String> {
        let [first, second] = numbers[..] else { return Err(format!("expected two numbers, not {}", numbers.len())) };
        Ok(Self(first, second))
    }
}

pub(super) fn parse(source: &str) -> Result<Profile, String> {
    let file: File = text::from_toml(source)?;
    let at = |span: std::ops::Range<usize>, cause: &str| text::locate(source, span.start, cause);
    if let Some(version) = file.version.filter(|version| *version.get_ref() != 1) {
        return Err(at(version.span(), "this release reads only version 1 of the profile format"));
    }
    if let Some(crtcs) = file.crtcs.as_ref().filter(|crtcs| !(1..=32).contains(crtcs.get_ref())) {
        return Err(at(crtcs.span(), "there must be from 1 to 32 CRTCs"));
    }
    let is_usable = |bytes: u32| bytes.is_power_of_two() && bytes <= 4096;
    if let Some(alignment) = file.row_alignment.as_ref().filter(|bytes| !is_usable(*bytes.get_ref())) {
        return Err(at(alignment.span(), "the row alignment must be a power of two up to 4096"));
    }
    let crtc_count = file.crtcs.map_or(1, Spanned::into_inner);
    let all_crtcs = u32::MAX >> (32 - crtc_count);

    let mut planes = Vec::new();
    let mut groups = Vec::new();
    let has_zpos = file.plane.iter().any(|entry| entry.get_ref().zpos.is_some());
    for (span, entry) in file.plane.iter().map(|entry| (entry.span(), entry.get_ref())) {
        let features = entry.features(has_zpos).map_err(|cause| at(span.clone(), cause))?;
        let masks: Vec<u32> =
            if entry.shared { vec![all_crtcs] } else { (0..crtc_count).map(|crtc| 1 << crtc).collect() };
        for possible_crtcs in masks.into_iter().flat_map(|mask| (0..entry.count.unwrap_or(1)).map(move |_| mask)) {
            if planes.len() == MAX_PLANES {
                return Err(at(span, &format!("a device has at most {MAX_PLANES} planes")));
            }
            // The default `zpos` is the highest primary's, within the plane's range: drivers start overlays above it.
            let usual = |Pair(min, max)| planes.iter().filter_map(primary_zpos).fold(min, u32::max).min(max);
            let initial_zpos = entry.initial_zpos.or(entry.zpos.map(usual));
            let id = planes.len() as u32 + 1;
            let features = features.clone();
            planes.push(Plane { id, possible_crtcs, features, initial_zpos, initial_connector: None });
            groups.push(entry.group.clone());
        }
    }

    let connectors = (101..).zip(file.display).map(|(id, entry)| {
        let timings = entry.modes.get_ref().iter().map(|mode| Timings::cvt(mode.0, Blanking::Reduced));
        let modes = timings.collect::<Option<Vec<_>>>().filter(|modes| !modes.is_empty());
        let hdr: Vec<Transfer> = entry.hdr.iter().flat_map(Spanned::get_ref).map(|transfer| transfer.0).collect();
        if let Some(list) = entry.hdr.filter(|_| !hdr.iter().all(|transfer| transfer.is_hdr())) {
            return Err(at(list.span(), "the HDR transfer functions are \"pq\" and \"hlg\""));
        }
        Ok(Connector {
            id,
            name: entry.connector,
            is_connected: entry.connected.unwrap_or(true),
            monitor: entry.name,
            millimetres: extent(entry.size_mm),
            modes: modes
                .ok_or_else(|| at(entry.modes.span(), "a display needs modes, each within reach of a monitor"))?,
            possible_crtcs: all_crtcs,
            panel_orientation: entry.panel_orientation.map_or(Transform::Identity, |transform| transform.0),
            persistent_content: entry.persistent_content,
            variable_refresh: entry.variable_refresh,
            deep_color: entry.deep_color,
            signals: SignalSupport { hdr, has_rgb_range: true, ..SignalSupport::default() },
            ..Connector::default()
        })
    });
    let rules = file.rule.into_iter().map(|entry| {
        let errno = entry.errno.map_or(Errno::EINVAL, |errno| errno.0);
        Rule::new(entry.refuse.get_ref(), errno, entry.why, entry.off_screen, &groups)
            .map_err(|cause| at(entry.refuse.span(), &cause))
    });
    Ok(Profile {
        about: file.about,
        hardware: Hardware {
            driver: file.name,
            crtc_count,
            quirks: Quirks::of(&file.driver.trim().to_ascii_lowercase(), &planes),
            planes,
            min_framebuffer: extent(file.min_framebuffer.unwrap_or(Pair(1, 1))),
            max_framebuffer: extent(file.max_framebuffer.unwrap_or(Pair(8192, 8192))),
            cursor: extent(file.cursor_size.unwrap_or(Pair(64, 64))),
            is_coherent: file.coherent,
            takes_fences: false,
        },
        connectors: connectors.collect::<Result<_, String>>()?,
        row_alignment: file.row_alignment.map_or(1, Spanned::into_inner),
        rules: rules.collect::<Result<_, _>>()?,
        groups,
    })
}

fn primary_zpos(plane: &Plane) -> Option<u32> {
    plane.initial_zpos.filter(|_| plane.features.kind == PlaneKind::Primary)
}

fn extent(Pair(width, height): Pair) -> Extent {
    Extent::new(width, height)
}

impl PlaneEntry {
    fn features(&self, has_zpos: bool) -> Result<PlaneFeatures, &'static str> {
        fn values<T: Copy>(list: &Option<Vec<Named<T>>>, default: T) -> Vec<T> {
            list.as_ref().map_or(vec![default], |list| list.iter().map(|named| named.0).collect())
        }
        let first = (&self.formats[..], self.modifiers.as_deref().unwrap_or(&[Named(Modifier::LINEAR)]));
        let lists =
            [first].into_iter().chain(self.more_formats.iter().map(|more| (&more.formats[..], &more.modifiers[..])));
        let pairs = lists.clone().flat_map(|(formats, modifiers)| {
            formats.iter().flat_map(move |format| modifiers.iter().map(|modifier| (format.0, modifier.0)))
        });
        let formats: Vec<_> = pairs.take(MAX_FORMATS + 1).collect();
        if formats.len() > MAX_FORMATS {
            return Err("a plane has too many pairs of format and modifier");
        }
        let Pair(min, max) = self.zpos.unwrap_or_default();
        let has_yuv = formats.iter().any(|(format, _)| format.subsampling().is_some());
        let features = PlaneFeatures {
            kind: self.kind.0,
            formats,
            transforms: values(&self.transforms, Transform::Identity),
            color_encodings: if has_yuv { values(&self.color_encodings, ColorEncoding::default()) } else { Vec::new() },
            zpos: min..=max,
            global_alpha: self.alpha,
            blends: values(&self.blend, Blend::Premultiplied),
            async_flip: self.async_flip,
            pipeline_curves: Vec::new(),
        };
        if lists.clone().any(|(formats, modifiers)| formats.is_empty() || modifiers.is_empty())
            || features.blends.is_empty()
        {
            Err("a plane needs at least one format, modifier and blend mode")
        } else if !features.transforms.contains(&Transform::Identity) {
            Err("a plane's transforms must include \"normal\"")
        } else if has_zpos != self.zpos.is_some() || min > max {
            Err("either every plane has a zpos, as [lowest, highest], or none has")
        } else if self.initial_zpos.is_some_and(|zpos| !has_zpos || !features.zpos.contains(&zpos)) {
            Err("a plane's initial_zpos must be within its zpos")
        } else {
            Ok(features)
        }
    }
}
