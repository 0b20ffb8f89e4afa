//! Checks a [`Present`], and turns it into the plane states that the driver is asked for.

use std::time::Duration;

use super::controller::Controller;
use super::queue::{Pending, Ticket};
use super::state::Shown;
use crate::display::backend::{PlaneSettings, PlaneState};
use crate::display::error::{Error, Result, Vuid};
use crate::display::mode::Mode;
use crate::display::pixels::{Rect, Visible};
use crate::display::plane::PlaneKind;
use crate::display::present::{PlaneUpdate, Present, PresentId};
use crate::display::present_mode::PresentMode;
use crate::display::surface::{Surface, SurfaceCreateInfo};

impl Controller {
    pub fn create_surface(&self, info: SurfaceCreateInfo) -> Result<Surface> {
        let SurfaceCreateInfo { plane_index: index, alpha_mode, image_extent, transform, .. } = info;
        let port = self.connected(info.mode.display)?;
        let plane = self.plane(index, Vuid::SurfacePlaneIndex)?;
        let count = self.hardware.planes.len();
        let current = self.stack_indices[index as usize];
        let stack_index = info.plane_stack_index.unwrap_or(current);
        if self.can_reorder(port) {
            Vuid::SurfaceStackIndex.require((stack_index as usize) < count, || {
                format!("stack index {stack_index} is not below the number of planes, {count}")
            })?;
        } else {
            Vuid::SurfaceStackIndex.require(stack_index == current, || {
                format!("planes cannot be reordered, and plane {index} has stack index {current}, not {stack_index}")
            })?;
        }
        let alpha = info.plane_alpha();
        Vuid::SurfaceGlobalAlpha
            .require((0.0..=1.0).contains(&alpha), || format!("alpha {alpha} is not from 0 to 1"))?;
        let can_blend = plane.features.supports(alpha_mode) && (alpha == 1.0 || plane.features.global_alpha);
        Vuid::SurfaceAlphaMode.require(can_blend, || {
            let scaled = if alpha_mode.is_per_pixel() && alpha < 1.0 { " with an alpha of its own" } else { "" };
            format!("plane {index} does not support the alpha mode {alpha_mode}{scaled}")
        })?;
        let limit = self.hardware.max_framebuffer;
        Vuid::SurfaceImageExtent.require(image_extent.fits_in(limit) && !image_extent.is_empty(), || {
            format!("the image extent {image_extent} is not from 1x1 to the device's limit, {limit}")
        })?;
        self.check_reaches(index, port)?;
        if !plane.features.transforms.contains(&transform) {
            return Err(Error::Unsupported(format!("plane {index} does not support the transform {transform}")));
        }
        Ok(Surface { info, stack_index })
    }

    /// Changes nothing but the cache of framebuffers.
    pub fn propose(&mut self, present: &Present, id: PresentId) -> Result<Pending> {
        let port = self.connected(present.mode.display)?;
        // A modeset blocks, so a fence must not go with it.
        let passes_fences =
            self.hardware.takes_fences && port.scanout.as_ref().is_some_and(|own| own.is_lit_in(present.mode));
        let changes_mode = port.scanout.as_ref().and_then(|scanout| scanout.final_mode()) != Some(present.mode);
        if let Some(modes) = &present.present_modes {
            Vuid::PresentModesEmpty.require(!modes.is_empty(), || "the list of present modes is empty".into())?;
            Vuid::PresentModesCount.require(modes.len() == present.updates.len(), || {
                format!("{} present modes were given for {} updates", modes.len(), present.updates.len())
            })?;
        }

        let (mut updates, mut fences, mut planes) = (Vec::new(), Vec::new(), 0);
        let mut strictest = None;
        for (index, update) in present.updates.iter().enumerate() {
            let mut shown = self.resolve(update, present.mode)?;
            if planes & shown.bit() != 0 {
                return Err(Error::Unsupported(format!("plane {} is updated twice in one present", shown.state.plane)));
            }
            let mode = self.present_mode(update, present.present_modes.as_ref().map(|modes| modes[index]))?;
            strictest = strictest.into_iter().chain([mode]).max_by_key(|mode| mode.strictness());
            fences.extend(shown.state.in_fence.take_if(|fence| !(fence.is_sync_file() && passes_fences)));
            planes |= shown.bit();
            updates.push(shown);
        }
        let touched = if present.exclusive || changes_mode { u64::MAX } else { planes };
        if planes == 0 && !present.exclusive {
            return Err(Error::Unsupported("a present must update a plane, or be exclusive".to_owned()));
        }
        Ok(Pending {
            tickets: vec![Ticket { id, out_fence: None, planes: if planes == 0 { touched } else { planes } }],
            mode: present.mode,
            present_mode: strictest.unwrap_or(PresentMode::Fifo),
            updates,
            planes: touched,
            latch: Duration::ZERO,
            fences,
        })
    }

    fn present_mode(&self, update: &PlaneUpdate, requested: Option<PresentMode>) -> Result<PresentMode> {
        let chain = update.image.lease.as_ref().map(|lease| &lease.chain);
        let mode = requested.or(chain.map(|chain| chain.mode())).unwrap_or(PresentMode::Fifo);
        Vuid::PresentModeUndeclared.require(chain.is_none_or(|chain| chain.declared.contains(&mode)), || {
            format!("the present mode {mode} was not declared when the swapchain was created")
        })?;
        self.check_offers(update.surface.info.plane_index, mode).map(|()| mode)
    }

    pub fn check_offers(&self, plane: u32, mode: PresentMode) -> Result<()> {
        if self.plane(plane, Vuid::SurfacePlaneIndex)?.features.offers(mode) {
            return Ok(());
        }
        Err(Error::Unsupported(format!("plane {plane} has no asynchronous flips, which the present mode {mode} needs")))
    }

    fn resolve(&mut self, update: &PlaneUpdate, mode: Mode) -> Result<Shown> {
        let PlaneUpdate { surface, image, src, dst, color_encoding, .. } = update;
        let (info, buffer) = (surface.info, image.buffer());
        let (index, format, extent) = (info.plane_index, buffer.format(), buffer.extent());
        let unsupported = |cause: String| Err(Error::Unsupported(cause));
        if info.mode != mode || image.device() != self.id {
            return unsupported(format!("the surface or image for plane {index} belongs to another mode or device"));
        }
        let port = self.connected(mode.display)?;
        self.check_reaches(index, port)?;
        if let Some(other) = self.rival_for(index, port) {
            return unsupported(format!("plane {index} is in use on {}", other.connector.name));
        }
        if extent != info.image_extent {
            return unsupported(format!("the image is {extent}, but its surface is for {}", info.image_extent));
        }
        Vuid::PresentSrcRect.require(Rect::from(extent).contains(*src) && !src.extent().is_empty(), || {
            format!("the source rectangle {src} is not a part of the {extent} image")
        })?;
        if dst.extent().is_empty() {
            return unsupported(format!("the destination rectangle {dst} is empty"));
        }
        let features = &self.plane(index, Vuid::SurfacePlaneIndex)?.features;
        let (view, blend) = features.scanout(format, buffer.modifier(), info.alpha_mode).ok_or_else(|| {
            let (modifier, alpha_mode) = (buffer.modifier(), info.alpha_mode);
            Error::FormatNotSupported(format!("plane {index} cannot show {modifier} {format} as {alpha_mode}"))
        })?;
        let is_yuv = format.subsampling().is_some();
        if is_yuv && !features.color_encodings.contains(color_encoding) {
            return unsupported(format!("plane {index} does not support the colour encoding {color_encoding}"));
        }
        let settings = PlaneSettings {
            src: *src,
            dst: *dst,
            zpos: *features.zpos.start(),
            transform: info.transform,
            alpha: (info.plane_alpha() * f32::from(u16::MAX)).round() as u16,
            blend,
            color_encoding: if is_yuv { *color_encoding } else { Default::default() },
            hotspot: update.hotspot,
        };
        // Most cursor planes take only whole images, and all are made to hang over an edge.
        let whole = Visible::whole(*src, *dst);
        let is_cursor = features.kind == PlaneKind::Cursor;
        let visible = if is_cursor { whole } else { whole.clipped(info.transform, mode.extent()) };
        let state = PlaneState {
            plane: index as usize,
            framebuffer: image.framebuffer(view, &mut *self.backend)?,
            settings,
            visible,
            is_updated: true,
            // KMS refuses a clip that is empty or leaves the framebuffer.
            damage: update.damage.iter().filter_map(|clip| clip.intersection(extent.into())).collect(),
            in_fence: update.in_fence.clone(),
        };
        Ok(Shown { surface: *surface, image: image.clone(), state })
    }
}
