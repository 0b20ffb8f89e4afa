//! `overplane check-board`: shows patterns on a display controller's planes, and holds them against a reference.
//!
//! A *trial* is one configuration of planes. A check is a list of trials of one ability. The *witness* is whatever can
//! tell what the controller has really shown.

mod flip_rate;
mod gpu;
mod limits;
mod reference;
mod report;
mod stage;
mod trials;
mod witness;

use std::time::Duration;

use anyhow::{Result, ensure};

pub use self::limits::measured_profile;
use self::report::summarize;
pub use self::report::{Check, CheckResult};
pub use self::stage::Stage;
use self::trials::{Planes, Trial};
pub use self::witness::Witness;
use crate::render::VulkanRenderer;

/// Without a witness, the patterns of one check are shown for this long in all, and none for longer than a third of it.
const VIEWING_TIME: Duration = Duration::from_secs(3);

type TrialList = fn(&Planes) -> Vec<Trial>;

const PICTURE_CHECKS: [(&str, TrialList); 8] = [
    ("formats", trials::formats),
    ("scaling", trials::scaling),
    ("transforms", trials::transforms),
    ("alpha", trials::alpha),
    ("stacking", trials::stacking),
    ("clipping", trials::clipping),
    ("yuv-matrices", trials::yuv_matrices),
    ("shm-coherency", trials::shared_memory),
];
pub const CHECK_COUNT: usize = PICTURE_CHECKS.len() + 2;

/// Runs every check, and calls `on_check` after each. `vulkan` is the GPU, or why there is none.
pub fn run(
    stage: &mut Stage,
    vulkan: Result<&mut VulkanRenderer, String>,
    is_interrupted: impl Fn() -> bool,
    mut on_check: impl FnMut(&Check),
) -> Result<Vec<Check>> {
    let mut checks = Vec::new();
    let mut finish = |check: Check, stage: &mut Stage| {
        on_check(&check);
        checks.push(check);
        stage.progress = checks.len() as f32 / CHECK_COUNT as f32;
    };
    for (name, list) in PICTURE_CHECKS {
        let trials = list(&stage.planes);
        stage.viewing_time = VIEWING_TIME / trials.len().max(3) as u32;
        let mut outcomes = Vec::new();
        for trial in trials {
            ensure!(!is_interrupted(), "the check was interrupted");
            outcomes.push((stage.try_trial(&trial)?, trial.label));
        }
        finish(summarize(name, &outcomes), stage);
    }
    let gpu = match vulkan {
        Ok(vulkan) => summarize(gpu::NAME, &gpu::try_imports(stage, vulkan)),
        Err(detail) => Check { name: gpu::NAME, result: CheckResult::Skipped, detail },
    };
    finish(gpu, stage);
    finish(flip_rate::check(stage)?, stage);
    Ok(checks)
}
