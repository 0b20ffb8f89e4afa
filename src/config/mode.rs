//! Chooses the mode that the user asked for.

use std::fmt;
use std::str::FromStr;

use crate::display::{Device, Display, Error, Mode, ModeParameters, Result};

/// People write 60 for 59.94, so a built-in mode this near in millihertz is the one that they mean.
const RATE_TOLERANCE: u32 = 500;

/// A size, with or without a rate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ModeRequest {
    pub parameters: ModeParameters,
    pub has_rate: bool,
}

impl FromStr for ModeRequest {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(Self { parameters: text.parse()?, has_rate: text.contains('@') })
    }
}

impl fmt::Display for ModeRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.has_rate { self.parameters.fmt(f) } else { self.parameters.visible_region.fmt(f) }
    }
}

/// The preferred mode; or the built-in one that fits `request` best; or else a custom one.
pub fn choose_mode(device: &Device, display: Display, request: Option<ModeRequest>) -> Result<Mode> {
    let modes = device.modes(display)?;
    let Some(ModeRequest { parameters, has_rate }) = request else {
        return modes.first().copied().ok_or(Error::OutOfDate);
    };
    let distance =
        |mode: &Mode| if has_rate { mode.parameters().refresh_rate.abs_diff(parameters.refresh_rate) } else { 0 };
    let fitting =
        modes.into_iter().filter(|mode| mode.extent() == parameters.visible_region && distance(mode) <= RATE_TOLERANCE);
    fitting.min_by_key(distance).map_or_else(|| device.create_mode(display, parameters), Ok)
}
