//! Tells the clients of `zwlr_output_manager_v1` about every connected display, which that protocol calls a head.

use smithay::reexports::wayland_protocols_wlr::output_management::v1::server::zwlr_output_head_v1::{
    AdaptiveSyncState, ZwlrOutputHeadV1,
};
use smithay::reexports::wayland_protocols_wlr::output_management::v1::server::zwlr_output_manager_v1::ZwlrOutputManagerV1;
use smithay::reexports::wayland_protocols_wlr::output_management::v1::server::zwlr_output_mode_v1::ZwlrOutputModeV1;
use smithay::reexports::wayland_server::{Dispatch, DisplayHandle, Resource as _};
use smithay::utils::{Logical, Point};

use super::buffer_mapping::output_transform;
use crate::display::{Display, DisplayProperties, Mode, ModeParameters, Transform};
use crate::frame::{Card, Outputs};
use crate::shell::Monitors;

#[derive(Clone, PartialEq)]
pub struct Head {
    pub properties: DisplayProperties,
    /// The preferred one comes first.
    modes: Vec<ModeParameters>,
    /// `None` if it is disabled.
    pub state: Option<HeadState>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct HeadState {
    pub mode: ModeParameters,
    pub position: Point<i32, Logical>,
    transform: Transform,
    scale: f64,
    variable_refresh: bool,
}

#[derive(Default)]
pub struct Heads {
    /// What clients were last told. It is kept up to date only while there are any.
    pub list: Vec<Head>,
    /// It changes with `list`, so that a configuration made for an older one can be cancelled.
    pub serial: u32,
    managers: Vec<Manager>,
}

struct Manager {
    resource: ZwlrOutputManagerV1,
    heads: Vec<HeadResource>,
    /// The serial of its last `done` event.
    serial: Option<u32>,
}

struct HeadResource {
    resource: ZwlrOutputHeadV1,
    properties: DisplayProperties,
    modes: Vec<(ModeParameters, ZwlrOutputModeV1)>,
}

/// The state type, which must handle the objects that we create.
pub trait HeadHandler:
    Dispatch<ZwlrOutputHeadV1, Display> + Dispatch<ZwlrOutputModeV1, (Display, ModeParameters)> + 'static
{
}

impl Heads {
    /// It hears of the heads at the next [`Heads::announce`].
    pub fn add_manager(&mut self, resource: ZwlrOutputManagerV1) {
        self.managers.push(Manager { resource, heads: Vec::new(), serial: None });
    }

    /// Brings the list up to date.
    pub fn refresh(&mut self, outputs: &Outputs, monitors: &Monitors) {
        self.managers.retain(|manager| manager.resource.is_alive());
        if self.managers.is_empty() {
            return;
        }
        let describe = |(card, properties): (Card, DisplayProperties)| {
            let modes = card.device.modes(properties.display).unwrap_or_default();
            let current = outputs.get(properties.display).zip(monitors.projection(properties.display));
            let state = current.map(|(output, projection)| HeadState {
                mode: output.mode.parameters(),
                position: projection.area.loc,
                transform: projection.transform,
                scale: projection.scale,
                variable_refresh: output.has_variable_refresh(),
            });
            Head { properties, modes: modes.iter().map(Mode::parameters).collect(), state }
        };
        let list: Vec<Head> = outputs.displays().into_iter().map(describe).collect();
        if list != self.list {
            self.list = list;
            self.serial += 1;
        }
    }

    /// Sends the list to each manager that does not have it.
    pub fn announce<D: HeadHandler>(&mut self, handle: &DisplayHandle) {
        for manager in self.managers.iter_mut().filter(|manager| manager.serial != Some(self.serial)) {
            let is_gone = |known: &mut HeadResource| self.list.iter().all(|head| head.properties != known.properties);
            for gone in manager.heads.extract_if(.., is_gone) {
                for (_, mode) in &gone.modes {
                    mode.finished();
                }
                gone.resource.finished();
            }
            for head in &self.list {
                manager.announce::<D>(head, handle);
            }
            manager.serial = Some(self.serial);
            manager.resource.done(self.serial);
        }
    }
}

impl Manager {
    /// `None` if the client has gone.
    fn announce<D: HeadHandler>(&mut self, head: &Head, handle: &DisplayHandle) -> Option<()> {
        let client = self.resource.client()?;
        let version = self.resource.version();
        let display = head.properties.display;
        if self.heads.iter().all(|known| known.properties != head.properties) {
            let resource = client.create_resource::<ZwlrOutputHeadV1, _, D>(handle, version, display).ok()?;
            self.resource.head(&resource);
            send_identity(&resource, &head.properties);
            self.heads.push(HeadResource { resource, properties: head.properties.clone(), modes: Vec::new() });
        }
        let HeadResource { resource, modes, .. } =
            self.heads.iter_mut().find(|known| known.properties == head.properties)?;
        // The current mode may be a custom one, which the display does not list.
        for &parameters in head.modes.iter().chain(head.state.as_ref().map(|state| &state.mode)) {
            if resource.is_alive() && modes.iter().all(|(known, _)| *known != parameters) {
                let mode =
                    client.create_resource::<ZwlrOutputModeV1, _, D>(handle, version, (display, parameters)).ok()?;
                resource.mode(&mode);
                mode.size(
                    parameters.visible_region.width.cast_signed(),
                    parameters.visible_region.height.cast_signed(),
                );
                mode.refresh(parameters.refresh_rate.cast_signed());
                if modes.is_empty() {
                    mode.preferred();
                }
                modes.push((parameters, mode));
            }
        }
        resource.enabled(head.state.is_some().into());
        let Some(state) = head.state else { return Some(()) };
        if let Some((_, mode)) = modes.iter().find(|(known, mode)| *known == state.mode && mode.is_alive()) {
            resource.current_mode(mode);
        }
        resource.position(state.position.x, state.position.y);
        resource.transform(output_transform(state.transform).into());
        resource.scale(state.scale);
        if version >= 4 {
            let is_on = state.variable_refresh;
            resource.adaptive_sync(if is_on { AdaptiveSyncState::Enabled } else { AdaptiveSyncState::Disabled });
        }
        Some(())
    }
}

fn send_identity(resource: &ZwlrOutputHeadV1, properties: &DisplayProperties) {
    let DisplayProperties { connector, name, physical_dimensions: size, .. } = properties;
    let model = name.as_deref().unwrap_or("Unknown");
    resource.name(connector.clone());
    resource.description(format!("{model} ({connector})"));
    if !size.is_empty() {
        resource.physical_size(size.width.cast_signed(), size.height.cast_signed());
    }
    if resource.version() >= 2 {
        resource.make("Unknown".to_owned());
        resource.model(model.to_owned());
    }
}
