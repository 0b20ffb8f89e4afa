//! `overplane demo`: the compositor, with a scene played on it by a client of our own.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context as _, Result, anyhow};

use super::report;
use super::run::{self, RunArgs};
use super::write::{print, save_png};
use crate::bench::client::{Allocator, PaintedScene, Player};
use crate::config::Scene;
use crate::plan::Reason;
use crate::server::control::{Remote, Status};

/// Frames to play even after the time is up. On a slow machine the planner may need them to measure rates and search.
const MIN_FRAMES: u32 = 6;
const MAX_FRAMES_TO_SETTLE: u32 = 100;

#[derive(Debug, clap::Args)]
pub struct DemoArgs {
    /// A scene file, or the name of a built-in scene
    #[arg(default_value = "demo")]
    scene: PathBuf,
    /// Where to save the last frame
    #[arg(long, value_name = "FILE.png", default_value = "overplane-demo.png")]
    screenshot: PathBuf,
    /// How long to play
    #[arg(long, default_value_t = 3)]
    seconds: u32,
    /// Print the status as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    run: RunArgs,
}

pub fn demo(mut args: DemoArgs) -> Result<u8> {
    let scene = Scene::load(&args.scene)?;
    args.run.device.mode = args.run.device.mode.or(scene.mode);
    let started = run::start(&args.run)?;
    let compositor = &started.server.compositor;

    // The player's thread holds the sender, so the channel closes when that ends, even by an error or a panic.
    let (playing, ended) = calloop::channel::channel::<()>();
    compositor
        .event_loop
        .insert_source(ended, |_, (), compositor| compositor.exit_status = Some(0))
        .map_err(|error| error.error)?;
    let socket = started.socket.clone();
    let device = compositor.outputs.cards[0].device.clone();
    let mut names: Vec<String> = scene.layers.iter().map(|layer| layer.name.clone()).collect();
    let is_animated = scene.layers.iter().any(|layer| layer.updates_every_frame);
    let player = std::thread::spawn(move || {
        let _playing = playing;
        let remote = Remote::at(&socket);
        let painted = PaintedScene::new(scene)?;
        let mut player = Player::new(UnixStream::connect(&socket)?, &painted, &Allocator::Device(device))?;
        let start = Instant::now();
        let mut frames = 0;
        while (start.elapsed().as_secs() < args.seconds.into() || frames < MIN_FRAMES) && !player.is_closed() {
            player.frame(false)?;
            frames += 1;
        }
        let mut status = remote.status()?;
        for _ in 0..MAX_FRAMES_TO_SETTLE {
            if player.is_closed() || has_settled(&status, is_animated) {
                break;
            }
            player.frame(false)?;
            status = remote.status()?;
        }
        anyhow::Ok((status, remote.screenshot(None)?, player.fills_window()))
    });
    started.run()?;
    let (mut status, screenshot, fills_window) =
        player.join().map_err(|_| anyhow!("the player crashed"))?.context("the demo did not finish")?;

    // The window is `demo`, and its subsurfaces are `demo/1` and so on. Give them the names that they have in the
    // scene.
    let own = fills_window.then(|| names.remove(0));
    for output in &mut status.outputs {
        output.layers.retain(|layer| layer.name != "demo" || fills_window);
        for layer in &mut output.layers {
            let numbered = |number: &str| names.get(number.strip_prefix('/')?.parse::<usize>().ok()?.checked_sub(1)?);
            let name = layer.name.strip_prefix("demo").and_then(|rest| numbered(rest).or(own.as_ref()));
            layer.name = name.unwrap_or(&layer.name).clone();
        }
    }
    print(args.json, &status, report::status)?;
    save_png(&screenshot, &args.screenshot)?;
    tracing::info!("saved {}", args.screenshot.display());
    Ok(0)
}

/// Whether the scene is on screen, with its final plan. Frame callbacks do not prove that, as they come once a second
/// even while no frame does.
fn has_settled(status: &Status, is_animated: bool) -> bool {
    let layers = || status.outputs.iter().flat_map(|output| &output.layers);
    layers().any(|layer| layer.name.starts_with("demo"))
        && layers().all(|layer| layer.cause.as_deref() != Some(Reason::Searching.cause()))
        && (!is_animated || status.outputs.iter().any(|output| output.counts.flips > MIN_FRAMES.into()))
}
