//! `zwlr_output_power_v1`: which displays clients have turned off, and the objects that watch them.

use smithay::reexports::wayland_protocols_wlr::output_power_management::v1::server::zwlr_output_power_v1::{
    Mode, ZwlrOutputPowerV1,
};
use smithay::reexports::wayland_server::Resource as _;

use crate::display::Display;
use crate::frame::Outputs;
use crate::shell::Monitors;

#[derive(Default)]
pub struct OutputPower {
    off: Vec<Display>,
    /// Each with the mode that it was last sent.
    watchers: Vec<(ZwlrOutputPowerV1, Display, Option<Mode>)>,
}

impl OutputPower {
    pub fn watch(&mut self, resource: ZwlrOutputPowerV1, display: Display) {
        self.watchers.push((resource, display, None));
    }

    /// Changes the display that `resource` watches, unless that has gone.
    pub fn set(&mut self, resource: &ZwlrOutputPowerV1, is_on: bool) {
        if let Some(&(_, display, _)) = self.watchers.iter().find(|(own, ..)| own == resource) {
            self.off.retain(|&other| other != display);
            self.off.extend((!is_on).then_some(display));
        }
    }

    /// The displays that are to stay off. A mirror follows its source, as clients cannot name it.
    pub fn displays_off(&self, monitors: &Monitors) -> Vec<Display> {
        let is_mirror = |display: &Display| monitors.mirrors.iter().any(|(mirror, _)| mirror.display() == *display);
        let mirrors = monitors.mirrors.iter().filter(|(_, source)| self.off.contains(source));
        self.off.iter().copied().filter(|own| !is_mirror(own)).chain(mirrors.map(|(own, _)| own.display())).collect()
    }

    /// Tells each watcher of a change, whoever has made it.
    pub fn announce(&mut self, outputs: &Outputs) {
        self.watchers.retain_mut(|(resource, display, sent)| {
            let Some(output) = outputs.get(*display) else {
                resource.failed();
                return false;
            };
            let mode = if output.is_powered { Mode::On } else { Mode::Off };
            if sent.replace(mode) != Some(mode) {
                resource.mode(mode);
            }
            resource.is_alive()
        });
    }
}
