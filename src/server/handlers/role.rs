//! The end of a window, a popup, a layer surface or a lock surface.

use smithay::reexports::wayland_server::Resource as _;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;

use crate::server::flush::flush_shell;
use crate::server::input::refocus;
use crate::server::state::Compositor;

/// Takes a surface off the desktop, if it is on it.
pub(super) fn remove_role(state: &mut Compositor, surface: &WlSurface) {
    if !state.roles.remove(surface) {
        return;
    }
    state.shell.remove(surface);
    state.roles.send_events(&mut state.shell, &state.quotas);
    // The focus moves now, while the surface may still be there for `wl_pointer.leave` to name. But while libwayland
    // destroys a client, such an event to it aborts, so then it moves after the dispatch.
    if surface.client().is_some() && flush_shell(state) {
        refocus(state);
    }
}
