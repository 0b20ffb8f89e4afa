//! `zwp_linux_dmabuf_v1`: buffers that the renderer can read, or that a plane can show.
//!
//! Smithay's own refuses P030, which its list of formats lacks, and holds compressed buffers to the size of linear ones.

use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, PoisonError};

use crate::display::{Buffer, Extent, Format, Modifier, PlaneLayout};
use smithay::reexports::wayland_protocols::wp::linux_dmabuf::zv1::server::{
    zwp_linux_buffer_params_v1::{self as params, Error, Flags, ZwpLinuxBufferParamsV1 as Params},
    zwp_linux_dmabuf_v1::{Request, ZwpLinuxDmabufV1 as Manager},
};
use smithay::reexports::wayland_server::protocol::wl_buffer::WlBuffer;
use smithay::reexports::wayland_server::{Client, DisplayHandle, GlobalDispatch, New, Resource as _};

use super::feedback::Binding;
use super::quota::{Charge, Quota, bytes_of};
use super::{Init, requests};
use crate::frame::ClientBuffer;
use crate::render::{Source, known_formats};
use crate::server::Compositor;

/// No GPU and no display controller takes a longer side.
const MAX_SIDE: u32 = 1 << 15;
/// As in a KMS framebuffer.
const MAX_PLANES: usize = 4;

type MemoryPlanes = [Option<MemoryPlane>; MAX_PLANES];
type Failure = (Error, String);

struct MemoryPlane {
    fd: Arc<OwnedFd>,
    layout: PlaneLayout,
    modifier: Modifier,
    charge: Option<Charge>,
}

/// What has been added to a `zwp_linux_buffer_params_v1`; `None` once it has made its buffer.
pub struct Added(Mutex<Option<MemoryPlanes>>);

#[derive(Default)]
pub struct DmaBuffer {
    /// `None` only while the client is being disconnected for asking for it.
    pub content: Option<Arc<ClientBuffer>>,
    /// Its first row is the bottom one.
    pub is_upside_down: bool,
    _charges: Vec<Charge>,
}

/// Feedback came with version 4, and must name a device.
pub(super) fn create_global(handle: &DisplayHandle, has_device: bool) {
    handle.create_global::<Compositor, Manager, _>(if has_device { 5 } else { 3 }, ());
}

impl GlobalDispatch<Manager, ()> for Compositor {
    fn bind(state: &mut Self, _: &DisplayHandle, _: &Client, new: New<Manager>, (): &(), init: &mut Init<'_>) {
        let formats = &state.wayland.dmabuf;
        let manager = init.init(new, formats.binding());
        for (format, Modifier(modifier)) in formats.offered() {
            match manager.version() {
                ..3 if modifier == Modifier::LINEAR.0 => manager.format(format.0),
                3 => manager.modifier(format.0, (modifier >> 32) as u32, modifier as u32),
                _ => {}
            }
        }
    }
}

requests!(Manager: Binding => use_manager);
requests!(Params: Added => use_params);
requests!(WlBuffer: DmaBuffer);

fn use_manager(state: &mut Compositor, _: &Manager, request: Request, &binding: &Binding, init: &mut Init<'_>) {
    match request {
        Request::CreateParams { params_id } => _ = init.init(params_id, Added(Mutex::new(Some(Default::default())))),
        Request::GetDefaultFeedback { id } => state.wayland.add_listener(init.init(id, ()), None, binding),
        Request::GetSurfaceFeedback { id, surface } => {
            state.wayland.add_listener(init.init(id, ()), Some(surface), binding);
        }
        _ => {}
    }
}

fn use_params(state: &mut Compositor, params: &Params, request: params::Request, added: &Added, init: &mut Init<'_>) {
    let mut added = added.0.lock().unwrap_or_else(PoisonError::into_inner);
    let used = || (Error::AlreadyUsed, "the parameters have made a buffer already".to_owned());
    let mut import = |state: &mut Compositor, size, format, flags: u32| {
        let is_upside_down = flags & Flags::YInvert.bits() != 0;
        let planes = added.take().ok_or_else(used)?;
        Ok(DmaBuffer { is_upside_down, ..state.import_dmabuf(params.client(), planes, size, Format(format))? })
    };
    let outcome = match request {
        params::Request::Add { fd, plane_idx, offset, stride, modifier_hi, modifier_lo } => {
            let plane = MemoryPlane {
                fd: Arc::new(fd),
                layout: PlaneLayout { offset, stride },
                modifier: Modifier(u64::from(modifier_hi) << 32 | u64::from(modifier_lo)),
                charge: state.wayland.charge(params.client(), Quota::Descriptors, 1),
            };
            added.as_mut().ok_or_else(used).and_then(|planes| add(planes, plane_idx, plane))
        }
        params::Request::Create { width, height, format, flags } => {
            let imported = import(state, [width, height], format, flags.into());
            state.answer_create(params, imported)
        }
        params::Request::CreateImmed { buffer_id, width, height, format, flags } => {
            match import(state, [width, height], format, flags.into()) {
                Ok(buffer) => {
                    init.init(buffer_id, buffer);
                    Ok(())
                }
                Err(failure) => {
                    init.init(buffer_id, DmaBuffer::default());
                    Err(failure)
                }
            }
        }
        _ => Ok(()),
    };
    if let Err((error, cause)) = outcome {
        params.post_error(error, cause);
    }
}

fn add(planes: &mut MemoryPlanes, index: u32, plane: MemoryPlane) -> Result<(), Failure> {
    if planes.iter().flatten().any(|other| other.modifier != plane.modifier) {
        return Err((Error::InvalidFormat, "the memory planes have different modifiers".to_owned()));
    }
    match planes.get_mut(index as usize).map(|place| place.replace(plane)) {
        None => Err((Error::PlaneIdx, format!("there is no memory plane {index}"))),
        Some(Some(_)) => Err((Error::PlaneSet, format!("memory plane {index} was added twice"))),
        Some(None) => Ok(()),
    }
}

impl Compositor {
    /// Answers `create`. Its client can fall back on another buffer, so one that nothing can show just fails.
    fn answer_create(&self, params: &Params, imported: Result<DmaBuffer, Failure>) -> Result<(), Failure> {
        let can_show = |content: &Arc<ClientBuffer>| {
            let buffer = content.buffer();
            !content.source.is_display_only() || self.wayland.dmabuf.is_on_planes(buffer.format(), buffer.modifier())
        };
        let buffer = match imported {
            Err((Error::InvalidFormat, _)) => None,
            other => Some(other?).filter(|buffer| buffer.content.as_ref().is_some_and(can_show)),
        };
        let create = |buffer| params.client()?.create_resource::<_, _, Self>(&self.wayland.handle, 1, buffer).ok();
        match buffer.and_then(create) {
            Some(resource) => params.created(&resource),
            None => params.failed(),
        }
        Ok(())
    }

    /// Fails only for a client's own mistakes. What the GPU refuses is display-only.
    fn import_dmabuf(
        &mut self,
        client: Option<Client>,
        mut planes: MemoryPlanes,
        size: [i32; 2],
        format: Format,
    ) -> Result<DmaBuffer, Failure> {
        let mut charges: Vec<Charge> = planes.iter_mut().flatten().filter_map(|plane| plane.charge.take()).collect();
        let modifier = planes.iter().flatten().next().map_or(Modifier::LINEAR, |plane| plane.modifier);
        // Only the GPU can say whether it reads a tiled layout.
        if modifier != Modifier::LINEAR && known_formats().any(|known| known == format) {
            self.await_gpu();
        }
        if !self.wayland.dmabuf.accepts(format, modifier) {
            // By number, as the text of an error must hold no letters of a client's.
            return Err((Error::InvalidFormat, format!("the format {:#x} was not offered as {modifier}", format.0)));
        }
        let content = ClientBuffer::new(assemble(planes, size, format, modifier)?, false);
        charges.extend(self.wayland.charge(client.clone(), Quota::BufferBytes, bytes_of(content.buffer())));
        self.try_import(client, &content.source);
        Ok(DmaBuffer { content: Some(Arc::new(content)), is_upside_down: false, _charges: charges })
    }

    /// Finds out whether a buffer is display-only, so that the planner knows before its first frame.
    fn try_import(&mut self, client: Option<Client>, source: &Source) {
        let (format, modifier) = (source.buffer.format(), source.buffer.modifier());
        if !self.wayland.dmabuf.is_readable(format, modifier) {
            return source.mark_display_only();
        }
        // The CPU can copy what it can map, so that is no reason to wait for the GPU.
        let renderer = &mut self.outputs.renderer;
        if renderer.ready().is_none() && source.is_mappable() {
            return;
        }
        // An error is for a cause that passes, and drawing tries again.
        let _ = renderer.wait().and_then(|renderer| renderer.try_import(source));
        if source.is_display_only() {
            self.wayland.note_refusal(client, format, modifier);
        }
    }
}

fn assemble(planes: MemoryPlanes, size: [i32; 2], format: Format, modifier: Modifier) -> Result<Buffer, Failure> {
    let [Ok(width @ 1..=MAX_SIDE), Ok(height @ 1..=MAX_SIDE)] = size.map(u32::try_from) else {
        return Err((Error::InvalidDimensions, format!("width and height cannot be {size:?}")));
    };
    let (count, needed) = (planes.iter().flatten().count(), format.plane_count());
    // Compression may add memory planes.
    let most = if modifier == Modifier::LINEAR && needed > 0 { needed } else { MAX_PLANES };
    if !(needed.max(1)..=most).contains(&count) || planes[..count].iter().any(Option::is_none) {
        return Err((Error::Incomplete, format!("the {count} memory planes are not those of {modifier} {format}")));
    }
    let planes = planes.into_iter().flatten().map(|plane| (plane.fd, plane.layout));
    Buffer::new(Extent::new(width, height), format, modifier, planes)
        .map_err(|error| (Error::OutOfBounds, error.to_string()))
}
