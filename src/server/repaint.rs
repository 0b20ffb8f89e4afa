//! Connects the shell to the outputs: sends them frames, and handles their page flip and hotplug events.

use anyhow::Result;

use super::flush::flush_shell;
use super::state::Compositor;
use crate::frame::{Output, OutputEvent};
use crate::shell::Monitors;
use crate::wayland::paint_nodes;

/// Draws the frames that are due.
pub(super) fn repaint(state: &mut Compositor) {
    for display in state.outputs.due() {
        let Some(monitor) = state.shell.monitors().get(display) else { continue };
        let cursor = &mut state.seat.cursor;
        let mut trees = state.shell.trees();
        trees.extend(cursor.trees());
        let mut nodes = paint_nodes(display, &trees, &mut state.surfaces, &mut state.output_globals);
        for node in nodes.iter_mut().filter(|node| node.layer.is_cursor) {
            cursor.pad(node);
        }
        if let Some(themed) = cursor.themed(monitor.projection, &state.config.pointer) {
            nodes.push(themed);
        }
        state.session_lock.frame_drawn(display);
        state.outputs.repaint(display, nodes);
        // An unreadable buffer may have caused the failure, and no page flip will follow to trigger this check.
        if state.outputs.get(display).is_some_and(Output::is_failing) {
            state.buffers.check(&state.quotas);
        }
    }
}

/// Handles page flips and hotplugs, and returns whether there were any. `is_readable` is `poll`'s result for the card.
pub fn handle_output_events(state: &mut Compositor, is_readable: bool) -> Result<bool> {
    let events = state.outputs.dispatch(is_readable)?;
    for event in &events {
        let &OutputEvent::Presented(display, presentation) = event else {
            sync_outputs(state);
            continue;
        };
        if let Some(output) = state.outputs.get(display) {
            state.output_globals.frame_presented(
                output,
                presentation,
                &mut state.surfaces,
                &mut state.pacing,
                &state.dmabuf_feedback,
            );
        }
        state.session_lock.frame_presented(display);
        state.buffers.check(&state.quotas);
        state.screencopy.frame_presented(display, presentation.vblank.time, &mut state.outputs, &state.event_loop);
        announce_picture(state);
    }
    Ok(!events.is_empty())
}

/// Makes the desktop and the `wl_output`s match the outputs and the config.
pub(super) fn sync_outputs(state: &mut Compositor) {
    let Compositor { outputs, output_globals, surfaces, config, display_handle, .. } = state;
    let monitors = Monitors::new(outputs.list.iter().map(|output| (&output.properties, output.mode.extent())), config);
    for removed in output_globals.sync::<Compositor>(outputs, &monitors, config, surfaces, display_handle) {
        state.screencopy.cancel(removed);
        state.session_lock.output_removed(removed);
    }
    state.shell.configure(monitors, state.config.clone());
    flush_shell(state);
}

/// Sends the idle notifications that are due, and turns the outputs off after the idle timeout.
pub(super) fn update_idle(state: &mut Compositor) {
    let is_visible = |surface: &_| state.surfaces.is_visible(surface, &state.outputs);
    if state.seat.idle.update(&state.outputs, &state.config, is_visible) {
        state.outputs.sleep();
        announce_picture(state);
    }
}

fn announce_picture(state: &Compositor) {
    if let Some(announce) = &state.on_new_picture {
        announce();
    }
}
