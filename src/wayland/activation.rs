//! `xdg_activation_v1`: the client that the user is working with may hand the focus on.

use std::time::Duration;

use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::wayland::xdg_activation::{
    XdgActivationHandler, XdgActivationState, XdgActivationToken, XdgActivationTokenData,
};

use crate::server::Compositor;

/// Long enough for a slow program to start.
const TOKEN_LIFE: Duration = Duration::from_secs(30);
const MAX_TOKENS: usize = 256;

impl XdgActivationHandler for Compositor {
    fn activation_state(&mut self) -> &mut XdgActivationState {
        &mut self.wayland.activation
    }

    fn token_created(&mut self, _: XdgActivationToken, data: XdgActivationTokenData) -> bool {
        self.wayland.activation.retain_tokens(|_, data| data.timestamp.elapsed() < TOKEN_LIFE);
        data.client_id.is_some_and(|client| self.is_in_use(&client))
            && self.wayland.activation.tokens().count() < MAX_TOKENS
    }

    fn request_activation(&mut self, token: XdgActivationToken, data: XdgActivationTokenData, surface: WlSurface) {
        self.wayland.activation.remove_token(&token);
        if data.timestamp.elapsed() < TOKEN_LIFE && !self.shell.is_locked() {
            self.activate(&surface);
        }
    }
}

smithay::delegate_xdg_activation!(Compositor);
