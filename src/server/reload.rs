//! Puts a config into effect, at the start and whenever its file changes.

use std::cell::Cell;
use std::os::fd::AsFd as _;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use calloop::generic::Generic;
use calloop::{Interest, Mode, PostAction};

use super::input::configure_keyboard;
use super::repaint::sync_outputs;
use super::state::Compositor;
use super::xwayland::configure_x11;
use crate::config::{Config, ConfigFile};
use crate::frame::{Background, OutputSettings};

/// Editors save in several steps, between which the file is missing or half written. So we read it only after this long
/// without a change.
const QUIET_TIME: Duration = Duration::from_millis(100);

/// Fails if the config leaves no working display. Its other settings are applied even then.
pub fn apply_config(state: &mut Compositor, config: Config) -> Result<()> {
    let config = Rc::new(config);
    let previous = std::mem::replace(&mut state.config, config.clone());
    // Loading the same keymap again would lose Caps Lock and the choice of layout.
    if config.keyboard != previous.keyboard {
        configure_keyboard(state)?;
    }
    state.seat.devices.configure(&config.pointer);
    state.seat.cursor.reload(&config.pointer);
    if config.background != previous.background {
        state.background = Background::new(config.background.0, state.surfaces.new_layer_id());
    }
    start_programs(state);
    state.outputs.policy.allows_inexact_colors = !config.exact_colors;
    // A change counts as input and turns the outputs on, as whoever made it wants to see its effect.
    state.seat.idle.note_input(&mut state.outputs);
    let arranged = state.outputs.configure(move |display| {
        let entry = config.output(display);
        let settings = OutputSettings {
            mode: entry.mode.map(|mode| mode.0),
            variable_refresh: entry.variable_refresh == Some(true),
            match_refresh: entry.match_refresh == Some(true),
            hdr: entry.hdr == Some(true),
            rgb_range: entry.rgb_range.map(|range| range.0).unwrap_or_default(),
        };
        (entry.enabled != Some(false)).then_some(settings)
    });
    sync_outputs(state);
    arranged
}

/// Starts and stops the X11 display and the supervised programs, to match the config.
pub fn start_programs(state: &mut Compositor) {
    if let Some(supervisor) = &mut state.supervisor {
        supervisor.configure(&state.config.programs, state.outputs.now());
        configure_x11(state);
    }
}

/// Reloads `file` after each change. If it is invalid, the current settings stay.
pub fn reload_on_change(state: &Compositor, file: ConfigFile) -> Result<()> {
    let mut watch = file.watch()?;
    let source = Generic::new(watch.as_fd().try_clone_to_owned()?, Interest::READ, Mode::Level);
    let file = Rc::new(file);
    let changes = Rc::new(Cell::new(0_u64));
    let on_event = move |_, _: &mut _, state: &mut Compositor| {
        if watch.has_changed() {
            let number = changes.get() + 1;
            changes.set(number);
            let file = file.clone();
            let changes = changes.clone();
            state.after(QUIET_TIME, move |state| {
                if changes.get() == number {
                    reload(state, &file);
                }
            });
        }
        Ok(PostAction::Continue)
    };
    state.event_loop.insert_source(source, on_event).map_err(|error| error.error)?;
    Ok(())
}

fn reload(state: &mut Compositor, file: &ConfigFile) {
    let applied =
        file.load().map_err(|error| error.context("the settings stay as they were")).and_then(|mut config| {
            config.keep_overrides(&state.config);
            apply_config(state, config)
        });
    state.config_error = applied.err().map(|error| format!("{error:#}"));
    match &state.config_error {
        Some(error) => tracing::warn!("{error}"),
        None => tracing::info!("the config was read again"),
    }
}
