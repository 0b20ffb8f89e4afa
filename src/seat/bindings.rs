//! Key bindings: the key presses that the compositor handles itself and does not send to clients.

use std::collections::HashSet;

use smithay::backend::input::{KeyState, Keycode};
use smithay::input::keyboard::{FilterResult, KeysymHandle, ModifiersState};
use xkbcommon::xkb::keysyms::{KEY_XF86Switch_VT_1, KEY_XF86Switch_VT_12};

use crate::config::{Action, Chord, Config};

pub enum Binding {
    SwitchVt(i32),
    Action(Action),
}

impl Binding {
    /// What a press of this key is bound to.
    pub fn of(modifiers: &ModifiersState, keysyms: &KeysymHandle<'_>, config: &Config) -> Option<Self> {
        // The XKB keymap turns Ctrl+Alt+Fn into these.
        if let keysym @ KEY_XF86Switch_VT_1..=KEY_XF86Switch_VT_12 = keysyms.modified_sym().raw() {
            let vt = (keysym - KEY_XF86Switch_VT_1 + 1).cast_signed();
            return config.keyboard.switches_console.then_some(Self::SwitchVt(vt));
        }
        // The key's Latin keysym is tried too, so that bindings still work while, say, a Cyrillic layout is active.
        let mut keys = keysyms.raw_syms().into_iter().chain(keysyms.raw_latin_sym_or_raw_current_sym());
        let modifiers = [modifiers.logo, modifiers.ctrl, modifiers.alt, modifiers.shift];
        let action = keys.find_map(|key| config.keys.0.get(&Chord { modifiers, key }))?;
        (*action != Action::None).then(|| Self::Action(action.clone()))
    }
}

/// The keys that are down and whose press ran a binding. No client saw that press, so none gets the release.
#[derive(Default)]
pub struct BoundKeys(HashSet<Keycode>);

impl BoundKeys {
    pub fn filter(&mut self, key: Keycode, state: KeyState, binding: Option<Binding>) -> FilterResult<Option<Binding>> {
        let was_bound = self.0.remove(&key);
        match (state, binding) {
            (KeyState::Pressed, Some(binding)) => {
                self.0.insert(key);
                FilterResult::Intercept(Some(binding))
            }
            (KeyState::Released, _) if was_bound => FilterResult::Intercept(None),
            _ => FilterResult::Forward,
        }
    }
}
