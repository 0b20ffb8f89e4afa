//! Tells how a scene differs from the last, and applies hysteresis to its measured activity.

use std::collections::HashMap;
use std::time::Duration;

use super::layer::{Activity, Layer};

/// New activity is adopted once it has differed by this factor for this long. Otherwise plans would flap with jitter.
const HYSTERESIS_FACTOR: f64 = 1.2;
const HYSTERESIS_TIME: Duration = Duration::from_millis(250);
/// Differences in redraws per second that are not worth a search.
const NEGLIGIBLE: f64 = 0.25;

/// How much a scene has changed, least first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Change {
    None,
    Activity,
    Movement,
    Structure,
}

#[derive(Debug, Default)]
pub(super) struct History {
    /// The latest scene, with the activity that was last adopted.
    pub layers: Vec<Layer>,
    drifting_since: Option<Duration>,
}

impl History {
    pub fn update(&mut self, layers: &[Layer], now: Duration) -> Change {
        let differs = |(old, new): (&Layer, &Layer)| match (Layer { activity: old.activity, ..*new }) {
            same if same == *old => Change::None,
            moved if moved.without_motion() == old.without_motion() => Change::Movement,
            _ => Change::Structure,
        };
        let mut change = Change::Structure;
        if layers.len() == self.layers.len() {
            change = self.layers.iter().zip(layers).map(differs).max().unwrap_or(Change::None);
        }
        if change == Change::Structure {
            let adopted: HashMap<u64, Activity> = self.layers.iter().map(|layer| (layer.id, layer.activity)).collect();
            let carry_over =
                |layer: &Layer| Layer { activity: *adopted.get(&layer.id).unwrap_or(&layer.activity), ..*layer };
            self.layers = layers.iter().map(carry_over).collect();
        } else if change == Change::Movement {
            for (old, new) in self.layers.iter_mut().zip(layers) {
                *old = Layer { activity: old.activity, ..*new };
            }
        }

        let drifts = self.layers.iter().zip(layers).any(|(old, new)| has_drifted(old.activity, new.activity));
        self.drifting_since = drifts.then(|| self.drifting_since.unwrap_or(now));
        if self.drifting_since.take_if(|since| now >= *since + HYSTERESIS_TIME).is_some() {
            self.layers.copy_from_slice(layers);
            change = change.max(Change::Activity);
        }
        change
    }
}

fn has_drifted(old: Activity, new: Activity) -> bool {
    let less = old.redraws().min(new.redraws());
    let more = old.redraws().max(new.redraws());
    more > less * HYSTERESIS_FACTOR && more - less > NEGLIGIBLE || (old.moves > 0.0) != (new.moves > 0.0)
}
