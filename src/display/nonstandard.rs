//! Switching a plane to a nonstandard format, such as 10:10:10:2, at a page flip.
//!
//! ```text
//!  standard chain, XRGB8888       [ back ] [ primary ]
//!                                               |  the same memory
//!  nonstandard chain, XRGB2101010          [ primary ] [ back ] [ back ]
//! ```
//!
//! The format is a property of the framebuffer, so presenting an image of either chain switches to its format, with no
//! modeset and no copy. Either chain hands out the shared memory only while neither has it acquired, queued or on
//! screen.

use std::ops::Deref;
use std::sync::{Arc, Mutex};

use super::error::{Error, Result};
use super::image::{Image, SwapchainState};
use super::lock;
use super::pixels::Format;
use super::present::{PlaneUpdate, Present};
use super::swapchain::{MemoryUse, Swapchain, SwapchainCreateInfo, usable_modifiers};

/// A swapchain in another format whose first image shares its memory with a standard swapchain's primary, the image
/// that was presented last.
///
/// If its image is still on the plane when it is dropped, the plane flips back to the standard format: to the last
/// standard image if that has not been drawn over, or else to black. Present a standard image first to choose.
#[derive(Debug)]
#[doc(alias("10-bit", "deep_color"))]
pub struct NonstandardChain {
    swapchain: Swapchain,
    standard: Arc<SwapchainState>,
    standard_format: Format,
    primary: (usize, Image, Arc<Mutex<MemoryUse>>),
}

impl Swapchain {
    /// Makes a chain in `format`, which must have pixels as large as this one's. Only `back_buffers` images are
    /// allocated: the other is the memory of the image that this swapchain presented last.
    pub fn nonstandard(&self, format: Format, back_buffers: u32) -> Result<NonstandardChain> {
        let index = self.chain.front();
        let (primary, memory_use) = self.images[index].clone();
        let standard = self.info.format;
        let modifier = primary.buffer().modifier();
        let is_packed = |format: Format| format.subsampling().is_none() && !format.bytes_per_sample().is_empty();
        if !(is_packed(format) && is_packed(standard) && format.bytes_per_sample() == standard.bytes_per_sample()) {
            return Err(Error::FormatNotSupported(format!("{format} cannot share memory with {standard}")));
        }
        if self.info.present_mode.is_shared() {
            return Err(Error::Unsupported("a shared image has no flip to change its format at".to_owned()));
        }
        let modifiers = usable_modifiers(&self.device, self.surface, format, &[modifier])?;
        let alias = self.device.import(&primary.buffer().viewed_as(format))?;
        let mut info = SwapchainCreateInfo { format, modifiers, ..self.info.clone() };
        info.image_count = back_buffers.saturating_add(1);
        let mut swapchain =
            Swapchain::starting_with(vec![(alias, memory_use.clone())], &self.device, self.surface, info)?;
        swapchain.next = 1.into();
        let primary = (index, primary, memory_use);
        Ok(NonstandardChain { swapchain, standard: self.chain.clone(), standard_format: standard, primary })
    }
}

impl NonstandardChain {
    /// Flips back to the standard format, if an image of this chain is on the plane.
    fn restore(&self) -> Result<()> {
        let Swapchain { device, surface, chain, .. } = &self.swapchain;
        let display = surface.info.mode.display;
        let state =
            device.with(|controller| controller.with_pipe(display, |pipe, cx| pipe.final_state(cx.hardware)))?;
        let is_ours = |image: &Image| image.swapchain().is_some_and(|other| Arc::ptr_eq(other, chain));
        let Some(content) = state.planes.iter().find(|content| is_ours(&content.image)) else { return Ok(()) };

        let (index, primary, memory_use) = &self.primary;
        let mut memory_use = lock(memory_use);
        let intact =
            (memory_use.was_last_used_by(&self.standard) || memory_use.is_unused()) && self.standard.front() == *index;
        let picture = intact.then(|| memory_use.acquire(primary, *index, &self.standard));
        drop(memory_use);

        let black = || device.allocate(surface.info.image_extent, self.standard_format);
        let mut update = PlaneUpdate::new(content.surface, picture.map_or_else(black, Ok)?);
        update.src = content.state.settings.src;
        update.dst = content.state.settings.dst;
        device.present(Present::new(content.surface.info.mode, [update])).map(drop)
    }
}

impl Drop for NonstandardChain {
    fn drop(&mut self) {
        match self.restore() {
            Ok(()) | Err(Error::OutOfDate) => {}
            Err(error) => tracing::warn!("cannot flip back to {}: {error}", self.standard_format),
        }
    }
}

impl Deref for NonstandardChain {
    type Target = Swapchain;

    fn deref(&self) -> &Swapchain {
        &self.swapchain
    }
}
