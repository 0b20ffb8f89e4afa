//! The bodies of the fuzz targets. Neither a parser nor the first code that uses its result may panic.

use std::sync::LazyLock;
use std::time::Duration;

use overplane::display::simulated::{Profile, VirtualController};
use overplane::display::{Clock, Extent, Modifier, PlaneCapabilities};
use overplane::internal::{Config, Scene, choose_mode, decode};
use overplane::plan::{self, Layer, Planner, Targets, Verdict};

/// A config that parses must survive a round trip: printed and parsed again, it is equal.
pub fn config(bytes: &[u8]) {
    if let Ok(config) = decode(bytes).and_then(|source| Config::parse(&source)) {
        config.rule("app", "title");
        assert_eq!(Config::parse(&toml::to_string(&config).expect("it prints")), Ok(config));
    }
}

/// A scene that is accepted can be planned.
pub fn scene(bytes: &[u8]) {
    static PLANES: LazyLock<Vec<PlaneCapabilities>> =
        LazyLock::new(|| probe(&Profile::load("generic").expect("it is built in")));
    let Ok(scene) = decode(bytes).and_then(|source| Scene::parse(&source)) else { return };
    let layers: Vec<Layer> = scene.layers.iter().map(|each| each.layer).collect();
    let screen = Extent::new(1920, 1080);
    let mut planner = Planner::new(screen, PLANES.clone(), Targets::new(&PLANES, Modifier::LINEAR));
    let planned = planner.plan(&layers, Duration::ZERO, |_| Verdict::Accepted);
    plan::cost(&layers, screen, |index| planned.placements[index].plane().is_some());
}

/// A profile or a `drm_info` dump that is accepted makes a device, whose rules can be evaluated.
pub fn profile(bytes: &[u8]) {
    if let Ok(Ok(profile)) = decode(bytes).map(|source| source.parse()) {
        probe(&profile);
    }
}

fn probe(profile: &Profile) -> Vec<PlaneCapabilities> {
    let (device, _) = VirtualController::open(profile, Clock::manual()).expect("a profile makes a device");
    let mode = device.displays().first().and_then(|first| choose_mode(&device, first.display, None).ok());
    (0..8).filter_map(|plane| device.plane_capabilities(mode?, plane).ok()).collect()
}
