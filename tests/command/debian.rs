//! Unmodified programs from the lab's Debian, at full speed on the virtual controller: `scripts/test programs`.

mod video;

use std::collections::HashSet;
use std::fs;

use super::bench::{SCENE, median};
use super::harness::{Home, Running, binary, eventually};
use super::never_dark::{after_a_kill, corner, program};

fn start(config: &str) -> Running {
    Running::with_config(config, &["--backend", "virtual", "--mode", "800x600"])
}

const RED: [u8; 3] = [200, 0, 0];
const BACKGROUND: [u8; 3] = [0x20, 0x40, 0x60];

#[test]
#[ignore = "needs the lab's programs"]
fn foot_opens_from_autostart_and_receives_what_wtype_types() {
    let running = start(r#"autostart = ["foot -o colors.background=204060 sh -c 'head -n1 >typed; sleep 1000'"]"#);
    running.await_color("foot", (0.7, 0.7), BACKGROUND);
    running.client(&["wtype", "Grüße, 世界!", "-k", "Return"]);
    running.await_file("typed", "Grüße, 世界!\n");
}

#[test]
#[ignore = "needs the lab's programs"]
fn gtk4_demo_draws_for_a_fractional_scale_and_opens_a_menu_and_a_dialog() {
    let mut running = Running::with_config("output = [{ name = '*', scale = 1.5 }]", &["--backend", "virtual"]);
    running.spawn(&["env", "GSK_RENDERER=cairo", "GTK_A11Y=none", "gtk4-demo"]);
    let window = running.layer("gtk4");
    assert_eq!(window["size"].as_array().unwrap()[..], window["dst"].as_array().unwrap()[2..], "it is not resampled");
    running.await_color("gtk4", (0.9, 0.85), [255; 3]);
    let names = || {
        running.output()["layers"].as_array().unwrap().iter().map(|layer| layer["name"].to_string()).collect::<Vec<_>>()
    };
    for (keys, count) in [("-k F10 -k Tab -k space", 2), ("-k Escape", 1), ("-k F1", 2)] {
        running.client(&["sh", "-c", &format!("wtype {keys}")]);
        let names = eventually(keys, || Some(names()).filter(|names| names.len() == count));
        assert_eq!(names[count - 1].contains("popup"), keys.contains("F10"));
    }
    running.screenshot().keep("gtk4-demo.png");
    let middles: Vec<[i64; 2]> = (0..2)
        .map(|index| running.output()["layers"][index]["dst"].take())
        .map(|dst| [0, 1].map(|axis| dst[axis].as_i64().unwrap() + dst[axis + 2].as_i64().unwrap() / 2))
        .collect();
    assert!((0..2).all(|axis| middles[0][axis].abs_diff(middles[1][axis]) < 8), "{middles:?}");
}

#[test]
#[ignore = "needs the lab's programs"]
fn mpv_and_gstreamer_fill_the_rectangles_of_their_rules_on_planes() {
    let mut running = start(
        "rule = [{ app_id = 'mpv', rectangle = [0, 0, 400, 300] }, { app_id = 'gst*', rectangle = [400, 300, 400, 300] }]",
    );
    running.spawn(super::programs::MPV.command);
    let pipeline = "videotestsrc pattern=solid-color foreground-color=0xffc80000 \
        ! video/x-raw,format=NV12,width=320,height=240,colorimetry=bt601 ! waylandsink";
    running.spawn(&["sh", "-c", &format!("exec gst-launch-1.0 {pipeline}")]);
    eventually("both videos", || {
        let (picture, layers) = (running.screenshot(), running.output()["layers"].take());
        let video =
            layers.as_array()?.iter().find(|layer| layer["format"] == "NV12" && layer["placement"] == "plane")?;
        let mpv = running.layer("mpv");
        let are_placed = video["dst"] == serde_json::json!([400, 300, 400, 300])
            && mpv["dst"] == serde_json::json!([0, 0, 400, 300]);
        (are_placed && picture.has(video, (0.5, 0.5), RED) && super::programs::MPV.is_shown(&picture, &mpv))
            .then_some(())
    });
}

#[test]
#[ignore = "needs the lab's programs"]
fn waylandsink_shows_each_yuv_format_in_the_right_colour_with_planes_and_without() {
    const ORANGE: [u8; 3] = [200, 120, 40];
    let formats = [
        ("I420", "YUV420"),
        ("YV12", "YVU420"),
        ("NV12", "NV12"),
        ("NV21", "NV21"),
        ("NV16", "NV16"),
        ("NV61", "NV61"),
        ("YUY2", "YUYV"),
        ("UYVY", "UYVY"),
    ];
    for (planes, placement) in [("auto", "plane"), ("off", "composited")] {
        let mut running = Running::start(&["--backend", "virtual", "--mode", "1280x720", "--planes", planes]);
        for (theirs, ours) in formats {
            // GStreamer takes BT.709 for the second size, and BT.601 for the others. It cannot send NV24 in `wl_shm`,
            // nor 4:2:0 of an odd height. In NV61 of an odd width, it swaps U and V in the last column.
            let odd = match theirs {
                "I420" | "YV12" | "NV12" | "NV21" => [319, 242],
                "NV61" => [318, 239],
                _ => [319, 239],
            };
            for [width, height] in [[320, 240], [1280, 720], odd] {
                let caps = format!("video/x-raw,format={theirs},width={width},height={height}");
                let source = "videotestsrc pattern=solid-color foreground-color=0xffc87828";
                running.spawn(&["sh", "-c", &format!("exec gst-launch-1.0 {source} ! {caps} ! waylandsink")]);
                eventually(&format!("{caps} as {placement}"), || {
                    let (layers, size) = (running.output()["layers"].take(), serde_json::json!([width, height]));
                    let video =
                        layers.as_array()?.iter().find(|layer| layer["format"] == ours && layer["size"] == size)?;
                    let picture = running.screenshot();
                    let is_right = |at: f64| {
                        picture.within(video, at, at).iter().zip(ORANGE).all(|(actual, own)| actual.abs_diff(own) <= 4)
                    };
                    (video["placement"] == placement && [0.0, 0.5, 0.999].into_iter().all(is_right)).then_some(())
                });
                running.stop_clients();
            }
        }
    }
}

#[test]
#[ignore = "needs the lab's programs"]
fn vkcube_turns_in_a_kiosk_with_its_surface_passing_through_the_vulkan_layer() {
    let mut running = start("kiosk = true");
    running.spawn(&[binary().to_str().unwrap(), "vulkan-run", "--", "vkcube", "--wsi", "wayland"]);
    eventually("it fill the screen", || {
        (running.output()["layers"][0]["size"] == serde_json::json!([800, 600])).then_some(())
    });
    let mut pictures = HashSet::new();
    eventually("three views of a cube on grey", || {
        let picture = running.screenshot();
        let (corner, middle) = (picture.pixels[0], picture.pixels[300 * 800 + 400]);
        pictures.extend((corner == [51; 3] && middle != corner).then_some(picture.pixels));
        (pictures.len() == 3).then_some(())
    });
    running.screenshot().keep("vkcube.png");
}

#[test]
#[ignore = "needs the lab's programs"]
fn grim_sees_swaybg_and_foot_on_its_plane_upright_on_a_turned_screen() {
    let mut running = start("output = [{ name = '*', transform = '90' }]\nrule = [{ rectangle = [0, 0, 300, 200] }]");
    running.spawn(&["swaybg", "-c", "#c80000"]);
    running.spawn(&["foot", "-o", "colors.background=204060", "sleep", "1000"]);
    running.await_color("foot", (0.3, 0.7), BACKGROUND);
    running.await_color("wallpaper", (0.1, 0.9), RED);
    assert_eq!(running.layer("foot")["placement"], "plane");
    running.client(&["grim", "grim.png"]);
    let (theirs, ours) = (running.home.picture("grim.png"), running.screenshot());
    assert_eq!((theirs.width, theirs.pixels[150 * 600 + 250], theirs.pixels[250 * 600 + 150]), (600, BACKGROUND, RED));
    assert!((0..600 * 800).all(|at| theirs.pixels[at] == ours.pixels[at % 600 * 800 + 799 - at / 600]));
}

#[test]
#[ignore = "needs the lab's programs"]
fn swaylock_hides_foot_and_keeps_its_keys_from_it_also_when_killed() {
    let mut running = start("");
    running.spawn(&["foot", "-o", "colors.background=204060", "sh", "-c", "head -n1 >typed; sleep 1000"]);
    running.await_color("foot", (0.7, 0.7), BACKGROUND);
    let await_all = |running: &Running, color: [u8; 3]| {
        eventually("one colour", || running.screenshot().pixels.iter().all(|&pixel| pixel == color).then_some(()));
    };
    for (signal, is_unlocked) in [("-KILL", false), ("-USR1", true)] {
        // It returns once it has been told that the session is locked.
        running.client(&["sh", "-c", "swaylock --daemonize --no-unlock-indicator -c c80000 >/dev/null 2>&1"]);
        await_all(&running, RED);
        running.client(&["wtype", "secret"]);
        // The one in this test's folder, and not its older child, whose end would end it with the session locked.
        let ours = r#"$(for pid in $(pgrep -x swaylock); do grep -qs "=$HOME" /proc/$pid/environ && echo $pid; done)"#;
        running.client(&["sh", "-c", &format!("kill {signal} $(echo \"{ours}\" | tail -n 1)")]);
        if !is_unlocked {
            await_all(&running, [0; 3]);
            running.client(&["wtype", "more"]);
        }
    }
    running.await_color("foot", (0.7, 0.7), BACKGROUND);
    running.client(&["wtype", "free", "-k", "Return"]);
    running.await_file("typed", "free\n");
}

#[test]
#[ignore = "needs the lab's programs"]
fn wl_clipboard_keeps_the_two_selections_apart_and_foot_pastes_both() {
    let mut running = start("");
    running.spawn(&["wl-copy", "--foreground", "copied "]);
    running.spawn(&["wl-copy", "--foreground", "--primary", "selected"]);
    let paste = || running.client(&["sh", "-c", "wl-paste -n; wl-paste -n --primary; true"]);
    eventually("both", || (paste() == "copied selected").then_some(()));

    let copy_typing = "stty -icanon; exec cat >typed";
    running.spawn(&["foot", "-o", "colors.background=204060", "sh", "-c", copy_typing]);
    running.await_color("foot", (0.7, 0.7), BACKGROUND);
    running.client(&["wtype", "-k", "XF86Paste"]);
    running.await_file("typed", "copied ");
    running.client(&["wtype", "-M", "shift", "-k", "Insert", "-m", "shift"]);
    running.await_file("typed", "copied selected");
}

#[test]
#[ignore = "needs the lab's programs"]
fn an_x11_program_shows_in_a_rootful_xwayland() {
    let mut running = start("");
    running.spawn(&["sh", "-c", "exec Xwayland -geometry 400x300 -shm -displayfd 3 3>display"]);
    let number = eventually("its display", || {
        fs::read_to_string(running.home.path("display")).ok().filter(|line| line.ends_with('\n'))
    });
    let display = format!(":{}", number.trim());
    running.spawn(&["xlogo", "-display", &display, "-geometry", "200x300+0+0", "-bg", "#204060", "-fg", "#c80000"]);
    running.await_color("Xwayland", (0.25, 0.05), BACKGROUND);
    running.await_color("Xwayland", (0.08, 0.2), RED);
    running.await_color("Xwayland", (0.9, 0.5), [0; 3]);
}

#[test]
#[ignore = "needs the lab's programs"]
fn bench_measures_weston_from_outside() {
    let home = Home::new();
    fs::write(home.path("small.toml"), SCENE).unwrap();
    let weston =
        "weston=exec weston --no-config --backend=headless --renderer=pixman --shell=kiosk --width=320 --height=200";
    let report = home.json(&[
        "bench",
        "small.toml",
        "--backend",
        "virtual",
        "--offload",
        "neither",
        "--seconds",
        "0.3",
        "--against",
        weston,
    ]);
    let result = &report["scenes"][0]["results"][0];
    assert!(median(result, "cpu_ms_per_frame") > 0.0 && result["composited_bytes_per_frame"].is_null(), "{result}");
}

#[test]
#[ignore = "needs the lab's programs"]
fn a_lock_ends_a_hold_for_good() {
    let mut running = after_a_kill("hold_seconds = 1000");
    eventually("the hold", || (program(&running)["held"] == true).then_some(()));
    running.spawn(&["swaylock", "--color", "c80000"]);
    eventually("the lock screen", || (corner(&running) == RED).then_some(()));
    assert_eq!(program(&running)["held"], false);
    running.client(&["pkill", "-USR1", "swaylock"]);
    eventually("the background", || (corner(&running) == [0; 3]).then_some(()));
}
