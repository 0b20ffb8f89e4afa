//! Which displays have an output, in which mode, and when they are turned off.

use anyhow::Result;
use overplane::display::{self, Display, DisplayProperties, PowerState};

use super::{Output, Outputs};
use crate::mode::{ModeRequest, choose_mode};

/// What the user wants of a display that is to be on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Wish {
    /// In place of its preferred one.
    pub mode: Option<ModeRequest>,
    pub variable_refresh: bool,
}

impl Outputs {
    /// Makes the outputs follow `wishes`, which are `None` for a display that is to be off. Fails if displays are wanted and none can be used.
    pub fn arrange(&mut self, wishes: impl Fn(&DisplayProperties) -> Option<Wish> + 'static) -> Result<()> {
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
        if !self.is_dark() {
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
        self.look_for_newcomers();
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

    fn wish(&self, properties: &DisplayProperties) -> Option<Wish> {
        let Wish { mode, variable_refresh } = (self.wishes)(properties)?;
        let mode = self.forced_mode.or(mode).or(self.usual_mode);
        Some(Wish { mode, variable_refresh: variable_refresh && properties.variable_refresh })
    }

    fn open(&self, properties: &DisplayProperties, wish: Wish) -> display::Result<Output> {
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
        tracing::info!("{connector}: {}", mode.parameters());
        Ok(Output::new(device, properties.clone(), mode, wish))
    }

    fn remove(&mut self, display: Display) {
        self.release(display);
        self.list.retain(|output| output.mode.display() != display);
        self.list.iter_mut().for_each(Output::reconsider);
    }

    fn acquire(&self, display: Display, wish: Wish) -> display::Result<()> {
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
