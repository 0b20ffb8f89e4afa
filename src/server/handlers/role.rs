//! Destroys the role of a window, a popup, a layer surface or a lock surface.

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
    // Move the focus now, while `wl_pointer.leave` can still name the surface. If the client itself is being destroyed,
    // such an event would abort the process (see `wayland::wire`), so the focus moves after the dispatch.
    if surface.client().is_some() && flush_shell(state) {
        refocus(state);
    }
}
