//! `xdg_wm_base` and its extensions. Requests are checked here, and passed on to the shell, which decides.

use smithay::reexports::wayland_protocols::xdg::decoration::zv1::server::zxdg_toplevel_decoration_v1::Mode;
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_popup::XdgPopup;
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_positioner::{self, XdgPositioner};
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_surface::XdgSurface;
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::{
    ResizeEdge, WmCapabilities, XdgToplevel,
};
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_wm_base::{self, XdgWmBase};
use smithay::reexports::wayland_server::protocol::wl_output::WlOutput;
use smithay::reexports::wayland_server::protocol::wl_seat::WlSeat;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Resource, delegate_dispatch, delegate_global_dispatch};
use smithay::utils::{Logical, Point, Rectangle, Serial};
use smithay::wayland::compositor::{get_role, with_states};
use smithay::wayland::shell::xdg::decoration::XdgDecorationHandler;
use smithay::wayland::shell::xdg::dialog::XdgDialogHandler;
use smithay::wayland::shell::xdg::{
    PopupSurface, PositionerState, SurfaceCachedState, ToplevelSurface, XDG_POPUP_ROLE, XDG_TOPLEVEL_ROLE,
    XdgPopupSurfaceData, XdgPositionerUserData, XdgShellHandler, XdgShellState, XdgShellSurfaceUserData,
    XdgSurfaceUserData, XdgWmBaseUserData,
};

use super::quota::Quota;
use super::{Wayland, vetted};
use crate::server::Compositor;

pub(super) const CAPABILITIES: [WmCapabilities; 2] = [WmCapabilities::Fullscreen, WmCapabilities::Maximize];

const MAX_POPUP_DEPTH: usize = 64;

impl Wayland {
    /// The part of a tree of surfaces that counts as the window, without shadows.
    ///
    /// If the client has not said, it is the root alone, so that a new subsurface cannot make the window jump.
    pub fn geometry(&self, root: &WlSurface) -> Rectangle<i32, Logical> {
        let stated = with_states(root, |states| states.cached_state.get::<SurfaceCachedState>().current().geometry);
        let bounds = || self.flatten(root, Point::default()).into_iter().map(|(_, area)| area).reduce(Rectangle::merge);
        let own = Rectangle::from_size(self.surfaces.get(root).and_then(|state| state.size()).unwrap_or_default());
        stated
            .and_then(|stated| if own.contains_rect(stated) { Some(stated) } else { stated.intersection(bounds()?) })
            .unwrap_or(own)
    }
}

impl XdgShellHandler for Compositor {
    fn xdg_shell_state(&mut self) -> &mut XdgShellState {
        &mut self.wayland.xdg_shell
    }

    fn new_toplevel(&mut self, toplevel: ToplevelSurface) {
        self.add_window(toplevel);
    }

    fn toplevel_destroyed(&mut self, toplevel: ToplevelSurface) {
        self.forget(toplevel.wl_surface());
    }

    fn maximize_request(&mut self, toplevel: ToplevelSurface) {
        self.change_window(toplevel.wl_surface(), |window| window.is_maximized = true);
    }

    fn unmaximize_request(&mut self, toplevel: ToplevelSurface) {
        self.change_window(toplevel.wl_surface(), |window| window.is_maximized = false);
    }

    fn fullscreen_request(&mut self, toplevel: ToplevelSurface, output: Option<WlOutput>) {
        let display = output.and_then(|output| Some(self.wayland.screen_of(&output)?.display));
        self.change_window(toplevel.wl_surface(), |window| {
            (window.is_fullscreen, window.display) = (true, display.or(window.display));
        });
    }

    fn unfullscreen_request(&mut self, toplevel: ToplevelSurface) {
        self.change_window(toplevel.wl_surface(), |window| window.is_fullscreen = false);
    }

    fn move_request(&mut self, toplevel: ToplevelSurface, _: WlSeat, serial: Serial) {
        self.drag_for(toplevel.wl_surface(), serial, ResizeEdge::None.into());
    }

    fn resize_request(&mut self, toplevel: ToplevelSurface, _: WlSeat, serial: Serial, edges: ResizeEdge) {
        self.drag_for(toplevel.wl_surface(), serial, edges.into());
    }

    fn title_changed(&mut self, toplevel: ToplevelSurface) {
        self.rename_window(toplevel.wl_surface());
    }

    fn app_id_changed(&mut self, toplevel: ToplevelSurface) {
        self.rename_window(toplevel.wl_surface());
    }

    fn parent_changed(&mut self, toplevel: ToplevelSurface) {
        let windows = self.wayland.xdg_shell.toplevel_surfaces().len();
        self.wayland.charge_for_work(toplevel.wl_surface().client(), windows as u64);
        self.reparent_window(toplevel.wl_surface());
    }

    fn new_popup(&mut self, popup: PopupSurface, _: PositionerState) {
        // Parents are followed for as long as there are any, which round a loop is for ever.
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
        let own = popup.xdg_popup().id();
        let all = self.wayland.xdg_shell.popup_surfaces().iter();
        let count = all.filter(|other| other.xdg_popup().id().same_client_as(&own)).count();
        if self.wayland.charge(popup.xdg_popup().client(), Quota::Popups, count as u64).is_some() {
            self.shell.add_popup(popup);
        }
    }

    fn reposition_request(&mut self, popup: PopupSurface, positioner: PositionerState, token: u32) {
        popup.with_pending_state(|pending| pending.positioner = positioner);
        self.shell.place_popup(&popup, &self.wayland);
        popup.send_repositioned(token);
    }

    fn popup_destroyed(&mut self, popup: PopupSurface) {
        self.forget(popup.wl_surface());
    }

    fn grab(&mut self, popup: PopupSurface, _: WlSeat, _: Serial) {
        self.grab_for(popup.wl_surface());
    }
}

/// Whatever is asked for, the answer is the shell's.
impl XdgDecorationHandler for Compositor {
    fn new_decoration(&mut self, toplevel: ToplevelSurface) {
        self.change_window(toplevel.wl_surface(), |_| ());
    }

    fn request_mode(&mut self, toplevel: ToplevelSurface, _: Mode) {
        self.new_decoration(toplevel);
    }

    fn unset_mode(&mut self, toplevel: ToplevelSurface) {
        self.new_decoration(toplevel);
    }
}

impl XdgDialogHandler for Compositor {}

fn vet_surface(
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
        xdg_wm_base::Request::GetXdgSurface { surface, .. } if state.wayland.has_buffer(surface) => {
            base.post_error(xdg_wm_base::Error::InvalidSurfaceState, "the surface already has a buffer");
        }
        _ => return Some(request),
    }
    None
}

/// The protocol allows an empty anchor, and Smithay does not.
fn vet_anchor(
    _: &mut Compositor,
    _: &XdgPositioner,
    mut request: xdg_positioner::Request,
) -> Option<xdg_positioner::Request> {
    if let xdg_positioner::Request::SetAnchorRect { width, height, .. } = &mut request {
        [width, height].into_iter().filter(|side| **side == 0).for_each(|side| *side = 1);
    }
    Some(request)
}

delegate_global_dispatch!(Compositor: [XdgWmBase: ()] => XdgShellState);
vetted!(XdgWmBase: XdgWmBaseUserData => XdgShellState, vet_surface);
vetted!(XdgPositioner: XdgPositionerUserData => XdgShellState, vet_anchor);
delegate_dispatch!(Compositor: [XdgSurface: XdgSurfaceUserData] => XdgShellState);
// These two are here only so that their tallies end with them.
vetted!(XdgToplevel: XdgShellSurfaceUserData => XdgShellState, |_, _, request| Some(request));
vetted!(XdgPopup: XdgShellSurfaceUserData => XdgShellState, |_, _, request| Some(request));
smithay::delegate_xdg_decoration!(Compositor);
smithay::delegate_xdg_dialog!(Compositor);
