//! Input devices, through libinput.

use smithay::backend::input::{
    AbsolutePositionEvent, Axis, AxisSource, Event as _, InputEvent, KeyboardKeyEvent as _, PointerAxisEvent,
    PointerButtonEvent as _, PointerMotionEvent as _, TouchEvent as _,
};
use smithay::backend::libinput::LibinputInputBackend as Libinput;
use smithay::input::pointer::{AxisFrame, RelativeMotionEvent};
use smithay::utils::{Logical, Point, Rectangle};

use super::PIXELS_PER_NOTCH;
use crate::server::Compositor;
use crate::wayland::Screen;

/// The connectors of panels that are built in.
const BUILT_IN: [&str; 4] = ["eDP", "LVDS", "DSI", "DPI"];

impl Compositor {
    pub(super) fn handle_input(&mut self, event: InputEvent<Libinput>) {
        match event {
            InputEvent::DeviceAdded { mut device } => {
                device.led_update(self.input.keyboard.led_state().into());
                self.input.devices.push(device);
                self.configure_devices();
            }
            InputEvent::DeviceRemoved { device } => self.input.devices.retain(|known| *known != device),
            InputEvent::Keyboard { event } => self.key(event.key_code(), event.state(), event.time_msec()),
            InputEvent::PointerMotion { event } => {
                let (delta, delta_unaccel) = (event.delta(), event.delta_unaccel());
                self.nudge_pointer(&RelativeMotionEvent { delta, delta_unaccel, utime: event.time() });
            }
            InputEvent::PointerMotionAbsolute { event } => {
                let areas = self.wayland.screens.iter().map(|screen| screen.view.area);
                let desktop = areas.reduce(Rectangle::merge).unwrap_or_default();
                let spread = desktop.loc.to_f64() + event.position_transformed(desktop.size);
                let point = self.point_of(&event).filter(|_| self.wayland.screens.len() == 1).unwrap_or(spread);
                self.move_pointer(point, event.time_msec());
            }
            InputEvent::PointerButton { event } => self.button(event.button_code(), event.state(), event.time_msec()),
            InputEvent::PointerAxis { event } => self.scroll(axis_frame(&event)),
            InputEvent::TouchDown { event } => {
                self.point_of(&event).into_iter().for_each(|at| self.touch_down(event.slot(), at, event.time_msec()));
            }
            InputEvent::TouchMotion { event } => {
                self.point_of(&event).into_iter().for_each(|at| self.touch_motion(event.slot(), at, event.time_msec()));
            }
            InputEvent::TouchUp { event } => self.touch_up(event.slot(), event.time_msec()),
            InputEvent::TouchFrame { .. } => self.touch_frame(),
            InputEvent::TouchCancel { .. } => self.let_go(),
            _ => {}
        }
    }

    /// A device refuses the settings that it does not have, which is as it should be.
    pub fn configure_devices(&mut self) {
        let config = &self.config.pointer;
        for device in &mut self.input.devices {
            let _ = device.config_accel_set_speed(config.speed.0);
            let _ = device.config_scroll_set_natural_scroll_enabled(config.natural_scroll);
            let _ = device.config_tap_set_enabled(config.tap_to_click);
            let _ = device.config_left_handed_set(config.left_handed);
        }
    }

    /// The screen that a touchscreen lies on. `udev_output` is its `WL_OUTPUT` property.
    pub fn screen_under(&self, device: &str, udev_output: Option<&str>) -> Option<&Screen> {
        let rank = |screen: &&Screen| {
            let connector = &*screen.properties.connector;
            let is_named = self.config.output(&screen.properties).touch.is_some_and(|pattern| pattern.matches(device));
            (!is_named, udev_output != Some(connector), !BUILT_IN.iter().any(|kind| connector.starts_with(kind)))
        };
        self.wayland.screens.iter().min_by_key(rank)
    }

    fn point_of(&self, event: &impl AbsolutePositionEvent<Libinput>) -> Option<Point<f64, Logical>> {
        let device = event.device();
        let screen = self.screen_under(device.name(), device.output_name())?;
        Some(screen.view.point(event.x_transformed(1), event.y_transformed(1)))
    }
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
