//! `wl_buffer`s, and when they are released.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use foldhash::HashMap;
use smithay::reexports::wayland_server::backend::ObjectId;
use smithay::reexports::wayland_server::protocol::wl_buffer::WlBuffer;
use smithay::reexports::wayland_server::protocol::wl_shm::Error;
use smithay::reexports::wayland_server::{Client, Resource};
use smithay::wayland::single_pixel_buffer::get_single_pixel_buffer;

use super::quota::{Charge, Quota, Quotas};
use super::syncobj::ReleasePoint;
use crate::frame::ClientBuffer;
use crate::render::SourceError;

/// The user data of a `wl_buffer` in shared memory or in dma-bufs.
#[derive(Default)]
pub struct BufferData {
    /// `None` if creating the buffer failed with a protocol error, which disconnects the client.
    pub content: Option<Arc<ClientBuffer>>,
    /// Its first row is the bottom one.
    pub is_y_inverted: bool,
    /// The buffers of a `wl_shm_pool` share the charge for its descriptor.
    pub(super) _charges: Vec<Arc<Charge>>,
}

impl BufferData {
    pub fn content_of(buffer: &WlBuffer) -> Option<&Arc<ClientBuffer>> {
        buffer.data::<Self>()?.content.as_ref()
    }
}

/// A buffer that the compositor is using. Dropping it sends `wl_buffer.release`.
pub(super) struct BufferRef {
    resource: WlBuffer,
    /// Stored here because a client may destroy a buffer that is still shown, and `resource.client()` is then `None`.
    owner: Option<Client>,
    pub content: Arc<ClientBuffer>,
    pub is_y_inverted: bool,
    /// For a client with explicit sync.
    pub release_points: RefCell<Vec<ReleasePoint>>,
    /// The quota charge for the descriptor that we allocate to back a single-pixel buffer.
    _descriptor: Option<Charge>,
}

impl Drop for BufferRef {
    fn drop(&mut self) {
        self.resource.release();
    }
}

/// The buffers in use. One that is attached again, or to two surfaces, is still released only once.
#[derive(Default)]
pub struct Buffers(HashMap<ObjectId, Weak<BufferRef>>);

impl Buffers {
    pub(super) fn acquire(
        &mut self,
        resource: WlBuffer,
        owner: Option<Client>,
        quotas: &Quotas,
    ) -> Option<Rc<BufferRef>> {
        if let Some(known) = self.0.get(&resource.id()).and_then(Weak::upgrade) {
            return Some(known);
        }
        let (content, is_y_inverted, _descriptor) = match resource.data::<BufferData>() {
            Some(data) => (data.content.clone()?, data.is_y_inverted, None),
            None => {
                let descriptor = quotas.charge(owner.clone(), Quota::Descriptors, 1)?;
                (
                    ClientBuffer::single_pixel(get_single_pixel_buffer(&resource).ok()?.rgba8888())?,
                    false,
                    Some(descriptor),
                )
            }
        };
        let release_points = RefCell::default();
        let buffer = Rc::new(BufferRef { resource, owner, content, is_y_inverted, release_points, _descriptor });
        self.0.insert(buffer.resource.id(), Rc::downgrade(&buffer));
        Some(buffer)
    }

    /// Forgets the buffers that have been released, and disconnects the clients of those that cannot be shown.
    pub fn check(&mut self, quotas: &Quotas) {
        const UNREADABLE: &str = "the buffer's memory cannot be read; was its file truncated?";
        self.0.retain(|_, buffer| {
            let Some(buffer) = buffer.upgrade() else { return false };
            let disconnect = |cause: &str| quotas.post_no_memory(buffer.owner.clone(), cause);
            match buffer.content.source.error() {
                // linux-dmabuf forbids an error for a buffer whose import fails after it was created.
                Some(SourceError::Unreadable) if !buffer.content.is_shm && buffer.content.buffer().is_dma_buf() => {
                    buffer.content.source.mark_display_only()
                }
                Some(SourceError::Unreadable) if buffer.resource.is_alive() => {
                    buffer.resource.post_error(Error::InvalidFd, UNREADABLE)
                }
                Some(SourceError::Unreadable) => disconnect(UNREADABLE),
                Some(SourceError::NoMemory) => disconnect("there is not enough memory to show its buffer"),
                None => {}
            }
            true
        });
    }
}
