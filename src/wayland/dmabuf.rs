//! Clients' dma-bufs: those that the renderer can read, or that a plane can show.
//!
//! Smithay's `zwp_linux_dmabuf_v1` is not used. It refuses P030, which its list of formats lacks, and checks the size
//! of compressed buffers as if they were linear.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use smithay::reexports::wayland_protocols::wp::linux_dmabuf::zv1::server::zwp_linux_buffer_params_v1::Error;
use smithay::reexports::wayland_server::Client;

use super::buffer::BufferData;
use super::feedback::DmabufFeedback;
use super::quota::{Charge, Quota, Quotas, bytes_of};
use super::surfaces::Surfaces;
use crate::display::{Buffer, Extent, Format, Modifier, PlaneLayout};
use crate::frame::ClientBuffer;
use crate::render::{LazyRenderer, Source, known_formats};

/// No GPU and no display controller takes a longer side.
const MAX_SIDE: u32 = 1 << 15;
/// As in a KMS framebuffer.
const MAX_PLANES: usize = 4;

pub type ProtocolError = (Error, String);

pub struct MemoryPlane {
    pub fd: OwnedFd,
    pub layout: PlaneLayout,
    pub modifier: Modifier,
    pub charge: Option<Charge>,
}

/// What has been added to a `zwp_linux_buffer_params_v1`.
#[derive(Default)]
pub struct BufferParams([Option<MemoryPlane>; MAX_PLANES]);

impl BufferParams {
    pub fn add(&mut self, index: u32, plane: MemoryPlane) -> Result<(), ProtocolError> {
        if self.0.iter().flatten().any(|other| other.modifier != plane.modifier) {
            return Err((Error::InvalidFormat, "the memory planes have different modifiers".to_owned()));
        }
        match self.0.get_mut(index as usize).map(|place| place.replace(plane)) {
            None => Err((Error::PlaneIdx, format!("there is no memory plane {index}"))),
            Some(Some(_)) => Err((Error::PlaneSet, format!("memory plane {index} was added twice"))),
            Some(None) => Ok(()),
        }
    }

    /// Whether Vulkan must be asked if it can import this buffer: the format is known, but the modifier is not linear.
    pub fn needs_gpu(&self, format: Format) -> bool {
        self.modifier() != Modifier::LINEAR && known_formats().any(|known| known == format)
    }

    /// Fails only for a client's own mistakes.
    pub fn create(
        mut self,
        size: [i32; 2],
        format: Format,
        client: Option<Client>,
        feedback: &DmabufFeedback,
        quotas: &Quotas,
    ) -> Result<BufferData, ProtocolError> {
        let modifier = self.modifier();
        if !feedback.accepts(format, modifier) {
            // Print the format as a number: the client chose its letters, and libwayland passes the text to `printf`.
            return Err((Error::InvalidFormat, format!("the format {:#x} was not offered as {modifier}", format.0)));
        }
        let mut charges: Vec<_> = self.0.iter_mut().flatten().map(|plane| plane.charge.take()).collect();
        let content = ClientBuffer::new(self.into_buffer(size, format, modifier)?, false);
        charges.push(quotas.charge(client, Quota::BufferBytes, bytes_of(content.buffer())));
        let _charges = charges.into_iter().flatten().map(Arc::new).collect();
        Ok(BufferData { content: Some(Arc::new(content)), is_y_inverted: false, _charges })
    }

    fn modifier(&self) -> Modifier {
        self.0.iter().flatten().next().map_or(Modifier::LINEAR, |plane| plane.modifier)
    }

    fn into_buffer(self, size: [i32; 2], format: Format, modifier: Modifier) -> Result<Buffer, ProtocolError> {
        let [Ok(width @ 1..=MAX_SIDE), Ok(height @ 1..=MAX_SIDE)] = size.map(u32::try_from) else {
            return Err((Error::InvalidDimensions, format!("width and height cannot be {size:?}")));
        };
        let count = self.0.iter().flatten().count();
        let needed = format.plane_count();
        // Compression may add memory planes.
        let most = if modifier == Modifier::LINEAR && needed > 0 { needed } else { MAX_PLANES };
        if !(needed.max(1)..=most).contains(&count) || self.0[..count].iter().any(Option::is_none) {
            return Err((Error::Incomplete, format!("the {count} memory planes are not those of {modifier} {format}")));
        }
        let planes = self.0.into_iter().flatten().map(|plane| (Arc::new(plane.fd), plane.layout));
        Buffer::new(Extent::new(width, height), format, modifier, planes)
            .map_err(|error| (Error::OutOfBounds, error.to_string()))
    }
}

/// Finds out whether a new buffer is display-only, so that the planner knows before its first frame.
pub fn try_import(
    source: &Source,
    client: &Client,
    renderer: &mut LazyRenderer,
    feedback: &DmabufFeedback,
    surfaces: &Surfaces,
) {
    let format = source.buffer.format();
    let modifier = source.buffer.modifier();
    if !feedback.is_readable(format, modifier) {
        return source.mark_display_only();
    }
    // The CPU can copy a mappable buffer if the import fails, so do not block until Vulkan has started.
    if renderer.ready().is_none() && source.is_mappable() {
        return;
    }
    // An error here is transient, such as a lack of memory, and drawing tries again.
    let _ = renderer.wait().and_then(|renderer| renderer.try_import(source));
    if source.is_display_only() {
        feedback.note_refusal(client, format, modifier, surfaces);
    }
}
