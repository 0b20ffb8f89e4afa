//! A recording, planned on the same profile, has the placement that was on screen.

use fastrand::Rng;

use super::fixture::{Fixture, NODE, PLANES, layer, wallpaper};
use super::pictures::random_layer;
use super::test_client::{RED, TestClient};
use crate::cli::plan::Report;
use crate::cli::record::scene_text;
use crate::config::Scene;
use crate::display::simulated::Profile;
use crate::display::{Format, Rect};
use crate::frame::ShmMode;
use crate::render::{RendererKind, Validation};
use crate::server::control::{LayerStatus, record};

fn on(profile: &str) -> Fixture {
    Fixture::simulated_with(NODE, (RendererKind::Cpu, Validation::Off), profile, PLANES)
}

fn recorded(fixture: &mut Fixture) -> (Scene, String) {
    let text = scene_text(record(fixture.outputs(), None).unwrap()).unwrap();
    (Scene::parse(&text).unwrap(), text)
}

#[test]
fn random_scenes_are_planned_as_they_were_shown() {
    for (seed, profile) in (0..40).zip(Profile::built_in_names().collect::<Vec<_>>().into_iter().cycle()) {
        let rng = &mut Rng::with_seed(seed);
        let mut fixture = on(profile);
        let mut layers: Vec<_> = (0..rng.u64(1..7)).map(|id| (random_layer(rng, id), rng.bool())).collect();
        let dst = layers[0].0.dst;
        layers[0].0.opaque_part = Some(Rect::new(dst.x + 2, dst.y + 2, dst.width / 2, dst.height / 2));
        let busy = rng.usize(..layers.len());
        let mut app = fixture.open(layers);
        fixture.point(100.0, 100.0);
        fixture.animate(&mut app, busy);
        fixture.settle();

        let (scene, text) = recorded(&mut fixture);
        let planned = Report::new(&scene, &Profile::load(profile).unwrap(), None, ShmMode::Auto).unwrap();
        let places = |layers: &[LayerStatus]| {
            layers.iter().map(|own| (own.name.clone(), own.placement.clone(), own.way.clone())).collect::<Vec<_>>()
        };
        assert_eq!(places(&planned.layers), places(&fixture.status().layers), "seed {seed} on {profile}:\n{text}");
    }
}

#[test]
fn names_stay_text() {
    let mut fixture = on("generic");
    for name in [
        "123",
        "true",
        "2026-12-24",
        "a\"b'c\\",
        "'\u{27}'",
        "x\n[[layer]]\r\nname = 1",
        "\u{1b}[2J\u{7f}",
        "é\u{feff}“”",
    ] {
        let _app = TestClient::with_window(&mut fixture, name, [40, 40], RED);
        assert_eq!(recorded(&mut fixture).0.layers.last().unwrap().name, name);
    }
}

#[test]
fn a_rule_gives_a_small_still_window_the_plane_of_a_large_busy_one_and_a_recording_says_so() {
    let profile = "name = 'small'
        coherent = true
        display = [{ connector = 'DSI-1', modes = ['320x200@60'] }]
        plane = [{ kind = 'primary', formats = ['XRGB8888'] }, { kind = 'overlay', formats = ['XRGB8888'] }]";
    for (plane, placement) in [("auto", "composited"), ("first", "plane")] {
        let mut fixture = on(profile);
        fixture.configure(&format!(
            "rule = [{{ app_id = 'light', rectangle = [280, 0, 40, 40], stacking = 1, plane = '{plane}' }}]"
        ));
        let _light = TestClient::with_window(&mut fixture, "light", [40, 40], RED);
        let mut app = fixture.open([(wallpaper(), false), (layer(1, Format::XRGB8888, [0, 50, 300, 150]), false)]);
        fixture.animate(&mut app, 1);
        let planned = Report::new(&recorded(&mut fixture).0, &profile.parse().unwrap(), None, ShmMode::Auto).unwrap();
        for layers in [fixture.status().layers, planned.layers] {
            assert_eq!(layers.last().map(|light| (&*light.name, &*light.placement)), Some(("light", placement)));
        }
    }
}
