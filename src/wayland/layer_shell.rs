//! `zwlr_layer_shell_v1`. The shell calls its surfaces panels, as a layer is something else here.

use smithay::reexports::wayland_protocols_wlr::layer_shell::v1::server::zwlr_layer_shell_v1::Error;
use smithay::reexports::wayland_server::Resource as _;
use smithay::reexports::wayland_server::protocol::wl_output::WlOutput;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::wayland::compositor::{get_role, with_states};
use smithay::wayland::shell::wlr_layer::{
    LAYER_SURFACE_ROLE, Layer, LayerSurface, LayerSurfaceCachedState, LayerSurfaceConfigure, WlrLayerShellHandler,
    WlrLayerShellState,
};

use crate::server::Compositor;

impl WlrLayerShellHandler for Compositor {
    fn shell_state(&mut self) -> &mut WlrLayerShellState {
        &mut self.wayland.layer_shell
    }

    fn new_layer_surface(&mut self, panel: LayerSurface, output: Option<WlOutput>, _: Layer, namespace: String) {
        if self.wayland.has_buffer(panel.wl_surface()) || self.shell.has_panel(panel.wl_surface()) {
            return panel.shell_surface().post_error(Error::AlreadyConstructed, "the surface is already in use");
        }
        with_states(panel.wl_surface(), |states| {
            states.cached_state.get::<LayerSurfaceCachedState>().pending().size = (0, 0).into();
        });
        let screen = output.map_or_else(|| self.current_screen(), |output| self.wayland.screen_of(&output));
        match screen.map(|screen| screen.display) {
            Some(display) => self.shell.add_panel(panel, display, &namespace),
            None => panel.send_close(),
        }
    }

    fn ack_configure(&mut self, surface: WlSurface, configure: LayerSurfaceConfigure) {
        self.panel_answered(&surface, configure.serial);
    }

    fn layer_destroyed(&mut self, panel: LayerSurface) {
        self.forget(panel.wl_surface());
    }
}

impl Compositor {
    /// Smithay goes on wanting a size of a surface that is a panel no longer, and would disconnect its client.
    pub(super) fn excuse_former_panel(&self, surface: &WlSurface) {
        if get_role(surface) == Some(LAYER_SURFACE_ROLE) && !self.shell.has_panel(surface) {
            with_states(surface, |states| {
                states.cached_state.get::<LayerSurfaceCachedState>().pending().size = (1, 1).into()
            });
        }
    }
}

smithay::delegate_layer_shell!(Compositor);
