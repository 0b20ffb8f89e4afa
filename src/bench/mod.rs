//! `overplane bench`: plays scenes on compositors, ours and others, and measures what each costs.
//!
//! A run has two halves. First the player draws on every frame callback, which gives the costs per frame. Then it
//! commits at random moments, one frame at a time, which gives the latency. `docs/performance.md` defines each figure.

mod chart;
pub mod client;
mod contender;
mod figures;
mod measure;
mod table;

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

pub use self::chart::chart;
pub use self::contender::{Contender, Launch};
use self::figures::Figures;
pub use self::table::table;
use crate::bench::client::{Allocator, Player, Production};
use crate::config::ModeRequest;

#[derive(Serialize)]
pub struct Report {
    pub seconds: f64,
    pub runs: u32,
    pub scenes: Vec<SceneReport>,
}

#[derive(Serialize)]
pub struct SceneReport {
    pub name: String,
    pub results: Vec<Outcome>,
}

#[derive(Serialize)]
pub struct Outcome {
    pub compositor: String,
    /// Why it was not measured, if it was not.
    pub error: Option<String>,
    #[serde(flatten)]
    pub figures: Figures,
}

/// How to measure.
pub struct Method<'a> {
    /// Of each half of a run.
    pub duration: Duration,
    pub runs: u32,
    pub mode: Option<ModeRequest>,
    /// It is asked once the compositor has the card, as whoever opens that first becomes its master.
    pub allocator: &'a dyn Fn() -> Allocator,
}

impl Outcome {
    pub fn measure(contender: &Contender, production: &Production, method: &Method<'_>) -> Self {
        let runs = || -> Result<Figures> {
            let running = contender.start(method.mode.or(production.scene.mode))?;
            let mut player = Player::new(running.connect()?, production, &(method.allocator)())?;
            measure::warm_up(&mut player, method.duration)?;
            let screen = player.screen();
            let mut random = fastrand::Rng::with_seed(1);
            let runs = (0..method.runs).map(|_| measure::run(&mut player, &running, method.duration, &mut random));
            Ok(Figures::of(screen, &runs.collect::<Result<Vec<_>>>()?))
        };
        let (figures, error) =
            runs().map_or_else(|error| (Figures::default(), Some(format!("{error:#}"))), |all| (all, None));
        Self { compositor: contender.name.clone(), error, figures }
    }
}
