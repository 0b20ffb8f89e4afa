//! What is kept for each client.

use std::sync::atomic::AtomicU64;

use smithay::reexports::wayland_server::Client;
use smithay::reexports::wayland_server::backend::ClientData;
use smithay::utils::user_data::UserDataMap;
use smithay::wayland::compositor::CompositorClientState;

#[derive(Default)]
pub struct ClientState {
    pub compositor: CompositorClientState,
    /// It has connected through a `wp_security_context_v1`.
    pub is_sandboxed: bool,
    /// How many of its requests may have changed state that Smithay applies at a commit.
    pub role_requests: AtomicU64,
    pub(super) data: UserDataMap,
}

impl ClientData for ClientState {}

/// Whether a client may see the protocols that watch or control other clients.
pub fn is_privileged(client: &Client) -> bool {
    client.get_data::<ClientState>().is_some_and(|state| !state.is_sandboxed)
}

/// A module's per-client state, looked up by type. It is created on first use, and dropped with the client.
pub(super) fn data<T: Default + Send + Sync + 'static>(client: &Client) -> Option<&T> {
    Some(client.get_data::<ClientState>()?.data.get_or_insert_threadsafe(T::default))
}
