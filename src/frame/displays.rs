//! Which displays have an output, in which mode, and when they are turned off.

use crate::display::{self, Display, DisplayProperties, Mode, OutputSpace, PlaneKind, PowerState, Rect};
use anyhow::Result;

use super::{Output, Outputs};
use crate::config::{ModeRequest, choose_mode};

/// What the user wants of a display that is to be on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OutputSettings {
    /// In place of its preferred one.
    pub mode: Option<ModeRequest>,
    pub variable_refresh: bool,
}

impl Outputs {
    /// Makes the outputs follow `wishes`, which are `None` for a display that is to be off. Fails if displays are wanted and none can be used.
    pub fn arrange(&mut self, wishes: impl Fn(&DisplayProperties) -> Option<OutputSettings> + 'static) -> Result<()> {
        self.wishes = Box::new(wishes);
        // While another program has the device they must wait, as no mode can be tried.
        if self.is_paused {
            return Ok(());
        }
        self.remove_outdated();
        self.add_displays().filter(|_| self.list.is_empty()).map_or(Ok(()), Err)
    }

    /// Turns the screens off. They are released, so that what they showed cannot come back with the power.
    pub fn sleep(&mut self) {
        if !self.is_inactive() {
            self.is_asleep = true;
            self.list.iter().for_each(|output| self.release(output.mode.display()));
            self.list.iter_mut().for_each(Output::go_dark);
        }
    }

    /// Turns the screens on again. Returns whether they were off.
    pub fn wake(&mut self) -> bool {
        let was_asleep = std::mem::take(&mut self.is_asleep);
        for output in self.list.iter().filter(|_| was_asleep) {
            // If this fails so will the next frame, which reports it and tries again.
            let _ = self.acquire(output.mode.display(), output.wish);
        }
        was_asleep
    }

    pub(super) fn replug(&mut self, display: Display) {
        self.remove(display);
        self.refused_modes.retain(|mode| mode.display() != display);
        // Displays on one hub share its link, so there may now be room for a mode that was given up.
        for other in self.list.iter().map(|output| output.mode.display()).collect::<Vec<_>>() {
            if self.refused_modes.iter().find(|mode| mode.display() == other).is_some_and(|&wanted| self.passes(wanted))
            {
                self.refused_modes.retain(|mode| mode.display() != other);
                self.remove(other);
            }
        }
        self.look_for_newcomers();
    }

    /// Removes the outputs whose modes will not light, so that they come back in others. Returns whether there were any.
    pub(super) fn give_up_refused_modes(&mut self) -> bool {
        let known = self.refused_modes.len();
        while let Some(output) = self.list.iter().find(|output| self.may_try_another_mode(output)) {
            let (mode, cause) = (output.mode, output.fatal.as_deref().unwrap_or_default());
            tracing::warn!("{} is given up: {cause}", mode.parameters());
            self.refused_modes.push(mode);
            self.remove(mode.display());
            self.has_newcomer = true;
        }
        self.refused_modes.len() > known
    }

    pub(super) fn may_try_another_mode(&self, output: &Output) -> bool {
        output.fatal.is_some()
            && output.is_refused
            && self.forced_mode.is_none()
            && !self.refused_modes.contains(&output.mode)
    }

    /// The first listed mode that has not been refused and passes a test. Those that need less than `wanted` go first.
    fn fallback(&self, wanted: Mode) -> Option<Mode> {
        let rate =
            |mode: &Mode| Rect::<OutputSpace>::from(mode.extent()).area() * u64::from(mode.parameters().refresh_rate);
        let mut modes = self.device.modes(wanted.display()).ok()?;
        modes.sort_by_key(|mode| rate(mode) > rate(&wanted));
        modes.into_iter().find(|mode| !self.refused_modes.contains(mode) && self.passes(*mode))
    }

    /// Whether the driver accepts a test commit in this mode.
    fn passes(&self, mode: Mode) -> bool {
        let mut primaries =
            (0..).zip(self.device.planes()).filter(|(_, plane)| plane.features.kind == PlaneKind::Primary);
        primaries.any(|(index, _)| self.device.plane_capabilities(mode, index).is_ok_and(|plane| plane.probed))
    }

    /// A display without an output may be new, or may have been waiting for a CRTC.
    pub(super) fn look_for_newcomers(&mut self) {
        self.has_newcomer |= self.device.displays().len() > self.list.len();
    }

    pub(super) fn remove_outdated(&mut self) {
        let outdated = self.list.iter().filter(|output| self.wish(&output.properties) != Some(output.wish));
        outdated
            .map(|output| output.mode.display())
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|display| self.remove(display));
    }

    /// Gives each connected display an output. Returns the last error, if any could not have one.
    pub(super) fn add_displays(&mut self) -> Option<anyhow::Error> {
        let mut last_error = None;
        for properties in self.device.displays() {
            let display = properties.display;
            match self.wish(&properties) {
                _ if self.get(display).is_some() => {}
                None => {
                    // Whoever had the device before may have left a picture on it.
                    let _ = self.device.set_power(display, PowerState::Off);
                    self.release(display);
                }
                Some(wish) => match self.open(&properties, wish) {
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

    fn wish(&self, properties: &DisplayProperties) -> Option<OutputSettings> {
        let OutputSettings { mode, variable_refresh } = (self.wishes)(properties)?;
        let mode = self.forced_mode.or(mode).or(self.usual_mode);
        Some(OutputSettings { mode, variable_refresh: variable_refresh && properties.variable_refresh })
    }

    fn open(&self, properties: &DisplayProperties, wish: OutputSettings) -> display::Result<Output> {
        let (device, DisplayProperties { display, connector, .. }) = (&self.device, properties);
        self.acquire(*display, wish)?;
        let mode = choose_mode(device, *display, wish.mode).or_else(|error| match wish.mode {
            // A mistake in a file must not leave the user without a screen to mend it on.
            Some(request) if self.forced_mode.is_none() => {
                tracing::warn!("{connector} cannot do {request}: {error}");
                choose_mode(device, *display, None)
            }
            _ => Err(error),
        })?;
        let mode = if self.refused_modes.contains(&mode) { self.fallback(mode).unwrap_or(mode) } else { mode };
        tracing::info!("{connector}: {}", mode.parameters());
        Ok(Output::new(device, properties.clone(), mode, wish))
    }

    fn remove(&mut self, display: Display) {
        self.release(display);
        self.list.retain(|output| output.mode.display() != display);
        self.list.iter_mut().for_each(Output::reconsider);
    }

    fn acquire(&self, display: Display, wish: OutputSettings) -> display::Result<()> {
        self.device
            .acquire_display(display)
            .and_then(|()| self.device.set_variable_refresh(display, wish.variable_refresh))
    }

    fn release(&self, display: Display) {
        if let Err(error) = self.device.release_display(display) {
            tracing::debug!("cannot turn a display off: {error}");
        }
    }
}
