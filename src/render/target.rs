//! Buffers to draw into.

use std::sync::Arc;

use anyhow::{Context as _, Result};
use ash::vk;
use overplane::display::Buffer;

use super::formats::{Role, plane_formats};
use super::gpu::Gpu;
use super::job::Images;
use super::memory::Image;
use super::owned::Owned;
use super::pipeline::Pipelines;

/// A buffer that is ready to be drawn into.
pub struct Target {
    pub(super) buffer: Buffer,
    pub(super) format: vk::Format,
    pub(super) framebuffer: Arc<Owned<vk::Framebuffer>>,
    /// The buffer's own memory or, if the driver cannot import that, an image that is copied to it after each frame.
    pub(super) images: Images,
    pub(super) is_new: bool,
    /// How many frames in a row have failed for want of a source.
    pub(super) source_failures: u32,
    /// Whatever is drawn into it is turned towards magenta.
    pub is_tinted: bool,
}

impl Target {
    pub(super) fn new(gpu: &Arc<Gpu>, pipelines: &mut Pipelines, buffer: &Buffer) -> Result<Self> {
        let format =
            *plane_formats(buffer.format()).first().with_context(|| format!("cannot draw in {}", buffer.format()))?;
        let images: Images = Image::import(gpu, buffer, Role::Target)
            .or_else(|error| {
                buffer.read(0, |_, _| ()).with_context(|| format!("cannot draw into the scanout buffer: {error:#}"))?;
                gpu.warn_of_copying("what the GPU has drawn", &error);
                Image::new(gpu, buffer, Role::Target)
            })?
            .into();
        let (views, extent) = ([*images[0].view], buffer.extent());
        let info = vk::FramebufferCreateInfo::default().render_pass(pipelines.pass(format)?).attachments(&views);
        // SAFETY: The view has the pass's format and this size, and lives as long as the framebuffer.
        let framebuffer = unsafe { Owned::new(gpu, &info.width(extent.width).height(extent.height).layers(1)) }?;
        Ok(Self {
            buffer: buffer.clone(),
            format,
            framebuffer: Arc::new(framebuffer),
            images,
            is_new: true,
            source_failures: 0,
            is_tinted: false,
        })
    }

    pub(super) fn needs_readback(&self) -> bool {
        self.images[0].origin.is_none()
    }
}
