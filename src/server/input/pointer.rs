//! Pointer motion, buttons and scrolling.

use smithay::backend::input::ButtonState;
use smithay::input::pointer::{AxisFrame, ButtonEvent, MotionEvent, RelativeMotionEvent};
use smithay::reexports::wayland_server::Resource as _;
use smithay::utils::{Logical, Point, SERIAL_COUNTER};

use super::constraint::{constrain, update_constraint};
use super::focus::{milliseconds, press, surface_under};
use super::touch::lift_touches;
use crate::seat::{BTN_LEFT, BTN_RIGHT, Focus};
use crate::server::flush::flush_shell;
use crate::server::state::Compositor;
use crate::shell::{Edges, GrabDevice};

/// Relative motion is sent even if a constraint or the desktop's edge keeps the pointer from moving.
pub(super) fn motion(state: &mut Compositor, event: &RelativeMotionEvent, time: u32) {
    state.pointer.clone().relative_motion(state, state.seat.hovered.clone(), event);
    motion_absolute(state, state.seat.cursor.location + event.delta, time);
}

/// Moves the pointer as near to a point as the monitors and any constraint allow.
pub(super) fn motion_absolute(state: &mut Compositor, to: Point<f64, Logical>, time: u32) {
    state.seat.idle.note_input(&mut state.outputs);
    if state.seat.cursor.show(state.outputs.now(), &state.config.pointer) {
        state.damage();
    }
    let allowed = constrain(&state.seat, &state.pointer, &state.surfaces, to);
    if let Some(location) = allowed.and_then(|to| state.shell.monitors().clamp(to)) {
        state.seat.cursor.location = location;
        if is_moving_a_window(state) {
            state.shell.update_move_resize(location);
            flush_shell(state);
        }
        send_motion(state, under_pointer(state), time);
        state.damage();
    }
    state.pointer.clone().frame(state);
}

pub(super) fn button(state: &mut Compositor, button: u32, button_state: ButtonState, time: u32) {
    let is_press = button_state == ButtonState::Pressed;
    // A click that turns the outputs on does nothing else, as the user could not see what it would hit.
    if state.seat.idle.note_input(&mut state.outputs) && is_press {
        return;
    }
    let pointer = state.pointer.clone();
    let was_moving = is_moving_a_window(state);
    if is_press && !pointer.is_grabbed() && !was_moving {
        state.seat.cursor.show(state.outputs.now(), &state.config.pointer);
        refocus(state);
        let surface = pointer.current_focus();
        press(state, surface.as_ref());
        // With Super held, the left button moves a window and the right one resizes it.
        let edges = (button == BTN_LEFT).then(Edges::default);
        if let Some(surface) = surface.filter(|_| state.keyboard.modifier_state().logo)
            && [BTN_LEFT, BTN_RIGHT].contains(&button)
            && state.shell.start_move_resize(
                &state.surfaces.root_of(&surface),
                GrabDevice::Pointer,
                state.seat.cursor.location,
                edges,
            )
        {
            take_from_client(state);
        }
    }
    pointer.button(state, &ButtonEvent { button, state: button_state, serial: SERIAL_COUNTER.next_serial(), time });
    pointer.frame(state);
    if !is_press && was_moving {
        state.shell.end_move_resize();
        flush_shell(state);
    } else {
        refocus(state);
    }
}

pub(super) fn axis(state: &mut Compositor, frame: AxisFrame) {
    state.seat.idle.note_input(&mut state.outputs);
    let pointer = state.pointer.clone();
    pointer.axis(state, frame);
    pointer.frame(state);
}

/// Updates the pointer focus after surfaces have changed under it, and ends the touches on destroyed surfaces.
pub fn refocus(state: &mut Compositor) {
    lift_touches(state, |surface| !surface.is_alive());
    let cursor = &mut state.seat.cursor;
    if !cursor.has_moved {
        return;
    }
    cursor.location = state.shell.monitors().clamp(cursor.location).unwrap_or(cursor.location);
    let under = under_pointer(state);
    // The implicit grab keeps the focus on the pressed surface, so after the release it may not be the hovered one.
    let has_stale_focus = !state.pointer.is_grabbed()
        && state.pointer.current_focus().as_ref() != under.as_ref().map(|(surface, _)| surface);
    if under != state.seat.hovered || has_stale_focus {
        send_motion(state, under, milliseconds(&state.outputs));
        state.pointer.clone().frame(state);
    }
    update_constraint(&mut state.seat, &state.pointer, &state.shell, &state.surfaces);
}

/// Clears the pointer focus and ends any pointer grab.
pub(super) fn take_from_client(state: &mut Compositor) {
    let pointer = state.pointer.clone();
    let time = milliseconds(&state.outputs);
    // Smithay performs the drop when a drag's grab ends. Clearing the focus first makes it drop on nothing.
    send_motion(state, None, time);
    pointer.unset_grab(state, SERIAL_COUNTER.next_serial(), time);
    pointer.frame(state);
}

fn is_moving_a_window(state: &Compositor) -> bool {
    state.shell.move_resize_device() == Some(GrabDevice::Pointer)
}

fn under_pointer(state: &Compositor) -> Option<Focus> {
    if is_moving_a_window(state) { None } else { surface_under(state, state.seat.cursor.location) }
}

fn send_motion(state: &mut Compositor, focus: Option<Focus>, time: u32) {
    state.seat.hovered.clone_from(&focus);
    let event = MotionEvent { location: state.seat.cursor.location, serial: SERIAL_COUNTER.next_serial(), time };
    state.pointer.clone().motion(state, focus, &event);
}
