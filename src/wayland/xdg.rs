//! `xdg_wm_base`. Requests are passed on to the shell, which decides.

use smithay::desktop::{PopupKeyboardGrab, PopupKind, PopupPointerGrab, find_popup_root_surface};
use smithay::input::pointer::Focus;
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::WmCapabilities;
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_wm_base;
use smithay::reexports::wayland_server::Resource;
use smithay::reexports::wayland_server::protocol::wl_output::WlOutput;
use smithay::reexports::wayland_server::protocol::wl_seat::WlSeat;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::Serial;
use smithay::wayland::compositor::with_states;
use smithay::wayland::shell::xdg::{
    PopupSurface, PositionerState, ToplevelSurface, XdgPopupSurfaceData, XdgShellHandler, XdgShellState,
};

use crate::compositor::Compositor;

pub(super) const CAPABILITIES: [WmCapabilities; 2] = [WmCapabilities::Fullscreen, WmCapabilities::Maximize];

const MAX_POPUP_DEPTH: usize = 64;

impl XdgShellHandler for Compositor {
    fn xdg_shell_state(&mut self) -> &mut XdgShellState {
        &mut self.wayland.xdg_shell
    }

    fn new_toplevel(&mut self, toplevel: ToplevelSurface) {
        self.add_window(toplevel);
    }

    fn toplevel_destroyed(&mut self, toplevel: ToplevelSurface) {
        self.remove_window(toplevel.wl_surface());
    }

    fn maximize_request(&mut self, toplevel: ToplevelSurface) {
        self.change_window(&toplevel, |window| window.is_maximized = true);
    }

    fn unmaximize_request(&mut self, toplevel: ToplevelSurface) {
        self.change_window(&toplevel, |window| window.is_maximized = false);
    }

    fn fullscreen_request(&mut self, toplevel: ToplevelSurface, output: Option<WlOutput>) {
        let screen = output.and_then(|output| self.wayland.screens.iter().find(|screen| screen.output.owns(&output)));
        let display = screen.map(|screen| screen.display);
        self.change_window(&toplevel, |window| {
            (window.is_fullscreen, window.display) = (true, display.or(window.display))
        });
    }

    fn unfullscreen_request(&mut self, toplevel: ToplevelSurface) {
        self.change_window(&toplevel, |window| window.is_fullscreen = false);
    }

    fn title_changed(&mut self, toplevel: ToplevelSurface) {
        self.rename_window(&toplevel);
    }

    fn app_id_changed(&mut self, toplevel: ToplevelSurface) {
        self.rename_window(&toplevel);
    }

    fn new_popup(&mut self, popup: PopupSurface, positioner: PositionerState) {
        // Smithay follows parents for as long as there are any, which round a loop is for ever.
        let parent = |surface: &WlSurface| {
            with_states(surface, |states| states.data_map.get::<XdgPopupSurfaceData>()?.lock().ok()?.parent.clone())
        };
        if std::iter::successors(Some(popup.wl_surface().clone()), parent).nth(MAX_POPUP_DEPTH).is_some() {
            with_states(popup.wl_surface(), |states| {
                states.data_map.get::<XdgPopupSurfaceData>()?.lock().ok()?.parent.take()
            });
            let cause = format!("popups nest at most {MAX_POPUP_DEPTH} deep, and none within itself");
            return popup.xdg_popup().post_error(xdg_wm_base::Error::InvalidPopupParent, cause);
        }
        self.place_popup(&popup, positioner);
        // This fails only if the popup is gone already.
        let _ = self.shell.popups.track_popup(popup.into());
    }

    fn reposition_request(&mut self, popup: PopupSurface, positioner: PositionerState, token: u32) {
        self.place_popup(&popup, positioner);
        popup.send_repositioned(token);
    }

    fn popup_destroyed(&mut self, _: PopupSurface) {
        self.shell.popups.cleanup();
        self.damage();
    }

    fn grab(&mut self, popup: PopupSurface, _: WlSeat, serial: Serial) {
        let popup = PopupKind::from(popup);
        let (keyboard, pointer) = (self.input.keyboard.clone(), self.input.pointer.clone());
        let Ok(root) = find_popup_root_surface(&popup) else { return };
        let Ok(grab) = self.shell.popups.grab_popup(root, popup, &self.input.seat, serial) else { return };
        keyboard.set_focus(self, grab.current_grab(), serial);
        keyboard.set_grab(self, PopupKeyboardGrab::new(&grab), serial);
        pointer.set_grab(self, PopupPointerGrab::new(&grab), serial, Focus::Keep);
    }
}

smithay::delegate_xdg_shell!(Compositor);
