//! `xdg_wm_base` and its extensions. Requests are checked here, and passed on to the shell, which decides.

use smithay::reexports::wayland_protocols::xdg::decoration::zv1::server::zxdg_toplevel_decoration_v1::Mode;
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_popup::{self, XdgPopup};
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_positioner::{self, XdgPositioner};
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_surface::XdgSurface;
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::{
    ResizeEdge, WmCapabilities, XdgToplevel,
};
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_wm_base::{self, XdgWmBase};
use smithay::reexports::wayland_server::protocol::wl_output::WlOutput;
use smithay::reexports::wayland_server::protocol::wl_seat::WlSeat;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Resource, delegate_global_dispatch};
use smithay::utils::Serial;
use smithay::wayland::compositor::get_role;
use smithay::wayland::shell::xdg::decoration::XdgDecorationHandler;
use smithay::wayland::shell::xdg::dialog::XdgDialogHandler;
use smithay::wayland::shell::xdg::{
    PopupSurface, PositionerState, ToplevelSurface, XDG_POPUP_ROLE, XDG_TOPLEVEL_ROLE, XdgPopupSurfaceRoleAttributes,
    XdgPositionerUserData, XdgShellHandler, XdgShellState, XdgShellSurfaceUserData, XdgSurfaceUserData,
    XdgToplevelSurfaceRoleAttributes, XdgWmBaseUserData,
};

use super::macros::{delegate_filtered, role_request};
use super::role::remove_role;
use crate::server::flush::flush_shell;
use crate::server::input::start_move_resize;
use crate::server::programs::WindowOwner;
use crate::server::state::Compositor;
use crate::shell::{Edges, Monitor, Window};
use crate::wayland::Quota;
use crate::wayland::roles::{Role, configure_popup, with_attributes};

pub(super) const WM_CAPABILITIES: [WmCapabilities; 2] = [WmCapabilities::Fullscreen, WmCapabilities::Maximize];
const MAX_POPUP_DEPTH: usize = 64;

impl XdgShellHandler for Compositor {
    fn xdg_shell_state(&mut self) -> &mut XdgShellState {
        &mut self.protocols.xdg_shell
    }

    fn new_toplevel(&mut self, toplevel: ToplevelSurface) {
        let display = self.seat.cursor.monitor(self.shell.monitors()).map(Monitor::display);
        self.shell.add_window(toplevel.wl_surface(), display);
        // Smithay sends these only with the first configure. A client may want them for its first commit.
        if toplevel.xdg_toplevel().version() >= 5 {
            let capabilities = WM_CAPABILITIES.iter().flat_map(|&each| u32::from(each).to_ne_bytes());
            toplevel.xdg_toplevel().wm_capabilities(capabilities.collect());
        }
        if let Some(supervisor) = &mut self.supervisor
            && let Some(Ok(peer)) = toplevel.wl_surface().client().map(|own| own.get_credentials(&self.display_handle))
        {
            supervisor.window_opened(peer.pid, WindowOwner::Wayland(toplevel.client()));
        }
        self.roles.insert(toplevel.wl_surface().clone(), Role::Toplevel(toplevel));
    }

    fn toplevel_destroyed(&mut self, toplevel: ToplevelSurface) {
        remove_role(self, toplevel.wl_surface());
    }

    fn maximize_request(&mut self, toplevel: ToplevelSurface) {
        change_window(self, &toplevel, |window| window.wants_maximized = true);
    }

    fn unmaximize_request(&mut self, toplevel: ToplevelSurface) {
        change_window(self, &toplevel, |window| window.wants_maximized = false);
    }

    fn fullscreen_request(&mut self, toplevel: ToplevelSurface, output: Option<WlOutput>) {
        let display = output.and_then(|output| self.output_globals.display_of(&output));
        change_window(self, &toplevel, |window| {
            window.wants_fullscreen = true;
            window.display = display.or(window.display);
        });
    }

    fn unfullscreen_request(&mut self, toplevel: ToplevelSurface) {
        change_window(self, &toplevel, |window| window.wants_fullscreen = false);
    }

    fn move_request(&mut self, toplevel: ToplevelSurface, _: WlSeat, serial: Serial) {
        start_move_resize(self, toplevel.wl_surface(), serial, Edges::default());
    }

    fn resize_request(&mut self, toplevel: ToplevelSurface, _: WlSeat, serial: Serial, edges: ResizeEdge) {
        let has = |edge: ResizeEdge| i32::from(u32::from(edges) & u32::from(edge) != 0);
        let edges = [has(ResizeEdge::Right) - has(ResizeEdge::Left), has(ResizeEdge::Bottom) - has(ResizeEdge::Top)];
        start_move_resize(self, toplevel.wl_surface(), serial, Edges(edges));
    }

    fn title_changed(&mut self, toplevel: ToplevelSurface) {
        let [app_id, title] = with_attributes(toplevel.wl_surface(), |own: &mut XdgToplevelSurfaceRoleAttributes| {
            [&own.app_id, &own.title].map(|text| text.clone().unwrap_or_default())
        });
        self.shell.rename_window(toplevel.wl_surface(), app_id, title);
        flush_shell(self);
    }

    fn app_id_changed(&mut self, toplevel: ToplevelSurface) {
        self.title_changed(toplevel);
    }

    /// This does not flush the shell, as xdg-foreign also calls it while a client is destroyed (see `wayland::wire`).
    fn parent_changed(&mut self, toplevel: ToplevelSurface) {
        let windows = self.protocols.xdg_shell.toplevel_surfaces().len();
        self.quotas.charge_work(toplevel.wl_surface().client(), windows as u64);
        self.shell.set_window_parent(toplevel.wl_surface(), toplevel.parent());
    }

    fn new_popup(&mut self, popup: PopupSurface, _: PositionerState) {
        // Smithay walks a popup's parent chain without a limit, so a cycle would hang it. We break the cycle here.
        let surface = popup.wl_surface().clone();
        let parent = |surface: &WlSurface| {
            with_attributes(surface, |own: &mut XdgPopupSurfaceRoleAttributes| own.parent.clone())
        };
        if std::iter::successors(Some(surface.clone()), parent).nth(MAX_POPUP_DEPTH).is_some() {
            with_attributes(&surface, |own: &mut XdgPopupSurfaceRoleAttributes| own.parent = None);
            let cause = format!("popups nest at most {MAX_POPUP_DEPTH} deep, and none within itself");
            return popup.xdg_popup().post_error(xdg_wm_base::Error::InvalidPopupParent, cause);
        }
        if self.quotas.charge_object(popup.xdg_popup(), Quota::Popups, 1) {
            self.shell.add_popup(&surface, popup.get_parent_surface());
            self.roles.insert(surface, Role::Popup(popup));
            flush_shell(self);
        }
    }

    fn reposition_request(&mut self, popup: PopupSurface, positioner: PositionerState, token: u32) {
        popup.with_pending_state(|pending| pending.positioner = positioner);
        configure_popup(&popup, &mut self.shell, &self.quotas, |popup| _ = popup.send_repositioned(token));
    }

    fn popup_destroyed(&mut self, popup: PopupSurface) {
        remove_role(self, popup.wl_surface());
    }

    fn grab(&mut self, popup: PopupSurface, _: WlSeat, _: Serial) {
        let surface = popup.wl_surface();
        if self.shell.is_mapped(surface) {
            return popup.xdg_popup().post_error(xdg_popup::Error::InvalidGrab, "the popup is already mapped");
        }
        let is_allowed = surface.client().is_some_and(|client| self.seat.is_in_use(&client.id(), &self.shell));
        self.shell.grab_popup(surface, is_allowed);
        flush_shell(self);
    }
}

/// The client's preferred mode is ignored: we always reply with the mode that the shell has chosen.
impl XdgDecorationHandler for Compositor {
    fn new_decoration(&mut self, toplevel: ToplevelSurface) {
        change_window(self, &toplevel, |_| ());
    }

    fn request_mode(&mut self, toplevel: ToplevelSurface, _: Mode) {
        self.new_decoration(toplevel);
    }

    fn unset_mode(&mut self, toplevel: ToplevelSurface) {
        self.new_decoration(toplevel);
    }
}

impl XdgDialogHandler for Compositor {
    fn modal_changed(&mut self, toplevel: ToplevelSurface, is_modal: bool) {
        self.shell.set_modal(toplevel.wl_surface(), is_modal);
    }
}

fn change_window(state: &mut Compositor, toplevel: &ToplevelSurface, change: impl FnOnce(&mut Window)) {
    state.shell.change_window(toplevel.wl_surface(), change);
    flush_shell(state);
}

fn filter_wm_base(
    state: &mut Compositor,
    base: &XdgWmBase,
    request: xdg_wm_base::Request,
) -> Option<xdg_wm_base::Request> {
    match &request {
        xdg_wm_base::Request::GetXdgSurface { surface, .. }
            if !matches!(get_role(surface), None | Some(XDG_TOPLEVEL_ROLE | XDG_POPUP_ROLE)) =>
        {
            base.post_error(xdg_wm_base::Error::Role, "the surface has another role");
        }
        xdg_wm_base::Request::GetXdgSurface { surface, .. } if state.surfaces.has_buffer(surface) => {
            base.post_error(xdg_wm_base::Error::InvalidSurfaceState, "the surface already has a buffer");
        }
        _ => return Some(request),
    }
    None
}

/// The protocol allows an empty anchor rectangle, but Smithay posts an error for one.
fn filter_positioner(
    _: &mut Compositor,
    _: &XdgPositioner,
    mut request: xdg_positioner::Request,
) -> Option<xdg_positioner::Request> {
    if let xdg_positioner::Request::SetAnchorRect { width, height, .. } = &mut request {
        for side in [width, height].into_iter().filter(|side| **side == 0) {
            *side = 1;
        }
    }
    Some(request)
}

delegate_global_dispatch!(Compositor: [XdgWmBase: ()] => XdgShellState);
delegate_filtered!(XdgWmBase: XdgWmBaseUserData => XdgShellState, filter_wm_base);
delegate_filtered!(XdgPositioner: XdgPositionerUserData => XdgShellState, filter_positioner);
delegate_filtered!(XdgSurface: XdgSurfaceUserData => XdgShellState, role_request);
delegate_filtered!(XdgToplevel: XdgShellSurfaceUserData => XdgShellState, role_request);
delegate_filtered!(XdgPopup: XdgShellSurfaceUserData => XdgShellState, role_request);
smithay::delegate_xdg_decoration!(Compositor);
smithay::delegate_xdg_dialog!(Compositor);
