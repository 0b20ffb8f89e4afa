//! Whether page flips come at the mode's rate.

use std::time::Duration;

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
    while flips.len() < FLIPS && !flips.iter().any(was_lost) {
        flips.push(stage.flip_backdrop()?);
    }
    let (result, detail) = judge(&flips, stage.mode.period());
    Ok(Check { name: "flip-rate", result, detail })
}

/// Whether the device gave up waiting for the flip's event.
fn was_lost(flip: &Flip) -> bool {
    flip.is_estimated && flip.vblank.time > flip.committed + Duration::from_millis(500)
}

fn judge(flips: &[Flip], period: Duration) -> (CheckResult, String) {
    if flips.iter().any(was_lost) {
        return (CheckResult::Fail, "a page flip's event was lost".to_owned());
    }
    // After a vblank interrupt that came late, the next one looks early. A driver that never waits is always early.
    if 2 * flips.iter().filter(|flip| flip.is_estimated).count() > flips.len() {
        return (CheckResult::Fail, "page flips' events came without waiting for a vblank".to_owned());
    }
    let wanted = period.as_secs_f64().recip();
    let vblanks = |pair: &[Flip]| pair[1].vblank.sequence.saturating_sub(pair[0].vblank.sequence);
    let rate =
        |pair: &[Flip]| vblanks(pair) as f64 / pair[1].vblank.time.saturating_sub(pair[0].vblank.time).as_secs_f64();
    let pairs = || flips.windows(2).filter(|pair| pair.iter().all(|flip| !flip.is_estimated));
    let mut rates: Vec<f64> = pairs().map(rate).collect();
    rates.sort_by(f64::total_cmp);
    let measured = rates.get(rates.len() / 2).copied().unwrap_or(0.0);
    // A busy CPU misses some vblanks. Only a driver that cannot flip at two in a row is at fault.
    let punctual = pairs().filter(|pair| vblanks(pair) == 1).count();

    let figures = format!("vblanks at {measured:.2} Hz for {wanted:.2}; {punctual} of {} flips took one", rates.len());
    let is_right = punctual > 0 && (measured / wanted - 1.0).abs() <= TOLERANCE;
    (if is_right { CheckResult::Pass } else { CheckResult::Fail }, figures)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::display::Vblank;

    #[test]
    fn a_late_interrupt_is_no_fault_but_a_lost_event_and_a_wrong_clock_are() {
        let period = Duration::from_millis(20);
        let flip = |number: u32| {
            let vblank = Vblank { sequence: number.into(), time: period * number };
            Flip { vblank, is_torn: false, is_estimated: number == 7, committed: period * (number - 1) }
        };
        let mut flips: Vec<_> = (1..=60).map(flip).collect();
        assert_eq!(judge(&flips, period).0, CheckResult::Pass);
        assert_eq!(judge(&flips, period * 5 / 6).0, CheckResult::Fail);
        flips[6].vblank.time += Duration::from_secs(1);
        assert_eq!(judge(&flips, period), (CheckResult::Fail, "a page flip's event was lost".to_owned()));
    }
}
