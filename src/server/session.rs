//! Follows the session: its input devices, new cards, and VT switches.

use anyhow::Result;
use smithay::backend::libinput::LibinputInputBackend;

use super::cards::open_new_cards;
use super::input::{handle_input, milliseconds};
use super::state::Compositor;
use crate::seat::{InputContext, InputEvent, Session, SessionEvent};

pub(super) fn attach_session(state: &mut Compositor, session: Session, input: InputContext) -> Result<()> {
    state.after_fence(input.opened.clone(), await_input)?;
    state.seat.input = Some(input);
    let (vt_switch, cards) = session.listen(&state.event_loop.clone(), state, handle_event)?;
    state.seat.vt_switch = Some(vt_switch);
    state.seat.cards = Some(cards);
    Ok(())
}

/// Blocks until the input devices are open, and starts to read them. If that fails we end, as nobody could even
/// switch to another VT.
pub(super) fn await_input(state: &mut Compositor) {
    let Some(libinput) = state.seat.input.as_mut().and_then(InputContext::finish_opening) else { return };
    let on_input = |event, _: &mut (), state: &mut Compositor| {
        let leds = state.keyboard.led_state();
        if let Some((event, time)) = state.seat.devices.translate(event, leds, state.shell.monitors(), &state.config) {
            handle_input(state, event, time);
        }
    };
    let watch = |libinput| {
        Ok(state
            .event_loop
            .insert_source(LibinputInputBackend::new(libinput), on_input)
            .map_err(|error| error.error)?)
    };
    if let Err(error) = libinput.and_then(watch) {
        tracing::warn!("{error:#}");
        state.exit_status = Some(1);
    }
}

fn handle_event(state: &mut Compositor, event: SessionEvent) {
    match event {
        SessionEvent::Pause => {
            await_input(state);
            if let Some(input) = &state.seat.input {
                input.suspend();
            }
            for event in [InputEvent::Cancel, InputEvent::ReleaseKeys] {
                handle_input(state, event, milliseconds(&state.outputs));
            }
            state.outputs.pause();
        }
        SessionEvent::Resume => {
            if let Some(input) = &mut state.seat.input {
                input.resume();
            }
            state.outputs.resume();
            state.seat.idle.note_input(&mut state.outputs);
            open_new_cards(state);
        }
        SessionEvent::CardAdded => open_new_cards(state),
    }
}
