//! The input of a repaint: paint nodes and their buffers.

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, OnceLock};

use crate::display::{self, Buffer, BufferSpace, Device, Image, Offset};
use crate::plan::Layer;
use crate::render::{DamageLog, Source};

/// A client's buffer, with its imports into the renderer and the display device.
pub struct ClientBuffer {
    pub source: Source,
    /// It came through `wl_shm`.
    pub is_shm: bool,
    framebuffer: OnceLock<Image>,
}

impl ClientBuffer {
    pub fn new(buffer: Buffer, is_shm: bool) -> Self {
        Self { source: Source::new(buffer), is_shm, framebuffer: OnceLock::new() }
    }

    pub fn buffer(&self) -> &Buffer {
        &self.source.buffer
    }

    /// Imports the buffer as a KMS framebuffer, and caches the result if that succeeds.
    pub(super) fn import(&self, device: &Device) -> display::Result<&Image> {
        match self.framebuffer.get() {
            Some(image) => Ok(image),
            None => device.import(self.buffer()).map(|image| self.framebuffer.get_or_init(|| image)),
        }
    }
}

/// A surface as it appears on one output: a layer with its content. The repaint fills in the layer's access and
/// activity.
#[derive(Clone)]
pub struct PaintNode {
    pub layer: Layer,
    pub name: Rc<str>,
    /// The layer id of the root of its subsurface tree, so all the layers of one window share it.
    pub root_id: u64,
    /// Its client has asked for async page flips (`wp_tearing_control_v1`), and the config allows them.
    pub may_tear: bool,
    pub content: Arc<ClientBuffer>,
    pub damage: Rc<RefCell<DamageLog<BufferSpace>>>,
    /// For a cursor: its hotspot, in buffer pixels.
    pub hotspot: Offset,
    /// Kept until the frame has left the screen. Its last drop releases the client's buffer.
    pub _buffer_ref: Option<Rc<dyn Any>>,
}

impl PaintNode {
    pub(super) fn version(&self) -> u64 {
        self.damage.borrow().version()
    }
}
