//! An open DRM device, its properties, and the few ioctls that the `drm` crate lacks.

use std::collections::hash_map::Entry;
use std::ffi::c_char;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use drm::control::{Device as _, ResourceHandle};
use foldhash::HashMap;
use rustix::ioctl::{Ioctl, IoctlOutput, Opcode, Updater, ioctl, opcode};
use smallvec::SmallVec;

use super::object::{Object, Property};
use crate::display::clock::Vblank;

#[derive(Clone, Debug)]
pub(super) struct Card(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    fd: OwnedFd,
    /// The name and definition of each property that has been read, by id. Objects share most properties, and the
    /// kernel never changes a definition.
    properties: Mutex<HashMap<u32, (String, Property)>>,
}

impl AsFd for Card {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.fd.as_fd()
    }
}

impl drm::Device for Card {}
impl drm::control::Device for Card {}

/// A property blob, destroyed when dropped. The kernel keeps its own reference while the blob is in use.
#[derive(Debug)]
pub(super) struct Blob {
    card: Card,
    pub id: u64,
}

impl Drop for Blob {
    fn drop(&mut self) {
        let _ = self.card.destroy_property_blob(self.id);
    }
}

impl Card {
    pub fn new(fd: OwnedFd) -> Self {
        Self(Arc::new(Shared { fd, properties: Mutex::default() }))
    }

    pub fn object<H: ResourceHandle>(&self, handle: H) -> io::Result<Object> {
        self.object_by_id(handle.into(), H::FFI_TYPE)
    }

    /// `kind` is a `DRM_MODE_OBJECT_*`.
    pub fn object_by_id(&self, object: u32, kind: u32) -> io::Result<Object> {
        let mut ids = Vec::new();
        let mut values = Vec::new();
        drm_ffi::mode::get_properties(self.as_fd(), object, kind, Some(&mut ids), Some(&mut values))?;
        let mut known = self.0.properties.lock().unwrap_or_else(PoisonError::into_inner);
        let mut properties = HashMap::default();
        for (id, value) in ids.into_iter().zip(values) {
            let (name, property) = match known.entry(id) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => entry.insert(self.property(id)?),
            };
            properties.insert(name.clone(), Property { value, ..property.clone() });
        }
        Ok(Object { id: object, properties })
    }

    /// A property's name and definition, without a value.
    fn property(&self, id: u32) -> io::Result<(String, Property)> {
        let text = |letters: &[c_char]| -> String {
            let bytes = letters.iter().map(|letter| letter.to_ne_bytes()[0]);
            bytes.take_while(|&byte| byte != 0).map(char::from).collect()
        };
        let mut limits = Vec::new();
        let mut names = Vec::new();
        let info = drm_ffi::mode::get_property(self.as_fd(), id, Some(&mut limits), Some(&mut names))?;
        let is_mutable = info.flags & drm_ffi::DRM_MODE_PROP_IMMUTABLE == 0;
        let names = names.iter().map(|entry| (text(&entry.name), entry.value)).collect();
        Ok((text(&info.name), Property { id, value: 0, is_mutable, limits, names }))
    }

    pub fn blob_of<T>(&self, value: &T) -> io::Result<Blob> {
        Ok(Blob { card: self.clone(), id: self.create_property_blob(value)?.into() })
    }

    pub fn blob_of_bytes(&self, bytes: &mut [u8]) -> io::Result<Blob> {
        Ok(Blob { card: self.clone(), id: drm_ffi::mode::create_property_blob(self.as_fd(), bytes)?.blob_id.into() })
    }

    /// The contents of a blob property; empty if there are none.
    pub fn read_blob(&self, object: &Object, name: &str) -> Vec<u8> {
        object.value(name).filter(|&id| id != 0).and_then(|id| self.get_property_blob(id).ok()).unwrap_or_default()
    }

    /// `DRM_IOCTL_MODE_ATOMIC`. `values` holds object, property and value; `serial` comes back in the flip event.
    pub fn atomic(&self, values: &[(u32, u32, u64)], flags: u32, serial: u64) -> io::Result<()> {
        // An object may be listed any number of times, so each value gets an entry of its own.
        let objects: SmallVec<[u32; 16]> = values.iter().map(|&(object, ..)| object).collect();
        let counts = SmallVec::<[u32; 16]>::from_elem(1, values.len());
        let properties: SmallVec<[u32; 16]> = values.iter().map(|&(_, property, _)| property).collect();
        let values: SmallVec<[u64; 16]> = values.iter().map(|&(.., value)| value).collect();
        let mut request = drm_ffi::drm_mode_atomic {
            flags,
            count_objs: objects.len() as u32,
            objs_ptr: objects.as_ptr() as u64,
            count_props_ptr: counts.as_ptr() as u64,
            props_ptr: properties.as_ptr() as u64,
            prop_values_ptr: values.as_ptr() as u64,
            reserved: 0,
            user_data: serial,
        };
        // SAFETY: This is the ioctl's own structure, and the four arrays outlive the call.
        unsafe { self.call::<{ opcode::read_write::<drm_ffi::drm_mode_atomic>(b'd', 0xbc) }, _>(&mut request) }
    }

    pub fn last_vblank(&self, crtc_id: u32) -> io::Result<Vblank> {
        let mut reply = drm_ffi::drm_crtc_get_sequence { crtc_id, ..Default::default() };
        // SAFETY: This is the ioctl's own structure.
        unsafe { self.call::<{ opcode::read_write::<drm_ffi::drm_crtc_get_sequence>(b'd', 0x3b) }, _>(&mut reply) }?;
        Ok(Vblank { sequence: reply.sequence, time: Duration::from_nanos(reply.sequence_ns.max(0).cast_unsigned()) })
    }

    /// `DRM_IOCTL_CRTC_QUEUE_SEQUENCE`, for the next vblank.
    pub fn request_vblank(&self, crtc_id: u32, user_data: u64) -> io::Result<()> {
        let flags = drm_ffi::DRM_CRTC_SEQUENCE_RELATIVE;
        let mut request = drm_ffi::drm_crtc_queue_sequence { crtc_id, flags, sequence: 1, user_data };
        // SAFETY: This is the ioctl's own structure.
        unsafe { self.call::<{ opcode::read_write::<drm_ffi::drm_crtc_queue_sequence>(b'd', 0x3c) }, _>(&mut request) }
    }

    /// # Safety
    ///
    /// `T` must be what the ioctl takes, and any addresses in it must be valid.
    unsafe fn call<const OPCODE: Opcode, T>(&self, argument: &mut T) -> io::Result<()> {
        // SAFETY: The caller vouches for the argument.
        retry(|| Ok(unsafe { ioctl(self, Updater::<OPCODE, T>::new(argument)) }?))
    }
}

/// As libdrm's `drmIsMaster`: `DRM_IOCTL_AUTH_MAGIC` fails with EACCES for all but the master, who gets EINVAL for the
/// token zero.
#[doc(hidden)]
pub fn is_master(card: BorrowedFd<'_>) -> bool {
    !drm_ffi::auth::auth_magic_token(card, 0).is_err_and(|error| error.raw_os_error() == Some(libc::EACCES))
}

/// Repeats a call after `EINTR` and `EAGAIN`, as libdrm's `drmIoctl` does. Drivers expect that, and the `drm` crate
/// does not do it.
pub(super) fn retry<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EINTR | libc::EAGAIN)) => {}
            result => return result,
        }
    }
}

/// `UDMABUF_CREATE`: wraps whole pages of a sealed memfd in a dma-buf.
pub(super) fn create_udmabuf(
    device: BorrowedFd<'_>,
    memfd: BorrowedFd<'_>,
    offset: u64,
    size: u64,
) -> io::Result<OwnedFd> {
    #[repr(C)]
    struct Create {
        memfd: u32,
        flags: u32,
        offset: u64,
        size: u64,
    }
    const CLOEXEC: u32 = 1;

    // SAFETY: `Create` is `struct udmabuf_create`, which the kernel only reads.
    unsafe impl Ioctl for Create {
        type Output = OwnedFd;
        const IS_MUTATING: bool = false;

        fn opcode(&self) -> Opcode {
            opcode::write::<Self>(b'u', 0x42)
        }

        fn as_ptr(&mut self) -> *mut std::ffi::c_void {
            std::ptr::from_mut(self).cast()
        }

        unsafe fn output_from_ptr(fd: IoctlOutput, _: *mut std::ffi::c_void) -> rustix::io::Result<OwnedFd> {
            // SAFETY: On success the ioctl returns a new descriptor.
            Ok(unsafe { OwnedFd::from_raw_fd(fd) })
        }
    }
    // SAFETY: See the implementation of `Ioctl`.
    Ok(unsafe { ioctl(device, Create { memfd: memfd.as_raw_fd().cast_unsigned(), flags: CLOEXEC, offset, size }) }?)
}
