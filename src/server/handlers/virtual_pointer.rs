//! `zwlr_virtual_pointer_v1`. Its events take the same way as a real mouse's.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use smithay::backend::input::{Axis, AxisSource, ButtonState};
use smithay::input::pointer::{AxisFrame, RelativeMotionEvent};
use smithay::reexports::wayland_protocols_wlr::virtual_pointer::v1::server::zwlr_virtual_pointer_manager_v1::{
    self as manager, ZwlrVirtualPointerManagerV1 as Manager,
};
use smithay::reexports::wayland_protocols_wlr::virtual_pointer::v1::server::zwlr_virtual_pointer_v1::{
    Error, Request, ZwlrVirtualPointerV1 as Pointer,
};
use smithay::reexports::wayland_server::protocol::wl_pointer;
use smithay::reexports::wayland_server::{DisplayHandle, Resource as _, WEnum};
use smithay::utils::{Logical, Point};

use super::macros::{Init, global, requests};
use crate::display::Display;
use crate::seat::InputEvent;
use crate::server::input::{handle_input, milliseconds};
use crate::server::state::Compositor;

/// The limit on the events of one frame, and on held buttons.
const MAX_EVENTS: usize = 64;

#[derive(Default)]
pub struct PointerData {
    /// The display to which absolute positions refer. Without one, they span the desktop.
    display: Option<Display>,
    /// These two wait for the `frame` request.
    events: Vec<InputEvent>,
    scroll: Option<AxisFrame>,
    held: Vec<u32>,
}

pub(super) fn create_global(handle: &DisplayHandle) {
    handle.create_global::<Compositor, Manager, ()>(2, ());
}

global!(privileged Manager);
requests!(Manager: () => create_pointer);
requests!(Pointer: Mutex<PointerData> => use_pointer, release_buttons);

fn create_pointer(state: &mut Compositor, _: &Manager, request: manager::Request, (): &(), init: &mut Init<'_>) {
    let (id, output) = match request {
        manager::Request::CreateVirtualPointer { id, .. } => (id, None),
        manager::Request::CreateVirtualPointerWithOutput { id, output, .. } => (id, output),
        _ => return,
    };
    let display = output.and_then(|output| state.output_globals.display_of(&output));
    init.init(id, Mutex::new(PointerData { display, ..PointerData::default() }));
}

fn use_pointer(
    state: &mut Compositor,
    pointer: &Pointer,
    request: Request,
    data: &Mutex<PointerData>,
    _: &mut Init<'_>,
) {
    let mut data = data.lock().unwrap_or_else(PoisonError::into_inner);
    // Clients pass any time, often zero. Ours keeps double clicks and kinetic scrolling right.
    let time = milliseconds(&state.outputs);
    match request {
        Request::Motion { dx, dy, .. } => {
            let delta = Point::from((dx, dy));
            let utime = state.outputs.now().as_micros() as u64;
            data.events.push(InputEvent::PointerMotion(RelativeMotionEvent { delta, delta_unaccel: delta, utime }));
        }
        Request::MotionAbsolute { x, y, x_extent: width @ 1.., y_extent: height @ 1.., .. } => {
            let to = locate(state, data.display, f64::from(x) / f64::from(width), f64::from(y) / f64::from(height));
            data.events.push(InputEvent::PointerMotionAbsolute(to));
        }
        Request::Button { button, state: button_state, .. } => {
            let is_press = button_state == WEnum::Value(wl_pointer::ButtonState::Pressed);
            let button_state = if is_press { ButtonState::Pressed } else { ButtonState::Released };
            data.events.push(InputEvent::PointerButton(button, button_state));
        }
        Request::Frame => return send_frame(state, &mut data, time),
        Request::Destroy | Request::MotionAbsolute { .. } => {}
        scroll => match add_scroll(data.scroll.unwrap_or(AxisFrame::new(time)), &scroll) {
            Ok(frame) => data.scroll = Some(frame),
            Err(error) => pointer.post_error(error, "there is no such axis or source"),
        },
    }
    if data.events.len() == MAX_EVENTS {
        send_frame(state, &mut data, time);
    }
}

/// On one output, positions are along the screen's own axes, as a touchscreen's are and as screencopy shows it.
fn locate(state: &Compositor, display: Option<Display>, across: f64, down: f64) -> Point<f64, Logical> {
    let monitors = state.shell.monitors();
    let desktop = monitors.bounds().to_f64();
    match display.and_then(|display| monitors.projection(display)) {
        Some(projection) => projection.point(across, down),
        None => desktop.loc + Point::from((across * desktop.size.w, down * desktop.size.h)),
    }
}

fn add_scroll(frame: AxisFrame, request: &Request) -> Result<AxisFrame, Error> {
    let axis_of = |axis: WEnum<wl_pointer::Axis>| match axis {
        WEnum::Value(wl_pointer::Axis::HorizontalScroll) => Ok(Axis::Horizontal),
        WEnum::Value(wl_pointer::Axis::VerticalScroll) => Ok(Axis::Vertical),
        _ => Err(Error::InvalidAxis),
    };
    Ok(match *request {
        Request::Axis { axis, value, .. } => frame.value(axis_of(axis)?, value),
        Request::AxisStop { axis, .. } => frame.stop(axis_of(axis)?),
        Request::AxisDiscrete { axis, value, discrete, .. } => {
            frame.value(axis_of(axis)?, value).v120(axis_of(axis)?, discrete.clamp(-1000, 1000) * 120)
        }
        Request::AxisSource { axis_source } => frame.source(match axis_source {
            WEnum::Value(wl_pointer::AxisSource::Wheel) => AxisSource::Wheel,
            WEnum::Value(wl_pointer::AxisSource::Finger) => AxisSource::Finger,
            WEnum::Value(wl_pointer::AxisSource::Continuous) => AxisSource::Continuous,
            WEnum::Value(wl_pointer::AxisSource::WheelTilt) => AxisSource::WheelTilt,
            _ => return Err(Error::InvalidAxisSource),
        }),
        _ => frame,
    })
}

fn send_frame(state: &mut Compositor, data: &mut PointerData, time: u32) {
    let scroll = data.scroll.take().map(InputEvent::PointerAxis);
    for event in std::mem::take(&mut data.events).into_iter().chain(scroll) {
        // A second press of a held button would leave Smithay's grab waiting for a second release.
        if let InputEvent::PointerButton(button, button_state) = event {
            match (button_state, data.held.iter().position(|&held| held == button)) {
                (ButtonState::Pressed, None) if data.held.len() < MAX_EVENTS => data.held.push(button),
                (ButtonState::Released, Some(index)) => _ = data.held.remove(index),
                _ => continue,
            }
        }
        handle_input(state, event, time);
    }
}

/// This waits until after the dispatch, as the pointer's client may be going too (see `wayland::wire`).
fn release_buttons(state: &mut Compositor, _: &Pointer, data: &Mutex<PointerData>) {
    for button in std::mem::take(&mut data.lock().unwrap_or_else(PoisonError::into_inner).held) {
        state.after(Duration::ZERO, move |state| {
            handle_input(state, InputEvent::PointerButton(button, ButtonState::Released), milliseconds(&state.outputs));
        });
    }
}
