//! Switching a plane to a nonstandard format, such as 10:10:10:2, at a page flip.
//!
//! ```text
//!  standard chain, XRGB8888       [ back ] [ primary ]
//!                                               |  the same memory
//!  nonstandard chain, XRGB2101010          [ primary ] [ back ] [ back ]
//! ```
//!
//! The format is a property of the framebuffer, so presenting an image of either chain switches to its format, with
//! no modeset and no copy. The shared memory is handed out under one name only when it is free under both.

use std::ops::Deref;
use std::sync::{Arc, Mutex};

use super::error::{Error, Result};
use super::image::{Chain, Image};
use super::lock;
use super::pixels::Format;
use super::present::{PlaneUpdate, Present};
use super::swapchain::{Slot, Swapchain, SwapchainCreateInfo, usable_modifiers};

/// A swapchain in another format whose first image is another name for a standard swapchain's primary.
///
/// If the plane is left showing it, dropping it flips back to the standard format: to the last standard picture if
/// that has not been drawn over, and to black otherwise. Present a standard image first to choose the picture.
#[derive(Debug)]
pub struct NonstandardChain {
    swapchain: Swapchain,
    standard: Arc<Chain>,
    standard_info: SwapchainCreateInfo,
    primary: (usize, Image, Arc<Mutex<Slot>>),
}

impl Swapchain {
    /// Makes a chain in `format`, which must have pixels as large as this one's. Only `back_buffers` images are
    /// allocated: the other is the memory of the image that this swapchain presented last.
    pub fn nonstandard(&self, format: Format, back_buffers: u32) -> Result<NonstandardChain> {
        let index = self.chain.front();
        let (primary, slot) = self.slots[index].clone();
        let (standard, modifier) = (self.info.format, primary.buffer().modifier());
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
        let mut swapchain = Swapchain::starting_with(vec![(alias, slot.clone())], &self.device, self.surface, info)?;
        swapchain.next = 1.into();
        let (standard, standard_info) = (self.chain.clone(), self.info.clone());
        Ok(NonstandardChain { swapchain, standard, standard_info, primary: (index, primary, slot) })
    }
}

impl NonstandardChain {
    fn restore(&self) -> Result<()> {
        let Swapchain { device, surface, chain, .. } = &self.swapchain;
        let display = surface.info.mode.display;
        let screen = device
            .with(|controller| controller.with_scanout(display, |scanout, cx| scanout.final_screen(cx.hardware)))?;
        let is_ours = |image: &Image| image.lease.as_ref().is_some_and(|lease| Arc::ptr_eq(&lease.chain, chain));
        let Some(shown) = screen.planes.iter().find(|shown| is_ours(&shown.image)) else { return Ok(()) };

        let (index, primary, slot) = &self.primary;
        let mut slot = lock(slot);
        let intact = (slot.was_last_used_by(&self.standard) || slot.is_unused()) && self.standard.front() == *index;
        let picture = intact.then(|| slot.lend(primary, *index, &self.standard));
        drop(slot);

        let black = || device.allocate(surface.info.image_extent, self.standard_info.format);
        let mut update = PlaneUpdate::new(shown.surface, picture.map_or_else(black, Ok)?);
        (update.src, update.dst) = (shown.state.settings.src, shown.state.settings.dst);
        device.present(Present::new(shown.surface.info.mode, [update])).map(drop)
    }
}

impl Drop for NonstandardChain {
    fn drop(&mut self) {
        match self.restore() {
            Ok(()) | Err(Error::OutOfDate) => {}
            Err(error) => tracing::warn!("cannot flip back to {}: {error}", self.standard_info.format),
        }
    }
}

impl Deref for NonstandardChain {
    type Target = Swapchain;

    fn deref(&self) -> &Swapchain {
        &self.swapchain
    }
}
