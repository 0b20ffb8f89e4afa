//! Follows the session: its input devices, new cards, and VT switches.

use anyhow::Result;
use smithay::reexports::input::Libinput;

use super::cards::open_new_cards;
use super::input::{handle_input, milliseconds};
use super::state::Compositor;
use crate::seat::{InputEvent, Session, SessionEvent};

pub(super) fn attach_session(state: &mut Compositor, session: Session, libinput: Libinput) -> Result<()> {
    let (vt_switch, cards) = session.listen(libinput, &state.event_loop.clone(), state, handle_event)?;
    state.seat.vt_switch = Some(vt_switch);
    state.seat.cards = Some(cards);
    Ok(())
}

fn handle_event(state: &mut Compositor, event: SessionEvent) {
    match event {
        SessionEvent::Input(event) => {
            let leds = state.keyboard.led_state();
            if let Some((event, time)) =
                state.seat.devices.translate(event, leds, state.shell.monitors(), &state.config)
            {
                handle_input(state, event, time);
            }
        }
        SessionEvent::Pause => {
            for event in [InputEvent::Cancel, InputEvent::ReleaseKeys] {
                handle_input(state, event, milliseconds(&state.outputs));
            }
            state.outputs.pause();
        }
        SessionEvent::Resume => {
            state.outputs.resume();
            state.seat.idle.note_input(&mut state.outputs);
            open_new_cards(state);
        }
        SessionEvent::CardAdded => open_new_cards(state),
    }
}
