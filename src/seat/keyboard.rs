//! Keys: the bindings, and the rest for the focused client.

use anyhow::{Context as _, Result};
use smithay::backend::input::{KeyState, Keycode};
use smithay::input::keyboard::{FilterResult, KeysymHandle, ModifiersState, XkbConfig};
use xkbcommon::xkb::keysyms::{KEY_XF86Switch_VT_1, KEY_XF86Switch_VT_12};

use super::serial;
use crate::config::{Action, Chord, KeyboardConfig};
use crate::server::Compositor;

enum Binding {
    Console(i32),
    Action(Action),
}

impl Compositor {
    pub fn key(&mut self, key: Keycode, state: KeyState, time: u32) {
        self.note_input();
        self.input.last_pressed.take_if(|_| state == KeyState::Pressed);
        let filter = |compositor: &mut Self, modifiers: &ModifiersState, symbols: KeysymHandle<'_>| {
            let binding = (state == KeyState::Pressed).then(|| compositor.binding(modifiers, &symbols)).flatten();
            let bound = &mut compositor.input.bound_keys;
            let is_ours = bound.remove(&key) && state == KeyState::Released || binding.is_some();
            bound.extend(binding.is_some().then_some(key));
            if is_ours { FilterResult::Intercept(binding) } else { FilterResult::Forward }
        };
        match self.input.keyboard.clone().input(self, key, state, serial(), time, filter).flatten() {
            Some(Binding::Console(number)) => self.ask_for_console(number),
            Some(Binding::Action(action)) => self.act(action),
            None => {}
        }
    }

    /// Lets go of every key, as their releases will go elsewhere.
    pub fn release_keys(&mut self) {
        let (keys, time) = (self.input.keyboard.pressed_keys(), self.milliseconds());
        keys.into_iter().for_each(|key| self.key(key, KeyState::Released, time));
    }

    pub fn configure_keyboard(&mut self) -> Result<()> {
        let (keyboard, config) = (self.input.keyboard.clone(), self.config.keyboard.clone());
        let KeyboardConfig { layout, variant, model, options, .. } = &config;
        keyboard.change_repeat_info(config.repeat_rate.0, config.repeat_delay.0);
        let options = Some(options.0.clone()).filter(|options| !options.is_empty());
        let names = XkbConfig { rules: "", model: &model.0, layout: &layout.0, variant: &variant.0, options };
        keyboard.set_xkb_config(self, names).context("cannot load the keyboard layout")
    }

    fn binding(&self, held: &ModifiersState, symbols: &KeysymHandle<'_>) -> Option<Binding> {
        // The keymap turns Ctrl+Alt+Fn into these.
        if let number @ KEY_XF86Switch_VT_1..=KEY_XF86Switch_VT_12 = symbols.modified_sym().raw() {
            let is_allowed = self.config.keyboard.switches_console && self.input.session.is_some();
            return is_allowed.then_some(Binding::Console((number - KEY_XF86Switch_VT_1 + 1).cast_signed()));
        }
        // With a Latin layout beside a Cyrillic one, say, a binding works in both.
        let mut keys = symbols.raw_syms().into_iter().chain(symbols.raw_latin_sym_or_raw_current_sym());
        let modifiers = [held.logo, held.ctrl, held.alt, held.shift];
        let action = keys.find_map(|key| self.config.keys.0.get(&Chord { modifiers, key }))?;
        (*action != Action::None && !self.shell.is_locked()).then(|| Binding::Action(action.clone()))
    }

    fn act(&mut self, action: Action) {
        match (action, self.shell.active().cloned()) {
            (Action::Run(line), _) => self.launcher.run(&line),
            (Action::Quit, _) => self.exit_status = Some(0),
            (Action::Cycle, _) => self.cycle_windows(),
            (Action::Tint, _) => {
                self.outputs.policy.is_tinted ^= true;
                self.damage();
            }
            (Action::Close, Some(window)) => self.close_window(&window),
            (Action::Fullscreen, Some(window)) => self.change_window(&window, |window| window.is_fullscreen ^= true),
            (Action::Maximize, Some(window)) => self.change_window(&window, |window| window.is_maximized ^= true),
            (Action::None, _) | (_, None) => {}
        }
    }
}
