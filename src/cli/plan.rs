//! `overplane plan`: the settled plan for a scene on a profile, with no clients and no hardware.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use serde::Serialize;

use super::write::{print, write_file};
use super::{backend, report, svg};
use crate::config::{ModeRequest, Scene};
use crate::display::simulated::{Profile, VirtualController};
use crate::display::{self, Buffer, Clock, Device, Extent, Format, Image, Mode, Modifier};
use crate::frame::{ShmMode, access_of, choose_mode, planes_for, present_of};
use crate::plan::{self, Layer, Plan, Planner, Slot, Targets};
use crate::render::is_readable;
use crate::server::control::{LayerStatus, TargetStatus};
use crate::text::printing::printable;

/// Stops a plan that never settles. Real searches take far fewer frames.
const MAX_FRAMES: u32 = 1000;

#[derive(Debug, clap::Args)]
pub struct PlanArgs {
    /// A scene file, or the name of a built-in scene
    scene: PathBuf,
    /// The controller to plan for: a built-in name, a profile, or the output of `drm_info -j`
    #[arg(long, value_name = "NAME|FILE", default_value = backend::DEFAULT_PROFILE, long_help = backend::profile_help())]
    profile: PathBuf,
    /// The mode, in place of the scene's
    #[arg(long, value_name = "WxH[@HZ]")]
    mode: Option<ModeRequest>,
    /// How buffers in shared memory reach the screen
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    shm: ShmMode,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also draw the stack of planes
    #[arg(long, value_name = "FILE.svg")]
    svg: Option<PathBuf>,
}

#[derive(Serialize)]
struct Report {
    profile: String,
    about: String,
    mode: String,
    /// How many frames the plan took to settle, and the test commits in them.
    frames: u32,
    test_commits: u32,
    /// The memory traffic of the GPU and CPU with this plan, and with everything composited.
    bytes_per_second: u64,
    bytes_per_second_without_planes: u64,
    target: Option<TargetStatus>,
    layers: Vec<LayerStatus>,
}

pub fn plan(args: &PlanArgs) -> Result<()> {
    let scene = Scene::load(&args.scene)?;
    let profile = Profile::load(&args.profile)?;
    let (device, _) = VirtualController::open(&profile, Clock::manual())?;
    let display = device.displays().first().context("the profile has no display that is connected")?.display;
    let mode = choose_mode(&device, display, args.mode.or(scene.mode))?;
    let mut layers: Vec<Layer> = scene.layers.iter().map(|each| each.layer).collect();
    for (layer, scene) in layers.iter_mut().zip(&scene.layers) {
        layer.access = access_of(layer.extent, scene.is_shm.then_some(args.shm), |_| true, device.info());
        layer.keeps_ten_bits = layer.format.is_10_bit_rgb() && layer.dst.contains(mode.extent().into());
        layer.is_display_only = !is_readable(layer.format, layer.modifier);
    }

    let (plan, frames, test_commits) = settle(&device, mode, &layers)?;
    let placed = scene.layers.iter().zip(&layers).zip(&plan.placements);
    let report = Report {
        profile: profile.name().to_owned(),
        about: profile.about().replace('\n', " "),
        mode: mode.parameters().to_string(),
        frames,
        test_commits,
        bytes_per_second: plan::cost(&layers, mode.extent(), |index| plan.placements[index].plane().is_some()),
        bytes_per_second_without_planes: plan::cost(&layers, mode.extent(), |_| false),
        target: TargetStatus::of(&plan),
        layers: placed.map(|((scene, layer), &placement)| LayerStatus::new(&scene.name, layer, placement)).collect(),
    };
    if let Some(path) = &args.svg {
        let title = format!("{} on {}, top plane first", report.mode, report.profile);
        write_file(path, svg::draw(&title, &report.layers, &plan, mode.extent()))?;
    }
    print(args.json, &report, Report::describe)
}

/// Plans and commits frames until the plan is final. Also returns the numbers of frames and of test commits.
fn settle(device: &Device, mode: Mode, layers: &[Layer]) -> Result<(Plan, u32, u32)> {
    let planes = planes_for(device, mode)?;
    let targets = Targets::new(&planes, Modifier::LINEAR);
    let mut planner = Planner::new(mode.extent(), planes, targets);
    let mut blanks = HashMap::new();
    let mut present = |slots: &[Slot]| {
        let images = slots.iter().map(|Slot { layer, .. }| {
            let key = (layer.extent, layer.format, layer.modifier);
            blanks.entry(key).or_insert_with(|| blank(device, key)).clone()
        });
        present_of(device, mode, slots, images.collect::<display::Result<Vec<_>>>()?)
    };
    let mut frames = 0;
    let mut tests = 0;
    loop {
        frames += 1;
        ensure!(frames <= MAX_FRAMES, "the plan does not settle");
        let plan = planner.plan(layers, device.clock().now(), |slots| {
            tests += 1;
            present(slots).and_then(|present| device.test(&present)).into()
        });
        let plan = plan.clone();
        match present(&plan.stack).and_then(|present| device.present(present)) {
            Err(display::Error::Refused(errno)) if plan.stack.iter().any(|slot| slot.index.is_some()) => {
                planner.commit_failed(errno);
                continue;
            }
            result => result.context("the profile refuses even full composition")?,
        };
        device.wait(Duration::from_secs(1))?;
        if planner.is_settled() {
            return Ok((plan, frames, tests));
        }
    }
}

/// An image for test commits. Its pixels are never read, so linear memory serves for any modifier.
fn blank(device: &Device, (extent, format, modifier): (Extent, Format, Modifier)) -> display::Result<Image> {
    if modifier == Modifier::LINEAR && format.is_known() {
        return device.allocate(extent, format);
    }
    let like = if format.is_known() { format } else { Format::XRGB8888 };
    let memory = Buffer::in_shared_memory(extent, like)?;
    let planes = memory.planes().filter_map(|(fd, layout)| Some((fd.try_clone_to_owned().ok()?.into(), layout)));
    device.import(&Buffer::new(extent, format, modifier, planes)?)
}

impl Report {
    fn describe(&self) -> String {
        let Self { mode, frames, test_commits, .. } = self;
        let [with, without] =
            [self.bytes_per_second, self.bytes_per_second_without_planes].map(|bytes| bytes as f64 / 1e6);
        let plural = |count: &u32| if *count == 1 { "" } else { "s" };
        format!(
            "{mode} on {}: settled in {frames} frame{}, with {test_commits} test commit{}\n{}  \
             The GPU and CPU move {with:.0} MB/s; without planes they would move {without:.0} MB/s.\n\n{}\n",
            printable(&self.profile),
            plural(frames),
            plural(test_commits),
            report::layers(&self.layers, self.target.as_ref()),
            printable(&self.about),
        )
    }
}
