//! Attached buffers, and when they are released.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use crate::display::{Buffer, Extent, Format};
use foldhash::HashMap;
use smithay::reexports::wayland_server::backend::ObjectId;
use smithay::reexports::wayland_server::protocol::wl_buffer::WlBuffer;
use smithay::reexports::wayland_server::protocol::wl_shm::Error;
use smithay::reexports::wayland_server::{Client, Resource};
use smithay::wayland::single_pixel_buffer::get_single_pixel_buffer;

use super::Wayland;
use super::dmabuf::DmaBuffer;
use super::quota::{Charge, Quota, run_out_of_memory};
use super::shm::ShmBuffer;
use super::syncobj::Release;
use crate::frame::ClientBuffer;
use crate::render::SourceError;

/// A buffer that the compositor is using. Dropping it tells the client that it may draw there again.
pub(super) struct Attached {
    pub resource: WlBuffer,
    /// It may destroy the buffer and go on showing it.
    owner: Option<Client>,
    pub content: Arc<ClientBuffer>,
    /// A dma-buf whose first row is the bottom one.
    pub is_upside_down: bool,
    /// The points to signal with the release, for a client with explicit sync.
    pub releases: RefCell<Vec<Release>>,
    /// For the memory that we have made for a single pixel.
    _descriptor: Option<Charge>,
}

impl Drop for Attached {
    fn drop(&mut self) {
        self.resource.release();
    }
}

/// The buffers in use. One that is attached again, or to two surfaces, is still released only once.
#[derive(Default)]
pub(super) struct Holds(HashMap<ObjectId, Weak<Attached>>);

impl Wayland {
    pub(super) fn attach(&mut self, resource: WlBuffer) -> Option<Rc<Attached>> {
        if let Some(held) = self.holds.0.get(&resource.id()).and_then(Weak::upgrade) {
            return Some(held);
        }
        let (dmabuf, mut _descriptor) = (resource.data::<DmaBuffer>(), None);
        let content = match (resource.data::<ShmBuffer>(), dmabuf) {
            (Some(shm), _) => shm.content.clone(),
            (None, Some(dmabuf)) => dmabuf.content.clone(),
            (None, None) => {
                _descriptor = Some(self.charge(resource.client(), Quota::Descriptors, 1)?);
                single_pixel(get_single_pixel_buffer(&resource).ok()?.rgba8888())
            }
        }?;
        let attached = Rc::new(Attached {
            releases: RefCell::default(),
            owner: resource.client(),
            is_upside_down: dmabuf.is_some_and(|dmabuf| dmabuf.is_upside_down),
            resource,
            content,
            _descriptor,
        });
        self.holds.0.insert(attached.resource.id(), Rc::downgrade(&attached));
        Some(attached)
    }

    /// Frees what is left of buffers that are gone, and disconnects clients that have ones that cannot be shown.
    pub fn tidy_buffers(&mut self) {
        self.holds.0.retain(|_, held| {
            let Some(held) = held.upgrade() else { return false };
            const UNREADABLE: &str = "the buffer's memory cannot be read; was its file truncated?";
            let end = |cause: &str| run_out_of_memory(&self.handle, held.owner.clone(), cause);
            match held.content.source.error() {
                // The protocol forbids an error for a dma-buf whose import fails after it was created.
                Some(SourceError::Unreadable) if !held.content.is_shm && held.content.buffer().is_dma_buf() => {
                    held.content.source.mark_display_only()
                }
                Some(SourceError::Unreadable) if held.resource.is_alive() => {
                    held.resource.post_error(Error::InvalidFd, UNREADABLE)
                }
                Some(SourceError::Unreadable) => end(UNREADABLE),
                Some(SourceError::NoMemory) => end("there is not enough memory to show its buffer"),
                None => {}
            }
            true
        });
    }
}

fn single_pixel([red, green, blue, alpha]: [u8; 4]) -> Option<Arc<ClientBuffer>> {
    let format = if alpha == u8::MAX { Format::XRGB8888 } else { Format::ARGB8888 };
    let buffer = Buffer::in_shared_memory(Extent::new(1, 1), format).ok()?;
    buffer.paint(|_, _| u32::from_be_bytes([alpha, red, green, blue])).ok()?;
    Some(Arc::new(ClientBuffer::new(buffer, true)))
}
