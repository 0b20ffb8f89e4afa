//! The thread that waits for the GPU where no `sync_file` can, and copies back what was not drawn in place.

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use crate::display::{Buffer, Fence, OutputSpace, Rect, Signaller};
use anyhow::{Context as _, Result};
use ash::vk;

use super::gpu::Gpu;
use super::job::Rows;
use super::owned::Owned;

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
                let result = unsafe { gpu.device.wait_for_fences(&[**errand.fence], true, u64::MAX) }
                    .inspect_err(|&error| gpu.note(error));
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
    // All in one access, as each costs some drivers a flush of the whole buffer.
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
