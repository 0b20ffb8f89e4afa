//! Validates surfaces and presents, and turns a [`Present`] into the plane states that the driver is asked for.

use std::time::Duration;

use super::controller::Controller;
use super::queue::{PendingPresent, PlaneContent, PresentFeedback};
use crate::display::backend::{PlaneSettings, PlaneState};
use crate::display::error::{Error, Result, Vuid};
use crate::display::mode::Mode;
use crate::display::pixels::{PlaneRects, Rect};
use crate::display::plane::PlaneKind;
use crate::display::present::{PlaneUpdate, Present, PresentId};
use crate::display::present_mode::PresentMode;
use crate::display::surface::{Surface, SurfaceCreateInfo};

impl Controller {
    pub fn create_surface(&self, info: SurfaceCreateInfo) -> Result<Surface> {
        let SurfaceCreateInfo { plane_index: index, alpha_mode, image_extent, transform, .. } = info;
        let head = self.connected(info.mode.display)?;
        let plane = self.plane(index, Vuid::SurfacePlaneIndex)?;
        let count = self.hardware.planes.len();
        let current = self.stack_indices[index as usize];
        let stack_index = info.plane_stack_index.unwrap_or(current);
        if self.can_reorder(head) {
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
        self.check_can_use(index, head)?;
        if !plane.features.transforms.contains(&transform) {
            return Err(Error::Unsupported(format!("plane {index} does not support the transform {transform}")));
        }
        Ok(Surface { info, stack_index })
    }

    /// Turns a present into an entry for the queue. It changes nothing, except that an image may get a framebuffer.
    pub fn validate_present(&mut self, present: &Present, id: PresentId) -> Result<PendingPresent> {
        let head = self.connected(present.mode.display)?;
        // A modeset is a blocking commit, so with an in-fence the caller would block until that signals. Such a present
        // waits for its fences in the queue instead.
        let passes_fences =
            self.hardware.takes_fences && head.pipe.as_ref().is_some_and(|own| own.is_active_in(present.mode));
        let changes_mode = head.pipe.as_ref().and_then(|pipe| pipe.final_mode()) != Some(present.mode);
        if let Some(modes) = &present.present_modes {
            Vuid::PresentModesEmpty.require(!modes.is_empty(), || "the list of present modes is empty".into())?;
            Vuid::PresentModesCount.require(modes.len() == present.updates.len(), || {
                format!("{} present modes were given for {} updates", modes.len(), present.updates.len())
            })?;
        }

        let mut updates = Vec::new();
        let mut fences = Vec::new();
        let mut planes = 0;
        let mut strictest: Option<PresentMode> = None;
        for (index, update) in present.updates.iter().enumerate() {
            let mut content = self.plane_content(update, present.mode)?;
            if planes & content.bit() != 0 {
                let plane = content.state.plane;
                return Err(Error::Unsupported(format!("plane {plane} is updated twice in one present")));
            }
            let mode = self.present_mode(update, present.present_modes.as_ref().map(|modes| modes[index]))?;
            if strictest.is_none_or(|other| mode.strictness() >= other.strictness()) {
                strictest = Some(mode);
            }
            if let Some(fence) = content.state.in_fence.take_if(|fence| !(fence.is_sync_file() && passes_fences)) {
                fences.push(fence);
            }
            planes |= content.bit();
            updates.push(content);
        }
        let touched = if present.exclusive || changes_mode { u64::MAX } else { planes };
        if planes == 0 && !present.exclusive {
            return Err(Error::Unsupported("a present must update a plane, or be exclusive".to_owned()));
        }
        let feedback = PresentFeedback { id, out_fence: None, planes: if planes == 0 { touched } else { planes } };
        Ok(PendingPresent {
            feedbacks: vec![feedback],
            mode: present.mode,
            present_mode: strictest.unwrap_or(PresentMode::Fifo),
            updates,
            planes: touched,
            latch: Duration::ZERO,
            fences,
        })
    }

    fn present_mode(&self, update: &PlaneUpdate, requested: Option<PresentMode>) -> Result<PresentMode> {
        let chain = update.image.swapchain();
        let mode = requested.or(chain.map(|chain| chain.mode())).unwrap_or(PresentMode::Fifo);
        Vuid::PresentModeUndeclared.require(chain.is_none_or(|chain| chain.declared_modes.contains(&mode)), || {
            format!("the present mode {mode} was not declared when the swapchain was created")
        })?;
        self.check_present_mode(update.surface.info.plane_index, mode).map(|()| mode)
    }

    pub fn check_present_mode(&self, plane: u32, mode: PresentMode) -> Result<()> {
        if self.plane(plane, Vuid::SurfacePlaneIndex)?.features.offers(mode) {
            return Ok(());
        }
        Err(Error::Unsupported(format!("plane {plane} has no asynchronous flips, which the present mode {mode} needs")))
    }

    fn plane_content(&mut self, update: &PlaneUpdate, mode: Mode) -> Result<PlaneContent> {
        let PlaneUpdate { surface, image, src, dst, color_encoding, .. } = update;
        let info = surface.info;
        let buffer = image.buffer();
        let index = info.plane_index;
        let format = buffer.format();
        let extent = buffer.extent();
        let unsupported = |cause: String| Err(Error::Unsupported(cause));
        if info.mode != mode || image.device() != self.id {
            return unsupported(format!("the surface or image for plane {index} belongs to another mode or device"));
        }
        let head = self.connected(mode.display)?;
        self.check_can_use(index, head)?;
        if let Some(other) = self.other_user_of(index, head) {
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
        let (view, blend) = features.format_and_blend(format, buffer.modifier(), info.alpha_mode).ok_or_else(|| {
            let modifier = buffer.modifier();
            let alpha_mode = info.alpha_mode;
            Error::FormatNotSupported(format!("plane {index} cannot show {modifier} {format} as {alpha_mode}"))
        })?;
        let is_yuv = format.subsampling().is_some();
        if is_yuv && !features.color_encodings.contains(color_encoding) {
            return unsupported(format!("plane {index} does not support the colour encoding {color_encoding}"));
        }
        if update.color_conversion.is_some_and(|conversion| !features.converts(conversion, format, info.alpha_mode)) {
            return unsupported(format!("plane {index} has no colour pipeline for this conversion"));
        }
        let settings = PlaneSettings {
            src: *src,
            dst: *dst,
            zpos: *features.zpos.start(),
            transform: info.transform,
            alpha: (info.plane_alpha() * f32::from(u16::MAX) + 0.5) as u16,
            blend,
            color_encoding: if is_yuv { *color_encoding } else { Default::default() },
            color_conversion: update.color_conversion,
            hotspot: update.hotspot,
        };
        // A cursor is not clipped: most cursor planes refuse a cropped source, and all can extend beyond the screen.
        let whole = PlaneRects::whole(*src, *dst);
        let is_cursor = features.kind == PlaneKind::Cursor;
        let rects = if is_cursor { whole } else { whole.clipped(info.transform, mode.extent()) };
        let state = PlaneState {
            plane: index as usize,
            framebuffer: image.framebuffer(view, &mut *self.backend)?,
            settings,
            rects,
            is_updated: true,
            // KMS refuses a clip that is empty or leaves the framebuffer.
            damage: update.damage.iter().filter_map(|clip| clip.intersection(extent.into())).collect(),
            in_fence: update.in_fence.clone(),
        };
        Ok(PlaneContent { surface: *surface, image: image.clone(), state })
    }
}
