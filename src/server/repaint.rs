//! Connects the shell to the outputs: sends them frames, and follows their page flips, hotplugs and power.

use super::flush::flush_shell;
use super::holds::Desktop;
use super::state::Compositor;
use crate::display::Display;
use crate::frame::{Output, Presentation, Repainted};
use crate::shell::{Monitors, Projection};

/// Draws the frames that are due.
pub(super) fn repaint(state: &mut Compositor) {
    for display in state.outputs.due() {
        let Some(projection) = state.shell.monitors().projection(display) else { continue };
        if !state.views.are_valid(display) {
            update_views(state, display, projection);
        }
        let cursor = &mut state.seat.cursor;
        let mut nodes =
            state.views.paint_nodes(display, &state.surfaces, &mut state.output_globals, state.outputs.now());
        if !state.holds.apply(display, projection, &mut nodes) {
            state.outputs.skip_repaint(display);
            continue;
        }
        if let Some(background) = state.background.node(projection.extent) {
            nodes.insert(0, background);
        }
        for node in nodes.iter_mut().filter(|node| node.layer.is_cursor) {
            cursor.pad(display, node);
        }
        nodes.extend(cursor.themed(display, projection, &state.config.pointer));
        let repainted = state.outputs.repaint(display, nodes);
        state.output_globals.latch(display, &repainted, &mut state.surfaces);
        if matches!(repainted, Repainted::All) {
            state.session_lock.frame_drawn(display);
        }
        // An unreadable buffer may have caused the failure, and no page flip will follow to trigger this check.
        if state.outputs.get(display).is_some_and(Output::is_failing) {
            state.buffers.check(&state.quotas);
        }
    }
}

fn update_views(state: &mut Compositor, display: Display, projection: Projection) {
    let mut trees = state.shell.trees();
    if let Some(supervisor) = &state.supervisor {
        let desktop = Desktop {
            shell: &state.shell,
            surfaces: &mut state.surfaces,
            outputs: &state.outputs,
            x11_windows: &state.x11_windows,
            handle: &state.display_handle,
        };
        state.holds.note_trees(&trees, supervisor, desktop);
    }
    trees.extend(state.seat.cursor.trees());
    state.views.update((display, projection), &trees, &mut state.surfaces, &state.output_globals, &state.outputs);
}

/// Tells clients that `display` shows a new frame.
pub(super) fn frame_presented(state: &mut Compositor, display: Display, presentation: Presentation) {
    if let Some(output) = state.outputs.get(display) {
        state.output_globals.frame_presented(output, presentation, &mut state.surfaces, &state.dmabuf_feedback);
        if output.shown.held.is_none() {
            state.session_lock.frame_presented(display);
        }
    }
    state.buffers.check(&state.quotas);
    state.screencopy.frame_presented(display, presentation.vblank.time, &mut state.outputs, &state.event_loop);
    announce_picture(state);
}

/// Makes the desktop and the `wl_output`s match the outputs and the config.
pub(super) fn sync_outputs(state: &mut Compositor) {
    let Compositor { outputs, output_globals, surfaces, config, display_handle, .. } = state;
    let monitors = Monitors::new(outputs.list.iter().map(|output| (&output.properties, output.mode.extent())), config);
    output_globals.sync::<Compositor>(outputs, &monitors, config, surfaces, display_handle);
    state.session_lock.forget_removed(&state.outputs);
    state.shell.configure(monitors, state.config.clone());
    state.are_heads_stale = true;
    update_power(state);
    flush_shell(state);
}

/// Turns outputs off and on as clients have asked.
pub(super) fn update_power(state: &mut Compositor) {
    state.outputs.keep_off(state.output_power.displays_off(state.shell.monitors()));
    // Surfaces that an output has paced may now need another to do so.
    state.damage();
    announce_picture(state);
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
