//! `xdg_activation_v1`. Only the client that the user is working with gets valid tokens.

use std::time::Duration;

use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::wayland::xdg_activation::{
    XdgActivationHandler, XdgActivationState, XdgActivationToken, XdgActivationTokenData,
};

use crate::server::flush::flush_shell;
use crate::server::state::Compositor;

/// Long enough for a slow program to start.
const TOKEN_LIFE: Duration = Duration::from_secs(30);
const MAX_TOKENS: usize = 256;

impl XdgActivationHandler for Compositor {
    fn activation_state(&mut self) -> &mut XdgActivationState {
        &mut self.protocols.activation
    }

    fn token_created(&mut self, _: XdgActivationToken, data: XdgActivationTokenData) -> bool {
        self.protocols.activation.retain_tokens(|_, data| data.timestamp.elapsed() < TOKEN_LIFE);
        data.client_id.is_some_and(|client| self.seat.is_in_use(&client, &self.shell))
            && self.protocols.activation.tokens().count() < MAX_TOKENS
    }

    fn request_activation(&mut self, token: XdgActivationToken, data: XdgActivationTokenData, surface: WlSurface) {
        self.protocols.activation.remove_token(&token);
        if data.timestamp.elapsed() < TOKEN_LIFE && !self.shell.is_locked() {
            self.shell.activate(&self.surfaces.root_of(&surface));
            flush_shell(self);
        }
    }
}

smithay::delegate_xdg_activation!(Compositor);
