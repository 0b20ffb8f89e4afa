//! Tries the changes that a client makes to the outputs. They are laid over the config, and undone if they fail.
//!
//! A test commit cannot prove that several displays will run at once. So a change succeeds only when each of its
//! outputs has shown a frame, and until then clients hear nothing of it.

use anyhow::{Context as _, Result, anyhow, ensure};
use smithay::reexports::wayland_protocols_wlr::output_management::v1::server::zwlr_output_configuration_v1::ZwlrOutputConfigurationV1;

use super::reload::apply_config;
use super::state::{Compositor, PendingChange};
use crate::config::{Config, OutputConfig, Position};
use crate::display::{Display, Mode};
use crate::wayland::HeadHandler;

/// Answers `resource` now or, if the changes are applied, in [`finish_change`].
pub(super) fn try_changes(
    state: &mut Compositor,
    resource: &ZwlrOutputConfigurationV1,
    changes: Vec<(Display, OutputConfig)>,
    is_test: bool,
) {
    match check(state, changes) {
        Err(error) => {
            tracing::warn!("a change of the outputs is refused: {error:#}");
            resource.failed();
        }
        Ok(_) if is_test => resource.succeeded(),
        Ok((config, modes)) => {
            let previous = state.config.overrides.clone();
            state.pending_change = Some(PendingChange { resource: resource.clone(), previous, modes });
            // An output that could not be made is missing, which `finish_change` sees.
            let _ = apply_config(state, config);
        }
    }
}

/// The config with the changes in it, and the modes of the displays that they enable.
fn check(state: &Compositor, changes: Vec<(Display, OutputConfig)>) -> Result<(Config, Vec<Mode>)> {
    ensure!(state.pending_change.is_none(), "another is under way");
    let mut config = Config::clone(&state.config);
    let mut modes = Vec::new();
    let disables = |(display, change): &(Display, OutputConfig)| {
        change.enabled == Some(false) && state.outputs.get(*display).is_some()
    };
    let frees_a_crtc = changes.iter().any(disables);
    for (display, mut change) in changes {
        let head =
            state.heads.list.iter().find(|head| head.properties.display == display).context("a display has gone")?;
        // wlr-randr names every head. One that is off may only be waiting for a CRTC, and must not be pinned off.
        if head.state.is_none() && change.enabled == Some(false) {
            continue;
        }
        let connector = &head.properties.connector;
        change.check().map_err(|cause| anyhow!("{connector}: {cause}"))?;
        let has_variable_refresh = head.properties.variable_refresh;
        ensure!(has_variable_refresh || change.variable_refresh != Some(true), "{connector} has no variable refresh");
        if let Some(current) = head.state {
            // Naming the current mode must not cost a modeset, and a display stays put when its neighbour changes.
            change.mode.take_if(|mode| mode.0.parameters == current.mode);
            change.position.get_or_insert(Position(<(i32, i32)>::from(current.position).into()));
        }
        let current = state.outputs.get(display).filter(|_| change.mode.is_none()).map(|output| output.mode);
        let is_enabled = change.enabled == Some(true);
        config.override_output(&head.properties, change);
        if let Some(mode) = current.filter(|_| is_enabled) {
            modes.push(mode);
        } else if is_enabled {
            let request = config.output(&head.properties).mode.map(|named| named.0);
            let mode = state.outputs.check_mode(display, request).with_context(|| connector.clone())?;
            // A display that waits for another's CRTC cannot be tested.
            let is_testable = head.state.is_some() || !frees_a_crtc;
            ensure!(
                !is_testable || state.outputs.test_mode(mode),
                "the driver refuses {} on {connector}",
                mode.parameters()
            );
            modes.push(mode);
        }
    }
    Ok((config, modes))
}

/// Answers the pending change once its outcome is known, and returns whether it did.
pub(super) fn finish_change(state: &mut Compositor) -> bool {
    let outputs = &state.outputs;
    let output_in = |mode: &Mode| outputs.get(mode.display()).filter(|own| own.mode == *mode && !own.has_given_up());
    let is_done = |mode: &Mode| output_in(mode).is_some_and(|own| own.is_active || !outputs.is_showing(mode.display()));
    let has_failed = |change: &PendingChange| change.modes.iter().any(|mode| output_in(mode).is_none());
    let Some(change) = state.pending_change.take_if(|change| has_failed(change) || change.modes.iter().all(is_done))
    else {
        return false;
    };
    if !has_failed(&change) {
        change.resource.succeeded();
        return true;
    }
    tracing::warn!("a change of the outputs has failed, and is undone");
    let mut config = Config::clone(&state.config);
    config.overrides = change.previous;
    if let Err(error) = apply_config(state, config) {
        tracing::warn!("{error:#}");
    }
    change.resource.failed();
    true
}

/// Tells the output managers of any change. While one is pending, only new managers are told, of the old state.
pub(super) fn announce_heads<D: HeadHandler>(state: &mut Compositor) {
    if state.pending_change.is_none() {
        state.heads.refresh(&state.outputs, state.shell.monitors());
    }
    state.heads.announce::<D>(&state.display_handle);
}
