//! `wl_seat`, with cursor shapes, relative motion and pointer constraints.

use smithay::input::keyboard::LedState;
use smithay::input::pointer::{CursorImageStatus, PointerHandle};
use smithay::input::{Seat, SeatHandler, SeatState};
use smithay::reexports::wayland_protocols::wp::pointer_constraints::zv1::server::zwp_confined_pointer_v1::ZwpConfinedPointerV1;
use smithay::reexports::wayland_protocols::wp::pointer_constraints::zv1::server::zwp_locked_pointer_v1::ZwpLockedPointerV1;
use smithay::reexports::wayland_protocols::wp::pointer_constraints::zv1::server::zwp_pointer_constraints_v1::ZwpPointerConstraintsV1;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Resource, delegate_dispatch, delegate_global_dispatch};
use smithay::utils::{Logical, Point};
use smithay::wayland::pointer_constraints::{
    PointerConstraintUserData, PointerConstraintsHandler, PointerConstraintsState,
};
use smithay::wayland::selection::data_device::set_data_device_focus;
use smithay::wayland::selection::primary_selection::set_primary_focus;
use smithay::wayland::tablet_manager::TabletSeatHandler;

use super::macros::{delegate_filtered, role_request};
use crate::server::input::update_constraint;
use crate::server::state::Compositor;

impl SeatHandler for Compositor {
    type KeyboardFocus = WlSurface;
    type PointerFocus = WlSurface;
    type TouchFocus = WlSurface;

    fn seat_state(&mut self) -> &mut SeatState<Self> {
        &mut self.protocols.seat
    }

    /// The selections are offered to the client that has the keyboard.
    fn focus_changed(&mut self, seat: &Seat<Self>, focus: Option<&WlSurface>) {
        set_data_device_focus(&self.display_handle, seat, focus.and_then(Resource::client));
        set_primary_focus(&self.display_handle, seat, focus.and_then(Resource::client));
    }

    fn cursor_image(&mut self, _: &Seat<Self>, image: CursorImageStatus) {
        self.seat.cursor.image = image;
        self.damage();
    }

    fn led_state_changed(&mut self, _: &Seat<Self>, leds: LedState) {
        self.seat.devices.set_leds(leds);
    }
}

impl PointerConstraintsHandler for Compositor {
    fn new_constraint(&mut self, _: &WlSurface, pointer: &PointerHandle<Self>) {
        update_constraint(&mut self.seat, pointer, &self.shell, &self.surfaces);
    }

    /// A client that has locked the pointer and draws its own cursor tells us where ours should be after the unlock.
    fn cursor_position_hint(&mut self, surface: &WlSurface, pointer: &PointerHandle<Self>, hint: Point<f64, Logical>) {
        let is_inside = self.surfaces.get(surface).is_some_and(|state| state.takes_input(hint.to_i32_floor()));
        if let Some((_, origin)) = self.seat.constrained_by.as_ref().filter(|(own, _)| own == surface && is_inside) {
            self.seat.cursor.location = *origin + hint;
            pointer.set_location(*origin + hint);
        }
    }
}

/// Smithay's `wp_cursor_shape_v1` needs this trait. There are no tablets.
impl TabletSeatHandler for Compositor {}

smithay::delegate_seat!(Compositor);
smithay::delegate_cursor_shape!(Compositor);
delegate_global_dispatch!(Compositor: [ZwpPointerConstraintsV1: ()] => PointerConstraintsState);
delegate_dispatch!(Compositor: [ZwpPointerConstraintsV1: ()] => PointerConstraintsState);
delegate_filtered!(ZwpConfinedPointerV1: PointerConstraintUserData<Compositor> => PointerConstraintsState, role_request);
delegate_filtered!(ZwpLockedPointerV1: PointerConstraintUserData<Compositor> => PointerConstraintsState, role_request);
smithay::delegate_relative_pointer!(Compositor);
