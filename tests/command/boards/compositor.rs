//! The command itself on a real driver, with the demo and with Debian's programs.

use std::fs;
use std::time::Duration;

use overplane::display::Device;
use serde_json::Value;

use super::modes;
use crate::board::{CARD, SilentKernel, board, windows};
use crate::check_board::{assert_profile_agrees, names_with};
use crate::harness::{Home, Running, binary, eventually};

/// 1080p and the largest, as `--mode` takes them.
fn mode_names() -> Vec<String> {
    let name = |mode: &overplane::display::Mode| {
        format!("{}@{}", mode.extent(), (f64::from(mode.parameters().refresh_rate) / 1e3).round())
    };
    modes(&Device::open(CARD).unwrap()).iter().map(name).collect()
}

fn named<'a>(status: &'a Value, name: &str) -> &'a Value {
    status["outputs"][0]["layers"].as_array().unwrap().iter().find(|layer| layer["name"] == name).unwrap()
}

/// Waits until the registers hold just the planes that `status` tells of, with the pitches that the kernel was given.
#[track_caller]
fn await_registers(running: &Running) {
    let attempt = || {
        let (status, mut expected) = (running.home.json(&["status"]), Vec::new());
        for output in status["outputs"].as_array().unwrap() {
            let mode = output["mode"].as_str().unwrap().split(['x', '@']);
            let size: Vec<i64> = mode.take(2).map(|side| side.parse().unwrap()).collect();
            let layers = output["layers"].as_array().unwrap().iter().filter(|layer| layer["placement"] == "plane");
            for layer in layers.chain(Some(&output["target"]).filter(|target| !target.is_null())) {
                let whole = [0, 0, size[0], size[1]];
                let [x, y, width, height] = [0, 1, 2, 3].map(|at| layer["dst"][at].as_i64().unwrap_or(whole[at]));
                let (left, top) = (x.max(0), y.max(0));
                let dst = [left, top, (x + width).min(size[0]) - left, (y + height).min(size[1]) - top];
                expected.push((dst.map(|value| value as u32), layer["format"].as_str().unwrap().replace('A', "X")));
            }
        }
        let state = fs::read_to_string("/sys/kernel/debug/dri/0/state").unwrap();
        let mut pitches: Vec<u32> =
            state.lines().filter_map(|line| line.trim().strip_prefix("pitch[0]=")?.parse().ok()).collect();
        let (mut found, mut found_pitches): (Vec<_>, Vec<_>) =
            windows().into_iter().map(|window| ((window.dst, window.format), window.planes[0].1)).unzip();
        expected.sort();
        found.sort();
        pitches.sort_unstable();
        found_pitches.sort_unstable();
        println!("{found:?} {found_pitches:?} for {expected:?} {pitches:?}");
        (found == expected && found_pitches == pitches).then_some(())
    };
    eventually("the registers agree with the status", attempt);
}

/// Waits for a layer in NV12, on a plane if the board can give it one, and checks the registers.
#[track_caller]
fn await_video(running: &Running) {
    // The i.MX 8M Plus has one plane, which must cover the screen and does not scale.
    let is_there = |layer: &Value| layer["format"] == "NV12" && (layer["placement"] == "plane" || board() == "imx8mp");
    eventually("the video", || {
        // `status` competes for the one emulated CPU.
        std::thread::sleep(Duration::from_millis(300));
        let status = running.home.json(&["status"]);
        let outputs = status["outputs"].as_array().unwrap().iter();
        outputs.flat_map(|output| output["layers"].as_array().unwrap()).any(is_there).then_some(())
    });
    await_registers(running);
    let mut videos = windows().into_iter().filter(|window| window.format == "NV12");
    assert!(videos.all(|video| video.matrix == Some("bt709-limited")));
}

/// Emulated, a debug build of the CPU renderer takes so long over the demo that its video is measured as still.
const RENDERER: &str = "--renderer=vulkan";

#[test]
#[ignore = "needs a board"]
fn the_demo_plays_to_its_end() {
    let _kernel = SilentKernel::new();
    let home = Home::new();
    let arguments = ["demo", "--backend", "kms", RENDERER, "--seconds", "1", "--json"];
    let output = home.command(binary()).env_remove("OVERPLANE_VALIDATE").args(arguments).output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !log.contains("ERROR") && !log.contains("a frame failed"), "{log}");
    let status: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(named(&status, "video")["placement"] == "plane", board() != "imx8mp", "{status:#}");
}

#[test]
#[ignore = "needs a board"]
fn the_demos_video_reaches_the_registers() {
    let _kernel = SilentKernel::new();
    for mode in mode_names() {
        let mut running =
            Running::without_validation(&["demo", "--backend", "kms", RENDERER, "--seconds", "1000", "--mode", &mode]);
        await_video(&running);
        let log = fs::read_to_string(running.home.path("log")).unwrap();
        assert!(!log.contains("ERROR") && !log.contains("a frame failed"), "{mode}: {log}");
        // A demo that is cut short fails. Its planes are still up when the signal comes.
        running.may_end_badly = true;
    }
}

#[test]
#[ignore = "needs a board"]
fn real_programs_reach_the_registers_and_leave_in_silence() {
    let _kernel = SilentKernel::new();
    for mode in mode_names() {
        let mut running = Running::without_validation(&["--backend", "kms", "--mode", &mode]);
        running.spawn(&["weston-simple-shm"]);
        running.layer("simple-shm");
        await_registers(&running);

        // With only the plugins that it needs, as looking through all takes minutes here.
        let plugins = ["coreelements", "videotestsrc", "waylandsink"];
        let plugins = plugins.map(|name| format!("/usr/lib/x86_64-linux-gnu/gstreamer-1.0/libgst{name}.so")).join(",");
        let pipeline =
            "videotestsrc pattern=red ! video/x-raw,format=NV12,width=1280,height=720,framerate=5/1 ! waylandsink";
        let command = format!("GST_PLUGIN_SYSTEM_PATH= exec gst-launch-1.0 --gst-plugin-load={plugins} {pipeline}");
        running.spawn(&["sh", "-c", &command]);
        await_video(&running);

        // The signal comes while the programs still have their planes.
        running.terminate();
    }
}

#[test]
#[ignore = "needs a board"]
fn a_card_without_atomic_mode_setting_is_an_error() {
    // As on nouveau, the kernel refuses the client capability. That is the third ioctl, after two for the driver's name.
    let refusal = ["-o/dev/null", "-P", CARD, "-e", "trace=ioctl", "-e", "inject=ioctl:error=EOPNOTSUPP:when=3"];
    let home = Home::new();
    let output = home.command("strace").args(refusal).arg(binary()).arg("info").output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && log.contains("has no atomic mode setting"), "{log}");
}

#[test]
#[ignore = "needs a board"]
fn check_board_ends_cleanly_and_saves_a_profile_that_plans_as_the_driver_does() {
    let _kernel = SilentKernel::new();
    let home = Home::new();
    let report = home.json(&["check-board", "--save-profile", "board.toml"]);
    // Nothing is scanned out here, so no picture may pass.
    assert_eq!(
        (names_with(&report, "pass"), &report["witness"]),
        (vec!["flip-rate".to_owned()], &"none".into()),
        "{report:#}"
    );
    let scene = "mode = '1920x1080@60'
        layer = [{ name = 'video', format = 'NV12', size = [320, 180], dst = [0, 0, 640, 360], fps = 60, color_encoding = 'bt709-limited' },
                 { name = 'tiny', format = 'XRGB8888', size = [1280, 64], dst = [700, 0, 32, 64] },
                 { name = 'panel', format = 'ARGB8888', size = [320, 64], dst = [0, 400, 320, 64] }]";
    fs::write(home.path("scene.toml"), scene).unwrap();
    assert_profile_agrees(&home, &["demo", "scene.toml", "--backend", "kms", "--seconds", "1"]);
}
