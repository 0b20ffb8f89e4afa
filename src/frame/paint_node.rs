//! The input of a repaint: paint nodes and their buffers.

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use crate::display::{self, Buffer, BufferSpace, ColorDescription, Device, Extent, Format, Image, Offset};
use crate::plan::Layer;
use crate::render::{DamageLog, Source};

/// A client's buffer, with its imports into the renderer and the display device.
pub struct ClientBuffer {
    pub source: Source,
    /// It came through `wl_shm`.
    pub is_shm: bool,
    /// One for each card that has imported it.
    framebuffers: Mutex<Vec<Image>>,
}

impl ClientBuffer {
    pub fn new(buffer: Buffer, is_shm: bool) -> Self {
        Self { source: Source::new(buffer), is_shm, framebuffers: Mutex::default() }
    }

    pub fn buffer(&self) -> &Buffer {
        &self.source.buffer
    }

    /// A buffer of one pixel, with red, green, blue and alpha.
    pub fn single_pixel([red, green, blue, alpha]: [u8; 4]) -> Option<Arc<Self>> {
        let format = if alpha == u8::MAX { Format::XRGB8888 } else { Format::ARGB8888 };
        let buffer = Buffer::in_shared_memory(Extent::new(1, 1), format).ok()?;
        buffer.paint(|_, _| u32::from_be_bytes([alpha, red, green, blue])).ok()?;
        Some(Arc::new(Self::new(buffer, true)))
    }

    /// Imports the buffer as a KMS framebuffer, and caches the result if that succeeds.
    pub(super) fn import(&self, device: &Device) -> display::Result<Image> {
        let mut framebuffers = self.framebuffers.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(image) = framebuffers.iter().find(|image| device.has_image(image)) {
            return Ok(image.clone());
        }
        let image = device.import(self.buffer())?;
        framebuffers.push(image.clone());
        Ok(image)
    }
}

pub type SharedDamage = Rc<RefCell<DamageLog<BufferSpace>>>;

/// What a client says that its surface shows, through `wp_content_type_v1`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum ContentType {
    #[default]
    Unknown,
    Video,
    /// A photo or a game.
    Other,
}

/// A commit that has replaced most of a surface's pixels, as each frame of a video does.
#[derive(Clone, Copy, Default)]
pub struct Picture {
    /// How many of them the surface has had.
    pub number: u64,
    /// The time that the client meant it for, or else the time of the commit.
    pub time: Duration,
    /// It has waited for a `wp_fifo_v1` barrier, which holds a client to the refresh rate.
    pub is_fifo: bool,
}

/// A surface as it appears on one output: a layer with its content. The repaint fills in the layer's access, activity
/// and colour conversion.
#[derive(Clone)]
pub struct PaintNode {
    pub layer: Layer,
    pub name: Rc<str>,
    /// The layer id of the root of its subsurface tree, so all the layers of one window share it.
    pub root_id: u64,
    /// Its *commit group*: the layer id of the surface whose commit applies its state. That is its own, unless it is a
    /// synchronised subsurface. The layers of a group must change on screen together.
    pub group: u64,
    /// Its client has asked for async page flips (`wp_tearing_control_v1`), and the config allows them.
    pub may_tear: bool,
    /// It is the main part of a fullscreen window, with or without a letterbox.
    pub fills_output: bool,
    pub content_type: ContentType,
    pub picture: Picture,
    pub color: ColorDescription,
    pub content: Arc<ClientBuffer>,
    pub damage: SharedDamage,
    /// The version of `content` in that log, which goes on as the client commits.
    pub version: u64,
    /// For a cursor: its hotspot, in buffer pixels.
    pub hotspot: Offset,
    /// Kept until the frame has left the screen. Its last drop releases the client's buffer.
    pub _buffer_ref: Option<Rc<dyn Any>>,
}

impl PaintNode {
    /// A node for a picture of our own, such as the cursor.
    pub fn new(layer: Layer, name: Rc<str>, content: Arc<ClientBuffer>, damage: SharedDamage) -> Self {
        let version = damage.borrow().version();
        let hotspot = Offset::default();
        let id = layer.id;
        Self {
            layer,
            name,
            root_id: id,
            group: id,
            may_tear: false,
            fills_output: false,
            content_type: ContentType::Unknown,
            picture: Picture::default(),
            color: ColorDescription::default(),
            content,
            damage,
            version,
            hotspot,
            _buffer_ref: None,
        }
    }
}
