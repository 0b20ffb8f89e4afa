//! Turns the state of a CRTC into an atomic request that holds only what changes.
//!
//! Unchanged properties must be left out: the kernel refuses an asynchronous flip that names another plane at all, and
//! some drivers validate every plane in a commit again.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use foldhash::HashMap;
use smallvec::SmallVec;

use super::card::{Blob, Card};
use super::discover::{Objects, modeinfo};
use super::object::{Object, Property};
use super::pipeline::{self, ColorPipeline, Role};
use crate::display::backend::{Commit, PlaneSettings, PlaneState};
use crate::display::pixels::{ColorConversion, ColorDescription, PlaneRects, Transfer};
use crate::display::signal::{RgbRange, Signal};

const OPAQUE_BLACK: u64 = 0xffff << 48;
/// The `max bpc` for HDR. An HDMI display with deep colour must take twelve bits, and need not take ten. The driver
/// uses fewer if the link has no room.
const HDR_BITS: u64 = 12;

/// The value that each (object, property) is known to have.
pub(super) type PropertyCache = HashMap<(u32, u32), u64>;

/// Each connector's `max bpc` and `Broadcast RGB`, as the driver or the user has set them. A depth that another DRM
/// master has left for HDR is not among them.
pub(super) fn usual_signals(objects: &Objects) -> PropertyCache {
    let mut values = PropertyCache::default();
    for connector in &objects.connectors {
        let is_sdr = connector.value("HDR_OUTPUT_METADATA").unwrap_or(0) == 0;
        let properties = [connector.property("max bpc").filter(|_| is_sdr), connector.property("Broadcast RGB")];
        values.extend(properties.into_iter().flatten().map(|property| ((connector.id, property.id), property.value)));
    }
    values
}

fn value_in(values: &PropertyCache, object: &Object, name: &str) -> Option<u64> {
    values.get(&(object.id, object.property(name)?.id)).copied()
}

/// The `CRTC_ID` of each connector and plane. All other properties count as unknown, so that the first commit
/// overwrites what the previous DRM master left.
pub(super) fn crtc_links(objects: &Objects) -> PropertyCache {
    let link = |object: &Object| object.property("CRTC_ID").map(|crtc| ((object.id, crtc.id), crtc.value));
    objects.connectors.iter().chain(&objects.planes).filter_map(link).collect()
}

/// The CRTC that the commit's connector is attached to now, if that is not the commit's own.
pub(super) fn previous_crtc(objects: &Objects, cache: &PropertyCache, commit: &Commit<'_>) -> Option<usize> {
    let id = crtc_of(cache, objects.connectors.iter().find(|connector| connector.id == commit.connector)?);
    objects.crtcs.iter().position(|crtc| crtc.id == id).filter(|&index| index != commit.crtc)
}

fn crtc_of(cache: &PropertyCache, object: &Object) -> u32 {
    value_in(cache, object, "CRTC_ID").unwrap_or(0) as u32
}

fn signed(value: i32) -> u64 {
    i64::from(value).cast_unsigned()
}

fn has_our_signal(cache: &PropertyCache, connector: &Object) -> bool {
    ["max bpc", "Broadcast RGB"].into_iter().any(|name| value_in(cache, connector, name).is_some())
}

/// A `struct hdr_output_metadata`, in 16-bit words. It begins with a type of 32 bits, which is zero.
fn hdr_blob(ColorDescription { space, metadata }: ColorDescription) -> Vec<u8> {
    let curve = if space.transfer == Transfer::Hlg { 3 } else { 2 };
    let mut words = vec![0, 0, u16::from_ne_bytes([curve, 0])];
    words.extend(metadata.mastering_primaries.as_flattened());
    words.extend([metadata.max_mastering_luminance, metadata.min_mastering_luminance]);
    words.extend([metadata.max_cll, metadata.max_fall, 0]);
    words.into_iter().flat_map(u16::to_ne_bytes).collect()
}

pub(super) struct Request<'a> {
    card: &'a Card,
    objects: &'a Objects,
    cache: &'a PropertyCache,
    /// Object, property and value.
    pub values: SmallVec<[(u32, u32, u64); 16]>,
    /// The blobs that `values` name. They must live until the ioctl has returned.
    pub blobs: Vec<Blob>,
}

impl<'a> Request<'a> {
    pub fn new(card: &'a Card, objects: &'a Objects, cache: &'a PropertyCache) -> Self {
        Self { card, objects, cache, values: SmallVec::new(), blobs: Vec::new() }
    }

    /// `has_same_planes` says that all but the framebuffers is as in the CRTC's last commit, and need not be looked at.
    pub fn add_commit(&mut self, commit: &Commit<'_>, has_same_planes: bool, usual: &PropertyCache) -> io::Result<()> {
        let objects = self.objects;
        let missing = || io::Error::from_raw_os_error(libc::ENOENT);
        let crtc = objects.crtcs.get(commit.crtc).ok_or_else(missing)?;
        if has_same_planes {
            for state in commit.planes {
                self.set_framebuffer(objects.planes.get(state.plane).ok_or_else(missing)?, state)?;
            }
        } else {
            if commit.allow_modeset {
                self.modeset(crtc, commit, usual)?;
            }
            self.configure_planes(crtc, commit.planes)?;
        }
        if self.values.is_empty() {
            // The kernel sends a page flip event only for a CRTC that is in the commit.
            self.force(crtc, "ACTIVE", 1);
        }
        Ok(())
    }

    fn configure_planes(&mut self, crtc: &Object, states: &[PlaneState]) -> io::Result<()> {
        let Self { objects, cache, .. } = *self;
        for (index, plane) in objects.planes.iter().enumerate() {
            match states.iter().find(|state| state.plane == index) {
                Some(state) => {
                    self.set_framebuffer(plane, state)?;
                    self.enable_plane(plane, crtc, state);
                    self.set_pipeline(plane, &objects.pipelines[index], state.settings.color_conversion)?;
                }
                None if crtc_of(cache, plane) == crtc.id => self.disable_plane(plane),
                None => {}
            }
        }
        Ok(())
    }

    /// Undoes the signal of each connector that we have set one on. The kernel's console would keep it.
    pub fn restore_signals(&mut self, usual: &PropertyCache) -> io::Result<()> {
        let Self { objects, cache, .. } = *self;
        for connector in objects.connectors.iter().filter(|connector| has_our_signal(cache, connector)) {
            self.set_signal(connector, Signal::default(), value_in(usual, connector, "max bpc").unwrap_or(8), usual)?;
        }
        Ok(())
    }

    /// Adds a property to the request even if the cache has that value. Missing and immutable properties are skipped.
    pub fn force(&mut self, object: &Object, name: &str, value: u64) {
        if let Some(property) = object.property(name).filter(|property| property.is_mutable) {
            self.values.push((object.id, property.id, value));
        }
    }

    /// As `force`, but skips a property that the cache says has this value already.
    fn set(&mut self, object: &Object, name: &str, value: u64) {
        if let Some(property) = object.property(name)
            && property.is_mutable
            && self.cache.get(&(object.id, property.id)) != Some(&value)
        {
            self.values.push((object.id, property.id, value));
        }
    }

    fn set_named(&mut self, object: &Object, name: &str, value: &str) {
        if let Some(value) = object.property(name).and_then(|property| property.named(value)) {
            self.set(object, name, value);
        }
    }

    fn modeset(&mut self, crtc: &Object, commit: &Commit<'_>, usual: &PropertyCache) -> io::Result<()> {
        let objects = self.objects;
        let connector = objects.connectors.iter().find(|connector| connector.id == commit.connector);
        // KMS refuses an enabled CRTC without a connector, so the connector's previous CRTC and its planes go off.
        if let Some(previous) = previous_crtc(objects, self.cache, commit) {
            self.turn_off(&objects.crtcs[previous]);
        }
        let (Some(timings), Some(connector)) = (&commit.timings, connector) else {
            self.turn_off(crtc);
            return Ok(());
        };
        self.detach_connectors(crtc);
        let mode = self.card.blob_of(&modeinfo(timings))?;
        self.force(crtc, "MODE_ID", mode.id);
        self.force(crtc, "ACTIVE", 1);
        self.force(connector, "CRTC_ID", crtc.id.into());
        self.set(crtc, "VRR_ENABLED", commit.variable_refresh.into());
        self.blobs.push(mode);

        // The previous DRM master may have left these set.
        for name in ["GAMMA_LUT", "DEGAMMA_LUT", "CTM"] {
            self.set(crtc, name, 0);
        }
        self.set(crtc, "BACKGROUND_COLOR", OPAQUE_BLACK);
        // The kernel itself sets this to bad when the link fails, so the cache cannot be trusted.
        self.force(connector, "link-status", drm_ffi::DRM_MODE_LINK_STATUS_GOOD.into());
        let bits = match value_in(usual, connector, "max bpc") {
            _ if !commit.deep_color => 8,
            Some(bits) if commit.signal.keeps_depth || bits > 10 => bits,
            _ => 10,
        };
        self.set_signal(connector, commit.signal, bits, usual)
    }

    fn set_signal(
        &mut self,
        connector: &Object,
        signal: Signal,
        sdr_bits: u64,
        usual: &PropertyCache,
    ) -> io::Result<()> {
        let is_hdr = signal.color.is_hdr();
        if is_hdr {
            let metadata = self.card.blob_of_bytes(&mut hdr_blob(signal.color))?;
            self.force(connector, "HDR_OUTPUT_METADATA", metadata.id);
            self.blobs.push(metadata);
        } else {
            self.set(connector, "HDR_OUTPUT_METADATA", 0);
        }
        self.set_named(connector, "Colorspace", if is_hdr { "BT2020_RGB" } else { "Default" });
        match value_in(usual, connector, "Broadcast RGB") {
            Some(found) if signal.rgb_range == RgbRange::Auto => self.set(connector, "Broadcast RGB", found),
            _ => self.set_named(connector, "Broadcast RGB", signal.rgb_range.kms_name()),
        }
        if let Some(Property { limits, .. }) = connector.property("max bpc")
            && let [least, most] = limits[..]
        {
            self.set(connector, "max bpc", if is_hdr { HDR_BITS } else { sdr_bits }.min(most).max(least));
        }
        Ok(())
    }

    /// Without a conversion, this also bypasses a pipeline that the previous DRM master has left on.
    fn set_pipeline(
        &mut self,
        plane: &Object,
        pipelines: &[ColorPipeline],
        conversion: Option<ColorConversion>,
    ) -> io::Result<()> {
        let Some(conversion) = conversion else {
            self.set(plane, pipeline::PROPERTY, 0);
            return Ok(());
        };
        let mut usable = pipelines.iter().filter_map(|own| Some((&own.0, own.roles(conversion.from.transfer)?)));
        let (operations, roles) = usable.next().ok_or(io::Error::from_raw_os_error(libc::EINVAL))?;
        let before = self.values.len();
        self.set(plane, pipeline::PROPERTY, operations[0].id.into());
        // The matrix is always that from BT.2020 to BT.709, so a pipeline that is in use has it already.
        let is_new = self.values.len() > before;
        for (operation, role) in operations.iter().zip(roles) {
            self.set(operation, "BYPASS", (role == Role::Bypass).into());
            match role {
                Role::Curve(name) => self.set_named(operation, "CURVE_1D_TYPE", name),
                Role::Matrix if is_new => {
                    let matrix = self.card.blob_of(&pipeline::matrix_blob(conversion.matrix()))?;
                    self.force(operation, "DATA", matrix.id);
                    self.blobs.push(matrix);
                }
                Role::Matrix | Role::Bypass => {}
            }
        }
        Ok(())
    }

    fn turn_off(&mut self, crtc: &Object) {
        self.force(crtc, "ACTIVE", 0);
        self.force(crtc, "MODE_ID", 0);
        self.detach_connectors(crtc);
        for plane in &self.objects.planes {
            if crtc_of(self.cache, plane) == crtc.id {
                self.disable_plane(plane);
            }
        }
    }

    fn detach_connectors(&mut self, crtc: &Object) {
        for connector in &self.objects.connectors {
            if crtc_of(self.cache, connector) == crtc.id {
                self.force(connector, "CRTC_ID", 0);
            }
        }
    }

    fn disable_plane(&mut self, plane: &Object) {
        self.force(plane, "FB_ID", 0);
        self.force(plane, "CRTC_ID", 0);
        self.set(plane, pipeline::PROPERTY, 0);
    }

    fn enable_plane(&mut self, plane: &Object, crtc: &Object, state: &PlaneState) {
        let PlaneSettings { zpos, transform, alpha, blend, color_encoding, hotspot, .. } = state.settings;
        let PlaneRects { src: [src_x, src_y, src_width, src_height], dst } = state.rects;
        for (name, value) in [
            ("CRTC_ID", crtc.id.into()),
            ("SRC_X", src_x),
            ("SRC_Y", src_y),
            ("SRC_W", src_width),
            ("SRC_H", src_height),
            ("CRTC_X", signed(dst.x)),
            ("CRTC_Y", signed(dst.y)),
            ("CRTC_W", dst.width.into()),
            ("CRTC_H", dst.height.into()),
            ("HOTSPOT_X", signed(hotspot.x)),
            ("HOTSPOT_Y", signed(hotspot.y)),
            ("alpha", alpha.into()),
        ] {
            self.set(plane, name, value);
        }
        if plane.property("zpos").is_some_and(|range| range.limits.first() != range.limits.last()) {
            self.set(plane, "zpos", zpos.into());
        }
        if let Some(bits) = plane.property("rotation").and_then(|bits| transform.kms_rotation(bits.supported_bits())) {
            self.set(plane, "rotation", bits);
        }
        self.set_named(plane, "pixel blend mode", blend.kms_name());
        if state.format().subsampling().is_some() {
            let (matrix, range) = color_encoding.kms_names();
            self.set_named(plane, "COLOR_ENCODING", matrix);
            self.set_named(plane, "COLOR_RANGE", range);
        }
    }

    fn set_framebuffer(&mut self, plane: &Object, state: &PlaneState) -> io::Result<()> {
        if state.is_updated {
            self.force(plane, "FB_ID", state.framebuffer.id.into());
        } else {
            self.set(plane, "FB_ID", state.framebuffer.id.into());
        }
        if let Some(fence) = &state.in_fence {
            self.force(plane, "IN_FENCE_FD", signed(fence.as_fd().as_raw_fd()));
        }
        if !state.damage.is_empty() && plane.property("FB_DAMAGE_CLIPS").is_some() {
            let edges = state.damage.iter().flat_map(|clip| [clip.x, clip.y, clip.right(), clip.bottom()]);
            let clips = self.card.blob_of_bytes(&mut edges.flat_map(i32::to_ne_bytes).collect::<Vec<u8>>())?;
            self.force(plane, "FB_DAMAGE_CLIPS", clips.id);
            self.blobs.push(clips);
        }
        Ok(())
    }
}
