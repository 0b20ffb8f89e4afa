//! Key bindings: the key presses that the compositor handles itself and does not send to clients.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use smithay::backend::input::{KeyState, Keycode};
use smithay::input::keyboard::{FilterResult, Keysym, KeysymHandle, ModifiersState};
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
        let modifiers = [modifiers.logo, modifiers.ctrl, modifiers.alt, modifiers.shift];
        let bound = |key: Keysym| config.keys.0.get(&Chord { modifiers, key });
        let code = keysyms.raw_code();
        let xkb = keysyms.xkb().lock().ok()?;
        let in_active = |code: Keycode| xkb.raw_syms_for_key_in_layout(code, xkb.active_layout());
        // A Cyrillic layout has no Q, and a French one has no unshifted 1. Such a key is bound where the keymap's other
        // layouts have it, or else where a US keyboard does.
        let is_missing = |key: Keysym| !MAIN_BLOCK.into_iter().any(|code| in_active(code.into()).contains(&key));
        let elsewhere = xkb.layouts().flat_map(|layout| xkb.raw_syms_for_key_in_layout(code, layout)).copied();
        let mut stand_ins = elsewhere.chain(on_us_keyboard(code));
        let action = (in_active(code).iter().copied().find_map(bound))
            .or_else(|| stand_ins.find_map(|key| bound(key).filter(|_| is_missing(key))))?;
        (*action != Action::None).then(|| Self::Action(action.clone()))
    }
}

/// The XKB keycodes of the keys that differ between layouts, and of some between them.
const MAIN_BLOCK: RangeInclusive<u32> = 10..=94;

fn on_us_keyboard(code: Keycode) -> Option<Keysym> {
    const ROWS: [(u32, &str); 4] =
        [(10, "1234567890-="), (24, "qwertyuiop[]"), (38, "asdfghjkl;'`"), (51, "\\zxcvbnm,./")];
    ROWS.iter()
        .find_map(|(first, row)| row.chars().nth(code.raw().checked_sub(*first)? as usize))
        .map(Keysym::from_char)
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
