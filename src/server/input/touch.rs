//! Touch points. Each stays with the surface that it went down on.

use smithay::backend::input::TouchSlot;
use smithay::input::touch::{DownEvent, MotionEvent, TouchDownGrab, UpEvent};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, SERIAL_COUNTER};

use super::focus::{hide_cursor, milliseconds, press, surface_under};
use crate::server::flush::flush_shell;
use crate::server::state::Compositor;
use crate::shell::GrabDevice;

pub(super) fn down(state: &mut Compositor, slot: TouchSlot, location: Point<f64, Logical>, time: u32) {
    // A touch on a dark screen only counts as activity, as the user could not see what it would hit.
    let is_dark = state.shell.monitors().at(location).is_some_and(|own| !state.outputs.is_showing(own.display()));
    state.seat.idle.note_input(&mut state.outputs);
    hide_cursor(state);
    if is_dark {
        return;
    }
    let touch = state.touch.clone();
    let focus = surface_under(state, location);
    let surface = focus.as_ref().map(|(surface, _)| surface.clone());
    // Smithay would send every touch point to the first one's surface, but two people may use two windows at once.
    if touch.with_grab(|_, grab| grab.is::<TouchDownGrab<Compositor>>()) == Some(true) {
        touch.unset_grab(state);
    }
    press(state, surface.as_ref());
    state.seat.touch_points.insert(slot, (location, surface));
    state.seat.cursor.touch = Some(location);
    touch.down(state, focus, &DownEvent { slot, location, serial: SERIAL_COUNTER.next_serial(), time });
}

pub(super) fn motion(state: &mut Compositor, slot: TouchSlot, location: Point<f64, Logical>, time: u32) {
    state.seat.idle.note_input(&mut state.outputs);
    let Some((point, _)) = state.seat.touch_points.get_mut(&slot) else { return };
    *point = location;
    state.seat.cursor.touch = Some(location);
    if state.shell.move_resize_device() == Some(GrabDevice::Touch(slot)) {
        state.shell.update_move_resize(location);
        flush_shell(state);
        return;
    }
    let focus = surface_under(state, location);
    state.touch.clone().motion(state, focus, &MotionEvent { slot, location, time });
    if state.seat.cursor.drag_icon.is_some() {
        state.damage();
    }
}

pub(super) fn up(state: &mut Compositor, slot: TouchSlot, time: u32) {
    if state.seat.touch_points.remove(&slot).is_some() {
        state.touch.clone().up(state, &UpEvent { slot, serial: SERIAL_COUNTER.next_serial(), time });
    }
    if state.seat.touch_points.is_empty() {
        state.seat.cursor.touch = None;
    }
    if state.shell.move_resize_device() == Some(GrabDevice::Touch(slot)) {
        state.shell.end_move_resize();
        flush_shell(state);
    }
}

/// Sends `wl_touch.cancel` for all touch points.
pub(super) fn cancel(state: &mut Compositor) {
    let touch = state.touch.clone();
    let time = milliseconds(&state.outputs);
    // Smithay cancels only the touch points that had an event since the last `wl_touch.frame`, so give each a motion.
    for (slot, (location, _)) in state.seat.touch_points.clone() {
        touch.motion(state, None, &MotionEvent { slot, location, time });
    }
    touch.cancel(state);
}

/// Ends the touches on surfaces for which `is_going` is true. Smithay sends `wl_touch.up` only for a live surface.
pub fn lift_touches(state: &mut Compositor, is_going: impl Fn(&WlSurface) -> bool) {
    let lifted = state.seat.touch_points.iter().filter(|(_, (_, surface))| surface.as_ref().is_some_and(&is_going));
    for slot in lifted.map(|(&slot, _)| slot).collect::<Vec<_>>() {
        up(state, slot, milliseconds(&state.outputs));
        state.touch.clone().frame(state);
    }
}
