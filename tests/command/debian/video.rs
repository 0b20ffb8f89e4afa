//! Real players on a model of a television.

use std::fs;

use crate::clips::{HDR_MPV, write_clip, write_hdr10_clip};
use crate::harness::{Home, Running, binary, eventually};

fn start(keys: &str) -> Running {
    let home = Home::new();
    let profile = "name = 'box'
        coherent = true
        display = [{ connector = 'HDMI-A-1', modes = ['640x360@60', '640x360@50', '640x360@24'], hdr = ['pq'] }]
        plane = [{ kind = 'primary', formats = ['XRGB8888', 'ARGB8888', 'XBGR2101010', 'NV12'] }]";
    fs::write(home.path("box.toml"), profile).unwrap();
    let mut command = home.command(binary());
    command.args(["--backend", "virtual", "--profile", "box.toml", "--renderer", "cpu"]);
    Running::of(home, &format!("kiosk = true\noutput = [{{ name = '*', {keys} }}]"), command)
}

#[test]
#[ignore = "needs the lab's programs"]
fn mpv_and_gstreamer_get_the_modes_of_their_films() {
    let mut running = start("match_refresh = true");
    write_clip(&running.home, "25.y4m", "25:1");
    let mpv = "mpv --no-config --really-quiet --loop 25.y4m";
    let gstreamer =
        "gst-launch-1.0 videotestsrc ! video/x-raw,format=NV12,width=160,height=90,framerate=24/1 ! waylandsink";
    for (player, rate) in [
        (format!("{mpv} --vo=wlshm"), 50),
        (gstreamer.to_owned(), 24),
        (format!("{mpv} --vo=gpu --gpu-api=vulkan --gpu-sw --profile=fast"), 50),
    ] {
        running.spawn(&["sh", "-c", &format!("exec {player}")]);
        eventually(&player, || (running.output()["mode"] == format!("640x360@{rate}")).then_some(()));
        running.stop_clients();
    }
    eventually("the usual mode", || (running.output()["mode"] == "640x360@60").then_some(()));
}

#[test]
#[ignore = "needs the lab's programs"]
fn mpv_switches_the_television_to_hdr() {
    let mut running = start("hdr = true");
    write_hdr10_clip(&running, "hdr.mkv");
    running.spawn(&["sh", "-c", &format!("exec {HDR_MPV} hdr.mkv")]);
    eventually("HDR", || (running.output()["hdr"] == "pq").then_some(()));
    let layer = running.layer("mpv");
    assert_eq!(layer["placement"], "plane");
    // Passed off as SDR it would be a grey of 148.
    let picture = running.screenshot();
    assert!(
        picture.within(&layer, 0.5, 0.5).iter().all(|value| (215..=230).contains(value)),
        "{:?}",
        picture.within(&layer, 0.5, 0.5)
    );
    running.stop_clients();
    eventually("SDR", || running.output()["hdr"].is_null().then_some(()));
}

#[test]
#[ignore = "needs the lab's programs"]
fn a_recording_of_mpv_and_gtk_is_planned_as_it_was_shown() {
    for profile in ["generic", "am62", "rk3568"] {
        let mut running = Running::start(&["--backend", "virtual", "--mode", "1280x720", "--profile", profile]);
        write_clip(&running.home, "25.y4m", "25:1");
        running.spawn(&["env", "GSK_RENDERER=cairo", "GTK_A11Y=none", "gtk4-demo"]);
        running.layer("gtk4");
        running.spawn(&["mpv", "--no-config", "--vo=wlshm", "--geometry=320x180", "--loop", "25.y4m"]);
        eventually("the film", || running.layer("mpv")["fps"].as_f64().filter(|&fps| fps > 0.0));
        let scene = crate::gate::assert_recording_agrees(&running, profile);
        assert!(scene.contains("opaque = ["), "{scene}");
    }
}
