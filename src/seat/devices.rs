//! Input devices, through libinput.

use smithay::backend::input::{
    AbsolutePositionEvent, Axis, AxisSource, Event as _, InputEvent as BackendEvent, KeyboardKeyEvent as _,
    PointerAxisEvent, PointerButtonEvent as _, PointerMotionEvent as _, TouchSlot,
};
use smithay::backend::libinput::LibinputInputBackend as Libinput;
use smithay::input::keyboard::LedState;
use smithay::input::pointer::{AxisFrame, RelativeMotionEvent};
use smithay::reexports::input::event::touch::TouchEventSlot;
use smithay::reexports::input::{Device, DeviceCapability};

use super::event::{InputEvent, PIXELS_PER_NOTCH};
use crate::config::{Config, PointerConfig};
use crate::shell::{Monitor, Monitors};

/// The connectors of panels that are built in.
const BUILT_IN: [&str; 4] = ["eDP", "LVDS", "DSI", "DPI"];

pub type LibinputEvent = BackendEvent<Libinput>;

#[derive(Default)]
pub struct Devices(Vec<Device>);

impl Devices {
    /// Tracks added and removed devices. Converts other events to an `InputEvent` and its time in milliseconds.
    pub fn translate(
        &mut self,
        event: LibinputEvent,
        leds: LedState,
        monitors: &Monitors,
        config: &Config,
    ) -> Option<(InputEvent, u32)> {
        let on_touchscreen = |device: Device, x: f64, y: f64| {
            Some(monitor_under(device.name(), device.output_name(), monitors, config)?.projection.point(x, y))
        };
        Some(match event {
            BackendEvent::DeviceAdded { mut device } => {
                device.led_update(leds.into());
                self.0.push(device);
                self.configure(&config.pointer);
                return None;
            }
            BackendEvent::DeviceRemoved { device } => {
                // libinput has released its keys and buttons by now, and cancelled its touches.
                self.0.retain(|known| *known != device);
                // The pointers that remain may be no mice, as an empty PS/2 port. A real one shows the cursor again.
                return device.has_capability(DeviceCapability::Pointer).then_some((InputEvent::HideCursor, 0));
            }
            BackendEvent::Keyboard { event } => (InputEvent::Key(event.key_code(), event.state()), event.time_msec()),
            BackendEvent::PointerMotion { event } => {
                let motion = RelativeMotionEvent {
                    delta: event.delta(),
                    delta_unaccel: event.delta_unaccel(),
                    utime: event.time(),
                };
                (InputEvent::PointerMotion(motion), event.time_msec())
            }
            BackendEvent::PointerMotionAbsolute { event } => {
                // An absolute pointer spans all monitors. With only one, it follows that output's transform.
                let desktop = monitors.bounds();
                let point = on_touchscreen(event.device(), event.x_transformed(1), event.y_transformed(1))
                    .filter(|_| monitors.desktop.len() == 1)
                    .unwrap_or(desktop.loc.to_f64() + event.position_transformed(desktop.size));
                (InputEvent::PointerMotionAbsolute(point), event.time_msec())
            }
            BackendEvent::PointerButton { event } => {
                (InputEvent::PointerButton(event.button_code(), event.state()), event.time_msec())
            }
            BackendEvent::PointerAxis { event } => (InputEvent::PointerAxis(axis_frame(&event)), event.time_msec()),
            BackendEvent::TouchDown { event } => {
                let point = on_touchscreen(event.device(), event.x_transformed(1), event.y_transformed(1))?;
                (InputEvent::TouchDown(slot_of(&event), point), event.time_msec())
            }
            BackendEvent::TouchMotion { event } => {
                let point = on_touchscreen(event.device(), event.x_transformed(1), event.y_transformed(1))?;
                (InputEvent::TouchMotion(slot_of(&event), point), event.time_msec())
            }
            BackendEvent::TouchUp { event } => (InputEvent::TouchUp(slot_of(&event)), event.time_msec()),
            BackendEvent::TouchFrame { event } => (InputEvent::TouchFrame, event.time_msec()),
            BackendEvent::TouchCancel { event } => (InputEvent::Cancel, event.time_msec()),
            _ => return None,
        })
    }

    /// libinput refuses the settings that a device does not have, so its errors are ignored.
    pub fn configure(&mut self, config: &PointerConfig) {
        for device in &mut self.0 {
            let _ = device.config_accel_set_speed(config.speed.0);
            let _ = device.config_scroll_set_natural_scroll_enabled(config.natural_scroll);
            let _ = device.config_tap_set_enabled(config.tap_to_click);
            let _ = device.config_left_handed_set(config.left_handed);
        }
    }

    pub fn set_leds(&mut self, leds: LedState) {
        for device in &mut self.0 {
            device.led_update(leds.into());
        }
    }
}

/// The monitor that a touchscreen is mapped to: the one that the config names, or else the one in the device's udev
/// property `WL_OUTPUT`, or else a built-in panel.
pub fn monitor_under<'a>(
    device: &str,
    udev_output: Option<&str>,
    monitors: &'a Monitors,
    config: &Config,
) -> Option<&'a Monitor> {
    monitors.all().min_by_key(|monitor| {
        let connector = &*monitor.properties.connector;
        let is_named = config.output(&monitor.properties).touch.is_some_and(|pattern| pattern.matches(device));
        (!is_named, udev_output != Some(connector), !BUILT_IN.iter().any(|kind| connector.starts_with(kind)))
    })
}

/// Smithay gives the slot within one device, which two touchscreens would share.
fn slot_of(event: &impl TouchEventSlot) -> TouchSlot {
    Some(event.seat_slot()).into()
}

fn axis_frame(event: &impl PointerAxisEvent<Libinput>) -> AxisFrame {
    let mut frame = AxisFrame::new(event.time_msec()).source(event.source());
    for axis in [Axis::Horizontal, Axis::Vertical] {
        // Wheels report 120 for a notch.
        let notches = event.amount_v120(axis).filter(|&notches| notches != 0.0);
        match event.amount(axis).or(notches.map(|notches| notches / 120.0 * PIXELS_PER_NOTCH)) {
            Some(0.0) if event.source() == AxisSource::Finger => frame = frame.stop(axis),
            Some(0.0) | None => {}
            Some(amount) => frame = frame.relative_direction(axis, event.relative_direction(axis)).value(axis, amount),
        }
        frame = notches.map_or(frame, |notches| frame.v120(axis, notches as i32));
    }
    frame
}
