//! Handles the cards' events, and cards that come and go.

use anyhow::Result;

use super::handlers::announce_formats;
use super::repaint::{frame_presented, sync_outputs};
use super::state::Compositor;
use crate::display::Error;
use crate::frame::{Card, OutputEvent};
use crate::seat::Cards;
use crate::wayland::render_node;

/// Handles page flips and hotplugs, and returns whether there were any. `is_readable` gives `poll`'s result for the
/// card with each index.
pub fn handle_output_events(state: &mut Compositor, is_readable: impl Fn(usize) -> bool) -> Result<bool> {
    let events = state.outputs.dispatch(is_readable)?;
    let has_events = !events.is_empty();
    for event in events {
        match event {
            OutputEvent::Presented(display, presentation) => frame_presented(state, display, presentation),
            OutputEvent::Hotplug => sync_outputs(state),
            OutputEvent::CardRemoved(card) => card_removed(state, card)?,
        }
    }
    Ok(has_events)
}

/// Fails if it was the last of the cards that the user has named.
fn card_removed(state: &mut Compositor, card: Card) -> Result<()> {
    if state.outputs.cards.is_empty() && !state.seat.cards.as_ref().is_some_and(Cards::takes_any) {
        return Err(Error::DeviceLost.into());
    }
    tracing::info!("the card of {} has gone", card.device.info().driver);
    if let Some(cards) = &mut state.seat.cards {
        cards.close(card.node);
    }
    announce_formats(state);
    sync_outputs(state);
    // Its successor may have come under the same number, and been taken for this one.
    open_new_cards(state);
    Ok(())
}

pub(super) fn open_new_cards(state: &mut Compositor) {
    // The seat gives us no device while another session is active.
    let is_active = !state.outputs.is_paused;
    for path in state.seat.cards.as_ref().filter(|_| is_active).map(Cards::unopened).unwrap_or_default() {
        match state.seat.cards.as_mut().map(|cards| cards.open(&path)) {
            Some(Ok(card)) => {
                tracing::info!("a new card, {} ({})", path.display(), card.device.info().driver);
                add_card(state, card);
            }
            Some(Err(error)) => tracing::warn!("{} is passed over: {error:#}", path.display()),
            None => {}
        }
    }
}

pub fn add_card(state: &mut Compositor, card: Card) {
    // A driver that replaces the firmware's framebuffer usually brings a GPU too.
    if state.outputs.renderer.wants_gpu() && card.controller.is_none() && render_node::has_vulkan_gpu() {
        state.outputs.reopen_renderer(card.node);
    }
    state.outputs.add_card(card);
    announce_formats(state);
}
