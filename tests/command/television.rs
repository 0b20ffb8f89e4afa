//! mpv on the Raspberry Pi 4's own driver, with a television's EDID: `scripts/test television`.
//!
//! The witness is the kernel: its atomic state, and the InfoFrame that it has packed for the HDMI cable.

use std::fs;
use std::time::Duration;

use overplane::display::Device;

use crate::board::{CARD, SilentKernel};
use crate::clips::{HDR_MPV, write_clip, write_hdr10_clip};
use crate::harness::{Home, Running, binary, eventually};
use crate::kernel::Kernel;
use crate::never_dark::{modesets_in, show_splash};

const CONNECTOR: &str = "/sys/kernel/debug/dri/0/HDMI-A-1";
/// In SDR, Overplane asks for ten bits.
const SDR: [&str; 2] = ["colorspace=Default", "max_requested_bpc=10"];

/// Replaces the board's monitor by a television with 720p at 60, 50 and 24 Hz, deep colour, BT.2020, PQ and HLG.
fn plug_in_television() {
    let mut edid = fs::read("/sys/class/drm/card0-HDMI-A-1/edid").unwrap();
    edid.truncate(128);
    edid[126] = 1;
    let blocks: [&[u8]; 4] =
        [&[0x43, 4, 19, 60], &[0x67, 3, 12, 0, 0x10, 0, 0x30, 60], &[0xe3, 5, 0xc0, 0], &[0xe4, 6, 0b1101, 1, 128]];
    let blocks = blocks.concat();
    edid.extend([2, 3, 4 + blocks.len() as u8, 0]);
    edid.extend(blocks);
    edid.resize(256, 0);
    for block in edid.chunks_mut(128) {
        block[127] = block[..127].iter().fold(0_u8, |sum, byte| sum.wrapping_sub(*byte));
    }
    fs::write(format!("{CONNECTOR}/edid_override"), edid).unwrap();
}

/// The Raspberry Pi's own kernels start with a `max bpc` of 8, and the lab's with 12.
fn set_up_link(device: &Device, kernel: &Kernel) {
    const LIMITED: u64 = 2;
    let connector = drm::control::from_u32::<drm::control::connector::Handle>(device.displays()[0].kms_id).unwrap();
    kernel.set(connector, &[("max bpc", 8), ("Broadcast RGB", LIMITED)]);
}

fn start(keys: &str) -> Running {
    let home = Home::new();
    let mut command = home.command(binary());
    command.args(["--backend", "kms"]).env_remove("OVERPLANE_VALIDATE");
    Running::of(home, &format!("output = [{{ name = '*', mode = '1280x720@60', {keys} }}]"), command)
}

fn start_on_television(keys: &str) -> Running {
    plug_in_television();
    let (device, kernel) = Kernel::open(CARD);
    set_up_link(&device, &kernel);
    drop((device, kernel));
    start(keys)
}

fn infoframe() -> Vec<u8> {
    fs::read(format!("{CONNECTOR}/infoframes/hdr_drm")).unwrap()
}

/// Waits until the kernel's state has all of these, and there is an HDR InfoFrame or none.
#[track_caller]
fn await_state(lines: &[&str], is_hdr: bool) {
    eventually(&format!("{lines:?}"), || {
        std::thread::sleep(Duration::from_millis(500));
        let state = fs::read_to_string("/sys/kernel/debug/dri/0/state").unwrap();
        let connector = state.split("connector[").find(|part| part.contains("HDMI-A-1")).unwrap();
        let modes: String = state.lines().filter(|line| line.contains("mode:")).collect();
        let has_all = lines.iter().all(|line| connector.contains(line) || modes.contains(line));
        (has_all && infoframe().is_empty() != is_hdr).then_some(())
    });
}

fn play(running: &mut Running, clip: &str) {
    running.spawn(&["sh", "-c", &format!("exec {HDR_MPV} --video-unscaled {clip}")]);
}

#[test]
#[ignore = "needs a board"]
fn the_mode_follows_a_film() {
    let _kernel = SilentKernel::new();
    let mut running = start_on_television("match_refresh = true, rgb_range = 'full'");
    let usual = "\"1280x720\": 60 74250";
    await_state(&[usual, "is_limited_range=n"], false);
    write_clip(&running.home, "25.y4m", "25:1");
    running.spawn(&["mpv", "--no-config", "--fs", "--osc=no", "--vo=wlshm", "--video-unscaled", "--loop", "25.y4m"]);
    await_state(&["\"1280x720\": 50 74250", "is_limited_range=n"], false);
    running.stop_clients();
    await_state(&[usual], false);
    running.terminate();
    await_state(&["broadcast_rgb=Limited"], false);
}

#[test]
#[ignore = "needs a board"]
fn hdr_is_on_for_an_hdr10_film_and_is_undone_after_it_at_exit_and_after_a_crash() {
    let _kernel = SilentKernel::new();
    let mut running = start_on_television("hdr = true");
    let clip = running.home.path("hdr.mkv").to_str().unwrap().to_owned();
    write_hdr10_clip(&running, &clip);
    let hdr = ["colorspace=BT2020_RGB", "max_requested_bpc=12", "output_bpc=12"];
    await_state(&SDR, false);
    play(&mut running, &clip);
    await_state(&hdr, true);
    // After a header of four bytes come the curve, the descriptor's id, and twelve numbers.
    let packed = infoframe();
    let numbers: Vec<u16> = packed[6..30].as_chunks().0.iter().map(|&pair| u16::from_le_bytes(pair)).collect();
    assert_eq!(packed[4], 2);
    assert_eq!(numbers, [34000, 16000, 13250, 34500, 7500, 3000, 15635, 16450, 4000, 50, 1500, 400]);
    assert_eq!(running.layer("mpv")["placement"], "plane");
    running.stop_clients();
    await_state(&SDR, false);

    play(&mut running, &clip);
    await_state(&hdr, true);
    running.terminate();
    await_state(&["colorspace=Default", "max_requested_bpc=8"], false);

    let mut crashing = start("hdr = true");
    play(&mut crashing, &clip);
    await_state(&hdr, true);
    crashing.may_end_badly = true;
    crashing.compositor.kill().and_then(|()| crashing.compositor.wait()).unwrap();
    await_state(&hdr[..2], true);
    let _successor = start("hdr = false");
    await_state(&SDR, false);
}

#[test]
#[ignore = "needs a board"]
fn taking_over_from_a_splash_takes_no_modeset() {
    let _kernel = SilentKernel::new();
    plug_in_television();
    // For a desktop, Overplane raises `max bpc` at once, which shows that the count works.
    for (kiosk, expected) in [(true, 0), (false, 1)] {
        let _splash = show_splash(CARD, "1280x720@60", set_up_link);
        let mut running = None;
        let modesets = modesets_in(|| {
            let config = format!("kiosk = {kiosk}\noutput = [{{ name = '*', mode = '1280x720@60' }}]");
            let running = running.insert(Running::with_config(&config, &["--backend", "kms"]));
            running.spawn(&["weston-simple-shm"]);
            running.layer("simple-shm");
        });
        assert_eq!(modesets, expected);
    }
}
