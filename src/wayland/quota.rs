//! How much one client may have at once. Every limit is far above real use; past one, the client is disconnected.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use overplane::display::Buffer;
use smithay::reexports::wayland_server::protocol::__interfaces::WL_DISPLAY_INTERFACE;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Client, DisplayHandle, Resource as _};
use smithay::wayland::compositor::{Cacheable, with_states};

use super::{ClientState, Wayland};

#[derive(Clone, Copy)]
pub(super) enum Quota {
    Surfaces,
    Commits,
    Descriptors,
    BufferBytes,
}

/// What a client has of each quota.
#[derive(Clone, Default)]
pub(super) struct Account(Arc<[AtomicU64; 4]>);

/// Part of a quota, which is given back when this is dropped.
pub(super) struct Charge {
    account: Account,
    quota: Quota,
    amount: u64,
}

/// Goes with a commit until that is applied.
#[derive(Default)]
struct Waiting(Option<Charge>);

impl Quota {
    fn limit(self) -> (u64, &'static str) {
        match self {
            Self::Surfaces => (4096, "surfaces"),
            Self::Commits => (4096, "commits that wait"),
            Self::Descriptors => (4096, "descriptors of pools and dma-bufs"),
            Self::BufferBytes => (8 << 30, "bytes in buffers"),
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.account.0[self.quota as usize].fetch_sub(self.amount, Ordering::Relaxed);
    }
}

impl Cacheable for Waiting {
    fn commit(&mut self, _: &DisplayHandle) -> Self {
        Self(self.0.take())
    }

    fn merge_into(self, _: &mut Self, _: &DisplayHandle) {}
}

impl Wayland {
    /// `None` if the client has gone, or goes for this.
    pub(super) fn charge(&self, client: Option<Client>, quota: Quota, amount: u64) -> Option<Charge> {
        const NO_MEMORY: u32 = 2;
        let (client, (limit, things)) = (client?, quota.limit());
        let charge = Charge { account: client.get_data::<ClientState>()?.account.clone(), quota, amount };
        if charge.account.0[quota as usize].fetch_add(amount, Ordering::Relaxed) + amount <= limit {
            return Some(charge);
        }
        let backend = self.handle.backend_handle();
        let display = backend.object_for_protocol_id(client.id(), &WL_DISPLAY_INTERFACE, 1).ok()?;
        let message = std::ffi::CString::new(format!("a client may have at most {limit} {things}")).ok()?;
        backend.post_error(display, NO_MEMORY, message);
        None
    }

    pub(super) fn charge_for_pixels(&self, client: Option<Client>, buffer: &Buffer) -> Option<Charge> {
        let rows = |plane: usize| u64::from(buffer.format().plane_extent(plane, buffer.extent()).height);
        let bytes = buffer.planes().enumerate().map(|(plane, (_, layout))| u64::from(layout.stride) * rows(plane));
        self.charge(client, Quota::BufferBytes, bytes.sum())
    }

    pub(super) fn charge_for_commit(&self, surface: &WlSurface) {
        let charge = self.charge(surface.client(), Quota::Commits, 1);
        with_states(surface, |states| states.cached_state.get::<Waiting>().pending().0 = charge);
    }
}
