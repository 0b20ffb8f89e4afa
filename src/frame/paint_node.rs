//! What the frame loop is given to show.

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, OnceLock};

use crate::display::{self, Buffer, BufferSpace, Device, Image, Offset};
use crate::plan::Layer;

use crate::render::{DamageLog, Source};

/// A client's buffer, with what the GPU and the display device have made of it.
pub struct ClientBuffer {
    pub source: Source,
    /// It came through `wl_shm`.
    pub is_shm: bool,
    scanout: OnceLock<Image>,
}

impl ClientBuffer {
    pub fn new(buffer: Buffer, is_shm: bool) -> Self {
        Self { source: Source::new(buffer), is_shm, scanout: OnceLock::new() }
    }

    pub fn buffer(&self) -> &Buffer {
        &self.source.buffer
    }

    /// The buffer as an image for planes, if the device can use its memory.
    pub(super) fn import(&self, device: &Device) -> display::Result<&Image> {
        match self.scanout.get() {
            Some(image) => Ok(image),
            None => device.import(self.buffer()).map(|image| self.scanout.get_or_init(|| image)),
        }
    }
}

/// A layer with its content. The frame loop fills in the layer's access and activity.
#[derive(Clone)]
pub struct PaintNode {
    pub layer: Layer,
    pub name: Rc<str>,
    /// The same for all the layers of one window.
    pub root_id: u64,
    /// It would rather be shown at once than whole.
    pub may_tear: bool,
    pub content: Arc<ClientBuffer>,
    pub damage: Rc<RefCell<DamageLog<BufferSpace>>>,
    /// For the pointer: the pixel of its buffer that points.
    pub hotspot: Offset,
    /// Kept until the frame has left the screen. Its last drop releases the client's buffer.
    pub _buffer_ref: Option<Rc<dyn Any>>,
}

impl PaintNode {
    pub(super) fn version(&self) -> u64 {
        self.damage.borrow().version()
    }
}
