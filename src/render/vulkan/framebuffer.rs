//! What the GPU needs to composite into a target.

use std::sync::Arc;

use anyhow::{Context as _, Result, bail, ensure};
use ash::vk;

use super::formats::{Role, views};
use super::gpu::Gpu;
use super::job::Images;
use super::memory::Image;
use super::owned::Owned;
use super::pipeline::Pipelines;
use crate::display::Buffer;

pub(super) struct Framebuffer {
    pub format: vk::Format,
    pub raw: Arc<Owned<vk::Framebuffer>>,
    /// The imported buffer. If the driver cannot import it, or would render to it slowly, this is a shadow image in our
    /// own memory instead, whose damage is copied to the buffer after each frame.
    pub images: Images,
    /// No job has used the images yet.
    pub is_new: bool,
    /// How many frames in a row have failed because a source could not be imported or uploaded.
    pub source_failures: u32,
}

impl Framebuffer {
    pub fn new(gpu: &Arc<Gpu>, pipelines: &mut Pipelines, buffer: &Buffer, is_cached: bool) -> Result<Self> {
        let [view] = views(buffer.format()) else { bail!("cannot draw in {}", buffer.format()) };
        let format = view.format;
        let import = || {
            // Blending reads the target, which for a CPU takes many times longer in write-combined memory.
            ensure!(is_cached || !gpu.is_cpu, "the scanout buffer is not cached");
            Image::import(gpu, buffer, Role::Target)
        };
        let images: Images = import()
            .or_else(|error| {
                buffer.read(0, |_, _| ()).with_context(|| format!("cannot draw into the scanout buffer: {error:#}"))?;
                if gpu.is_cpu {
                    tracing::debug!("frames are drawn in a shadow image and copied: {error:#}");
                } else {
                    gpu.warn_once("the CPU copies what the GPU has drawn", &error);
                }
                Image::new(gpu, buffer, Role::Target)
            })?
            .into();
        let views = [*images[0].view];
        let extent = buffer.extent();
        let info = vk::FramebufferCreateInfo::default()
            .render_pass(pipelines.pass(format, vk::AttachmentLoadOp::LOAD)?)
            .attachments(&views)
            .width(extent.width)
            .height(extent.height)
            .layers(1);
        // SAFETY: The view has the pass's format and this size, and lives as long as the framebuffer.
        let raw = Arc::new(unsafe { Owned::new(gpu, &info) }?);
        Ok(Self { format, raw, images, is_new: true, source_failures: 0 })
    }

    pub fn needs_readback(&self) -> bool {
        self.images[0].origin.is_none()
    }
}
