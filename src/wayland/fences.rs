//! Holds a commit back until the GPU has finished drawing its buffer, so that no frame ever waits for a client.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use calloop::timer::{TimeoutAction, Timer};
use calloop::{Interest, RegistrationToken};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Client, Resource};
use smithay::wayland::compositor::{
    self, Blocker, BlockerState, BufferAssignment, CompositorHandler, SurfaceAttributes, with_states,
};
use smithay::wayland::dmabuf::get_dmabuf;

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

impl Compositor {
    pub(super) fn wait_for_fences(&mut self, surface: &WlSurface) {
        let dmabuf =
            with_states(surface, |states| match &states.cached_state.get::<SurfaceAttributes>().pending().buffer {
                Some(BufferAssignment::NewBuffer(buffer)) => get_dmabuf(buffer).ok().cloned(),
                _ => None,
            });
        let Some((_, source)) = dmabuf.and_then(|dmabuf| dmabuf.generate_blocker(Interest::READ).ok()) else { return };
        let (Some(client), Some(state)) = (surface.client(), self.wayland.surfaces.get_mut(surface)) else { return };
        let gate = Gate::default();
        let (own_gate, own_client) = (gate.clone(), client.clone());
        let on_signal = move |(), _: &mut _, compositor: &mut Self| {
            compositor.open_gate(&own_gate, &own_client);
            Ok(())
        };
        if let Ok(source) = self.event_loop.insert_source(source, on_signal) {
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
