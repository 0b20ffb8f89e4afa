//! `overplane record`: the running compositor's layers, as a scene.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};

use super::write::write_file;
use crate::config::{RecordedLayer, Recording, Scene};
use crate::server::control::Remote;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
pub struct RecordArgs {
    #[arg(value_name = "FILE.toml")]
    file: PathBuf,
    /// How long to watch. The layers are those at the end, with their mean rates
    #[arg(long, value_name = "N", default_value_t = 1.0, value_parser = seconds)]
    seconds: f64,
    /// The output's connector, such as HDMI-A-1 [default: the first]
    #[arg(long, value_name = "NAME")]
    output: Option<String>,
}

fn seconds(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|seconds| (0.0..=3600.0).contains(seconds)).ok_or("it is a number from 0 to 3600")
}

/// The sums over one layer's samples.
#[derive(Default)]
struct Totals {
    samples: f32,
    fps: f32,
    /// Each sample's `fps` times its `damage`.
    redraws: f32,
    moves: f32,
}

pub fn record(args: &RecordArgs) -> Result<()> {
    let remote = Remote::find()?;
    let mut totals: HashMap<Option<u64>, Totals> = HashMap::new();
    let mut sample = || {
        let recording = remote.record(args.output.clone())?;
        for layer in &recording.layer {
            totals.entry(layer.id).or_default().add(layer);
        }
        anyhow::Ok(recording)
    };
    let mut recording = sample()?;
    for _ in 0..(args.seconds / SAMPLE_INTERVAL.as_secs_f64()) as u32 {
        std::thread::sleep(SAMPLE_INTERVAL);
        recording = sample()?;
    }
    ensure!(!recording.layer.is_empty(), "the output shows no layers");
    for layer in &mut recording.layer {
        totals[&layer.id].set_means(layer);
    }
    let count = recording.layer.len();
    write_file(&args.file, scene_text(recording)?)?;
    tracing::info!("saved {count} layer{} in {}", if count == 1 { "" } else { "s" }, args.file.display());
    Ok(())
}

pub fn scene_text(mut recording: Recording) -> Result<String> {
    for layer in &mut recording.layer {
        layer.id = None;
    }
    let text = toml::to_string(&recording)?;
    Scene::parse(&text).map_err(|cause| anyhow!("these layers cannot be a scene: {cause}"))?;
    Ok(text)
}

impl Totals {
    fn add(&mut self, layer: &RecordedLayer) {
        let fps = layer.fps.unwrap_or(0.0);
        self.samples += 1.0;
        self.fps += fps;
        self.redraws += fps * layer.damage.unwrap_or(1.0);
        self.moves += layer.motion.map_or(0.0, |[speed, _]| speed);
    }

    fn set_means(&self, layer: &mut RecordedLayer) {
        let rounded = |value: f32, steps: f32| (value * steps).round() / steps;
        layer.fps = (self.fps > 0.0).then(|| rounded(self.fps / self.samples, 100.0));
        layer.damage = (self.fps > 0.0).then(|| rounded(self.redraws / self.fps, 1e4).min(1.0));
        layer.motion = (self.moves > 0.0).then(|| [rounded(self.moves / self.samples, 100.0), 0.0]);
    }
}
