//! `zwlr_output_power_manager_v1`.

use smithay::reexports::wayland_protocols_wlr::output_power_management::v1::server::zwlr_output_power_manager_v1::{
    self as manager, ZwlrOutputPowerManagerV1 as Manager,
};
use smithay::reexports::wayland_protocols_wlr::output_power_management::v1::server::zwlr_output_power_v1::{
    Error, Mode, Request, ZwlrOutputPowerV1 as Power,
};
use smithay::reexports::wayland_server::{DisplayHandle, Resource as _, WEnum};

use super::macros::{Init, global, requests};
use crate::server::repaint::update_power;
use crate::server::state::Compositor;

pub(super) fn create_global(handle: &DisplayHandle) {
    handle.create_global::<Compositor, Manager, ()>(1, ());
}

global!(privileged Manager);
requests!(Manager: () => watch);
requests!(Power: () => set_mode);

fn watch(state: &mut Compositor, _: &Manager, request: manager::Request, (): &(), init: &mut Init<'_>) {
    let manager::Request::GetOutputPower { id, output } = request else { return };
    let power = init.init(id, ());
    match state.output_globals.display_of(&output) {
        Some(display) => state.output_power.watch(power, display),
        None => power.failed(),
    }
    state.output_power.announce(&state.outputs);
}

fn set_mode(state: &mut Compositor, power: &Power, request: Request, (): &(), _: &mut Init<'_>) {
    let Request::SetMode { mode } = request else { return };
    let WEnum::Value(mode) = mode else { return power.post_error(Error::InvalidMode, "there is no such mode") };
    state.output_power.set(power, mode == Mode::On);
    update_power(state);
    if mode == Mode::On {
        state.seat.idle.note_input(&mut state.outputs);
    }
    state.output_power.announce(&state.outputs);
}
