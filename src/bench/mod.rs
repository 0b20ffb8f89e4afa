//! `overplane bench`: plays scenes on compositors, ours and others, and measures what each costs.
//!
//! A run has two halves. First the player draws on every frame callback, which gives the costs per frame. Then it
//! commits at random moments, one frame at a time, which gives the latency. `docs/performance.md` defines each figure.

mod chart;
pub mod client;
mod compositor;
mod figures;
mod measure;
mod report;
mod table;

use std::time::Duration;

use anyhow::Result;

pub use self::chart::chart;
use self::client::{Allocator, PaintedScene, Player};
pub use self::compositor::{CompositorUnderTest, Launch};
use self::figures::Figures;
pub use self::report::{Outcome, Report, SceneReport};
pub use self::table::table;
use crate::config::ModeRequest;

pub struct Method<'a> {
    /// The length of each half of a run.
    pub duration: Duration,
    pub runs: u32,
    pub mode: Option<ModeRequest>,
    /// Called only once the compositor has started, because the kernel makes whoever opens a card first its DRM master.
    pub allocator: &'a dyn Fn() -> Allocator,
}

impl Outcome {
    pub fn measure(compositor: &CompositorUnderTest, painted: &PaintedScene, method: &Method<'_>) -> Self {
        let runs = || -> Result<Figures> {
            let running = compositor.start(method.mode.or(painted.scene.mode))?;
            let mut player = Player::new(running.connect()?, painted, &(method.allocator)())?;
            measure::warm_up(&mut player, method.duration)?;
            let screen = player.screen();
            let mut random = fastrand::Rng::with_seed(1);
            let runs = (0..method.runs).map(|_| measure::run(&mut player, &running, method.duration, &mut random));
            Ok(Figures::of(screen, &runs.collect::<Result<Vec<_>>>()?))
        };
        let (figures, error) =
            runs().map_or_else(|error| (Figures::default(), Some(format!("{error:#}"))), |all| (all, None));
        Self { compositor: compositor.name.clone(), error, figures }
    }
}
