//! Fingers. Each stays with the surface that it went down on.

use smithay::backend::input::TouchSlot;
use smithay::input::touch::{DownEvent, MotionEvent, TouchDownGrab, UpEvent};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point};

use super::serial;
use crate::server::Compositor;
use crate::shell::Hand;

impl Compositor {
    pub fn touch_down(&mut self, slot: TouchSlot, location: Point<f64, Logical>, time: u32) {
        // Nobody could see what a touch on a dark screen would do.
        if self.note_input() {
            return;
        }
        let (touch, target) = (self.input.touch.clone(), self.shell.surface_at(location, &self.wayland));
        let surface = target.as_ref().map(|(surface, _)| surface.clone());
        // Smithay would send every finger to the first one's surface, but two people may use two windows at once.
        if touch.with_grab(|_, grab| grab.is::<TouchDownGrab<Self>>()) == Some(true) {
            touch.unset_grab(self);
        }
        self.press(surface.clone());
        self.input.fingers.insert(slot, (location, surface));
        self.input.cursor.finger = Some(location);
        touch.down(self, target, &DownEvent { slot, location, serial: serial(), time });
    }

    pub fn touch_motion(&mut self, slot: TouchSlot, location: Point<f64, Logical>, time: u32) {
        self.note_input();
        let Some(finger) = self.input.fingers.get_mut(&slot) else { return };
        (finger.0, self.input.cursor.finger) = (location, Some(location));
        if self.shell.is_dragging(Hand::Finger(slot)) {
            return self.drag_to(location);
        }
        let target = self.shell.surface_at(location, &self.wayland);
        self.input.touch.clone().motion(self, target, &MotionEvent { slot, location, time });
        if self.input.cursor.cargo.is_some() {
            self.damage();
        }
    }

    pub fn touch_up(&mut self, slot: TouchSlot, time: u32) {
        if self.input.fingers.remove(&slot).is_some() {
            self.input.touch.clone().up(self, &UpEvent { slot, serial: serial(), time });
        }
        self.input.cursor.finger.take_if(|_| self.input.fingers.is_empty());
        if self.shell.is_dragging(Hand::Finger(slot)) {
            self.end_drag();
        }
    }

    /// Ends a set of changes that belong together.
    pub fn touch_frame(&mut self) {
        self.input.touch.clone().frame(self);
    }

    /// Tells clients that the fingers that are down are no longer theirs.
    pub(super) fn cancel_touches(&mut self) {
        let (touch, time) = (self.input.touch.clone(), self.milliseconds());
        // Smithay cancels only the fingers that have moved since the last frame.
        for (slot, (location, _)) in self.input.fingers.clone() {
            touch.motion(self, None, &MotionEvent { slot, location, time });
        }
        touch.cancel(self);
    }

    /// Ends the touches on the surfaces that `is_going` picks. Only while a surface lives can its client be told.
    pub fn lift_fingers(&mut self, is_going: impl Fn(&WlSurface) -> bool) {
        let orphans = self.input.fingers.iter().filter(|(_, (_, on))| on.as_ref().is_some_and(&is_going));
        for slot in orphans.map(|(&slot, _)| slot).collect::<Vec<_>>() {
            self.touch_up(slot, self.milliseconds());
            self.touch_frame();
        }
    }
}
