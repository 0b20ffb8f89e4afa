//! Holds a commit back, with the client's later ones behind it, for as long as a guard lives.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Client, Resource as _};
use smithay::wayland::compositor::{Blocker, BlockerState, add_blocker};

#[derive(Clone, Default)]
pub struct CommitBlocker(Arc<AtomicBool>);

/// Releases its blocker when dropped, so that no way of losing it leaves a client stuck.
pub struct BlockerGuard {
    pub blocker: CommitBlocker,
    client: Option<Client>,
    unblocked: UnblockedClients,
}

/// The clients with a blocker that has been released. Smithay applies their commits only once it is told.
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

    /// Holds back the commit that the surface is making.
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
