//! Pointer motion, buttons and scrolling.

use smithay::backend::input::ButtonState;
use smithay::input::pointer::{AxisFrame, ButtonEvent, MotionEvent, RelativeMotionEvent};
use smithay::reexports::wayland_server::Resource as _;
use smithay::utils::{Logical, Point, Rectangle};

use super::{Target, serial};
use crate::server::Compositor;
use crate::shell::{Edges, Hand};

pub const BTN_LEFT: u32 = 0x110;
pub const BTN_RIGHT: u32 = 0x111;
pub const BTN_MIDDLE: u32 = 0x112;
/// How far a wheel scrolls.
pub const PIXELS_PER_NOTCH: f64 = 15.0;

/// The point nearest to `to` among those that `areas` have nearest and that `is_allowed` accepts.
pub(super) fn nearest(
    to: Point<f64, Logical>,
    areas: impl Iterator<Item = Rectangle<i32, Logical>>,
    is_allowed: impl Fn(&Point<f64, Logical>) -> bool,
) -> Option<Point<f64, Logical>> {
    let within = |area: Rectangle<f64, Logical>| match area.contains(to) {
        true => to,
        false => {
            let last = area.loc + area.size - Point::from((1.0, 1.0));
            Point::from((to.x.min(last.x).max(area.loc.x), to.y.min(last.y).max(area.loc.y)))
        }
    };
    let distance = |point: &Point<f64, Logical>| (point.x - to.x).hypot(point.y - to.y);
    areas.map(|area| within(area.to_f64())).filter(is_allowed).min_by(|a, b| distance(a).total_cmp(&distance(b)))
}

impl Compositor {
    /// Moves the pointer as near to a point as the screens and any constraint allow.
    pub fn move_pointer(&mut self, to: Point<f64, Logical>, time: u32) {
        self.note_input();
        self.input.cursor.has_moved = true;
        if let Some(location) = self.constrain(to).and_then(|to| self.on_a_screen(to)) {
            self.input.cursor.location = location;
            if self.shell.is_dragging(Hand::Pointer) {
                self.drag_to(location);
            }
            self.point_at(self.beneath_pointer(), time);
            self.damage();
        }
        self.input.pointer.clone().frame(self);
    }

    /// Moves the pointer as a mouse does. Clients that ask hear of this even where the pointer cannot follow.
    pub fn nudge_pointer(&mut self, event: &RelativeMotionEvent) {
        self.input.pointer.clone().relative_motion(self, self.input.hovered.clone(), event);
        self.move_pointer(self.input.cursor.location + event.delta, (event.utime / 1000) as u32);
    }

    pub fn button(&mut self, button: u32, state: ButtonState, time: u32) {
        // Nobody could see what a click on a dark screen would do.
        if self.note_input() && state == ButtonState::Pressed {
            return;
        }
        let (pointer, is_dragging) = (self.input.pointer.clone(), self.shell.is_dragging(Hand::Pointer));
        if state == ButtonState::Pressed && !pointer.is_grabbed() && !is_dragging {
            self.input.cursor.has_moved = true;
            self.follow_scene();
            let surface = pointer.current_focus();
            self.press(surface.clone());
            if let Some(surface) = surface.filter(|_| self.input.keyboard.modifier_state().logo)
                && [BTN_LEFT, BTN_RIGHT].contains(&button)
                && self.start_drag(
                    &surface,
                    Hand::Pointer,
                    self.input.cursor.location,
                    (button == BTN_LEFT).then(Edges::default),
                )
            {
                self.take_pointer();
            }
        }
        pointer.button(self, &ButtonEvent { button, state, serial: serial(), time });
        pointer.frame(self);
        if state == ButtonState::Released && is_dragging {
            self.end_drag();
        } else {
            self.follow_scene();
        }
    }

    pub fn scroll(&mut self, frame: AxisFrame) {
        self.note_input();
        let pointer = self.input.pointer.clone();
        pointer.axis(self, frame);
        pointer.frame(self);
    }

    /// Tells clients what has come or gone beneath a pointer at rest, and beneath fingers.
    pub fn follow_scene(&mut self) {
        self.lift_fingers(|surface| !surface.is_alive());
        if !self.input.cursor.has_moved {
            return;
        }
        self.input.cursor.location = self.on_a_screen(self.input.cursor.location).unwrap_or(self.input.cursor.location);
        let beneath = self.beneath_pointer();
        // While a button is held, the surface that was pressed keeps the pointer wherever it goes.
        let pointer = &self.input.pointer;
        let is_astray =
            !pointer.is_grabbed() && pointer.current_focus().as_ref() != beneath.as_ref().map(|(surface, _)| surface);
        if beneath != self.input.hovered || is_astray {
            self.point_at(beneath, self.milliseconds());
            self.input.pointer.clone().frame(self);
        }
        self.update_constraint();
    }

    /// Takes the pointer away from the client that has it.
    pub(super) fn take_pointer(&mut self) {
        let (pointer, time) = (self.input.pointer.clone(), self.milliseconds());
        // First over nothing, so that a drag and drop that ends here drops nothing.
        self.point_at(None, time);
        pointer.unset_grab(self, serial(), time);
        pointer.frame(self);
    }

    fn on_a_screen(&self, to: Point<f64, Logical>) -> Option<Point<f64, Logical>> {
        nearest(to, self.wayland.screens.iter().map(|screen| screen.view.area), |_| true)
    }

    fn beneath_pointer(&self) -> Option<Target> {
        self.shell
            .surface_at(self.input.cursor.location, &self.wayland)
            .filter(|_| !self.shell.is_dragging(Hand::Pointer))
    }

    fn point_at(&mut self, target: Option<Target>, time: u32) {
        self.input.hovered.clone_from(&target);
        let event = MotionEvent { location: self.input.cursor.location, serial: serial(), time };
        self.input.pointer.clone().motion(self, target, &event);
    }
}
