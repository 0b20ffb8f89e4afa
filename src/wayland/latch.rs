//! Holds a commit back, with the client's later ones behind it, for as long as something else lives.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Client, Resource as _};
use smithay::wayland::compositor::{Blocker, BlockerState, CompositorHandler as _, add_blocker};

use crate::server::Compositor;

/// The clients that have commits which may now go on.
#[derive(Clone, Default)]
pub(super) struct Freed(Arc<Mutex<Vec<Client>>>);

/// Opens its gate when dropped, so that no way of losing it leaves a client stuck.
pub(super) struct Latch {
    pub gate: Gate,
    client: Option<Client>,
    freed: Freed,
}

#[derive(Clone, Default)]
pub(super) struct Gate(Arc<AtomicBool>);

impl Freed {
    pub fn latch(&self, surface: &WlSurface) -> Latch {
        Latch { gate: Gate::default(), client: surface.client(), freed: self.clone() }
    }

    fn pop(&self) -> Option<Client> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).pop()
    }
}

impl Drop for Latch {
    fn drop(&mut self) {
        self.gate.0.store(true, Ordering::Relaxed);
        self.freed.0.lock().unwrap_or_else(PoisonError::into_inner).extend(self.client.take());
    }
}

impl Gate {
    pub fn is_open(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// Holds back the commit that the surface is making.
    pub fn hold(&self, surface: &WlSurface) {
        if !self.is_open() {
            add_blocker(surface, self.clone());
        }
    }
}

impl Blocker for Gate {
    fn state(&self) -> BlockerState {
        if self.is_open() { BlockerState::Released } else { BlockerState::Pending }
    }
}

impl Compositor {
    /// Applies the commits whose gates have opened.
    pub fn resume_commits(&mut self) {
        while let Some(client) = self.wayland.freed.pop() {
            let handle = self.wayland.handle.clone();
            self.client_compositor_state(&client).blocker_cleared(self, &handle);
        }
    }
}
