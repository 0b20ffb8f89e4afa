//! Clients' shared memory.
//!
//! Smithay's `wl_shm` is not used. It keeps the pool's file to itself, which rules out scanning it out, and refuses NV12.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering};

use smithay::reexports::wayland_server::Client;
use smithay::reexports::wayland_server::protocol::wl_shm::Error;

use super::buffer::BufferData;
use super::quota::{Charge, Quota, Quotas, bytes_of};
use crate::display::{Buffer, Extent, Format, Modifier, PlaneLayout};
use crate::frame::ClientBuffer;
use crate::render::{LazyRenderer, known_formats};

type ProtocolError = (Error, String);

/// The user data of a `wl_shm_pool`.
pub struct Pool {
    fd: Arc<OwnedFd>,
    size: AtomicI32,
    /// The quota charge for `fd`. The pool's buffers keep the descriptor open, so they share the charge.
    charge: Option<Arc<Charge>>,
}

/// The `wl_shm.format` code. It is the DRM fourcc for all formats except ARGB8888 and XRGB8888.
pub fn format_code(format: Format) -> u32 {
    match format {
        Format::ARGB8888 => 0,
        Format::XRGB8888 => 1,
        other => other.0,
    }
}

impl Pool {
    pub fn new(fd: OwnedFd, size: i32, charge: Option<Charge>) -> Self {
        Self { fd: Arc::new(fd), size: AtomicI32::new(size), charge: charge.map(Arc::new) }
    }

    pub fn check(&self) -> Result<(), ProtocolError> {
        let size = self.size.load(Ordering::Relaxed);
        if size <= 0 {
            return Err((Error::InvalidStride, format!("a pool cannot have {size} bytes")));
        }
        let is_file = |stat: rustix::fs::Stat| rustix::fs::FileType::from_raw_mode(stat.st_mode).is_file();
        // A dma-buf is no regular file, but it has a length and can be mapped too.
        let can_map = rustix::fs::fstat(&self.fd).is_ok_and(is_file)
            || rustix::fs::seek(&self.fd, rustix::fs::SeekFrom::End(0)).is_ok_and(|len| len > 0);
        if can_map { Ok(()) } else { Err((Error::InvalidFd, "the pool's descriptor cannot be mapped".to_owned())) }
    }

    pub fn resize(&self, size: i32) -> Result<(), ProtocolError> {
        let shrinks = size < self.size.fetch_max(size, Ordering::Relaxed);
        if shrinks { Err((Error::InvalidFd, "a pool cannot shrink".to_owned())) } else { Ok(()) }
    }

    /// `numbers` are the offset, width, height and stride.
    pub fn create_buffer(
        &self,
        numbers: [i32; 4],
        code: u32,
        client: Option<Client>,
        renderer: &mut LazyRenderer,
        quotas: &Quotas,
    ) -> Result<BufferData, ProtocolError> {
        let buffer = self.buffer(numbers, code, renderer)?;
        let bytes = quotas.charge(client, Quota::BufferBytes, bytes_of(&buffer)).map(Arc::new);
        let _charges = [self.charge.clone(), bytes].into_iter().flatten().collect();
        Ok(BufferData { content: Some(Arc::new(ClientBuffer::new(buffer, true))), is_y_inverted: false, _charges })
    }

    fn buffer(&self, numbers: [i32; 4], code: u32, renderer: &mut LazyRenderer) -> Result<Buffer, ProtocolError> {
        let unknown = || (Error::InvalidFormat, format!("the format {code:#x} was not offered"));
        let format = known_formats().find(|&format| format_code(format) == code).ok_or_else(unknown)?;
        let [Ok(offset), Ok(width @ 1..), Ok(height @ 1..), Ok(stride)] = numbers.map(u32::try_from) else {
            return Err((Error::InvalidStride, format!("offset, width, height and stride cannot be {numbers:?}")));
        };
        let extent = Extent::new(width, height);
        renderer.check_source(format, extent).map_err(|error| (Error::InvalidStride, error.to_string()))?;

        // The protocol has one offset and stride. Further memory planes follow the first, as in Weston and GStreamer.
        let mut planes = Vec::new();
        let mut end = u64::from(offset);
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
