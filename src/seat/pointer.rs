//! Pointer motion, buttons and scrolling.

use smithay::backend::input::{Axis, AxisSource, ButtonState, InputBackend, PointerAxisEvent};
use smithay::input::pointer::{AxisFrame, ButtonEvent, CursorImageStatus, MotionEvent};
use smithay::utils::{Logical, Point, SERIAL_COUNTER};

use crate::compositor::Compositor;

/// Wheels report 120 for a notch, which scrolls this many pixels.
const PIXELS_PER_NOTCH: f64 = 15.0;

impl Compositor {
    /// Moves the pointer to the nearest point on a screen.
    pub fn move_pointer(&mut self, to: Point<f64, Logical>, milliseconds: u32) {
        let nearest = self.wayland.screens.iter().map(|screen| {
            let (start, end) = (screen.area.loc.to_f64(), (screen.area.loc + screen.area.size).to_f64());
            Point::from((to.x.clamp(start.x, end.x - 1.0), to.y.clamp(start.y, end.y - 1.0)))
        });
        let distance = |point: &Point<f64, Logical>| (point.x - to.x).hypot(point.y - to.y);
        let Some(location) = nearest.min_by(|a, b| distance(a).total_cmp(&distance(b))) else { return };
        let under =
            self.shell.trees(&self.wayland).iter().rev().find_map(|tree| self.wayland.surface_at(tree, location));

        let pointer = self.input.pointer.clone();
        pointer.motion(
            self,
            under,
            &MotionEvent { location, serial: SERIAL_COUNTER.next_serial(), time: milliseconds },
        );
        pointer.frame(self);
        if pointer.current_focus().is_none() {
            self.input.cursor.image = CursorImageStatus::default_named();
        }
        self.input.cursor.has_moved = true;
        self.damage();
    }

    pub fn button(&mut self, button: u32, state: ButtonState, milliseconds: u32) {
        let pointer = self.input.pointer.clone();
        if state == ButtonState::Pressed && !pointer.is_grabbed() {
            // Windows may have come and gone beneath a pointer at rest.
            self.move_pointer(pointer.current_location(), milliseconds);
            pointer.current_focus().iter().for_each(|surface| self.activate(surface));
        }
        pointer.button(self, &ButtonEvent { button, state, serial: SERIAL_COUNTER.next_serial(), time: milliseconds });
        pointer.frame(self);
    }

    pub(super) fn scroll<B: InputBackend>(&mut self, event: &impl PointerAxisEvent<B>) {
        let mut frame = AxisFrame::new(event.time_msec()).source(event.source());
        for axis in [Axis::Horizontal, Axis::Vertical] {
            let notches = event.amount_v120(axis).filter(|&notches| notches != 0.0);
            match event.amount(axis).or(notches.map(|notches| notches / 120.0 * PIXELS_PER_NOTCH)) {
                Some(0.0) if event.source() == AxisSource::Finger => frame = frame.stop(axis),
                Some(0.0) | None => {}
                Some(amount) => {
                    frame = frame.relative_direction(axis, event.relative_direction(axis)).value(axis, amount)
                }
            }
            frame = notches.map_or(frame, |notches| frame.v120(axis, notches as i32));
        }
        let pointer = self.input.pointer.clone();
        pointer.axis(self, frame);
        pointer.frame(self);
    }
}
