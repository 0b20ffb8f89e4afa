//! Reads what a KMS device advertises.

use std::io;
use std::os::fd::AsFd;

use drm::control::connector::{Interface, State};
use drm::control::{Device as _, ResourceHandles};
use drm::{Device as _, DriverCapability};
use drm_ffi::drm_mode_modeinfo;

use super::card::Card;
use super::object::Object;
use super::pipeline::{ColorPipeline, read_pipelines, usable_curves};
use super::replies::{hdr_support, monitor_name, parse_in_formats};
use crate::display::backend::quirks::Quirks;
use crate::display::backend::{Connector, Hardware, Plane};
use crate::display::mode::{Blanking, Timings};
use crate::display::pixels::Extent;
use crate::display::signal::SignalSupport;

/// Every object of a device, with its properties as they are now.
pub(super) struct Objects {
    pub connectors: Vec<Object>,
    pub crtcs: Vec<Object>,
    pub planes: Vec<Object>,
    /// For each plane.
    pub pipelines: Vec<Vec<ColorPipeline>>,
}

impl Objects {
    pub fn read(card: &Card) -> io::Result<Self> {
        let resources = card.resource_handles()?;
        let planes = card.plane_handles()?.into_iter().map(|handle| card.object(handle));
        let mut planes = planes.collect::<io::Result<Vec<_>>>()?;
        Ok(Self {
            // The kernel can remove a connector behind a DisplayPort MST hub at any moment.
            connectors: resources.connectors().iter().filter_map(|&handle| card.object(handle).ok()).collect(),
            crtcs: resources.crtcs().iter().map(|&handle| card.object(handle)).collect::<io::Result<_>>()?,
            pipelines: read_pipelines(card, &mut planes)?,
            planes,
        })
    }
}

pub(super) fn hardware(card: &Card, driver: &str, objects: &Objects) -> io::Result<Hardware> {
    let capability = |name: DriverCapability| card.get_driver_capability(name).ok().filter(|&value| value != 0);
    let limits = drm_ffi::mode::get_resources(card.as_fd(), None, None, None, None)?;
    let cursor_side = |name: DriverCapability| capability(name).and_then(|side| side.try_into().ok()).unwrap_or(64);
    let async_flip = capability(DriverCapability::AtomicASyncPageFlip).is_some();
    let planes = objects.planes.iter().map(|object| plane(card, object, objects, async_flip));
    let mut planes = planes.collect::<io::Result<Vec<_>>>()?;
    for (plane, pipelines) in planes.iter_mut().zip(&objects.pipelines) {
        plane.features.pipeline_curves = usable_curves(pipelines);
    }
    let quirks = Quirks::of(driver, &planes);
    Ok(Hardware {
        crtc_count: objects.crtcs.len().min(32),
        quirks,
        planes,
        min_framebuffer: Extent::new(limits.min_width.max(1), limits.min_height.max(1)),
        max_framebuffer: Extent::new(limits.max_width, limits.max_height),
        cursor: Extent::new(cursor_side(DriverCapability::CursorWidth), cursor_side(DriverCapability::CursorHeight)),
        is_coherent: quirks.is_coherent,
        takes_fences: !quirks.refuses_fences,
        driver: driver.to_owned(),
    })
}

fn plane(card: &Card, object: &Object, objects: &Objects, async_flip: bool) -> io::Result<Plane> {
    let mut codes = Vec::new();
    let info = drm_ffi::mode::get_plane(card.as_fd(), object.id, Some(&mut codes))?;
    let formats = parse_in_formats(&card.read_blob(object, "IN_FORMATS"));
    let feeds = |connector: &&Object| info.crtc_id != 0 && connector.value("CRTC_ID") == Some(info.crtc_id.into());
    let initial_connector = objects.connectors.iter().find(feeds).map(|connector| connector.id);
    Ok(Plane { initial_connector, ..object.plane(info.possible_crtcs, &codes, formats, async_flip) })
}

pub(super) fn connectors(card: &Card) -> io::Result<Vec<Connector>> {
    let resources = card.resource_handles()?;
    let each = resources.connectors().iter().filter_map(|&handle| connector(card, &resources, handle).ok()?);
    let mut all: Vec<(Connector, bool)> = each.collect();
    // Analogue outputs and some panels report their status as unknown. The kernel's documentation says to use those
    // only if no other connector is connected.
    if all.iter().any(|(connector, is_sure)| connector.is_connected && *is_sure) {
        for (connector, is_sure) in &mut all {
            connector.is_connected &= *is_sure;
        }
    }
    Ok(all.into_iter().map(|(connector, _)| connector).collect())
}

/// Reads a connector. The flag is false if its status is unknown. `None` for a writeback connector.
fn connector(
    card: &Card,
    resources: &ResourceHandles,
    handle: drm::control::connector::Handle,
) -> io::Result<Option<(Connector, bool)>> {
    let info = card.get_connector(handle, true)?;
    if info.interface() == Interface::Writeback {
        return Ok(None);
    }
    let object = card.object(handle)?;
    let index = |id: u64| resources.crtcs().iter().take(32).position(|&crtc| u64::from(u32::from(crtc)) == id);
    let encoders = info.encoders().iter().filter_map(|&encoder| card.get_encoder(encoder).ok());
    let crtcs = encoders.flat_map(|encoder| resources.filter_crtcs(encoder.possible_crtcs()));
    let modes = usable_modes(info.modes().iter().map(|&mode| mode.into()).collect());
    let (width, height) = info.size().unwrap_or_default();
    let current_crtc = object.value("CRTC_ID").and_then(index);
    let edid = card.read_blob(&object, "EDID");
    let connector = Connector {
        id: object.id,
        name: format!("{}-{}", info.interface().as_str(), info.interface_id()),
        is_connected: info.state() != State::Disconnected && !modes.is_empty(),
        path: card.read_blob(&object, "PATH"),
        has_bad_link: object.value("link-status") == Some(drm_ffi::DRM_MODE_LINK_STATUS_BAD.into()),
        monitor: monitor_name(&edid),
        millimetres: Extent::new(width, height),
        modes,
        blanking: if info.interface() == Interface::VGA { Blanking::Standard } else { Blanking::Reduced },
        possible_crtcs: crtcs.filter_map(|crtc| index(u32::from(crtc).into())).fold(0, |mask, index| mask | 1 << index),
        current_crtc,
        current_timings: current_crtc.and_then(|index| active_timings(card, resources.crtcs()[index])),
        panel_orientation: object.panel_orientation(),
        persistent_content: false,
        variable_refresh: object.value("vrr_capable") == Some(1),
        deep_color: has_deep_color(&object),
        signals: signal_support(&object, &edid),
    };
    Ok(Some((connector, info.state() != State::Unknown)))
}

fn active_timings(card: &Card, crtc: drm::control::crtc::Handle) -> Option<Timings> {
    card.object(crtc).ok()?.value("ACTIVE").filter(|&is_active| is_active == 1)?;
    usable_modes(vec![card.get_crtc(crtc).ok()?.mode()?.into()]).pop()
}

fn has_deep_color(connector: &Object) -> bool {
    connector.property("max bpc").and_then(|bits| bits.limits.last()).is_some_and(|&most| most > 8)
}

fn signal_support(connector: &Object, edid: &[u8]) -> SignalSupport {
    let can_signal_hdr = connector.property("HDR_OUTPUT_METADATA").is_some()
        && connector.property("Colorspace").is_some_and(|spaces| spaces.named("BT2020_RGB").is_some())
        && has_deep_color(connector);
    let mut support =
        if can_signal_hdr { hdr_support(edid) } else { SignalSupport::without_hdr("its driver cannot send HDR") };
    support.has_rgb_range = connector.property("Broadcast RGB").is_some();
    support
}

/// A connector's valid modes, the preferred one first.
pub(in crate::display::backend) fn usable_modes(mut modes: Vec<drm_mode_modeinfo>) -> Vec<Timings> {
    modes.sort_by_key(|mode| mode.type_ & drm_ffi::DRM_MODE_TYPE_PREFERRED == 0);
    modes.into_iter().map(timings).filter(|mode| mode.parameters().validate().is_ok()).collect()
}

fn timings(mode: drm_mode_modeinfo) -> Timings {
    Timings {
        pixels_per_second: u64::from(mode.clock) * 1000,
        horizontal: [mode.hdisplay, mode.hsync_start, mode.hsync_end, mode.htotal],
        vertical: [mode.vdisplay, mode.vsync_start, mode.vsync_end, mode.vtotal],
        hskew: mode.hskew,
        vscan: mode.vscan,
        flags: mode.flags,
    }
}

pub(super) fn modeinfo(timings: &Timings) -> drm_mode_modeinfo {
    let [hdisplay, hsync_start, hsync_end, htotal] = timings.horizontal;
    let [vdisplay, vsync_start, vsync_end, vtotal] = timings.vertical;
    let mut name = [0; 32];
    for (letter, byte) in name.iter_mut().zip(timings.extent().to_string().bytes()) {
        *letter = byte as std::ffi::c_char;
    }
    drm_mode_modeinfo {
        clock: (timings.pixels_per_second / 1000) as u32,
        hdisplay,
        hsync_start,
        hsync_end,
        htotal,
        hskew: timings.hskew,
        vdisplay,
        vsync_start,
        vsync_end,
        vtotal,
        vscan: timings.vscan,
        vrefresh: timings.hertz().round() as u32,
        flags: timings.flags,
        type_: drm_ffi::DRM_MODE_TYPE_USERDEF,
        name,
    }
}
