//! Sends the shell's pending changes to clients: configures, close events and the keyboard focus.

use smithay::utils::SERIAL_COUNTER;

use super::state::Compositor;

/// Call this after each change to the shell. Returns whether it ran `Shell::arrange`.
pub fn flush_shell(state: &mut Compositor) -> bool {
    let arranges = state.shell.needs_arrange() && !state.arrange_budget.is_spent();
    if arranges {
        state.arrange_budget.spend(state.shell.surface_count());
        state.shell.arrange();
    }
    state.roles.send_events(&mut state.shell, &state.quotas);
    if arranges {
        state.roles.configure_reactive_popups(&mut state.shell, &state.quotas);
        let focus = state.shell.keyboard_focus().cloned();
        state.keyboard.clone().set_focus(state, focus, SERIAL_COUNTER.next_serial());
        state.input_method.set_focus(state.keyboard.current_focus());
    }
    state.damage();
    arranges
}
