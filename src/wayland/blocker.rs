//! Commit blockers with a guard. The blocked commit, and those queued behind it, wait until the guard drops.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use smithay::reexports::wayland_server::backend::ClientId;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::wayland::compositor::{Blocker, BlockerState, add_blocker};

#[derive(Clone, Default)]
pub struct CommitBlocker(Arc<AtomicBool>);

/// Releases its blocker when dropped, so that no code path can leave a client blocked for ever.
pub struct BlockerGuard {
    pub(super) blocker: CommitBlocker,
    wakes: Option<(ClientId, UnblockedClients)>,
}

/// The clients whose queued commits may have become ready.
#[derive(Clone, Default)]
pub(super) struct UnblockedClients(Rc<RefCell<Vec<ClientId>>>);

impl UnblockedClients {
    pub fn guard(&self, client: ClientId) -> BlockerGuard {
        BlockerGuard { blocker: CommitBlocker::default(), wakes: Some((client, self.clone())) }
    }

    pub fn push(&self, client: ClientId) {
        self.0.borrow_mut().push(client);
    }

    pub fn pop(&self) -> Option<ClientId> {
        self.0.borrow_mut().pop()
    }
}

impl BlockerGuard {
    /// Blocks Smithay's next commit of the surface. Smithay applies that at the first `blocker_cleared` after the drop.
    pub fn for_smithay(surface: &WlSurface) -> Self {
        let blocker = CommitBlocker::default();
        add_blocker(surface, blocker.clone());
        Self { blocker, wakes: None }
    }
}

impl Drop for BlockerGuard {
    fn drop(&mut self) {
        self.blocker.0.store(true, Ordering::Relaxed);
        if let Some((client, unblocked)) = self.wakes.take() {
            unblocked.push(client);
        }
    }
}

impl CommitBlocker {
    pub fn is_released(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

impl Blocker for CommitBlocker {
    fn state(&self) -> BlockerState {
        if self.is_released() { BlockerState::Released } else { BlockerState::Pending }
    }
}
