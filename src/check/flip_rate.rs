//! Whether page flips come at the mode's rate.

use anyhow::Result;

use super::report::{Check, CheckResult};
use super::stage::Stage;
use crate::display::Flip;

const FLIPS: usize = 60;
/// The share by which the vblanks' rate may be off. A wrong pixel clock is off by far more than jitter explains.
const TOLERANCE: f64 = 0.03;

pub(super) fn check(stage: &mut Stage) -> Result<Check> {
    let mut flips: Vec<Flip> = Vec::new();
    // A flip whose event is lost takes a second, so one is enough.
    while flips.len() < FLIPS && flips.iter().all(|flip| !flip.is_estimated) {
        flips.push(stage.flip_backdrop()?);
    }
    let wanted = stage.mode.period().as_secs_f64().recip();
    let vblanks = |pair: &[Flip]| pair[1].vblank.sequence.saturating_sub(pair[0].vblank.sequence);
    let rate =
        |pair: &[Flip]| vblanks(pair) as f64 / pair[1].vblank.time.saturating_sub(pair[0].vblank.time).as_secs_f64();
    let mut rates: Vec<f64> = flips.windows(2).map(rate).collect();
    rates.sort_by(f64::total_cmp);
    let measured = rates.get(rates.len() / 2).copied().unwrap_or(0.0);
    // A busy CPU misses some vblanks. Only a driver that cannot flip at two in a row is at fault.
    let punctual = flips.windows(2).filter(|pair| vblanks(pair) == 1).count();

    let figures = format!("vblanks at {measured:.2} Hz for {wanted:.2}; {punctual} of {} flips took one", rates.len());
    let (result, detail) = if flips.iter().any(|flip| flip.is_estimated) {
        (CheckResult::Fail, "a page flip's event was lost, or came without waiting for a vblank".to_owned())
    } else if punctual > 0 && (measured / wanted - 1.0).abs() <= TOLERANCE {
        (CheckResult::Pass, figures)
    } else {
        (CheckResult::Fail, figures)
    };
    Ok(Check { name: "flip-rate", result, detail })
}
