//! The fences of a commit: its acquire point with explicit sync, and else its dma-bufs' implicit ones.

use std::io;
use std::os::fd::{AsFd as _, BorrowedFd, OwnedFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::wayland::compositor::{BufferAssignment, SurfaceAttributes, with_states};

use super::buffer::BufferData;
use super::syncobj::commit_points;

/// For the commit that a surface is making: descriptors that become readable once its buffer has been drawn.
pub(super) fn unsignalled_fences(surface: &WlSurface) -> Vec<OwnedFd> {
    let (dmabuf, acquire_point) = with_states(surface, |states| {
        let dmabuf = match &states.cached_state.get::<SurfaceAttributes>().pending().buffer {
            Some(BufferAssignment::NewBuffer(buffer)) => {
                Some(BufferData::content_of(buffer).filter(|content| !content.is_shm).cloned())
            }
            _ => None,
        };
        let acquire_point = commit_points(states, dmabuf.as_ref().map(Option::is_some));
        (dmabuf.flatten(), acquire_point)
    });
    let fences: Vec<io::Result<OwnedFd>> = match (acquire_point, dmabuf) {
        (Some(point), _) => vec![point.eventfd()],
        // The kernel makes a dma-buf readable for `poll` once its writers are done.
        (None, Some(dmabuf)) => {
            let busy = dmabuf.buffer().planes().filter(|&(fd, _)| !is_readable(fd));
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
