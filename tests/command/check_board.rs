//! `overplane check-board` on vkms.

use std::fs;
use std::io::{BufRead as _, BufReader};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::harness::{Home, binary, eventually};
use super::kernel::{TwoHeads, console_is_usable, vkms};

pub fn names_with(report: &Value, result: &str) -> Vec<String> {
    let checks = report["checks"].as_array().unwrap().iter().filter(|check| check["result"] == result);
    checks.map(|check| check["name"].as_str().unwrap().to_owned()).collect()
}

/// Asserts that the demo's layers go where the profile in `board.toml` has them.
pub fn assert_profile_agrees(home: &Home, demo: &[&str]) {
    let shown = home.command(binary()).env_remove("OVERPLANE_VALIDATE").args(demo).arg("--json").output().unwrap();
    let shown: Value = serde_json::from_slice(&shown.stdout).unwrap();
    let planned = home.json(&["plan", demo[1], "--profile", "board.toml"]);
    let places =
        |layers: &Value| layers.as_array().unwrap().iter().map(|own| own["placement"].clone()).collect::<Vec<_>>();
    assert_eq!(places(&planned["layers"]), places(&shown["outputs"][0]["layers"]), "{planned:#}\n{shown:#}");
}

#[test]
fn without_a_card_it_fails_rather_than_check_a_model() {
    let output = Home::new().run(&["check-board", "--device", "/dev/null"]);
    assert!(!output.status.success() && output.stdout.is_empty());
}

#[test]
#[ignore = "needs the lab"]
fn vkms_passes_by_its_writeback_and_its_profile_plans_as_it_does() {
    let home = Home::new();
    let report = home.json(&["check-board", "--device", &vkms(), "--mode", "320x200", "--save-profile", "board.toml"]);
    let passed =
        ["formats", "transforms", "alpha", "stacking", "clipping", "yuv-matrices", "shm-coherency", "flip-rate"];
    assert_eq!(
        (names_with(&report, "pass"), &report["witness"]),
        (passed.map(String::from).into(), &"writeback".into()),
        "{report:#}"
    );
    eventually("the console", || console_is_usable().then_some(()));

    let scene = "mode = '320x200'
        layer = [{ name = 'video', format = 'NV12', size = [160, 90], dst = [10, 10, 160, 90], fps = 60 },
                 { name = 'scaled', format = 'XRGB8888', size = [40, 40], dst = [200, 10, 80, 80] },
                 { name = 'panel', format = 'ARGB8888', size = [300, 40], dst = [10, 150, 300, 40] }]";
    fs::write(home.path("scene.toml"), scene).unwrap();
    assert_profile_agrees(&home, &["demo", "scene.toml", "--device", &vkms(), "--seconds", "1"]);
}

#[test]
#[ignore = "needs the lab"]
fn checksums_prove_what_is_exact_and_no_more() {
    let card = TwoHeads::without_writeback("check");
    let report = Home::new().json(&["check-board", "--device", &card.card, "--mode", "320x200"]);
    assert_eq!(report["witness"], "checksums");
    let (passed, skipped) = (names_with(&report, "pass"), names_with(&report, "skipped"));
    assert!(passed.contains(&"shm-coherency".into()) && skipped.contains(&"yuv-matrices".into()), "{report:#}");
}

#[test]
#[ignore = "needs the lab"]
fn an_interrupted_check_gives_the_console_back() {
    let home = Home::new();
    let mut command = home.command(binary());
    let mut check = command.args(["check-board", "--device", &vkms()]).stderr(Stdio::piped()).spawn().unwrap();
    let log = BufReader::new(check.stderr.take().unwrap());
    eventually("its start", || (!console_is_usable()).then_some(()));
    kill_process(Pid::from_child(&check), Signal::INT).unwrap();
    assert!(log.lines().last().unwrap().unwrap().ends_with("the check was interrupted"));
    assert_eq!(check.wait().unwrap().code(), Some(1));
    eventually("the console", || console_is_usable().then_some(()));
}
