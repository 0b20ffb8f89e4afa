//! Holds a commit back until the GPU has finished drawing its buffer, so that no frame ever waits for a client.

use std::io;
use std::os::fd::{AsFd as _, BorrowedFd, OwnedFd};

use calloop::generic::Generic;
use calloop::{Interest, Mode, PostAction, RegistrationToken};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use smithay::reexports::wayland_server::Resource as _;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::wayland::compositor::{BufferAssignment, SurfaceAttributes, with_states};

use super::dmabuf::DmaBuffer;
use super::latch::Gate;
use super::quota::Quota;
use super::syncobj::commit_points;
use crate::server::Compositor;

/// A commit that waits for its buffer. Removing the source lets it go.
pub(super) struct Wait {
    gate: Gate,
    pub source: RegistrationToken,
}

fn is_readable(fd: BorrowedFd<'_>) -> bool {
    poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&Timespec::default())) == Ok(1)
}

impl Compositor {
    pub(super) fn wait_for_fences(&mut self, surface: &WlSurface) {
        let (dmabuf, acquire) = with_states(surface, |states| {
            let dmabuf = match &states.cached_state.get::<SurfaceAttributes>().pending().buffer {
                Some(BufferAssignment::NewBuffer(buffer)) => {
                    Some(buffer.data::<DmaBuffer>().and_then(|dmabuf| dmabuf.content.clone()))
                }
                _ => None,
            };
            let acquire = commit_points(states, dmabuf.as_ref().map(Option::is_some));
            (dmabuf.flatten(), acquire)
        });
        // A dma-buf is readable once its writers are done.
        let fences: Vec<io::Result<OwnedFd>> = match acquire {
            Some(point) => vec![point.watch()],
            None => dmabuf
                .iter()
                .flat_map(|content| content.buffer().planes().map(|(fd, _)| fd))
                .filter(|&fd| !is_readable(fd))
                .map(|fd| fd.try_clone_to_owned())
                .collect(),
        };
        for fence in fences {
            match fence {
                Ok(fence) if is_readable(fence.as_fd()) => {}
                Ok(fence) => self.wait_for(surface, fence),
                Err(error) => tracing::warn!("a buffer is shown without waiting for its fence: {error}"),
            }
        }
    }

    fn wait_for(&mut self, surface: &WlSurface, fence: OwnedFd) {
        let charge = self.wayland.charge(surface.client(), Quota::Descriptors, 1);
        let Some(state) = self.wayland.surfaces.get_mut(surface) else { return };
        let latch = self.wayland.freed.latch(surface);
        let (gate, mut latch) = (latch.gate.clone(), Some((latch, charge)));
        let on_signal = move |_, _: &mut _, _: &mut Self| {
            latch.take();
            Ok(PostAction::Remove)
        };
        if let Ok(source) = self.event_loop.insert_source(Generic::new(fence, Interest::READ, Mode::Level), on_signal) {
            gate.hold(surface);
            state.waits.retain(|wait| !wait.gate.is_open());
            state.waits.push(Wait { gate, source });
        }
    }
}
