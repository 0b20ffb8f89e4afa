//! The fences of a commit: its acquire point with explicit sync, and else its dma-bufs' implicit ones.

use std::io;
use std::os::fd::{AsFd as _, BorrowedFd, OwnedFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::surface::Surface;

/// For the commit that a surface is making: descriptors that become readable once its buffer has been drawn.
pub(super) fn unsignalled_fences(state: &mut Surface) -> Vec<OwnedFd> {
    let buffer = state.pending.buffer.as_ref().and_then(Option::as_ref);
    let dmabuf = buffer.filter(|buffer| !buffer.content.is_shm);
    let (acquire_point, release_point) = state.sync_points.commit(buffer.map(|_| dmabuf.is_some())).unzip();
    if let Some((dmabuf, point)) = dmabuf.zip(release_point) {
        dmabuf.release_points.borrow_mut().push(point);
    }
    let fences: Vec<io::Result<OwnedFd>> = match (acquire_point, dmabuf) {
        (Some(point), _) => vec![point.eventfd()],
        // The kernel makes a dma-buf readable for `poll` once its writers are done.
        (None, Some(dmabuf)) => {
            let busy = dmabuf.content.buffer().planes().filter(|&(fd, _)| !is_readable(fd));
            busy.map(|(fd, _)| fd.try_clone_to_owned()).collect()
        }
        (None, None) => Vec::new(),
    };
    let warn = |error: &io::Error| tracing::warn!("a buffer is shown without waiting for its fence: {error}");
    fences
        .into_iter()
        .filter_map(|fence| fence.inspect_err(warn).ok())
        .filter(|fence| !is_readable(fence.as_fd()))
        .collect()
}

fn is_readable(fd: BorrowedFd<'_>) -> bool {
    poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&Timespec::default())) == Ok(1)
}
