//! `wl_shm`.
//!
//! Smithay's own keeps the pool's file to itself, which rules out scanning it out, and refuses NV12.

use std::os::fd::OwnedFd;

use std::sync::atomic::{AtomicI32, Ordering};
use std::sync::{Arc, OnceLock};

use crate::display::{Buffer, Extent, Format, Modifier, PlaneLayout};
use smithay::reexports::wayland_server::protocol::wl_buffer::WlBuffer;
use smithay::reexports::wayland_server::protocol::wl_shm::{self, Error, WlShm};
use smithay::reexports::wayland_server::protocol::wl_shm_pool::{self, WlShmPool};
use smithay::reexports::wayland_server::{DisplayHandle, Resource};
use smithay::wayland::buffer::BufferHandler;

use super::quota::{Charge, Quota, bytes_of};
use super::{Init, global, requests};
use crate::frame::ClientBuffer;
use crate::render::{LazyRenderer, known_formats};
use crate::server::Compositor;

/// Those that the renderer can read, once it has started. Until then, all that it knows are offered.
pub(super) type Formats = Arc<OnceLock<Vec<Format>>>;

pub struct Pool {
    fd: Arc<OwnedFd>,
    size: AtomicI32,
    /// Its buffers keep the descriptor open, and so share this.
    charge: Option<Arc<Charge>>,
}

pub struct ShmBuffer {
    /// `None` only while the client is being disconnected for asking for it.
    pub content: Option<Arc<ClientBuffer>>,
    _charges: (Option<Arc<Charge>>, Option<Charge>),
}

pub(super) fn create_global(handle: &DisplayHandle) -> Formats {
    let formats = Formats::default();
    handle.create_global::<Compositor, WlShm, _>(2, formats.clone());
    formats
}

/// The protocol uses DRM's codes for all formats but its first two.
fn code(format: Format) -> u32 {
    match format {
        Format::ARGB8888 => 0,
        Format::XRGB8888 => 1,
        other => other.0,
    }
}

global!(WlShm, Formats, list_formats, |_| true);
requests!(WlShm: Formats => create_pool);
requests!(WlShmPool: Pool => use_pool);
requests!(WlBuffer: ShmBuffer);

fn list_formats(shm: &WlShm, formats: &Formats) {
    let offered = known_formats().filter(|format| formats.get().is_none_or(|readable| readable.contains(format)));
    offered.filter_map(|format| code(format).try_into().ok()).for_each(|format| shm.format(format));
}

fn create_pool(state: &mut Compositor, shm: &WlShm, request: wl_shm::Request, _: &Formats, init: &mut Init<'_>) {
    let wl_shm::Request::CreatePool { id, fd, size } = request else { return };
    let is_file = rustix::fs::fstat(&fd).is_ok_and(|stat| rustix::fs::FileType::from_raw_mode(stat.st_mode).is_file());
    // A dma-buf can be mapped too, though it is no file.
    let can_map = is_file || rustix::fs::seek(&fd, rustix::fs::SeekFrom::End(0)).is_ok_and(|len| len > 0);
    let charge = state.wayland.charge(shm.client(), Quota::Descriptors, 1).map(Arc::new);
    init.init(id, Pool { fd: Arc::new(fd), size: AtomicI32::new(size), charge });
    if size <= 0 {
        shm.post_error(Error::InvalidStride, format!("a pool cannot have {size} bytes"));
    } else if !can_map {
        shm.post_error(Error::InvalidFd, "the pool's descriptor cannot be mapped");
    }
}

fn use_pool(
    state: &mut Compositor,
    resource: &WlShmPool,
    request: wl_shm_pool::Request,
    pool: &Pool,
    init: &mut Init<'_>,
) {
    match request {
        wl_shm_pool::Request::CreateBuffer { id, offset, width, height, stride, format } => {
            let buffer = pool.buffer([offset, width, height, stride], format.into(), &mut state.outputs.renderer);
            let content = buffer.as_ref().ok().map(|buffer| Arc::new(ClientBuffer::new(buffer.clone(), true)));
            let pixels = buffer
                .as_ref()
                .ok()
                .and_then(|buffer| state.wayland.charge(resource.client(), Quota::BufferBytes, bytes_of(buffer)));
            match (init.init(id, ShmBuffer { content, _charges: (pool.charge.clone(), pixels) }), buffer) {
                (new, Err((Error::InvalidFd, cause))) => new.post_error(Error::InvalidFd, cause),
                (_, Err((error, cause))) => resource.post_error(error, cause),
                (_, Ok(_)) => {}
            }
        }
        wl_shm_pool::Request::Resize { size } if size < pool.size.fetch_max(size, Ordering::Relaxed) => {
            resource.post_error(Error::InvalidFd, "a pool cannot shrink");
        }
        _ => {}
    }
}

impl Pool {
    fn buffer(
        &self,
        numbers: [i32; 4],
        format_code: u32,
        renderer: &mut LazyRenderer,
    ) -> Result<Buffer, (Error, String)> {
        let unknown = || (Error::InvalidFormat, format!("the format {format_code:#x} was not offered"));
        let format = known_formats().find(|&format| code(format) == format_code).ok_or_else(unknown)?;
        let [Ok(offset), Ok(width @ 1..), Ok(height @ 1..), Ok(stride)] = numbers.map(u32::try_from) else {
            return Err((Error::InvalidStride, format!("offset, width, height and stride cannot be {numbers:?}")));
        };
        let extent = Extent::new(width, height);
        renderer
            .check_source(format, Modifier::LINEAR, extent)
            .map_err(|error| (Error::InvalidStride, error.to_string()))?;

        // The protocol has one offset and stride. Further memory planes follow the first, as in Weston and GStreamer.
        let (mut planes, mut end) = (Vec::new(), u64::from(offset));
        for plane in 0..format.plane_count() {
            let plane_stride = format.plane_stride(plane, stride);
            if plane_stride < format.row_bytes(plane, width) {
                return Err((Error::InvalidStride, format!("a stride of {stride} is too short for {extent} {format}")));
            }
            planes.push((self.fd.clone(), PlaneLayout { offset: end as u32, stride: plane_stride as u32 }));
            end += plane_stride * u64::from(format.plane_extent(plane, extent).height);
        }
        let size = self.size.load(Ordering::Relaxed);
        if end > size.max(0) as u64 {
            return Err((Error::InvalidStride, format!("the buffer ends at byte {end}, but its pool has {size}")));
        }
        Buffer::new(extent, format, Modifier::LINEAR, planes).map_err(|error| (Error::InvalidFd, error.to_string()))
    }
}

impl BufferHandler for Compositor {
    /// A destroyed buffer stays on screen until it is replaced, so there is nothing to do.
    fn buffer_destroyed(&mut self, _: &WlBuffer) {}
}
