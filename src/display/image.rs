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
#[doc(alias = "framebuffer")]
pub struct Image {
    framebuffers: Arc<Framebuffers>,
    /// For an image from a swapchain: while any clone holds this, it cannot be acquired again.
    pub(super) acquisition: Option<Arc<Acquisition>>,
}

/// A buffer and its framebuffers, each made when first needed.
#[derive(Debug)]
struct Framebuffers {
    device: u32,
    buffer: Buffer,
    own_format: OnceLock<Arc<Framebuffer>>,
    without_alpha: OnceLock<Arc<Framebuffer>>,
}

impl Image {
    pub(super) fn new(device: u32, buffer: Buffer) -> Self {
        let framebuffers = Framebuffers { device, buffer, own_format: OnceLock::new(), without_alpha: OnceLock::new() };
        Self { framebuffers: Arc::new(framebuffers), acquisition: None }
    }

    /// The pixels.
    pub fn buffer(&self) -> &Buffer {
        &self.framebuffers.buffer
    }

    pub(super) fn device(&self) -> u32 {
        self.framebuffers.device
    }

    /// The swapchain that it was acquired from, if any.
    pub(super) fn swapchain(&self) -> Option<&Arc<SwapchainState>> {
        Some(&self.acquisition.as_ref()?.chain)
    }

    /// The framebuffer in `format`, which is the buffer's own or that without alpha.
    pub(super) fn framebuffer(&self, format: Format, backend: &mut dyn Backend) -> Result<Arc<Framebuffer>> {
        let Framebuffers { buffer, own_format, without_alpha, .. } = &*self.framebuffers;
        let view = if format == buffer.format() { own_format } else { without_alpha };
        if let Some(framebuffer) = view.get() {
            return Ok(framebuffer.clone());
        }
        let framebuffer = backend.import(&buffer.viewed_as(format))?;
        Ok(view.get_or_init(|| Arc::new(framebuffer)).clone())
    }
}

impl PartialEq for Image {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.framebuffers, &other.framebuffers)
    }
}

/// What a swapchain shares with the images that it has handed out.
#[derive(Debug)]
pub(super) struct SwapchainState {
    /// The present modes that presents may switch to.
    pub declared_modes: Vec<PresentMode>,
    pub mode: Mutex<PresentMode>,
    /// The index of the image that was presented last.
    pub front: Mutex<usize>,
}

/// One acquisition of a swapchain image. It lives while the program, the queue or a plane holds that image.
#[derive(Debug)]
pub(super) struct Acquisition {
    pub chain: Arc<SwapchainState>,
    pub index: usize,
}

impl SwapchainState {
    pub fn mode(&self) -> PresentMode {
        *lock(&self.mode)
    }

    pub fn front(&self) -> usize {
        *lock(&self.front)
    }
}

impl Acquisition {
    /// Notes that the image was presented, perhaps with a switch of the present mode.
    pub fn presented(&self, mode: Option<PresentMode>) {
        *lock(&self.chain.front) = self.index;
        if let Some(mode) = mode {
            *lock(&self.chain.mode) = mode;
        }
    }
}
