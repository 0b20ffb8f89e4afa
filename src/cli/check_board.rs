//! `overplane check-board`.

use std::path::PathBuf;

use anyhow::{Context as _, Result, bail, ensure};
use calloop::signals::{Signal, Signals};
use serde::Serialize;

use super::backend::{Backend, DeviceArgs, Opened, Purpose};
use super::write::{print, write_file};
use crate::check::{self, CHECK_COUNT, Check, CheckResult, Stage, Witness};
use crate::display::simulated::Profile;
use crate::frame::{Card, choose_mode};
use crate::render::{Validation, VulkanRenderer};
use crate::text::printing::{printable, table};
use crate::wayland::render_node;

const INTERRUPTS: [Signal; 3] = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP];

#[derive(Debug, clap::Args)]
pub struct CheckBoardArgs {
    #[command(flatten)]
    device: DeviceArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also save what was measured, as a profile for `plan`
    #[arg(long, value_name = "FILE")]
    save_profile: Option<PathBuf>,
}

/// It is meant to be pasted in public, so it has nothing of the EDID, whose name can hold a serial number.
#[derive(Serialize)]
struct Report {
    version: &'static str,
    /// The device tree's name for the board.
    board: Option<String>,
    kernel: String,
    driver: String,
    gpu: Option<String>,
    connector: String,
    mode: String,
    /// `writeback`, `checksums`, `model` or `none`.
    witness: &'static str,
    checks: Vec<Check>,
}

pub fn check_board(args: &CheckBoardArgs) -> Result<u8> {
    // Blocked, they stay pending until we look, and the console is given back in order.
    let _blocked = Signals::new(&INTERRUPTS)?;
    let mut device = args.device.clone();
    match (device.backend, &device.profile) {
        // A silent fall back to a model would pass for a healthy board.
        (Backend::Auto, None) => device.backend = Backend::Kms,
        (Backend::Auto, Some(_)) => device.backend = Backend::Virtual,
        (Backend::Kms | Backend::Virtual, _) => {}
        (Backend::Window | Backend::Vulkan, _) => bail!("only the kms and virtual backends have planes to check"),
    }
    let outcome = run(args, &device.open(Purpose::Drive)?);
    take_interrupt();
    let (report, profile) = outcome?;
    print(args.json, &report, Report::describe)?;
    if let Some((path, text)) = args.save_profile.as_ref().zip(profile) {
        text.parse::<Profile>().context("what was measured makes no profile")?;
        write_file(path, text)?;
    }
    Ok(report.checks.iter().any(|check| check.result == CheckResult::Fail).into())
}

fn run(args: &CheckBoardArgs, opened: &Opened) -> Result<(Report, Option<String>)> {
    let Card { device, controller, node } = &opened.card;
    let display = device.displays().into_iter().next().context("no display is connected")?;
    let mode = choose_mode(device, display.display, args.device.mode)?;
    let mut stage = Stage::new(device, mode)?;
    let mut descriptors = opened.session.iter().flat_map(|session| session.cards.descriptors());
    stage.witness = match (controller, descriptors.find(|(own, _)| own == node)) {
        (Some(controller), _) => Witness::Model(controller.clone()),
        (None, Some((_, card))) => Witness::of_card(card, display.kms_id, mode)?,
        (None, None) => Witness::Eye,
    };
    if matches!(stage.witness, Witness::Eye) {
        tracing::info!("nothing can read this display back. Watch it: the two bands at its top must look alike");
    }
    let mut vulkan = open_gpu(&opened.card).map_err(|error| format!("{error:#}"));
    let gpu = vulkan.as_ref().ok().map(|vulkan| vulkan.name().to_owned());
    let mut numbers = 1..;
    let show_progress = |check: &Check| {
        tracing::info!("[{}/{CHECK_COUNT}] {}: {}", numbers.next().unwrap_or(0), check.name, word(check.result));
    };
    let checks = check::run(&mut stage, vulkan.as_mut().map_err(|cause| cause.clone()), take_interrupt, show_progress)?;

    let driver = device.info().driver.clone();
    let stem = args.save_profile.as_ref().map(|path| path.file_stem().unwrap_or_default().to_string_lossy());
    let name = stem.map(|stem| if stem.is_empty() { driver.clone() } else { printable(&stem) });
    let profile = name.map(|name| check::measured_profile(&stage, &name)).transpose()?;
    let read = |path: &str| Some(std::fs::read_to_string(path).ok()?.trim_end_matches(['\0', '\n']).to_owned());
    let report = Report {
        version: env!("CARGO_PKG_VERSION"),
        board: read("/proc/device-tree/model"),
        kernel: read("/proc/sys/kernel/osrelease").unwrap_or_default(),
        driver,
        gpu,
        connector: display.connector,
        mode: mode.parameters().to_string(),
        witness: stage.witness.name(),
        checks,
    };
    Ok((report, profile))
}

/// A software driver stands in for a model's GPU, and not for a board's.
fn open_gpu(card: &Card) -> Result<VulkanRenderer> {
    const NONE: &str = "there is no GPU that Vulkan can use, so the CPU composites";
    ensure!(card.node.is_none() || render_node::has_vulkan_gpu(), NONE);
    let vulkan = VulkanRenderer::new(card.node, Validation::Off)?;
    ensure!(card.node.is_none() || !vulkan.is_software(), NONE);
    Ok(vulkan)
}

/// Whether one of the blocked signals has come. This consumes it, or it would kill us when it is unblocked.
fn take_interrupt() -> bool {
    // SAFETY: All zeros is a valid signal set and a valid time, and the calls write only to the set.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigemptyset(&raw mut set);
        for signal in INTERRUPTS {
            libc::sigaddset(&raw mut set, signal as i32);
        }
        libc::sigtimedwait(&raw const set, std::ptr::null_mut(), &std::mem::zeroed()) > 0
    }
}

fn word(result: CheckResult) -> &'static str {
    ["pass", "FAIL", "skipped"][result as usize]
}

impl Report {
    fn describe(&self) -> String {
        let Self { version, kernel, driver, connector, mode, witness, .. } = self;
        let board = self.board.as_ref().map(|board| format!("{board}, ")).unwrap_or_default();
        let gpu = self.gpu.as_deref().unwrap_or("none");
        let lines = [
            format!("Overplane {version} on {board}Linux {kernel}"),
            format!("{driver}, {connector} at {mode}; GPU: {gpu}; witness: {witness}"),
        ];
        let rows = self
            .checks
            .iter()
            .map(|check| [check.name.to_owned(), word(check.result).to_owned(), check.detail.clone()]);
        lines.map(|line| printable(&line) + "\n").concat() + &table(["CHECK", "RESULT", "DETAIL"], rows)
    }
}
