//! Routes input to the shell and to clients. It is in `server` because Smithay's input handles need the whole state.

mod constraint;
mod focus;
mod keyboard;
mod pointer;
mod touch;

use smithay::reexports::wayland_server::Resource as _;
use smithay::reexports::wayland_server::backend::ObjectId;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, Serial};

pub(super) use self::constraint::update_constraint;
pub(super) use self::focus::hide_cursor;
pub use self::focus::milliseconds;
pub(super) use self::keyboard::{configure_keyboard, xkb_config};
pub(super) use self::pointer::refocus;
pub(super) use self::touch::lift_touches;
use super::flush::flush_shell;
use super::state::Compositor;
use crate::seat::InputEvent;
use crate::shell::{Edges, GrabDevice};

/// `time` is in milliseconds.
pub fn handle_input(state: &mut Compositor, event: InputEvent, time: u32) {
    match event {
        InputEvent::Key(key, key_state) => keyboard::key(state, key, key_state, time),
        InputEvent::PointerMotion(motion) => pointer::motion(state, &motion, time),
        InputEvent::PointerMotionAbsolute(to) => pointer::motion_absolute(state, to, time),
        InputEvent::PointerButton(button, button_state) => pointer::button(state, button, button_state, time),
        InputEvent::PointerAxis(frame) => pointer::axis(state, frame),
        InputEvent::TouchDown(slot, at) => touch::down(state, slot, at, time),
        InputEvent::TouchMotion(slot, to) => touch::motion(state, slot, to, time),
        InputEvent::TouchUp(slot) => touch::up(state, slot, time),
        InputEvent::TouchFrame => state.touch.clone().frame(state),
        InputEvent::Cancel => cancel_grabs(state),
        InputEvent::ReleaseKeys => keyboard::release_all(state, time),
        InputEvent::HideCursor => hide_cursor(state),
    }
}

/// Cancels all pointer and touch grabs, including a move, a resize or a drag and drop.
pub(super) fn cancel_grabs(state: &mut Compositor) {
    state.shell.end_move_resize();
    pointer::take_from_client(state);
    touch::cancel(state);
    state.touch.clone().unset_grab(state);
    state.seat.touch_points.clear();
    state.seat.cursor.end_drag_and_drop();
    state.seat.last_pressed = None;
    flush_shell(state);
}

/// The device and position of the press with this serial, if it is still held on a surface of `object`'s client.
pub(super) fn held_press(
    state: &Compositor,
    object: ObjectId,
    serial: Serial,
) -> Option<(GrabDevice, Point<f64, Logical>)> {
    let click = state.pointer.grab_start_data().filter(|_| state.pointer.has_grab(serial));
    let touch = state.touch.grab_start_data().filter(|_| state.touch.has_grab(serial));
    let click = click.map(|press| (GrabDevice::Pointer, press.focus, press.location));
    let touch = touch.map(|press| (GrabDevice::Touch(press.slot), press.focus, press.location));
    let (device, focus, location) = click.or(touch)?;
    focus?.0.id().same_client_as(&object).then_some((device, location))
}

/// Starts a move or a resize that a client has asked for.
pub(super) fn start_move_resize(state: &mut Compositor, window: &WlSurface, serial: Serial, edges: Edges) {
    if let Some((device, start)) = held_press(state, window.id(), serial)
        && state.shell.start_move_resize(window, device, start, Some(edges))
    {
        match device {
            GrabDevice::Pointer => pointer::take_from_client(state),
            GrabDevice::Touch(_) => touch::cancel(state),
        }
    }
}
