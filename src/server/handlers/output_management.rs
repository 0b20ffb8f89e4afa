//! `zwlr_output_manager_v1`. Its requests are collected here, and `server::output_changes` tries them.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use smithay::reexports::wayland_protocols_wlr::output_management::v1::server::{
    zwlr_output_configuration_head_v1 as change, zwlr_output_configuration_v1 as configuration,
    zwlr_output_head_v1 as head, zwlr_output_manager_v1 as manager, zwlr_output_mode_v1::ZwlrOutputModeV1,
};
use smithay::reexports::wayland_server::{DisplayHandle, Resource as _, WEnum};

use self::change::{Error, ZwlrOutputConfigurationHeadV1 as ConfigurationHead};
use self::configuration::{Request, ZwlrOutputConfigurationV1 as Configuration};
use self::manager::ZwlrOutputManagerV1 as Manager;
use super::macros::{Init, global, requests};
use crate::config::{ModeRequest, OutputConfig, Position, Within};
use crate::display::{Display, Extent, ModeParameters};
use crate::server::output_changes::{announce_heads, try_changes};
use crate::server::state::Compositor;
use crate::text::Named;
use crate::wayland::{HeadHandler, from_output_transform, is_privileged};

type SharedChange = Arc<Mutex<OutputConfig>>;

pub struct ConfigurationData {
    serial: u32,
    /// `None` once it has been tested or applied.
    changes: Option<Vec<(Display, SharedChange)>>,
}

pub(super) fn create_global(handle: &DisplayHandle) {
    handle.create_global::<Compositor, Manager, ()>(4, ());
}

impl HeadHandler for Compositor {}

global!(Manager, (), add_manager, is_privileged);
requests!(Manager: () => use_manager);
requests!(head::ZwlrOutputHeadV1: Display);
requests!(ZwlrOutputModeV1: (Display, ModeParameters));
requests!(Configuration: Mutex<ConfigurationData> => use_configuration);
requests!(ConfigurationHead: (Display, SharedChange) => change_head);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn add_manager(state: &mut Compositor, manager: &Manager) {
    state.heads.add_manager(manager.clone());
    announce_heads::<Compositor>(state);
}

fn use_manager(_: &mut Compositor, manager: &Manager, request: manager::Request, (): &(), init: &mut Init<'_>) {
    match request {
        manager::Request::CreateConfiguration { id, serial } => {
            init.init(id, Mutex::new(ConfigurationData { serial, changes: Some(Vec::new()) }));
        }
        _ => manager.finished(),
    }
}

fn use_configuration(
    state: &mut Compositor,
    resource: &Configuration,
    request: Request,
    data: &Mutex<ConfigurationData>,
    init: &mut Init<'_>,
) {
    let mut data = lock(data);
    let is_test = matches!(request, Request::Test);
    let change = |is_enabled: bool| {
        let mut change = OutputConfig::default();
        change.enabled = Some(is_enabled);
        Arc::new(Mutex::new(change))
    };
    let added = match request {
        Request::EnableHead { id, head } => head.data::<Display>().map(|&display| {
            let added = (display, change(true));
            init.init(id, added.clone());
            added
        }),
        Request::DisableHead { head } => head.data::<Display>().map(|&display| (display, change(false))),
        Request::Apply | Request::Test => None,
        _ => return,
    };
    let Some(mut changes) = data.changes.take() else {
        return resource.post_error(configuration::Error::AlreadyUsed, "it has been tested or applied already");
    };
    let has = |display: Display| changes.iter().any(|&(other, _)| other == display);
    match added {
        Some((display, _)) if has(display) => {
            resource.post_error(configuration::Error::AlreadyConfiguredHead, "the head is in it already");
        }
        Some(added) => {
            changes.push(added);
            data.changes = Some(changes);
        }
        None if data.serial != state.heads.serial => resource.cancelled(),
        // The protocol makes it an error to leave a head out, but wlroots does not. It stays as it is.
        None => {
            let changes = changes.iter().map(|(display, change)| (*display, lock(change).clone()));
            try_changes(state, resource, changes.collect(), is_test);
        }
    }
}

fn change_head(
    _: &mut Compositor,
    resource: &ConfigurationHead,
    request: change::Request,
    (display, change): &(Display, SharedChange),
    _: &mut Init<'_>,
) {
    match decode(&request, *display, &mut lock(change)) {
        Ok(false) => {}
        Ok(true) => resource.post_error(Error::AlreadySet, "that has been set already"),
        Err((error, cause)) => resource.post_error(error, cause),
    }
}

/// Returns whether the property had been set before. Positions and scales are checked when the change is tried.
fn decode(
    request: &change::Request,
    display: Display,
    change: &mut OutputConfig,
) -> Result<bool, (Error, &'static str)> {
    use change::Request::{SetAdaptiveSync, SetCustomMode, SetMode, SetPosition, SetScale, SetTransform};
    Ok(match *request {
        SetMode { ref mode } => {
            let own = mode.data::<(Display, ModeParameters)>().filter(|(own, _)| *own == display);
            let &(_, parameters) = own.ok_or((Error::InvalidMode, "the mode is another head's"))?;
            change.mode.replace(Named(ModeRequest { parameters, has_rate: true })).is_some()
        }
        SetCustomMode { width: width @ 1.., height: height @ 1.., refresh: refresh @ 0.. } => {
            let visible_region = Extent::new(width.cast_unsigned(), height.cast_unsigned());
            let has_rate = refresh > 0;
            let refresh_rate = if has_rate { refresh.cast_unsigned() } else { 60_000 };
            let parameters = ModeParameters { visible_region, refresh_rate };
            change.mode.replace(Named(ModeRequest { parameters, has_rate })).is_some()
        }
        SetCustomMode { .. } => return Err((Error::InvalidCustomMode, "its size must be above zero")),
        SetPosition { x, y } => change.position.replace(Position([x, y])).is_some(),
        SetTransform { transform: WEnum::Value(transform) } => {
            change.transform.replace(Named(from_output_transform(transform))).is_some()
        }
        SetTransform { .. } => return Err((Error::InvalidTransform, "there is no such transform")),
        SetScale { scale } if scale > 0.0 => change.scale.replace(Within(scale)).is_some(),
        SetScale { .. } => return Err((Error::InvalidScale, "a scale must be above zero")),
        SetAdaptiveSync { state: WEnum::Value(state) } => {
            change.variable_refresh.replace(state == head::AdaptiveSyncState::Enabled).is_some()
        }
        _ => return Err((Error::InvalidAdaptiveSyncState, "there is no such state")),
    })
}
