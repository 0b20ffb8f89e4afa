//! Keys: the bindings, and the rest for the focused client.

use anyhow::{Context as _, Result};
use smithay::backend::input::{KeyState, Keycode};
use smithay::input::keyboard::{KeysymHandle, ModifiersState, XkbConfig};
use smithay::utils::SERIAL_COUNTER;

use crate::config::{Action, KeyboardConfig};
use crate::seat::{Binding, VtSwitch};
use crate::server::flush::flush_shell;
use crate::server::state::Compositor;

pub(super) fn key(state: &mut Compositor, key: Keycode, key_state: KeyState, time: u32) {
    state.seat.idle.note_input(&mut state.outputs);
    if key_state == KeyState::Pressed {
        state.seat.last_pressed = None;
    }
    let filter = |state: &mut Compositor, modifiers: &ModifiersState, keysyms: KeysymHandle<'_>| {
        let binding = Binding::of(modifiers, &keysyms, &state.config).filter(|binding| match binding {
            Binding::SwitchVt(_) => state.seat.vt_switch.is_some(),
            Binding::Action(_) => !state.shell.is_locked(),
        });
        state.seat.bound_keys.filter(key, key_state, binding)
    };
    match state.keyboard.clone().input(state, key, key_state, SERIAL_COUNTER.next_serial(), time, filter).flatten() {
        Some(Binding::SwitchVt(vt)) => switch_vt(state, vt),
        Some(Binding::Action(action)) => run_action(state, action),
        None => {}
    }
}

pub(super) fn release_all(state: &mut Compositor, time: u32) {
    for pressed in state.keyboard.pressed_keys() {
        key(state, pressed, KeyState::Released, time);
    }
}

/// Loads the keymap and the repeat rate that the config names.
pub fn configure_keyboard(state: &mut Compositor) -> Result<()> {
    let config = state.config.clone();
    state.keyboard.change_repeat_info(config.keyboard.repeat_rate.0, config.keyboard.repeat_delay.0);
    state
        .keyboard
        .clone()
        .set_xkb_config(state, xkb_config(&config.keyboard))
        .context("cannot load the keyboard layout")
}

pub fn xkb_config(KeyboardConfig { layout, variant, model, options, .. }: &KeyboardConfig) -> XkbConfig<'_> {
    let options = Some(options.0.clone()).filter(|options| !options.is_empty());
    XkbConfig { rules: "", model: &model.0, layout: &layout.0, variant: &variant.0, options }
}

fn switch_vt(state: &mut Compositor, vt: i32) {
    let Some(vt_switch) = &mut state.seat.vt_switch else { return };
    vt_switch.request(vt, &mut state.outputs);
    // libseat does not tell us if a switch leads nowhere, as one to our own VT does. So a timeout enables
    // the overlays again.
    state.after(VtSwitch::TIMEOUT, |state| {
        if let Some(vt_switch) = &mut state.seat.vt_switch {
            vt_switch.proceed();
        }
        state.outputs.cancel_vt_switch();
    });
}

fn run_action(state: &mut Compositor, action: Action) {
    let shell = &mut state.shell;
    match (action, shell.active().cloned()) {
        (Action::Run(line), _) => state.launcher.run(&line),
        (Action::Quit, _) => state.exit_status = Some(0),
        (Action::Tint, _) => state.outputs.policy.is_tinted ^= true,
        (Action::Cycle, _) => shell.cycle_windows(),
        (Action::Close, Some(window)) => {
            shell.close_window(&window);
            state.x11_windows.close(&window);
        }
        (Action::Fullscreen, Some(window)) => shell.change_window(&window, |window| window.wants_fullscreen ^= true),
        (Action::Maximize, Some(window)) => shell.change_window(&window, |window| window.wants_maximized ^= true),
        (Action::None, _) | (_, None) => {}
    }
    flush_shell(state);
}
