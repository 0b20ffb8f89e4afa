//! Holds a commit back until the GPU has finished drawing its buffer, so that no frame ever waits for a client.

use std::io;
use std::os::fd::{AsFd as _, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use calloop::generic::Generic;
use calloop::timer::{TimeoutAction, Timer};
use calloop::{Interest, Mode, PostAction, RegistrationToken};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use smithay::backend::allocator::dmabuf::Dmabuf;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Client, Resource};
use smithay::wayland::compositor::{
    self, Blocker, BlockerState, BufferAssignment, CompositorHandler, SurfaceAttributes, with_states,
};
use smithay::wayland::dmabuf::get_dmabuf;

use super::syncobj::commit_points;
use crate::compositor::Compositor;

/// A commit that waits for its buffer.
pub(super) struct Wait {
    gate: Gate,
    source: RegistrationToken,
    client: Client,
}

#[derive(Clone, Default)]
struct Gate(Arc<AtomicBool>);

impl Blocker for Gate {
    fn state(&self) -> BlockerState {
        if self.0.load(Ordering::Relaxed) { BlockerState::Released } else { BlockerState::Pending }
    }
}

fn is_readable(fd: BorrowedFd<'_>) -> bool {
    poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&Timespec::default())) == Ok(1)
}

impl Compositor {
    pub(super) fn wait_for_fences(&mut self, surface: &WlSurface) {
        let (dmabuf, acquire) = with_states(surface, |states| {
            let dmabuf = match &states.cached_state.get::<SurfaceAttributes>().pending().buffer {
                Some(BufferAssignment::NewBuffer(buffer)) => Some(get_dmabuf(buffer).ok().cloned()),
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
                .flat_map(Dmabuf::handles)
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
        let (Some(client), Some(state)) = (surface.client(), self.wayland.surfaces.get_mut(surface)) else { return };
        let gate = Gate::default();
        let (own_gate, own_client) = (gate.clone(), client.clone());
        let on_signal = move |_, _: &mut _, compositor: &mut Self| {
            compositor.open_gate(&own_gate, &own_client);
            Ok(PostAction::Remove)
        };
        if let Ok(source) = self.event_loop.insert_source(Generic::new(fence, Interest::READ, Mode::Level), on_signal) {
            state.waits.retain(|wait| wait.gate.state() == BlockerState::Pending);
            state.waits.push(Wait { gate: gate.clone(), source, client });
            compositor::add_blocker(surface, gate);
        }
    }

    /// Ends the waits of a surface that is gone. Its parent's commits may be queued behind them.
    pub(super) fn abandon(&mut self, waits: Vec<Wait>) {
        for Wait { gate, source, client } in waits.into_iter().filter(|wait| wait.gate.state() == BlockerState::Pending)
        {
            self.event_loop.remove(source);
            let open = move |_, _: &mut (), compositor: &mut Self| {
                compositor.open_gate(&gate, &client);
                TimeoutAction::Drop
            };
            // Not now, in the midst of tearing the surface down. Timers take no descriptor, and cannot fail.
            let _ = self.event_loop.insert_source(Timer::immediate(), open);
        }
    }

    fn open_gate(&mut self, gate: &Gate, client: &Client) {
        gate.0.store(true, Ordering::Relaxed);
        let handle = self.wayland.handle.clone();
        self.client_compositor_state(client).blocker_cleared(self, &handle);
    }
}
