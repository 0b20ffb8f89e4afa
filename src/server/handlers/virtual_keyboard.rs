//! `zwp_virtual_keyboard_v1`. Its keys go to the focused client, and never to the bindings.

use std::io;

use smithay::input::keyboard::Layout;
use smithay::reexports::wayland_protocols_misc::zwp_virtual_keyboard_v1::server::zwp_virtual_keyboard_manager_v1::ZwpVirtualKeyboardManagerV1 as Manager;
use smithay::reexports::wayland_protocols_misc::zwp_virtual_keyboard_v1::server::zwp_virtual_keyboard_v1::{
    Error, Request, ZwpVirtualKeyboardV1 as Keyboard,
};
use smithay::reexports::wayland_server::protocol::wl_keyboard::KeyState;
use smithay::reexports::wayland_server::{Resource as _, delegate_dispatch, delegate_global_dispatch};
use smithay::utils::SERIAL_COUNTER;
use smithay::wayland::virtual_keyboard::{
    VirtualKeyboardManagerGlobalData, VirtualKeyboardManagerState, VirtualKeyboardUserData,
};

use super::macros::delegate_filtered;
use crate::server::input::{configure_keyboard, milliseconds};
use crate::server::state::Compositor;
use crate::wayland::virtual_keyboard::{Held, copy_keymap};

delegate_global_dispatch!(Compositor: [Manager: VirtualKeyboardManagerGlobalData] => VirtualKeyboardManagerState);
delegate_dispatch!(Compositor: [Manager: ()] => VirtualKeyboardManagerState);
delegate_filtered!(Keyboard: VirtualKeyboardUserData<Compositor> => VirtualKeyboardManagerState, filter, destroyed);

fn filter(state: &mut Compositor, keyboard: &Keyboard, request: Request) -> Option<Request> {
    state.seat.idle.note_input(&mut state.outputs);
    // Smithay sends the virtual keymap only when it differs from the last one sent. A client that has bound its
    // `wl_keyboard` since then would never get it, so we restore the real keymap when the focus has moved.
    if state.virtual_keyboards.focus_has_moved(state.keyboard.current_focus()) {
        let modifiers = state.keyboard.modifier_state();
        // This keymap has been loaded before, so it does not fail.
        let _ = configure_keyboard(state);
        state.keyboard.set_modifier_state(modifiers);
        let layout = Layout(modifiers.serialized.layout_effective);
        state.keyboard.clone().with_xkb_state(state, |mut context| context.set_layout(layout));
    }
    match request {
        Request::Key { key, state: key_state, .. } => {
            state.virtual_keyboards.note(keyboard, Held::Key(key), key_state == 1)
        }
        Request::Modifiers { mods_depressed, mods_latched, mods_locked, group } => {
            let holds_any = mods_depressed | mods_latched | mods_locked | group != 0;
            state.virtual_keyboards.note(keyboard, Held::Modifiers, holds_any);
        }
        Request::Keymap { format, fd, size } => {
            let refuse =
                |error: &io::Error| keyboard.post_error(Error::NoKeymap, format!("cannot read the keymap: {error}"));
            let (fd, size) = copy_keymap(fd, size).inspect_err(refuse).ok()?;
            return Some(Request::Keymap { format, fd, size });
        }
        _ => {}
    }
    Some(request)
}

/// Releases what a destroyed virtual keyboard held, or the focused client would repeat its keys for ever.
fn destroyed(state: &mut Compositor, _: &Keyboard) {
    let time = milliseconds(&state.outputs);
    let focused = state.keyboard.current_focus().and_then(|focus| focus.client());
    let real = state.keyboard.modifier_state().serialized;
    for held in state.virtual_keyboards.take_stuck() {
        let Some(client) = &focused else { continue };
        for keyboard in state.keyboard.client_keyboards(client) {
            let serial = SERIAL_COUNTER.next_serial().into();
            match held {
                Held::Key(key) => keyboard.key(serial, time, key, KeyState::Released),
                Held::Modifiers => {
                    keyboard.modifiers(serial, real.depressed, real.latched, real.locked, real.layout_effective)
                }
            }
        }
    }
}
