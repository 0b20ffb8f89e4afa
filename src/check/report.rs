//! The result of a check.

use serde::Serialize;

use super::reference::Outcome;

/// A detail names at most this many wrong trials.
const MAX_EXAMPLES: usize = 4;

/// Its fields are keys of the JSON report.
#[derive(Debug, Serialize)]
pub struct Check {
    pub name: &'static str,
    pub result: CheckResult,
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum CheckResult {
    Pass,
    Fail,
    Skipped,
}

/// A check passes only if all that the driver has accepted was seen to be right.
pub(super) fn summarize(name: &'static str, outcomes: &[(Outcome, String)]) -> Check {
    let count = |wanted: Outcome| outcomes.iter().filter(|(outcome, _)| *outcome == wanted).count();
    let faults = outcomes.iter().filter_map(|(outcome, label)| match outcome {
        Outcome::Wrong(fault) => Some(format!("{label}: {fault}")),
        _ => None,
    });
    let faults: Vec<String> = faults.collect();
    let counts = [
        (faults.len(), "wrong"),
        (count(Outcome::Right), "right"),
        (count(Outcome::Unseen), "shown for the eye alone"),
        (count(Outcome::Stale), "stale, which Overplane expects of this driver and avoids by copying"),
        (count(Outcome::Refused), "refused by the driver"),
    ];
    let parts: Vec<_> =
        counts.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{count} {what}")).collect();
    let mut detail = if parts.is_empty() { "no plane offers it".to_owned() } else { parts.join(", ") };
    for fault in faults.iter().take(MAX_EXAMPLES) {
        detail += &format!("; {fault}");
    }
    let is_proven = count(Outcome::Right) > 0 && count(Outcome::Unseen) + count(Outcome::Stale) == 0;
    let result = match (faults.is_empty(), is_proven) {
        (false, _) => CheckResult::Fail,
        (true, true) => CheckResult::Pass,
        (true, false) => CheckResult::Skipped,
    };
    Check { name, result, detail }
}
