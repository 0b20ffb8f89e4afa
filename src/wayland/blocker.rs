//! Smithay commit blockers with a guard. The blocked commit, and those queued behind it, wait until the guard drops.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Client, Resource as _};
use smithay::wayland::compositor::{Blocker, BlockerState, add_blocker};

#[derive(Clone, Default)]
pub struct CommitBlocker(Arc<AtomicBool>);

/// Releases its blocker when dropped, so that no code path can leave a client blocked for ever.
pub struct BlockerGuard {
    pub blocker: CommitBlocker,
    client: Option<Client>,
    unblocked: UnblockedClients,
}

/// The clients with a released blocker. Smithay applies their commits only when we call `blocker_cleared`.
#[derive(Clone, Default)]
pub struct UnblockedClients(Arc<Mutex<Vec<Client>>>);

impl UnblockedClients {
    pub fn guard(&self, surface: &WlSurface) -> BlockerGuard {
        BlockerGuard { blocker: CommitBlocker::default(), client: surface.client(), unblocked: self.clone() }
    }

    pub fn pop(&self) -> Option<Client> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).pop()
    }
}

impl Drop for BlockerGuard {
    fn drop(&mut self) {
        self.blocker.0.store(true, Ordering::Relaxed);
        if let Some(client) = self.client.take() {
            self.unblocked.0.lock().unwrap_or_else(PoisonError::into_inner).push(client);
        }
    }
}

impl CommitBlocker {
    pub fn is_released(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// Blocks the surface's pending commit, unless this blocker is already released.
    pub fn block(&self, surface: &WlSurface) {
        if !self.is_released() {
            add_blocker(surface, self.clone());
        }
    }
}

impl Blocker for CommitBlocker {
    fn state(&self) -> BlockerState {
        if self.is_released() { BlockerState::Released } else { BlockerState::Pending }
    }
}
