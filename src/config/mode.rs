//! A mode as the user writes it: `1920x1080` or `1920x1080@60`.

use std::fmt;
use std::str::FromStr;

use crate::display::{Error, ModeParameters, Result};

/// A size, with or without a refresh rate.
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
