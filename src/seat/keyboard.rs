//! Keys: the compositor's own, and the rest for the focused client.

use smithay::backend::input::{KeyState, Keycode};
use smithay::input::keyboard::{FilterResult, ModifiersState};
use smithay::utils::SERIAL_COUNTER;
use xkbcommon::xkb::{Keysym, keysyms};

use crate::compositor::Compositor;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Action {
    SwitchVt(i32),
    Quit,
}

fn action(modifiers: &ModifiersState, keysym: Keysym) -> Option<Action> {
    match keysym.raw() {
        // The keymap turns Ctrl+Alt+Fn into these.
        number @ keysyms::KEY_XF86Switch_VT_1..=keysyms::KEY_XF86Switch_VT_12 => {
            Some(Action::SwitchVt((number - keysyms::KEY_XF86Switch_VT_1 + 1).cast_signed()))
        }
        keysyms::KEY_BackSpace | keysyms::KEY_Terminate_Server if modifiers.ctrl && modifiers.alt => Some(Action::Quit),
        _ => None,
    }
}

impl Compositor {
    pub fn key(&mut self, key: Keycode, state: KeyState, milliseconds: u32) {
        let keyboard = self.input.keyboard.clone();
        let taken =
            keyboard.input(self, key, state, SERIAL_COUNTER.next_serial(), milliseconds, |_, modifiers, handle| {
                let action = action(modifiers, handle.modified_sym()).filter(|_| state == KeyState::Pressed);
                action.map_or(FilterResult::Forward, FilterResult::Intercept)
            });
        match taken {
            Some(Action::Quit) => self.exit_status = Some(0),
            Some(Action::SwitchVt(number)) => self.ask_for_console(number),
            None => {}
        }
    }
}
