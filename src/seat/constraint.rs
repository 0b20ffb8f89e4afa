//! `zwp_pointer_constraints_v1`: the window that has the keyboard may lock the pointer, or keep it in.

use smithay::input::pointer::PointerHandle;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, Rectangle};
use smithay::wayland::compositor::RectangleKind;
use smithay::wayland::pointer_constraints::{PointerConstraint, PointerConstraintsHandler, with_pointer_constraint};

use super::Target;
use super::pointer::nearest;
use crate::server::Compositor;

impl Compositor {
    /// Where the pointer may go on its way to `to`; `None` if it must stay.
    pub(super) fn constrain(&self, to: Point<f64, Logical>) -> Option<Point<f64, Logical>> {
        let Some((surface, origin)) = &self.input.captor else { return Some(to) };
        let state = self.wayland.surfaces.get(surface);
        let whole = Rectangle::from_size(state.and_then(|state| state.size()).unwrap_or_default());
        with_pointer_constraint(surface, &self.input.pointer, |constraint| match constraint.as_deref() {
            Some(PointerConstraint::Locked(_)) => None,
            Some(PointerConstraint::Confined(confined)) => {
                let pieces = confined.region().map_or(vec![(RectangleKind::Add, whole)], |region| region.rects.clone());
                let added = pieces.into_iter().filter(|(kind, _)| matches!(kind, RectangleKind::Add));
                let is_allowed = |point: &Point<f64, Logical>| {
                    let point = point.to_i32_floor();
                    confined.region().is_none_or(|region| region.contains(point))
                        && state.is_some_and(|state| state.takes_input(point))
                };
                Some(
                    *origin
                        + nearest(to - *origin, added.filter_map(|(_, piece)| piece.intersection(whole)), is_allowed)?,
                )
            }
            None => Some(to),
        })
    }

    /// Starts or ends a constraint, by where the pointer and the keyboard are.
    pub(super) fn update_constraint(&mut self) {
        let (pointer, location) = (&self.input.pointer, self.input.cursor.location);
        let may_hold = |(surface, origin): &Target| {
            let is_within = |constraint: &PointerConstraint| {
                constraint.region().is_none_or(|region| region.contains((location - *origin).to_i32_floor()))
            };
            with_pointer_constraint(surface, pointer, |constraint| constraint.is_some_and(|held| is_within(&held)))
                && Some(&self.shell.root_of(surface)) == self.shell.active()
        };
        let captor = self.input.hovered.clone().filter(may_hold);
        let former = std::mem::replace(&mut self.input.captor, captor.clone());
        for (surface, _) in former.iter().chain(&captor) {
            let should_hold = captor.as_ref().is_some_and(|(captor, _)| captor == surface);
            with_pointer_constraint(surface, pointer, |constraint| match constraint {
                Some(constraint) if should_hold && !constraint.is_active() => constraint.activate(),
                Some(constraint) if !should_hold && constraint.is_active() => constraint.deactivate(),
                _ => {}
            });
        }
    }
}

impl PointerConstraintsHandler for Compositor {
    fn new_constraint(&mut self, _: &WlSurface, _: &PointerHandle<Self>) {
        self.update_constraint();
    }

    /// A client that draws its own cursor while it holds the lock says where the real one should then be.
    fn cursor_position_hint(&mut self, surface: &WlSurface, _: &PointerHandle<Self>, hint: Point<f64, Logical>) {
        let is_inside = self.wayland.surfaces.get(surface).is_some_and(|state| state.takes_input(hint.to_i32_floor()));
        if let Some((_, origin)) = self.input.captor.as_ref().filter(|(captor, _)| captor == surface && is_inside) {
            self.input.cursor.location = *origin + hint;
            self.input.pointer.set_location(*origin + hint);
        }
    }
}

smithay::delegate_pointer_constraints!(Compositor);
