//! Hotplug and power: which displays have an output, in which mode, and when they are turned off.

use anyhow::{Context as _, Result, ensure};

use super::Outputs;
use super::card::Card;
use super::mode::choose_mode;
use super::output::Output;
use super::settings::OutputSettings;
use crate::config::ModeRequest;
use crate::display::{
    self, Device, Display, DisplayProperties, Mode, OutputSpace, PlaneKind, PowerState, Rect, RgbRange,
};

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

    /// Every connected display, with its card.
    pub fn displays(&self) -> Vec<(Card, DisplayProperties)> {
        let own = |card: &Card| std::iter::repeat(card.clone()).zip(card.device.displays());
        self.cards.iter().flat_map(own).collect()
    }

    /// Its displays get their outputs in a later dispatch.
    pub fn add_card(&mut self, card: Card) {
        self.cards.push(card);
        self.check_for_pending_displays();
    }

    pub(super) fn remove_card(&mut self, index: usize) -> Card {
        let card = self.cards.remove(index);
        self.list.retain(|output| !card.device.has_display(output.mode.display()));
        self.refused_modes.retain(|mode| !card.device.has_display(mode.display()));
        card
    }

    /// The mode that a display would get for `request`. Fails if it could not have that one.
    pub fn check_mode(&self, display: Display, request: Option<ModeRequest>) -> Result<Mode> {
        ensure!(!self.is_paused, "another session has the displays");
        let device = self.device_of(display).context("the display has gone")?;
        let mode = choose_mode(device, display, request.or(self.forced_mode).or(self.default_mode))?;
        if self.forced_mode.is_some() {
            ensure!(mode == choose_mode(device, display, self.forced_mode)?, "`--mode` overrides every other mode");
        }
        ensure!(!self.refused_modes.contains(&mode), "the modeset for {} has failed before", mode.parameters());
        Ok(mode)
    }

    /// Turns the displays off until [`Outputs::wake`].
    pub fn sleep(&mut self) {
        self.is_asleep = !self.is_paused;
        self.update_power(false);
    }

    /// Returns whether the displays were asleep.
    pub fn wake(&mut self) -> bool {
        let was_asleep = std::mem::take(&mut self.is_asleep);
        self.update_power(false);
        was_asleep
    }

    /// Keeps exactly these displays off, also through a hotplug.
    pub fn keep_off(&mut self, displays: Vec<Display>) {
        self.powered_off = displays;
        self.update_power(false);
    }

    /// Turns each output on or off. One that is off is also released, so that its last frame does not reappear later.
    /// With `was_away`, those that are on are acquired again, as they may have been off before a VT switch.
    pub(super) fn update_power(&mut self, was_away: bool) {
        for output in self.list.iter_mut().filter(|_| !self.is_paused) {
            let display = output.mode.display();
            let is_wanted = !self.is_asleep && !self.powered_off.contains(&display);
            let has_changed = std::mem::replace(&mut output.is_powered, is_wanted) != is_wanted;
            if is_wanted && (has_changed || was_away) {
                // If this fails, so will the next frame, which logs the error and is retried.
                let _ = acquire(&output.card.device, display, output.settings);
            } else if has_changed {
                turn_off(&output.card.device, display);
                output.disable();
            }
        }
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
        let mut modes = self.device_of(wanted.display())?.modes(wanted.display()).ok()?;
        modes.sort_by_key(|mode| rate(mode) > rate(&wanted));
        modes.into_iter().find(|mode| !self.refused_modes.contains(mode) && self.test_mode(*mode))
    }

    /// Whether the driver accepts a test commit in this mode.
    pub fn test_mode(&self, mode: Mode) -> bool {
        let Some(device) = self.device_of(mode.display()) else { return false };
        let mut primaries = (0..).zip(device.planes()).filter(|(_, plane)| plane.features.kind == PlaneKind::Primary);
        primaries.any(|(index, _)| device.plane_capabilities(mode, index).is_ok_and(|plane| plane.probed))
    }

    /// Sets `has_pending_display` if a display has no output. It may be new, or have been waiting for a free CRTC.
    pub(super) fn check_for_pending_displays(&mut self) {
        self.has_pending_display |= self.displays().len() > self.list.len();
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
        let displays = self.displays();
        for (card, properties) in &displays {
            let display = properties.display;
            match self.settings(properties) {
                _ if self.get(display).is_some() => {}
                None => turn_off(&card.device, display),
                Some(settings) => match self.open(card, properties, settings) {
                    Ok(output) => self.list.push(output),
                    Err(error) => {
                        release(&card.device, display);
                        tracing::warn!("{} stays dark: {error}", properties.connector);
                        last_error = Some(error.into());
                    }
                },
            }
        }
        self.list.sort_by_key(|output| displays.iter().position(|(_, own)| own.display == output.mode.display()));
        self.update_power(false);
        last_error
    }

    /// The settings that take effect on a display, or `None` if it is to be off.
    fn settings(&self, properties: &DisplayProperties) -> Option<OutputSettings> {
        let mut settings = (self.settings_lookup)(properties)?;
        settings.mode = self.forced_mode.or(settings.mode).or(self.default_mode);
        settings.variable_refresh &= properties.variable_refresh;
        // Variable refresh follows a film without a modeset.
        settings.match_refresh &= !settings.variable_refresh;
        Some(settings)
    }

    fn open(&self, card: &Card, properties: &DisplayProperties, settings: OutputSettings) -> display::Result<Output> {
        let DisplayProperties { display, connector, .. } = properties;
        acquire(&card.device, *display, settings)?;
        let mode = choose_mode(&card.device, *display, settings.mode).or_else(|error| match settings.mode {
            // A wrong mode in the config must not leave the user without a screen on which to correct it.
            Some(request) if self.forced_mode.is_none() => {
                tracing::warn!("{connector} cannot do {request}: {error}");
                choose_mode(&card.device, *display, None)
            }
            _ => Err(error),
        })?;
        let mode = if self.refused_modes.contains(&mode) { self.fallback_mode(mode).unwrap_or(mode) } else { mode };
        tracing::info!("{connector}: {}", mode.parameters());
        let signals = &properties.signals;
        if settings.hdr && signals.hdr.is_empty() {
            tracing::warn!("{connector} stays in SDR, as {}", signals.hdr_obstacle.unwrap_or("it has no HDR"));
        }
        if settings.rgb_range != RgbRange::Auto && !signals.has_rgb_range {
            tracing::warn!("`rgb_range` has no effect on {connector}, as its driver has no `Broadcast RGB`");
        }
        Ok(Output::new(card.clone(), properties.clone(), mode, settings))
    }

    fn remove(&mut self, display: Display) {
        if let Some(device) = self.device_of(display) {
            release(device, display);
        }
        self.list.retain(|output| output.mode.display() != display);
        self.for_each_output(Output::replan);
    }

    fn device_of(&self, display: Display) -> Option<&Device> {
        self.cards.iter().map(|card| &card.device).find(|device| device.has_display(display))
    }
}

fn acquire(device: &Device, display: Display, settings: OutputSettings) -> display::Result<()> {
    device.acquire_display(display)?;
    device.set_variable_refresh(display, settings.variable_refresh)
}

/// Unlike a release alone, this also disables a CRTC that the previous DRM master has left enabled.
fn turn_off(device: &Device, display: Display) {
    let _ = device.set_power(display, PowerState::Off);
    release(device, display);
}

fn release(device: &Device, display: Display) {
    if let Err(error) = device.release_display(display) {
        tracing::debug!("cannot turn a display off: {error}");
    }
}
