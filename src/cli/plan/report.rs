//! The settled plan for a scene on one profile, with no clients and no hardware.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use serde::Serialize;

use crate::cli::report;
use crate::config::{ModeRequest, Scene};
use crate::display::simulated::{Profile, VirtualController};
use crate::display::{self, Buffer, Clock, Device, Extent, Format, Image, Mode, Modifier};
use crate::frame::{ShmMode, Way, access_of, choose_mode, planes_for, present_of};
use crate::plan::{self, Layer, Plan, Planner, Slot, Targets};
use crate::render::is_readable;
use crate::server::control::{LayerStatus, TargetStatus};
use crate::text::printing::printable;

/// Stops a plan that never settles. Real searches take far fewer frames.
const MAX_FRAMES: u32 = 1000;

#[derive(Serialize)]
pub struct Report {
    pub profile: String,
    about: String,
    pub mode: String,
    /// How many frames the plan took to settle, and the test commits in them.
    frames: u32,
    test_commits: u32,
    /// The memory traffic of the GPU and CPU with this plan, and with everything composited.
    pub bytes_per_second: u64,
    bytes_per_second_without_planes: u64,
    target: Option<TargetStatus>,
    pub layers: Vec<LayerStatus>,
    #[serde(skip)]
    pub plan: Plan,
    #[serde(skip)]
    pub screen: Extent,
    #[serde(skip)]
    planned: Vec<Layer>,
}

impl Report {
    pub fn new(scene: &Scene, profile: &Profile, mode: Option<ModeRequest>, shm: ShmMode) -> Result<Self> {
        let (device, _) = VirtualController::open(profile, Clock::manual())?;
        let display = device.displays().first().context("the profile has no display that is connected")?.display;
        let mode = choose_mode(&device, display, mode.or(scene.mode))?;
        let screen = mode.extent();
        let mut layers: Vec<Layer> = scene.layers.iter().map(|each| each.layer).collect();
        for (layer, scene) in layers.iter_mut().zip(&scene.layers) {
            let works = |way: Way| way == Way::Copy || scene.is_importable;
            layer.access = access_of(layer.extent, scene.is_shm.then_some(shm), works, device.info());
            let fills_in_ten_bits = layer.format.is_10_bit_rgb() && layer.dst.contains(screen.into());
            layer.keeps_ten_bits = scene.keeps_ten_bits.unwrap_or(fills_in_ten_bits);
            layer.is_display_only = scene.is_display_only.unwrap_or(!is_readable(layer.format, layer.modifier));
        }

        let (plan, frames, test_commits) = settle(&device, mode, &layers, scene.exact_colors)?;
        let placed = scene.layers.iter().zip(&layers).zip(&plan.placements);
        Ok(Self {
            profile: profile.name().to_owned(),
            about: profile.about().replace('\n', " "),
            mode: mode.parameters().to_string(),
            frames,
            test_commits,
            bytes_per_second: plan::cost(&layers, screen, |index| plan.placements[index].plane().is_some()),
            bytes_per_second_without_planes: plan::cost(&layers, screen, |_| false),
            target: TargetStatus::of(&plan),
            layers: placed
                .map(|((scene, layer), &placement)| LayerStatus::new(&scene.name, layer, placement))
                .collect(),
            plan,
            screen,
            planned: layers,
        })
    }

    /// The layer that would cost most if it were alone, where it has been placed.
    pub fn dearest_layer(&self) -> Option<&LayerStatus> {
        let visible = self.layers.iter().zip(&self.planned).filter(|(status, _)| status.placement != "hidden");
        let cost =
            |&(status, layer): &(&LayerStatus, &Layer)| plan::cost(&[*layer], self.screen, |_| status.plane.is_some());
        Some(visible.max_by_key(cost)?.0)
    }

    pub fn describe(&self) -> String {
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

/// Plans and commits frames until the plan is final. Also returns the numbers of frames and of test commits.
fn settle(device: &Device, mode: Mode, layers: &[Layer], exact_colors: bool) -> Result<(Plan, u32, u32)> {
    let planes = planes_for(device, mode)?;
    let targets = Targets::new(&planes, Modifier::LINEAR);
    let mut planner = Planner::new(mode.extent(), planes, targets);
    planner.allow_inexact_colors(!exact_colors);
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
