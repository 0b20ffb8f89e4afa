//! Fences: file descriptors that become readable when some work is done.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

use super::clock::Clock;
use super::error::{Error, Result};

/// A `sync_file` or eventfd that signals once, by becoming readable.
#[derive(Clone, Debug)]
#[doc(alias = "sync_file")]
pub struct Fence {
    fd: Arc<OwnedFd>,
    /// For an eventfd: when it was signalled. `None` for a `sync_file`.
    signalled: Option<Arc<OnceLock<Duration>>>,
}

impl Fence {
    /// Wraps a kernel `sync_file`, such as one exported from a Vulkan semaphore.
    pub fn from_sync_file(fd: OwnedFd) -> Self {
        Self { fd: Arc::new(fd), signalled: None }
    }

    /// A fence for work done on the CPU. It signals when the [`Signaller`] is dropped.
    pub fn pending() -> Result<(Self, Signaller)> {
        let flags = EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK;
        let fd = Arc::new(eventfd(0, flags).map_err(Error::system("create a fence"))?);
        let signalled = Arc::<OnceLock<Duration>>::default();
        Ok((Self { fd: fd.clone(), signalled: Some(signalled.clone()) }, Signaller(fd, signalled)))
    }

    /// Whether the descriptor is a `sync_file`, which a GPU can wait for.
    pub fn is_sync_file(&self) -> bool {
        self.signalled.is_none()
    }

    /// Whether the fence has signalled.
    pub fn is_signalled(&self) -> bool {
        self.wait(Duration::ZERO)
    }

    /// When a `sync_file` signalled, on `CLOCK_MONOTONIC`. `None` while it is pending, and for other fences.
    pub fn signal_time(&self) -> Option<Duration> {
        /// `struct sync_file_info`.
        #[derive(Default)]
        #[repr(C)]
        struct FileInfo {
            name: [u8; 32],
            status: i32,
            flags: u32,
            num_fences: u32,
            pad: u32,
            fences: u64,
        }
        /// `struct sync_fence_info`, whose last word is the time in nanoseconds.
        type FenceInfo = [u64; 10];
        const FILE_INFO: Opcode = opcode::read_write::<FileInfo>(b'>', 4);

        // A `sync_file` can hold several fences, one for each GPU queue. It signals with the last of them.
        let mut fences = [FenceInfo::default(); 8];
        let address = fences.as_mut_ptr().expose_provenance() as u64;
        let mut info = FileInfo { num_fences: fences.len() as u32, fences: address, ..FileInfo::default() };
        if !self.is_sync_file() {
            return None;
        }
        // SAFETY: This is the ioctl's own structure, and the kernel writes no more than `num_fences` entries.
        unsafe { ioctl(self, Updater::<FILE_INFO, _>::new(&mut info)) }.ok()?;
        let nanoseconds = fences.iter().map(|[.., time]| *time).max();
        nanoseconds.filter(|_| info.status == 1).map(Duration::from_nanos)
    }

    /// Like [`Fence::signal_time`], for any fence, as a time of `clock`. A manual clock cannot tell.
    #[cfg(feature = "compositor")]
    pub(crate) fn signal_time_on(&self, clock: &Clock) -> Option<Duration> {
        let time = self.signalled.as_ref().map_or_else(|| self.signal_time(), |time| time.get().copied());
        time.filter(|_| !clock.is_manual())
    }

    /// Blocks for up to `timeout` of real time, and returns whether the fence signalled.
    pub fn wait(&self, timeout: Duration) -> bool {
        wait_readable(self.as_fd(), timeout)
    }
}

impl AsFd for Fence {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// Signals its [`Fence`] when dropped.
#[derive(Debug)]
pub struct Signaller(Arc<OwnedFd>, Arc<OnceLock<Duration>>);

impl Drop for Signaller {
    fn drop(&mut self) {
        self.1.get_or_init(|| Clock::monotonic().now());
        // The only write to a fresh eventfd cannot fail.
        let _ = rustix::io::write(&self.0, &1_u64.to_ne_bytes());
    }
}

pub(super) fn wait_readable(fd: BorrowedFd<'_>, timeout: Duration) -> bool {
    let timeout = timeout.try_into().ok();
    rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&fd, PollFlags::IN)], timeout.as_ref())) == Ok(1)
}
