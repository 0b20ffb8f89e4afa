//! Buffers that a device can scan out.

use std::sync::{Arc, Mutex, OnceLock};

use super::backend::{Backend, Framebuffer};
use super::error::Result;
use super::lock;
use super::pixels::{Buffer, Format};
use super::present_mode::PresentMode;

/// A [`Buffer`] that a device has accepted for scanout. Clones are the same image.
///
/// The device keeps a clone while the image is queued or on screen, so it is always safe to drop one.
#[derive(Clone, Debug)]
pub struct Image {
    views: Arc<Views>,
    /// Keeps a swapchain from handing the image out again.
    pub(super) lease: Option<Arc<Lease>>,
}

/// The framebuffers of one buffer, each made when first needed.
#[derive(Debug)]
struct Views {
    device: u32,
    buffer: Buffer,
    as_it_is: OnceLock<Arc<Framebuffer>>,
    without_alpha: OnceLock<Arc<Framebuffer>>,
}

impl Image {
    pub(super) fn new(device: u32, buffer: Buffer) -> Self {
        let views = Views { device, buffer, as_it_is: OnceLock::new(), without_alpha: OnceLock::new() };
        Self { views: Arc::new(views), lease: None }
    }

    /// The pixels.
    pub fn buffer(&self) -> &Buffer {
        &self.views.buffer
    }

    pub(super) fn device(&self) -> u32 {
        self.views.device
    }

    /// The framebuffer in `format`, which is the buffer's own or that without alpha.
    pub(super) fn framebuffer(&self, format: Format, backend: &mut dyn Backend) -> Result<Arc<Framebuffer>> {
        let view = if format == self.buffer().format() { &self.views.as_it_is } else { &self.views.without_alpha };
        if let Some(framebuffer) = view.get() {
            return Ok(framebuffer.clone());
        }
        let framebuffer = backend.import(&self.buffer().viewed_as(format))?;
        Ok(view.get_or_init(|| Arc::new(framebuffer)).clone())
    }
}

impl PartialEq for Image {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.views, &other.views)
    }
}

/// What a swapchain shares with the images that it has handed out.
#[derive(Debug)]
pub(super) struct Chain {
    pub declared: Vec<PresentMode>,
    pub mode: Mutex<PresentMode>,
    /// The slot that was presented last.
    pub front: Mutex<usize>,
}

/// Lives while anyone holds an acquired image.
#[derive(Debug)]
pub(super) struct Lease {
    pub chain: Arc<Chain>,
    pub index: usize,
}

impl Chain {
    pub fn mode(&self) -> PresentMode {
        *lock(&self.mode)
    }

    pub fn front(&self) -> usize {
        *lock(&self.front)
    }
}

impl Lease {
    pub fn presented(&self, mode: Option<PresentMode>) {
        *lock(&self.chain.front) = self.index;
        if let Some(mode) = mode {
            *lock(&self.chain.mode) = mode;
        }
    }
}
