//! The role objects of the shell's surfaces. Their commits go into the shell, and its events go out to them.

use std::sync::Mutex;

use foldhash::{HashMap, HashSet};
use smithay::reexports::wayland_protocols::xdg::decoration::zv1::server::zxdg_toplevel_decoration_v1::Mode;
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::State;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, Rectangle, Serial};
use smithay::wayland::compositor::with_states;
use smithay::wayland::session_lock::LockSurface;
use smithay::wayland::shell::wlr_layer::{LayerSurface, LayerSurfaceAttributes, LayerSurfaceCachedState};
use smithay::wayland::shell::xdg::{
    PopupSurface, SurfaceCachedState, ToplevelSurface, XdgPopupSurfaceRoleAttributes, XdgToplevelSurfaceRoleAttributes,
};

use super::quota::{Quota, Quotas};
use super::surfaces::Surfaces;
use crate::shell::{Event, Shell, WindowCommit, WindowState};

/// A layer surface with this many unacknowledged configures gets no more. Smithay keeps each one, without a limit.
const MAX_UNACKED_CONFIGURES: usize = 64;

pub enum Role {
    Toplevel(ToplevelSurface),
    Popup(PopupSurface),
    /// With the serials of the configures that it has yet to acknowledge.
    LayerSurface(LayerSurface, Vec<Serial>),
    Lock(LockSurface),
}

#[derive(Default)]
pub struct Roles {
    all: HashMap<WlSurface, Role>,
    /// The windows and popups whose geometry reaches beyond their own surface, and so depends on their subsurfaces.
    overhanging: HashSet<WlSurface>,
}

impl Roles {
    pub fn insert(&mut self, surface: WlSurface, role: Role) {
        self.all.insert(surface, role);
    }

    /// Returns whether the surface had a role here.
    pub fn remove(&mut self, surface: &WlSurface) -> bool {
        self.overhanging.remove(surface);
        self.all.remove(surface).is_some()
    }

    /// Tells the shell of a commit, if the surface has a role here.
    pub fn commit(&mut self, surface: &WlSurface, surfaces: &Surfaces, shell: &mut Shell<WlSurface>, quotas: &Quotas) {
        let (Some(role), Some(state)) = (self.all.get(surface), surfaces.get(surface)) else { return };
        let has_buffer = state.size().is_some();
        // xdg-shell and layer-shell both require a new initial commit and configure after a surface is unmapped.
        let is_unmapping = !has_buffer && shell.is_mapped(surface);
        match role {
            Role::Toplevel(toplevel) => {
                if is_unmapping {
                    toplevel.reset_initial_configure_sent();
                }
                let geometry = geometry(surface, surfaces, &mut self.overhanging);
                let commit = WindowCommit { has_buffer, geometry, offset: state.offset, ..committed_toplevel(surface) };
                shell.commit_window(surface, commit);
            }
            Role::Popup(popup) if shell.has_popup(surface) => {
                if !popup.is_initial_configure_sent() {
                    configure_popup(popup, shell, quotas, |popup| _ = popup.send_configure());
                } else if is_unmapping {
                    popup.reset_initial_configure_sent();
                }
                shell.set_geometry(surface, geometry(surface, surfaces, &mut self.overhanging));
                shell.move_popup(surface, popup_position(surface));
                shell.commit_popup(surface, has_buffer);
            }
            Role::LayerSurface(..) => {
                if is_unmapping {
                    with_attributes(surface, |own: &mut LayerSurfaceAttributes| own.initial_configure_sent = false);
                }
                let state =
                    with_states(surface, |states| *states.cached_state.get::<LayerSurfaceCachedState>().current());
                shell.commit_layer_surface(surface, has_buffer, state);
            }
            Role::Popup(_) | Role::Lock(_) => {}
        }
    }

    /// Recomputes the window geometries that depend on subsurfaces.
    pub fn update_geometries(&mut self, surfaces: &Surfaces, shell: &mut Shell<WlSurface>) {
        for surface in std::mem::take(&mut self.overhanging) {
            shell.set_geometry(&surface, geometry(&surface, surfaces, &mut self.overhanging));
        }
    }

    /// Sends the shell's events. Those for a surface that has lost its role since are dropped.
    pub fn send_events(&mut self, shell: &mut Shell<WlSurface>, quotas: &Quotas) {
        for event in shell.events.drain(..) {
            match event {
                Event::ConfigureWindow { surface, state, is_reply } => {
                    if let Some(Role::Toplevel(toplevel)) = self.all.get(&surface) {
                        configure_toplevel(toplevel, state, is_reply, quotas);
                    }
                }
                Event::ConfigureLayerSurface(surface, size) => {
                    if let Some(Role::LayerSurface(layer_surface, unacked)) = self.all.get_mut(&surface) {
                        layer_surface.with_pending_state(|pending| pending.size = Some(size));
                        configure_layer_surface(layer_surface, unacked);
                    }
                }
                Event::ConfigureLockSurface(surface, size) => {
                    if let Some(Role::Lock(lock_surface)) = self.all.get(&surface) {
                        let size = (size.w.unsigned_abs(), size.h.unsigned_abs()).into();
                        lock_surface.with_pending_state(|pending| pending.size = Some(size));
                        lock_surface.send_configure();
                    }
                }
                Event::Close(surface) => match self.all.get(&surface) {
                    Some(Role::Toplevel(toplevel)) => toplevel.send_close(),
                    Some(Role::Popup(popup)) => popup.send_popup_done(),
                    Some(Role::LayerSurface(layer_surface, _)) => layer_surface.send_close(),
                    Some(Role::Lock(_)) | None => {}
                },
            }
        }
    }

    /// Repositions the popups whose `xdg_positioner` is reactive.
    pub fn configure_reactive_popups(&self, shell: &mut Shell<WlSurface>, quotas: &Quotas) {
        for surface in shell.mapped_popups() {
            if let Some(Role::Popup(popup)) = self.all.get(&surface)
                && popup.with_pending_state(|pending| pending.positioner.reactive)
            {
                // Smithay refuses this only for a version of xdg-shell that has no reactive popups.
                configure_popup(popup, shell, quotas, |popup| _ = popup.send_pending_configure());
            }
        }
    }

    /// Handles a layer surface's `ack_configure`. Returns whether it was at the limit, and so may have missed one.
    pub fn ack_layer_configure(&mut self, surface: &WlSurface, serial: Serial) -> bool {
        let Some(Role::LayerSurface(_, unacked)) = self.all.get_mut(surface) else { return false };
        let was_full = unacked.len() == MAX_UNACKED_CONFIGURES;
        unacked.retain(|&sent| sent > serial);
        was_full
    }
}

/// Calls `access` with what Smithay keeps for a surface's role. Gives the default if the surface has another role.
pub fn with_attributes<A: 'static, T: Default>(surface: &WlSurface, access: impl FnOnce(&mut A) -> T) -> T {
    with_states(surface, |states| Some(access(&mut *states.data_map.get::<Mutex<A>>()?.lock().ok()?)))
        .unwrap_or_default()
}

/// Constrains a popup to its owner's monitor as far as its positioner allows, and calls `send` to configure it.
pub fn configure_popup(
    popup: &PopupSurface,
    shell: &mut Shell<WlSurface>,
    quotas: &Quotas,
    send: impl FnOnce(&PopupSurface),
) {
    let surface = popup.wl_surface();
    let unacked =
        with_attributes(surface, |own: &mut XdgPopupSurfaceRoleAttributes| size_of_val(own.pending_configures()));
    quotas.charge_object(popup.xdg_popup(), Quota::ListBytes, unacked as u64);
    let bounds = popup.get_parent_surface().and_then(|parent| shell.popup_bounds(&parent));
    popup.with_pending_state(|pending| {
        let positioner = pending.positioner;
        pending.geometry =
            bounds.map_or(positioner.get_geometry(), |bounds| positioner.get_unconstrained_geometry(bounds));
    });
    send(popup);
    shell.move_popup(surface, popup_position(surface));
}

/// The position of a popup's current state or, until it has committed an acked configure, the one last sent.
fn popup_position(surface: &WlSurface) -> Point<i32, Logical> {
    with_attributes(surface, |own: &mut XdgPopupSurfaceRoleAttributes| {
        if own.current_serial.is_some() { own.current.geometry.loc } else { own.current_server_state().geometry.loc }
    })
}

fn configure_layer_surface(layer_surface: &LayerSurface, unacked: &mut Vec<Serial>) {
    if unacked.len() < MAX_UNACKED_CONFIGURES
        && let Some(serial) = layer_surface.send_pending_configure()
    {
        unacked.push(serial);
    }
}

fn configure_toplevel(toplevel: &ToplevelSurface, state: WindowState, is_reply: bool, quotas: &Quotas) {
    toplevel.with_pending_state(|pending| {
        if state.bounds.is_some() {
            pending.bounds = state.bounds;
            pending.size = state.size;
        }
        // We draw no decorations, so a window that leaves them to the server has none.
        pending.decoration_mode = Some(if state.is_undecorated { Mode::ServerSide } else { Mode::ClientSide });
        for (flag, is_set) in [
            (State::Fullscreen, state.is_fullscreen),
            (State::Maximized, state.is_maximized),
            (State::Resizing, state.is_resizing),
            (State::Activated, state.is_activated),
        ] {
            if is_set {
                pending.states.set(flag);
            } else {
                pending.states.unset(flag);
            }
        }
    });
    if is_reply {
        toplevel.send_configure();
    } else {
        toplevel.send_pending_configure();
    }
    let unacked = with_attributes(toplevel.wl_surface(), |own: &mut XdgToplevelSurfaceRoleAttributes| {
        size_of_val(own.pending_configures())
    });
    quotas.charge_object(toplevel.xdg_toplevel(), Quota::ListBytes, unacked as u64);
}

/// The parts of a window's commit that Smithay keeps.
fn committed_toplevel(surface: &WlSurface) -> WindowCommit {
    let SurfaceCachedState { min_size, max_size, .. } = xdg_state(surface);
    with_attributes(surface, |own: &mut XdgToplevelSurfaceRoleAttributes| WindowCommit {
        is_fullscreen: own.current.states.contains(State::Fullscreen),
        is_maximized: own.current.states.contains(State::Maximized),
        has_unacked_configures: !own.pending_configures().is_empty(),
        min_size,
        max_size,
        ..WindowCommit::default()
    })
}

fn xdg_state(surface: &WlSurface) -> SurfaceCachedState {
    with_states(surface, |states| *states.cached_state.get::<SurfaceCachedState>().current())
}

/// The effective xdg-shell window geometry. Records in `overhanging` whether it depends on subsurfaces.
///
/// If the client has set none, we use the root surface alone, so that a new subsurface cannot make the window jump.
fn geometry(root: &WlSurface, surfaces: &Surfaces, overhanging: &mut HashSet<WlSurface>) -> Rectangle<i32, Logical> {
    let own = Rectangle::from_size(surfaces.get(root).and_then(|state| state.size()).unwrap_or_default());
    let stated = xdg_state(root).geometry.unwrap_or(own);
    if own.is_empty() || own.contains_rect(stated) {
        overhanging.remove(root);
        return if own.is_empty() { own } else { stated };
    }
    overhanging.insert(root.clone());
    let bounds = surfaces.flatten(root, Point::default()).into_iter().map(|(_, area)| area).reduce(Rectangle::merge);
    bounds.and_then(|bounds| stated.intersection(bounds)).unwrap_or(own)
}
