//! `zwp_pointer_constraints_v1`: the window that has the keyboard may lock the pointer, or confine it.

use smithay::input::pointer::PointerHandle;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, Rectangle};
use smithay::wayland::compositor::RectangleKind;
use smithay::wayland::pointer_constraints::{PointerConstraint, with_pointer_constraint};

use crate::seat::{Focus, Seat};
use crate::server::state::Compositor;
use crate::shell::{Shell, nearest_point};
use crate::wayland::Surfaces;

/// Applies the active constraint to a motion towards `to`. `None` if the pointer must not move.
pub(super) fn constrain(
    seat: &Seat,
    pointer: &PointerHandle<Compositor>,
    surfaces: &Surfaces,
    to: Point<f64, Logical>,
) -> Option<Point<f64, Logical>> {
    let Some((surface, origin)) = &seat.constrained_by else { return Some(to) };
    let state = surfaces.get(surface);
    let whole = Rectangle::from_size(state.and_then(|state| state.size()).unwrap_or_default());
    with_pointer_constraint(surface, pointer, |constraint| match constraint.as_deref() {
        Some(PointerConstraint::Locked(_)) => None,
        Some(PointerConstraint::Confined(confined)) => {
            let pieces = confined.region().map_or(vec![(RectangleKind::Add, whole)], |region| region.rects.clone());
            let added = pieces.into_iter().filter(|(kind, _)| matches!(kind, RectangleKind::Add));
            let areas = added.filter_map(|(_, piece)| piece.intersection(whole));
            let is_allowed = |point: &Point<f64, Logical>| {
                let point = point.to_i32_floor();
                confined.region().is_none_or(|region| region.contains(point))
                    && state.is_some_and(|state| state.takes_input(point))
            };
            Some(*origin + nearest_point(to - *origin, areas, is_allowed)?)
        }
        None => Some(to),
    })
}

/// Activates or deactivates a constraint, by where the pointer and the keyboard are.
pub fn update_constraint(
    seat: &mut Seat,
    pointer: &PointerHandle<Compositor>,
    shell: &Shell<WlSurface>,
    surfaces: &Surfaces,
) {
    let may_constrain = |(surface, origin): &Focus| {
        let point = (seat.cursor.location - *origin).to_i32_floor();
        let is_within =
            |constraint: &PointerConstraint| constraint.region().is_none_or(|region| region.contains(point));
        with_pointer_constraint(surface, pointer, |constraint| constraint.is_some_and(|own| is_within(&own)))
            && shell.belongs_to_active(&surfaces.root_of(surface))
    };
    let current = seat.hovered.clone().filter(may_constrain);
    let previous = std::mem::replace(&mut seat.constrained_by, current.clone());
    for (surface, _) in [&previous, &current].into_iter().flatten() {
        let is_current = current.as_ref().is_some_and(|(own, _)| own == surface);
        with_pointer_constraint(surface, pointer, |constraint| match constraint {
            Some(constraint) if is_current && !constraint.is_active() => constraint.activate(),
            Some(constraint) if !is_current && constraint.is_active() => constraint.deactivate(),
            _ => {}
        });
    }
}
