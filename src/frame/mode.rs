//! Chooses the mode that the user asked for.

use crate::config::ModeRequest;
use crate::display::{Device, Display, Error, Mode, Result};

/// Users write 60 for 59.94, so a listed mode matches if its refresh rate is within this many millihertz.
const RATE_TOLERANCE: u32 = 500;
/// Two rates are the same if they differ by no more than the rounding of their pixel clocks can explain.
const CLOCK_TOLERANCE: u32 = 10;

/// The display's listed mode that matches `request` best, or else a custom one. Without a request, its preferred mode.
///
/// If the display is on already with the same size and rate, it keeps its timings, as others would take a modeset.
pub fn choose_mode(device: &Device, display: Display, request: Option<ModeRequest>) -> Result<Mode> {
    let best = best_mode(device, display, request)?;
    let tolerance = if request.is_some_and(|request| request.has_rate) { CLOCK_TOLERANCE } else { RATE_TOLERANCE };
    let fits = |inherited: &Mode| {
        (inherited.extent(), inherited.is_interlaced()) == (best.extent(), best.is_interlaced())
            && inherited.parameters().refresh_rate.abs_diff(best.parameters().refresh_rate) <= tolerance
    };
    Ok(device.inherited_mode(display).filter(fits).unwrap_or(best))
}

fn best_mode(device: &Device, display: Display, request: Option<ModeRequest>) -> Result<Mode> {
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
