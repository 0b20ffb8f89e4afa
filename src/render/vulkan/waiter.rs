//! The thread that waits for a job's `VkFence` when there is no `sync_file`, and copies a shadow image's damage into
//! the target's buffer.

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use anyhow::{Context as _, Result};
use ash::vk;

use super::gpu::Gpu;
use super::job::StagingRegion;
use super::owned::Owned;
use crate::display::{Buffer, Fence, OutputSpace, Rect, Signaller};

/// A target's buffer, and the areas of it that the GPU has downloaded to staging memory.
pub(super) type Readback = (Buffer, Vec<(Rect<OutputSpace>, StagingRegion)>);

struct WaitRequest {
    fence: Arc<Owned<vk::Fence>>,
    readback: Readback,
    /// Signals the fence that [`Waiter::after`] returned, when it is dropped.
    _signaller: Signaller,
}

pub(super) struct Waiter {
    requests: Option<mpsc::Sender<WaitRequest>>,
    thread: Option<JoinHandle<()>>,
}

impl Waiter {
    pub fn new(gpu: Arc<Gpu>) -> Result<Self> {
        let (requests, queue) = mpsc::channel::<WaitRequest>();
        let thread = std::thread::Builder::new().name("gpu-waiter".to_owned()).spawn(move || {
            for request in queue {
                // SAFETY: The fence was submitted, and is not reset before this request has signalled.
                let result = unsafe { gpu.device.wait_for_fences(&[**request.fence], true, u64::MAX) }
                    .inspect_err(|&error| gpu.record_error(error));
                if let Err(error) = result.map_err(anyhow::Error::from).and_then(|()| copy_back(&request.readback)) {
                    tracing::warn!("a frame was not drawn: {error:#}");
                }
            }
        })?;
        Ok(Self { requests: Some(requests), thread: Some(thread) })
    }

    /// A fence that signals once `fence` has, and `readback` is in its buffer.
    pub fn after(&self, fence: Arc<Owned<vk::Fence>>, readback: Readback) -> Result<Fence> {
        let (done, signaller) = Fence::pending()?;
        let request = WaitRequest { fence, readback, _signaller: signaller };
        let sent = self.requests.as_ref().and_then(|requests| requests.send(request).ok());
        sent.map(|()| done).context("the thread that waits for the GPU has ended")
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.requests = None;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn copy_back((buffer, pieces): &Readback) -> Result<()> {
    let size = buffer.format().bytes_per_sample()[0] as usize;
    // One `write` for all the areas, because some drivers flush the whole buffer at each `DMA_BUF_IOCTL_SYNC`.
    let copy = |bytes: &mut [u8], stride: usize| {
        for (area, rows) in pieces {
            let len = area.width as usize * size;
            // SAFETY: The GPU has finished writing these rows, and their job is not reused before this returns.
            let pixels = unsafe { &rows.buffer.bytes.as_ref()[rows.offset..][..len * area.height as usize] };
            for (to, from) in bytes[area.y as usize * stride..].chunks_mut(stride).zip(pixels.chunks_exact(len)) {
                to[area.x as usize * size..][..len].copy_from_slice(from);
            }
        }
    };
    if pieces.is_empty() { Ok(()) } else { Ok(buffer.write(0, copy)?) }
}
