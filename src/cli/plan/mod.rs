//! `overplane plan`: where a scene's layers would go on models of display controllers.

mod gate;
mod report;

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use serde::Serialize;

use self::gate::Gate;
pub use self::report::Report;
use super::write::{print, write_file};
use super::{backend, svg};
use crate::config::{ModeRequest, Scene};
use crate::display::simulated::Profile;
use crate::frame::ShmMode;
use crate::server::control::LayerStatus;
use crate::text::printing::{grid, printable};

const GATE_FAILED: u8 = 1;
/// It is clap's status for a wrong command too.
const GATE_NOT_RUN: u8 = 2;

#[derive(Debug, clap::Args)]
pub struct PlanArgs {
    /// A scene file, or the name of a built-in scene
    scene: PathBuf,
    /// A controller to plan for: a built-in name, a profile, the output of `drm_info -j`, or `all`. It may be repeated
    #[arg(long, value_name = "NAME|FILE|all", default_value = backend::DEFAULT_PROFILE,
        long_help = backend::profile_help() + ". It may be repeated, and `all` stands for every built-in one")]
    profile: Vec<PathBuf>,
    #[command(flatten)]
    gate: Gate,
    /// The mode, in place of the scene's
    #[arg(long, value_name = "WxH[@HZ]")]
    mode: Option<ModeRequest>,
    /// How buffers in shared memory reach the screen
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    shm: ShmMode,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also draw the stack of planes, for one profile
    #[arg(long, value_name = "FILE.svg")]
    svg: Option<PathBuf>,
}

/// What came of one profile.
#[derive(Serialize)]
#[serde(untagged)]
enum Outcome {
    Planned(Box<Report>),
    /// It cannot show the scene at all, as when it cannot have its mode.
    Failed {
        profile: String,
        error: String,
    },
}

#[derive(Serialize)]
struct Comparison {
    plans: Vec<Outcome>,
}

pub fn plan(args: &PlanArgs) -> Result<u8> {
    match plan_and_judge(args) {
        Err(error) if args.gate.is_set() => {
            eprintln!("overplane: {}", printable(&format!("{error:#}")));
            Ok(GATE_NOT_RUN)
        }
        outcome => outcome,
    }
}

fn plan_and_judge(args: &PlanArgs) -> Result<u8> {
    let scene = Scene::load(&args.scene)?;
    if let Some(mistake) = args.gate.unknown_layer(&scene) {
        bail!(mistake);
    }
    let profiles = load_profiles(&args.profile)?;
    let outcomes = if let [only] = &profiles[..] {
        let report = Report::new(&scene, only, args.mode, args.shm)?;
        if let Some(path) = &args.svg {
            let title = format!("{} on {}, top plane first", report.mode, report.profile);
            write_file(path, svg::draw(&title, &report.layers, &report.plan, report.screen))?;
        }
        print(args.json, &report, Report::describe)?;
        vec![Outcome::Planned(Box::new(report))]
    } else {
        ensure!(args.svg.is_none(), "--svg draws one plan, so it takes one profile");
        let outcome = |profile: &Profile| match Report::new(&scene, profile, args.mode, args.shm) {
            Ok(report) => Outcome::Planned(Box::new(report)),
            Err(error) => Outcome::Failed { profile: profile.name().to_owned(), error: format!("{error:#}") },
        };
        let comparison = Comparison { plans: profiles.iter().map(outcome).collect() };
        print(args.json, &comparison, |comparison| comparison.describe(&scene))?;
        comparison.plans
    };

    let faults = outcomes.iter().flat_map(|outcome| match outcome {
        Outcome::Planned(report) => args.gate.faults(report),
        Outcome::Failed { profile, error } if args.gate.is_set() => {
            vec![format!("{profile} cannot show the scene: {error}")]
        }
        Outcome::Failed { .. } => Vec::new(),
    });
    let mut status = 0;
    for fault in faults {
        eprintln!("overplane: {}", printable(&fault));
        status = GATE_FAILED;
    }
    Ok(status)
}

fn load_profiles(names: &[PathBuf]) -> Result<Vec<Profile>> {
    let mut profiles = Vec::new();
    for name in names {
        if name.as_os_str().eq_ignore_ascii_case("all") && !name.is_file() {
            profiles.extend(Profile::built_in_names().map(|name| Profile::load(Path::new(name))));
        } else {
            profiles.push(Profile::load(name));
        }
    }
    Ok(profiles.into_iter().collect::<Result<_, _>>()?)
}

impl Comparison {
    /// One table of layers against profiles. The longer of the two lists runs down.
    fn describe(&self, scene: &Scene) -> String {
        let place = |layer: &LayerStatus| match &layer.cause {
            Some(cause) if layer.placement == "composited" => format!("composited: {cause}"),
            _ => layer.placement.clone(),
        };
        let names = scene.layers.iter().rev().map(|layer| layer.name.clone());
        let mut rows: Vec<Vec<String>> =
            vec![[String::new()].into_iter().chain(names).chain(["MB/s".to_owned()]).collect()];
        let mut notes = String::new();
        for outcome in &self.plans {
            rows.push(match outcome {
                Outcome::Planned(report) => {
                    let cost = format!("{:.0}", report.bytes_per_second as f64 / 1e6);
                    [report.profile.clone()]
                        .into_iter()
                        .chain(report.layers.iter().rev().map(place))
                        .chain([cost])
                        .collect()
                }
                Outcome::Failed { profile, error } => {
                    notes += &format!("  {}\n", printable(&format!("{profile} cannot show it: {error}")));
                    [profile.clone()].into_iter().chain(vec!["-".to_owned(); scene.layers.len() + 1]).collect()
                }
            });
        }
        if scene.layers.len() > self.plans.len() {
            rows = (0..rows[0].len()).map(|column| rows.iter().map(|row| row[column].clone()).collect()).collect();
        }
        let headings = rows.remove(0);
        grid(&headings.iter().map(String::as_str).collect::<Vec<_>>(), rows) + &notes
    }
}
