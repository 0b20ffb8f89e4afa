//! Buffers to draw into, and the thread that waits for the GPU where no `sync_file` can.

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use anyhow::{Context as _, Result};
use ash::vk;
use overplane::display::{Buffer, Fence, OutputSpace, Rect, Signaller};

use super::formats::{Role, plane_formats};
use super::gpu::Gpu;
use super::job::{Images, Rows};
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
                tracing::debug!("composition will be copied to the scanout buffer: {error:#}");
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
            is_tinted: false,
        })
    }

    pub(super) fn needs_readback(&self) -> bool {
        self.images[0].origin.is_none()
    }
}

/// What the GPU has downloaded of a target, and where in its buffer that belongs.
pub(super) type Readback = (Buffer, Vec<(Rect<OutputSpace>, Rows)>);

struct Errand {
    fence: Arc<Owned<vk::Fence>>,
    readback: Readback,
    _signaller: Signaller,
}

pub(super) struct Waiter {
    errands: Option<mpsc::Sender<Errand>>,
    thread: Option<JoinHandle<()>>,
}

impl Waiter {
    pub fn new(gpu: Arc<Gpu>) -> Result<Self> {
        let (errands, queue) = mpsc::channel::<Errand>();
        let thread = std::thread::Builder::new().name("gpu-waiter".to_owned()).spawn(move || {
            for errand in queue {
                // SAFETY: The fence was submitted, and is not reset before this errand has signalled.
                let result = unsafe { gpu.device.wait_for_fences(&[**errand.fence], true, u64::MAX) };
                if let Err(error) = result.map_err(anyhow::Error::from).and_then(|()| copy_back(&errand.readback)) {
                    tracing::warn!("a frame was not drawn: {error:#}");
                }
            }
        })?;
        Ok(Self { errands: Some(errands), thread: Some(thread) })
    }

    /// A fence that signals once `fence` has, and `readback` is in its buffer.
    pub fn after(&self, fence: Arc<Owned<vk::Fence>>, readback: Readback) -> Result<Fence> {
        let (done, signaller) = Fence::pending()?;
        let sent = self
            .errands
            .as_ref()
            .and_then(|errands| errands.send(Errand { fence, readback, _signaller: signaller }).ok());
        sent.map(|()| done).context("the thread that waits for the GPU has ended")
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.errands = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn copy_back((buffer, pieces): &Readback) -> Result<()> {
    let size = buffer.format().bytes_per_sample()[0] as usize;
    for (area, rows) in pieces {
        let len = area.width as usize * size;
        // SAFETY: The GPU has finished writing these rows, and their job is not reused before this returns.
        let pixels = unsafe { &rows.buffer.bytes.as_ref()[rows.offset..][..len * area.height as usize] };
        buffer.write(0, |bytes, stride| {
            for (to, from) in bytes[area.y as usize * stride..].chunks_mut(stride).zip(pixels.chunks_exact(len)) {
                to[area.x as usize * size..][..len].copy_from_slice(from);
            }
        })?;
    }
    Ok(())
}
