//! Code shared by pointer and touch input.

use smithay::reexports::wayland_server::Resource as _;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point};

use crate::frame::Outputs;
use crate::seat::Focus;
use crate::server::flush::flush_shell;
use crate::server::state::Compositor;

/// The current time as a Wayland input timestamp.
pub fn milliseconds(outputs: &Outputs) -> u32 {
    outputs.now().as_millis() as u32
}

pub fn hide_cursor(state: &mut Compositor) {
    if state.seat.cursor.hide() {
        state.damage();
    }
}

pub(super) fn surface_under(state: &Compositor, point: Point<f64, Logical>) -> Option<Focus> {
    state.surfaces.under(&state.shell.trees(), point)
}

/// What every click and touch does first: it ends other clients' popup grabs, and raises and focuses its surface.
pub(super) fn press(state: &mut Compositor, surface: Option<&WlSurface>) {
    state.shell.end_popup_grabs(|owner| surface.is_none_or(|pressed| !pressed.id().same_client_as(&owner.id())));
    if let Some(surface) = surface {
        state.shell.activate(&state.surfaces.root_of(surface));
    }
    flush_shell(state);
    state.seat.last_pressed = surface.and_then(|surface| Some(surface.client()?.id()));
}
