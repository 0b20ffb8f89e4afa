//! The Vulkan layer, and the `vulkan` backend on top of it.

#![allow(
    unsafe_op_in_unsafe_fn,
    clippy::undocumented_unsafe_blocks,
    reason = "these are calls to Vulkan, in valid usage"
)]

mod api;
mod program;
mod rules;

use std::collections::HashSet;
use std::fs::{self, File};
use std::process::Child;

use super::harness::{Home, Picture, Running, binary, eventually};
use super::kernel::vkms;
use super::lab::picture_through;
use super::programs::FOOT;

const VULKANINFO: &str = "/opt/vulkan-tools/usr/bin/vulkaninfo";
const VKCUBE: &str = "/opt/vulkan-tools/usr/bin/vkcube";
const VALIDATION: (&str, &str) = ("VK_INSTANCE_LAYERS", "VK_LAYER_KHRONOS_validation");

/// The kernel's picture, once a thread of the program or of the layer has put something there.
fn picture_of(program: &mut Child) -> Option<Vec<[u8; 3]>> {
    assert_eq!(program.try_wait().unwrap(), None);
    let state = fs::read_to_string("/sys/kernel/debug/dri/vkms/state").unwrap();
    let is_active = state.lines().any(|line| line.contains("allocated by") && !line.contains("fbcon"));
    is_active.then(|| picture_through(program, &vkms(), 0))
}

#[test]
fn a_wayland_client_shows_on_the_vulkan_backend() {
    let mut running = Running::on_the_layer(&["--backend", "vulkan", "--mode", "1280x720"]);
    running.spawn(FOOT.command);
    eventually("foot in a picture of the layer's", || {
        let pictures = fs::read_dir(running.home.path("pictures")).unwrap().map(|entry| entry.unwrap().path());
        let bytes = fs::read(pictures.filter(|path| path.extension().is_some()).max()?).unwrap();
        let pixels = bytes.strip_prefix(b"P6 1280 720 255\n")?.as_chunks().0.to_vec();
        FOOT.is_shown(&Picture { width: 1280, pixels }, &running.layer("foot")).then_some(())
    });
}

#[test]
fn vulkan_run_says_that_the_library_is_missing() {
    let home = Home::new();
    // `cp` makes the copy: if this process wrote it, another test's child could inherit the descriptor, and the kernel
    // refuses to run a file that is open for writing (`ETXTBSY`).
    assert!(home.command("cp").arg(binary()).arg("alone").status().unwrap().success());
    let output = home.command(home.path("alone")).args(["vulkan-run", "--", "true"]).output().unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8(output.stderr).unwrap().contains("liboverplane_layer.so, is in none of"));
}

#[test]
#[ignore = "needs the lab"]
fn vulkaninfo_lists_the_kernels_display() {
    let text = Home::new().text(&["vulkan-run", "--device", &vkms(), "--", VULKANINFO]);
    assert!(
        text.contains("Display id") && text.contains("Virtual-") && text.contains("VK_KHR_display_swapchain"),
        "{text}"
    );
}

#[test]
#[ignore = "needs the lab"]
fn mpv_plays_on_the_kernels_display() {
    let home = Home::new();
    // mpv uses a software Vulkan driver only if `--vulkan-device` names it.
    let summary = String::from_utf8(home.command(VULKANINFO).arg("--summary").output().unwrap().stdout).unwrap();
    let gpu = summary.lines().find(|line| line.contains("deviceName")).unwrap().split_once("= ").unwrap().1;
    let options = ["--vo=gpu-next", "--gpu-context=displayvk", "--gpu-sw=yes", "--profile=fast", "--keep-open=yes"];
    let mut command = home.command(binary());
    command.args(["vulkan-run", "--device", &vkms(), "--", "mpv", "--really-quiet", &format!("--vulkan-device={gpu}")]);
    let mut player =
        command.args(options).arg("av://lavfi:color=0xc80000:size=64x48:duration=0.1,format=rgb24").spawn().unwrap();
    let is_red = |pixel: &[u8; 3]| pixel.iter().zip([200, 0, 0]).all(|(found, wanted)| found.abs_diff(wanted) <= 2);
    eventually("a red screen", || picture_of(&mut player).filter(|pixels| pixels.iter().all(is_red)));
    player.kill().and_then(|()| player.wait()).unwrap();
}

#[test]
#[ignore = "needs the lab"]
fn vkcube_turns_in_the_kernels_picture_and_validation_is_silent() {
    let home = Home::new();
    let mut command = home.command(binary());
    let log = File::create(home.path("log")).unwrap();
    command
        .args(["vulkan-run", "--device", &vkms(), "--", "stdbuf", "-oL", VKCUBE, "--wsi", "display"])
        .envs([VALIDATION]);
    let mut cube = command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap();
    let mut pictures = HashSet::new();
    let log = || fs::read_to_string(home.path("log")).unwrap();
    eventually("three views of a cube on grey", || {
        let pixels = picture_of(&mut cube)?;
        // The percentage of the screen that is not vkcube's grey background.
        let share = 100 * pixels.iter().filter(|&&pixel| pixel != [51; 3]).count() / pixels.len();
        if pixels[0] == [51; 3] && (10..60).contains(&share) {
            pictures.insert(pixels);
        }
        (pictures.len() == 3).then_some(())
    });
    Picture { width: 1024, pixels: pictures.into_iter().next().unwrap() }.keep("vkcube-display.png");
    cube.kill().and_then(|()| cube.wait()).unwrap();
    assert!(!log().contains("Validation") && !log().contains("overplane layer"), "{}", log());
}
