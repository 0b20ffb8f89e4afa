//! `record`, and `plan` as a build gate.

use std::fs;

use overplane::display::simulated::Profile;
use serde_json::Value;

use super::harness::{Home, Running, eventually};

/// Its exit status, its standard output and its complaints.
fn plan(home: &Home, arguments: &str) -> (i32, String, String) {
    let output = home.run(&[&["plan"], &arguments.split(' ').collect::<Vec<_>>()[..]].concat());
    let [out, error] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code().unwrap(), out, error)
}

/// Records until the plan on the same profile has the placement of `status`, and returns the scene.
pub fn assert_recording_agrees(running: &Running, profile: &str) -> String {
    let places = |layers: &Value| {
        layers
            .as_array()
            .unwrap()
            .iter()
            .map(|own| ["name", "placement", "way"].map(|key| own[key].clone()))
            .collect::<Vec<_>>()
    };
    // A program may still be opening its windows, so only a recording between two equal statuses counts.
    let (shown, planned) = eventually("a steady scene", || {
        let before = places(&running.output()["layers"]);
        running.home.text(&["record", "scene.toml", "--seconds", "1"]);
        let planned = places(&running.home.json(&["plan", "scene.toml", "--profile", profile])["layers"]);
        (before == places(&running.output()["layers"])).then_some((before, planned))
    });
    let scene = fs::read_to_string(running.home.path("scene.toml")).unwrap();
    assert_eq!(planned, shown, "{scene}");
    scene
}

#[test]
fn a_gate_names_the_layer_the_board_the_reason_and_the_remedy() {
    let home = Home::new();
    assert_eq!(plan(&home, "demo --profile rpi4 --profile rk3588 --require video --budget 1000").0, 0);

    let (status, table, complaint) = plan(&home, "demo --profile rpi4 --profile imx8mp --require video");
    assert_eq!((status, complaint.lines().count()), (1, 1), "{complaint}");
    assert!(["imx8mp", "\"video\" is composited: ", "What would help"].iter().all(|part| complaint.contains(part)));
    assert!(table.lines().next().unwrap().split_whitespace().eq(["rpi4", "imx8mp"]), "{table}");

    let (status, _, complaint) = plan(&home, "demo --profile imx8mp --budget 10");
    assert!(
        status == 1 && complaint.contains("over the budget of 10") && complaint.contains("\"video\""),
        "{complaint}"
    );

    let (status, table, complaint) = plan(&home, "demo --require vidoe");
    assert!(status == 2 && table.is_empty() && complaint.contains("the nearest is \"video\""), "{complaint}");
    assert_eq!(plan(&home, "demo --profile rpi44 --require video").0, 2);
    let covered = "layer = [{ name = 'player', format = 'XRGB8888', size = [1, 1], dst = [0, 0, 640, 360] },
        { name = 'player/1', format = 'NV12', size = [640, 360], dst = [0, 0, 640, 360], fps = 30 }]";
    fs::write(home.path("player.toml"), covered).unwrap();
    let (status, _, complaint) = plan(&home, "player.toml --profile imx8mp --require player");
    assert!(status == 1 && complaint.contains("\"player/1\" is composited"), "{complaint}");
    for budget in ["nan", "inf", "=-1", "1,5"] {
        assert_eq!(
            plan(&home, &format!("demo --budget{}{budget}", if budget.starts_with('=') { "" } else { " " })).0,
            2
        );
    }
}

#[test]
fn all_is_every_built_in_profile_and_one_that_lacks_the_mode_fails_only_a_gate() {
    let home = Home::new();
    let plans = home.json(&["plan", "demo", "--profile", "all"])["plans"].take();
    assert_eq!(plans.as_array().unwrap().len(), Profile::built_in_names().count());
    assert_eq!(plans[0], home.json(&["plan", "demo"]));

    let large = "video --mode 4096x2160 --profile generic --profile rpi3";
    let (status, table, _) = plan(&home, large);
    assert!(status == 0 && table.contains("rpi3 cannot show it"), "{table}");
    let (status, _, complaint) = plan(&home, &format!("{large} --budget 100000"));
    assert!(status == 1 && complaint.contains("rpi3 cannot show the scene"), "{complaint}");
}

#[test]
fn a_recording_has_a_programs_rate_and_an_empty_screen_leaves_the_file_alone() {
    let mut running = Running::start(&["--backend", "virtual", "--mode", "640x480", "--profile", "am62"]);
    fs::write(running.home.path("scene.toml"), "mine").unwrap();
    let refusal = running.home.run(&["record", "scene.toml", "--seconds", "0"]);
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("shows no layers") && !refusal.status.success());
    running.await_file("scene.toml", "mine");

    running.spawn(&["weston-simple-shm"]);
    eventually("its rate", || running.layer("simple-shm")["fps"].as_f64().filter(|&fps| fps > 0.0));
    let scene = assert_recording_agrees(&running, "am62");
    assert!(scene.contains("fps = ") && scene.contains("buffer = \"shm\"") && !scene.contains("id = "), "{scene}");
}
