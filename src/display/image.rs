//! Buffers that a device can scan out.

use std::sync::{Arc, OnceLock};

use super::backend::{Backend, Framebuffer};
use super::swapchain::Lease;
use super::{Buffer, Format, Result};

/// Who will draw into a buffer. It decides where and how the memory is allocated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Usage {
    /// The CPU, through [`Buffer::write`]. The buffer is linear.
    Cpu,
    /// A GPU, which imports the buffer as a dma-buf. It may hold anything at first, so draw all of it.
    Gpu,
}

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
