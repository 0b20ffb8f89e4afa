//! Memory shared through a file descriptor, mapped so that its other owner cannot crash us.
//!
//! Touching a mapping beyond the end of its file raises `SIGBUS`, and a client can truncate its file at any time.
//! During an access, our signal handler replaces a faulting mapping with zero pages, and the access returns an error.
//! Dma-bufs and sealed files cannot shrink, so they never install the handler.

use std::cell::RefCell;
use std::ffi::c_void;
use std::marker::PhantomData;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd as _, BorrowedFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, PoisonError, RwLock, RwLockReadGuard};

use rustix::fs::SealFlags;
use rustix::ioctl::{Setter, ioctl, opcode};
use rustix::mm::{self, MapFlags, ProtFlags};

use crate::display::error::{Errno, Error, Result};

const DMA_BUF_MAGIC: u64 = 0x444d_4142;

/// This calls libc, because the tests on drm-shim intercept `fstatfs` there to pass memfds off as dma-bufs. rustix
/// would make the system call itself.
fn is_dma_buf(fd: BorrowedFd<'_>) -> bool {
    // SAFETY: All zeros is a valid `statfs`, and the call writes only to it.
    unsafe {
        let mut found: libc::statfs = std::mem::zeroed();
        libc::fstatfs(fd.as_raw_fd(), &mut found) == 0 && u64::try_from(found.f_type) == Ok(DMA_BUF_MAGIC)
    }
}

/// A page-aligned range of a dma-buf or file, mapped on first use.
#[derive(Debug)]
pub(crate) struct Memory {
    fd: Arc<OwnedFd>,
    range: Range<u64>,
    pub is_dma_buf: bool,
    /// The file cannot shrink, and holds the whole range.
    pub is_stable: bool,
    mapping: OnceLock<Mapping>,
    access: RwLock<()>,
}

impl Memory {
    /// Covers `bytes` of the file, widened to whole pages.
    pub fn new(fd: Arc<OwnedFd>, bytes: Range<u64>) -> Result<Self> {
        let is_dma_buf = is_dma_buf(fd.as_fd());
        // Read the seal before the size. In the other order, the file could shrink and be sealed in between.
        let is_sealed = rustix::fs::fcntl_get_seals(&fd).is_ok_and(|seals| seals.contains(SealFlags::SHRINK));
        let size = rustix::fs::fstat(&fd).map_err(Error::system("read the size of a buffer"))?.st_size;
        let size = u64::try_from(size).unwrap_or(0);
        if size < bytes.end {
            return Err(Error::InvalidBuffer(format!("it needs {} bytes, but its memory has {size}", bytes.end)));
        }
        let page = rustix::param::page_size() as u64;
        let range = if is_dma_buf { 0..size } else { bytes.start / page * page..bytes.end.next_multiple_of(page) };
        let is_stable = is_dma_buf || is_sealed && range.end <= size;
        Ok(Self { fd, range, is_dma_buf, is_stable, mapping: OnceLock::new(), access: RwLock::new(()) })
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// The address of the mapping, which lives as long as `self`.
    pub fn address(&self) -> Result<NonNull<[u8]>> {
        Ok(self.mapping()?.bytes)
    }

    pub fn read(&self) -> Result<Reading<'_>> {
        let mapping = self.mapping()?;
        let lock = self.access.read().unwrap_or_else(PoisonError::into_inner);
        Ok(Reading { access: Access::begin(self, mapping, SYNC_READ), _lock: lock })
    }

    /// The caches are synced for writing alone: a sync for reading makes xe and amdgpu move the buffer out of video
    /// memory.
    pub fn write<T>(&self, write: impl FnOnce(&mut [u8]) -> T) -> Result<T> {
        let mapping = self.mapping()?;
        if !mapping.is_writable {
            return Err(Error::System("write to a read-only buffer".to_owned(), Errno::EACCES));
        }
        let _lock = self.access.write().unwrap_or_else(PoisonError::into_inner);
        let access = Access::begin(self, mapping, SYNC_WRITE);
        // SAFETY: As in `Reading::bytes`, and the lock makes this the only reference to the mapping.
        let result = write(unsafe { &mut *mapping.bytes.as_ptr() });
        access.check().map(|()| result)
    }

    fn mapping(&self) -> Result<&Mapping> {
        if let Some(mapping) = self.mapping.get() {
            return Ok(mapping);
        }
        let mapping = Mapping::new(self.fd(), self.range()).map_err(Error::system("map a buffer"))?;
        Ok(self.mapping.get_or_init(|| mapping))
    }

    /// `DMA_BUF_IOCTL_SYNC`, which brackets CPU access on devices that do not snoop its caches.
    fn sync_caches(&self, flags: u64) {
        const SYNC: rustix::ioctl::Opcode = opcode::write::<u64>(b'b', 0);
        if self.is_dma_buf {
            // SAFETY: The descriptor is a dma-buf, and this ioctl reads one `u64`.
            let sync = || unsafe { ioctl(self.fd(), Setter::<SYNC, u64>::new(flags)) };
            while matches!(sync(), Err(rustix::io::Errno::INTR | rustix::io::Errno::AGAIN)) {}
        }
    }
}

const SYNC_READ: u64 = 1;
const SYNC_WRITE: u64 = 2;
const SYNC_END: u64 = 4;

#[derive(Debug)]
struct Mapping {
    bytes: NonNull<[u8]>,
    is_writable: bool,
    is_truncated: AtomicBool,
}

// SAFETY: A mapping belongs to the process, not to a thread, and `Memory` locks around each access.
unsafe impl Send for Mapping {}
// SAFETY: As above.
unsafe impl Sync for Mapping {}

impl Mapping {
    fn new(fd: BorrowedFd<'_>, range: Range<u64>) -> rustix::io::Result<Self> {
        let len = usize::try_from(range.end - range.start).map_err(|_| rustix::io::Errno::NOMEM)?;
        // SAFETY: The kernel picks the address, so no existing memory is affected.
        let map = |access| unsafe { mm::mmap(ptr::null_mut(), len, access, MapFlags::SHARED, fd, range.start) };
        let (start, is_writable) = match map(ProtFlags::READ | ProtFlags::WRITE) {
            Ok(start) => (start, true),
            Err(_) => (map(ProtFlags::READ)?, false),
        };
        let start = NonNull::new(start.cast::<u8>()).ok_or(rustix::io::Errno::NOMEM)?;
        Ok(Self { bytes: NonNull::slice_from_raw_parts(start, len), is_writable, is_truncated: AtomicBool::new(false) })
    }

    /// Puts zero pages in place of the file if `address` lies in this mapping.
    fn replace_with_zeros(&self, address: usize) -> bool {
        let start = self.bytes.as_ptr().cast::<c_void>();
        let len = self.bytes.len();
        if !(start.addr()..start.addr() + len).contains(&address) {
            return false;
        }
        self.is_truncated.store(true, Ordering::Relaxed);
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let flags = MapFlags::PRIVATE | MapFlags::FIXED;
        // SAFETY: The range is exactly this mapping, which stays readable and writable throughout.
        unsafe { mm::mmap_anonymous(start, len, access, flags) }.is_ok()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: This is the range that was mapped, and no borrow of it outlives `self`.
        let _ = unsafe { mm::munmap(self.bytes.as_ptr().cast(), self.bytes.len()) };
    }
}

/// The CPU's access to a memory for reading, which ends when this is dropped.
pub(crate) struct Reading<'a> {
    access: Access<'a>,
    _lock: RwLockReadGuard<'a, ()>,
}

impl Reading<'_> {
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: The mapping is live, and the lock keeps our own writers out. Another process may change the
        // bytes meanwhile, but they are only ever used as pixels, for which any value is valid.
        unsafe { self.access.mapping.bytes.as_ref() }
    }

    /// Fails if the file has been truncated, so that zeros were read in its place.
    pub fn check(&self) -> Result<()> {
        self.access.check()
    }
}

/// While it lives, the caches are synced for the CPU, and `on_sigbus` handles this thread's faults in `mapping`.
struct Access<'a> {
    memory: &'a Memory,
    mapping: &'a Mapping,
    direction: u64,
    _is_not_send: PhantomData<*const ()>,
}

thread_local!(static GUARDED: RefCell<Vec<*const Mapping>> = const { RefCell::new(Vec::new()) });
static PREVIOUS_HANDLER: OnceLock<libc::sigaction> = OnceLock::new();

impl<'a> Access<'a> {
    fn begin(memory: &'a Memory, mapping: &'a Mapping, direction: u64) -> Self {
        memory.sync_caches(direction);
        if !memory.is_stable {
            // SAFETY: All zeros is a valid `sigaction`, and the handler has the signature that `SA_SIGINFO` calls for.
            PREVIOUS_HANDLER.get_or_init(|| unsafe {
                let (mut action, mut previous): (libc::sigaction, libc::sigaction) = std::mem::zeroed();
                action.sa_sigaction = on_sigbus as *const () as usize;
                action.sa_flags = libc::SA_SIGINFO;
                libc::sigaction(libc::SIGBUS, &action, &mut previous);
                previous
            });
            GUARDED.with_borrow_mut(|guarded| guarded.push(mapping));
            std::sync::atomic::compiler_fence(Ordering::SeqCst);
        }
        Self { memory, mapping, direction, _is_not_send: PhantomData }
    }

    fn check(&self) -> Result<()> {
        std::sync::atomic::compiler_fence(Ordering::SeqCst);
        if self.mapping.is_truncated.load(Ordering::Relaxed) {
            return Err(Error::InvalidBuffer("its file was truncated".to_owned()));
        }
        Ok(())
    }
}

impl Drop for Access<'_> {
    fn drop(&mut self) {
        if !self.memory.is_stable {
            std::sync::atomic::compiler_fence(Ordering::SeqCst);
            GUARDED.with_borrow_mut(|guarded| {
                if let Some(at) = guarded.iter().rposition(|&each| ptr::eq(each, self.mapping)) {
                    guarded.swap_remove(at);
                }
            });
        }
        self.memory.sync_caches(self.direction | SYNC_END);
    }
}

extern "C" fn on_sigbus(signal: libc::c_int, info: *mut libc::siginfo_t, _context: *mut c_void) {
    // SAFETY: The kernel passes a valid `siginfo_t`, which for SIGBUS holds an address.
    let address = unsafe { (*info).si_addr() }.addr();
    // SAFETY: An `Access` borrows each listed mapping, and takes it off the list before it goes.
    let repair = |&mapping: &*const Mapping| unsafe { &*mapping }.replace_with_zeros(address);
    if GUARDED.try_with(|guarded| guarded.try_borrow().is_ok_and(|guarded| guarded.iter().any(repair))) == Ok(true) {
        return;
    }
    // The fault is in none of our mappings. Restore the previous handler, which runs when the instruction faults again.
    if let Some(previous) = PREVIOUS_HANDLER.get() {
        // SAFETY: `previous` came from the kernel, and `sigaction` may be called in a handler.
        unsafe { libc::sigaction(signal, previous, ptr::null_mut()) };
    }
}
