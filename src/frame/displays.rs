//! Hotplug and power: which displays have an output, in which mode, and when they are turned off.

use anyhow::Result;

use super::Outputs;
use super::mode::choose_mode;
use super::output::Output;
use super::settings::OutputSettings;
use crate::display::{self, Display, DisplayProperties, Mode, OutputSpace, PlaneKind, PowerState, Rect};

impl Outputs {
    /// Adds, replaces and removes outputs to match `lookup`, which gives `None` for a display that is to be off.
    /// Fails if displays are wanted and none can be used.
    pub fn configure(&mut self, lookup: impl Fn(&DisplayProperties) -> Option<OutputSettings> + 'static) -> Result<()> {
        self.settings_lookup = Box::new(lookup);
        // Only the DRM master can test a mode, so `resume` applies the settings.
        if self.is_paused {
            return Ok(());
        }
        self.remove_outdated();
        match self.add_displays() {
            Some(error) if self.list.is_empty() => Err(error),
            _ => Ok(()),
        }
    }

    /// Turns the displays off. It also releases them, so that their last frames do not reappear when they are
    /// re-enabled.
    pub fn sleep(&mut self) {
        if self.is_inactive() {
            return;
        }
        self.is_asleep = true;
        for output in &self.list {
            self.release(output.mode.display());
        }
        self.for_each_output(Output::disable);
    }

    /// Turns the displays on again. Returns whether they were off.
    pub fn wake(&mut self) -> bool {
        if !std::mem::take(&mut self.is_asleep) {
            return false;
        }
        for output in &self.list {
            // If this fails, so will the next frame, which logs the error and is retried.
            let _ = self.acquire(output.mode.display(), output.settings);
        }
        true
    }

    pub(super) fn handle_hotplug(&mut self, display: Display) {
        self.remove(display);
        self.refused_modes.retain(|mode| mode.display() != display);
        // Displays on one DisplayPort MST hub share the bandwidth of its link, so a mode that was refused to another
        // display may work now.
        for other in self.list.iter().map(|output| output.mode.display()).collect::<Vec<_>>() {
            let wanted = self.refused_modes.iter().find(|mode| mode.display() == other);
            if wanted.is_some_and(|&mode| self.test_mode(mode)) {
                self.refused_modes.retain(|mode| mode.display() != other);
                self.remove(other);
            }
        }
        self.check_for_pending_displays();
    }

    /// Removes the outputs whose modeset keeps failing, so that they are added again in another mode. Returns whether
    /// there were any.
    pub(super) fn drop_refused_modes(&mut self) -> bool {
        let known = self.refused_modes.len();
        while let Some(output) = self.list.iter().find(|output| self.may_try_another_mode(output)) {
            let mode = output.mode;
            let cause = output.fatal_error.as_deref().unwrap_or_default();
            tracing::warn!("{} is given up: {cause}", mode.parameters());
            self.refused_modes.push(mode);
            self.remove(mode.display());
            self.has_pending_display = true;
        }
        self.refused_modes.len() > known
    }

    pub(super) fn may_try_another_mode(&self, output: &Output) -> bool {
        output.fatal_error.is_some()
            && output.is_refused
            && self.forced_mode.is_none()
            && !self.refused_modes.contains(&output.mode)
    }

    /// The first listed mode that has not been refused and passes a test commit. Those with no higher pixel rate than
    /// `wanted` are tried first.
    fn fallback_mode(&self, wanted: Mode) -> Option<Mode> {
        let rate =
            |mode: &Mode| Rect::<OutputSpace>::from(mode.extent()).area() * u64::from(mode.parameters().refresh_rate);
        let mut modes = self.device.modes(wanted.display()).ok()?;
        modes.sort_by_key(|mode| rate(mode) > rate(&wanted));
        modes.into_iter().find(|mode| !self.refused_modes.contains(mode) && self.test_mode(*mode))
    }

    /// Whether the driver accepts a test commit in this mode.
    fn test_mode(&self, mode: Mode) -> bool {
        let mut primaries =
            (0..).zip(self.device.planes()).filter(|(_, plane)| plane.features.kind == PlaneKind::Primary);
        primaries.any(|(index, _)| self.device.plane_capabilities(mode, index).is_ok_and(|plane| plane.probed))
    }

    /// Sets `has_pending_display` if a display has no output. It may be new, or have been waiting for a free CRTC.
    pub(super) fn check_for_pending_displays(&mut self) {
        self.has_pending_display |= self.device.displays().len() > self.list.len();
    }

    /// Removes the outputs whose settings have changed since they were created.
    pub(super) fn remove_outdated(&mut self) {
        let outdated = self.list.iter().filter(|output| self.settings(&output.properties) != Some(output.settings));
        for display in outdated.map(|output| output.mode.display()).collect::<Vec<_>>() {
            self.remove(display);
        }
    }

    /// Gives each connected display an output. Returns the last error, if any could not have one.
    pub(super) fn add_displays(&mut self) -> Option<anyhow::Error> {
        let mut last_error = None;
        for properties in self.device.displays() {
            let display = properties.display;
            match self.settings(&properties) {
                _ if self.get(display).is_some() => {}
                None => {
                    // Disable the display, as the previous DRM master may have left its CRTC enabled.
                    let _ = self.device.set_power(display, PowerState::Off);
                    self.release(display);
                }
                Some(settings) => match self.open(&properties, settings) {
                    Ok(output) => self.list.push(output),
                    Err(error) => {
                        self.release(display);
                        tracing::warn!("{} stays dark: {error}", properties.connector);
                        last_error = Some(error.into());
                    }
                },
            }
        }
        let order: Vec<Display> = self.device.displays().iter().map(|properties| properties.display).collect();
        self.list.sort_by_key(|output| order.iter().position(|&display| display == output.mode.display()));
        last_error
    }

    /// The settings that take effect on a display, or `None` if it is to be off.
    fn settings(&self, properties: &DisplayProperties) -> Option<OutputSettings> {
        let OutputSettings { mode, variable_refresh } = (self.settings_lookup)(properties)?;
        let mode = self.forced_mode.or(mode).or(self.default_mode);
        Some(OutputSettings { mode, variable_refresh: variable_refresh && properties.variable_refresh })
    }

    fn open(&self, properties: &DisplayProperties, settings: OutputSettings) -> display::Result<Output> {
        let DisplayProperties { display, connector, .. } = properties;
        self.acquire(*display, settings)?;
        let mode = choose_mode(&self.device, *display, settings.mode).or_else(|error| match settings.mode {
            // A wrong mode in the config must not leave the user without a screen on which to correct it.
            Some(request) if self.forced_mode.is_none() => {
                tracing::warn!("{connector} cannot do {request}: {error}");
                choose_mode(&self.device, *display, None)
            }
            _ => Err(error),
        })?;
        let mode = if self.refused_modes.contains(&mode) { self.fallback_mode(mode).unwrap_or(mode) } else { mode };
        tracing::info!("{connector}: {}", mode.parameters());
        Ok(Output::new(&self.device, properties.clone(), mode, settings))
    }

    fn remove(&mut self, display: Display) {
        self.release(display);
        self.list.retain(|output| output.mode.display() != display);
        self.for_each_output(Output::replan);
    }

    fn acquire(&self, display: Display, settings: OutputSettings) -> display::Result<()> {
        self.device.acquire_display(display)?;
        self.device.set_variable_refresh(display, settings.variable_refresh)
    }

    fn release(&self, display: Display) {
        if let Err(error) = self.device.release_display(display) {
            tracing::debug!("cannot turn a display off: {error}");
        }
    }
}
