//! `zwlr_layer_shell_v1`.

use smithay::reexports::wayland_protocols_wlr::layer_shell::v1::server::zwlr_layer_shell_v1::{
    Error, ZwlrLayerShellV1,
};
use smithay::reexports::wayland_protocols_wlr::layer_shell::v1::server::zwlr_layer_surface_v1::ZwlrLayerSurfaceV1;
use smithay::reexports::wayland_server::protocol::wl_output::WlOutput;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Resource as _, delegate_global_dispatch};
use smithay::wayland::compositor::{get_role, with_states};
use smithay::wayland::shell::wlr_layer::{
    LAYER_SURFACE_ROLE, Layer, LayerSurface, LayerSurfaceCachedState, LayerSurfaceConfigure, WlrLayerShellGlobalData,
    WlrLayerShellHandler, WlrLayerShellState, WlrLayerSurfaceUserData,
};
use smithay::wayland::shell::xdg::PopupSurface;

use super::macros::{delegate_filtered, role_request};
use super::role::remove_role;
use crate::server::flush::flush_shell;
use crate::server::state::Compositor;
use crate::shell::{Monitor, Shell};
use crate::wayland::roles::Role;

impl WlrLayerShellHandler for Compositor {
    fn shell_state(&mut self) -> &mut WlrLayerShellState {
        &mut self.protocols.layer_shell
    }

    fn new_layer_surface(&mut self, role: LayerSurface, output: Option<WlOutput>, _: Layer, namespace: String) {
        let surface = role.wl_surface().clone();
        if self.surfaces.has_buffer(&surface) || self.shell.has_layer_surface(&surface) {
            return role.shell_surface().post_error(Error::AlreadyConstructed, "the surface is already in use");
        }
        // This undoes `allow_commit_without_size`, if the surface has had the role before.
        set_pending_size(&surface, 0);
        let display = match output {
            Some(output) => self.output_globals.display_of(&output),
            None => self.seat.cursor.monitor(self.shell.monitors()).map(Monitor::display),
        };
        match display {
            Some(display) => self.shell.add_layer_surface(&surface, display, &namespace),
            None => role.send_close(),
        }
        self.roles.insert(surface, Role::LayerSurface(role, Vec::new()));
    }

    fn new_popup(&mut self, parent: LayerSurface, popup: PopupSurface) {
        self.shell.give_popup_to_layer_surface(popup.wl_surface(), parent.wl_surface().clone());
    }

    fn ack_configure(&mut self, surface: WlSurface, configure: LayerSurfaceConfigure) {
        if self.roles.ack_layer_configure(&surface, configure.serial) {
            self.shell.request_arrange();
            flush_shell(self);
        }
    }

    fn layer_destroyed(&mut self, role: LayerSurface) {
        remove_role(self, role.wl_surface());
    }
}

/// Sets a dummy size on a layer surface that has been closed or destroyed. Smithay still validates the size at each
/// commit, and would disconnect the client for having set none.
pub(super) fn allow_commit_without_size(surface: &WlSurface, shell: &Shell<WlSurface>) {
    if get_role(surface) == Some(LAYER_SURFACE_ROLE) && !shell.has_layer_surface(surface) {
        set_pending_size(surface, 1);
    }
}

fn set_pending_size(surface: &WlSurface, side: i32) {
    with_states(surface, |states| {
        states.cached_state.get::<LayerSurfaceCachedState>().pending().size = (side, side).into()
    });
}

delegate_global_dispatch!(Compositor: [ZwlrLayerShellV1: WlrLayerShellGlobalData] => WlrLayerShellState);
delegate_filtered!(ZwlrLayerShellV1: () => WlrLayerShellState, role_request);
delegate_filtered!(ZwlrLayerSurfaceV1: WlrLayerSurfaceUserData => WlrLayerShellState, role_request);
