//! `overplane bench`: which compositors are measured, on which scenes.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use clap::ValueEnum;

use super::backend::{Backend, DeviceArgs};
use super::write::{print, write_file};
use crate::bench::client::{Allocator, PaintedScene};
use crate::bench::{self, CompositorUnderTest, Launch, Method, Report, SceneReport};
use crate::config::Scene;
use crate::display::simulated::{Profile, VirtualController};
use crate::display::{Clock, Device};
use crate::frame::ShmMode;
use crate::render::RendererKind;
use crate::seat::display_cards;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Buffers {
    Dmabuf,
    Shm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Offload {
    Both,
    On,
    Off,
    /// Measure only other compositors
    Neither,
}

#[derive(Debug, clap::Args)]
pub struct BenchArgs {
    /// Scene files, or names of built-in scenes
    #[arg(value_name = "SCENE", default_values = ["fullscreen", "window", "video", "moving", "tiles", "still"])]
    scenes: Vec<PathBuf>,
    #[command(flatten)]
    device: DeviceArgs,
    /// How buffers in shared memory reach the screen
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    shm: ShmMode,
    /// What composites the layers that are not on planes
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    renderer: RendererKind,
    /// Put every layer in this kind of buffer, whatever the scene says
    #[arg(long, value_enum, ignore_case = true)]
    buffers: Option<Buffers>,
    /// Whether to measure Overplane with plane offload, without it, or both
    #[arg(long, value_enum, default_value = "both", ignore_case = true)]
    offload: Offload,
    /// Also measure the compositor that a shell command starts. May be repeated
    #[arg(long, value_name = "NAME=COMMAND", value_parser = named_command)]
    against: Vec<(String, String)>,
    /// Measure the compositor that WAYLAND_DISPLAY names, and start none
    #[arg(long, conflicts_with_all = ["against", "offload", "shm", "renderer", "mode", "profile"])]
    running: bool,
    /// How long each half of a run takes
    #[arg(long, default_value = "2", value_parser = seconds)]
    seconds: Duration,
    /// How often to repeat each measurement
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Draw a chart
    #[arg(long, value_name = "FILE.svg")]
    svg: Option<PathBuf>,
}

fn named_command(text: &str) -> Result<(String, String), &'static str> {
    let (name, command) = text.split_once('=').ok_or("it is written NAME=COMMAND")?;
    Ok((name.to_owned(), command.to_owned()))
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("it is a number from 0.1 to 3600")
}

impl BenchArgs {
    /// The DRM card to measure on, or `None` if there is none to use. Here `auto` never picks the `window` backend.
    fn card(&self) -> Option<PathBuf> {
        let is_free = self.running || !super::window::has_host();
        let may_be_kms = self.device.backend == Backend::Auto && self.device.profile.is_none() && is_free;
        let first =
            || display_cards().into_iter().find(|card| Device::open(card).is_ok_and(|own| !own.displays().is_empty()));
        self.device
            .device
            .first()
            .cloned()
            .or_else(|| (may_be_kms || self.device.backend == Backend::Kms).then(first)?)
    }

    fn compositors(&self, card: Option<&PathBuf>) -> Result<Vec<CompositorUnderTest>> {
        if self.running {
            let name =
                std::env::var_os("WAYLAND_DISPLAY").context("--running needs WAYLAND_DISPLAY to name a compositor")?;
            let launch = Launch::Running(crate::server::control::runtime_dir()?.join(&name));
            return Ok(vec![CompositorUnderTest { name: name.to_string_lossy().into_owned(), launch }]);
        }
        fn word(value: impl ValueEnum) -> Option<OsString> {
            Some(value.to_possible_value()?.get_name().into())
        }
        let backend = match self.device.backend {
            Backend::Auto if card.is_none() => Backend::Virtual,
            backend => backend,
        };
        let ours = |name: &str, planes: &str| {
            let flags = [
                ("--backend", word(backend)),
                ("--device", card.map(Into::into)),
                ("--profile", self.device.profile.clone().map(Into::into)),
                ("--shm", word(self.shm)),
                ("--renderer", word(self.renderer)),
                ("--planes", Some(planes.into())),
                // The user's own config would start programs and place windows.
                ("--config", Some("/dev/null".into())),
            ];
            let arguments = flags.into_iter().filter_map(|(flag, value)| Some([flag.into(), value?])).flatten();
            CompositorUnderTest { name: name.to_owned(), launch: Launch::Ours(arguments.collect()) }
        };
        let on = matches!(self.offload, Offload::Both | Offload::On).then(|| ours("planes on", "auto"));
        let off = matches!(self.offload, Offload::Both | Offload::Off).then(|| ours("planes off", "off"));
        let other = |(name, command)| CompositorUnderTest { name, launch: Launch::Other(command) };
        Ok(on.into_iter().chain(off).chain(self.against.iter().cloned().map(other)).collect())
    }
}

/// Fails, after its report, only if nothing at all could be measured.
pub fn bench(args: &BenchArgs) -> Result<()> {
    let scenes = args.scenes.iter().map(|path| Scene::load(path)).collect::<Result<Vec<_>>>()?;
    let card = args.card();
    let compositors = args.compositors(card.as_ref())?;
    let model = VirtualController::open(&Profile::load(args.device.profile())?, Clock::monotonic())?.0;
    let allocator = || card.as_ref().map_or(Ok(model.clone()), Device::open).map_or(Allocator::None, Allocator::Device);
    let method = Method { duration: args.seconds, runs: args.runs, mode: args.device.mode, allocator: &allocator };
    if card.is_none() && !args.running {
        tracing::info!("on the virtual controller, whose planes cost nothing: only a real card shows what they save");
    }

    let mut report = Report { seconds: args.seconds.as_secs_f64(), runs: args.runs, scenes: Vec::new() };
    let total = scenes.len() * compositors.len() * args.runs as usize;
    let mut done = 0;
    for (path, mut scene) in args.scenes.iter().zip(scenes) {
        let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        if let Some(kind) = args.buffers {
            for layer in &mut scene.layers {
                layer.is_shm = kind == Buffers::Shm;
            }
        }
        let painted = PaintedScene::new(scene)?;
        let results = method.measure(&compositors, &painted, |compositor| {
            done += 1;
            tracing::info!("[{done}/{total}] {}: {}", name.escape_debug(), compositor.name.escape_debug());
        });
        report.scenes.push(SceneReport { results, name });
    }
    print(args.json, &report, bench::table)?;
    if let Some(path) = &args.svg {
        write_file(path, bench::chart(&report))?;
    }
    let mut outcomes = report.scenes.iter().flat_map(|scene| &scene.results);
    ensure!(outcomes.any(|outcome| outcome.error.is_none()), "nothing could be measured");
    Ok(())
}
