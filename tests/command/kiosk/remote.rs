//! The tools with which a device is managed from afar.

use std::fs;
use std::io::{Read as _, Write as _};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde_json::Value;

use super::{BLUE, GTK3, kiosk};
use crate::harness::{PATIENCE, Running, eventually};
use crate::vnc::Viewer;

/// How a program of Debian 13 is started, and one of Debian 14.
const RELEASES: [(&str, &str); 2] = [("13", ""), ("14", "debian14 ")];

fn randr(running: &Running) -> Value {
    serde_json::from_str::<Value>(&running.client(&["wlr-randr", "--json"])).unwrap()[0].take()
}

#[test]
#[ignore = "needs the lab's programs"]
fn wlr_randr_and_the_config_take_turns_and_a_refused_change_changes_nothing() {
    let running = kiosk(&[GTK3]);
    let state =
        || (running.output()["mode"].take(), randr(&running)["transform"].take(), randr(&running)["scale"].take());
    let change =
        |flags: &str| running.client(&["sh", "-c", &format!("wlr-randr --output Virtual-1 {flags}; echo $?")]) == "0\n";
    let before = state();
    assert!(
        change("--dryrun --mode 1280x720") && !change("--scale 2 --custom-mode 30000x30000") && !change("--scale 99")
    );
    assert_eq!(state(), before);
    assert!(change("--mode 1280x720 --transform 90 --scale 2"));
    let changed = state();
    assert_eq!(changed, ("1280x720@60".into(), "90".into(), 2.0.into()));
    eventually("the program follow", || (running.windows() == [[0, 0, 1280, 720]]).then_some(()));
    running.keep_still("wlr-randr");

    let save = |text: String| fs::write(running.home.path("overplane/config.toml"), text).unwrap();
    save(format!("background = '#204060'\n{}", super::config(&[])));
    running.layer("background");
    assert_eq!(state(), changed, "the outputs' entries are as they were");
    save("output = [{ name = '*', mode = '1920x1080' }]".to_owned());
    eventually("the config's turn", || (state() == ("1920x1080@60".into(), "normal".into(), 1.0.into())).then_some(()));

    assert!(change("--off") && running.output().is_null() && randr(&running)["enabled"] == false);
    assert!(change("--on") && running.output()["flips"].as_u64() > Some(0));
}

#[test]
#[ignore = "needs the lab's programs"]
fn kanshi_applies_its_profile_once() {
    let mut running = kiosk(&[]);
    let profile = "profile { \n output Virtual-1 mode 1280x720 scale 2 \n exec echo applied >>count \n }\n";
    fs::write(running.home.path("profile.conf"), profile).unwrap();
    running.spawn(&["kanshi", "-c", "profile.conf"]);
    running.await_file("count", "applied\n");
    assert_eq!((running.output()["mode"].take(), randr(&running)["scale"].take()), ("1280x720@60".into(), 2.0.into()));
    running.await_file("count", "applied\n");
}

#[test]
#[ignore = "needs the lab's programs"]
fn wlopm_switches_the_screen_and_input_leaves_it_off() {
    let running = kiosk(&[GTK3]);
    running.await_pixel([790, 470], BLUE);
    running.client(&["wlopm", "--off", "*"]);
    running.press("Shift_L");
    assert_eq!(
        (running.client(&["wlopm"]), running.output()["powered"].take()),
        ("Virtual-1 off\n".into(), false.into())
    );
    running.await_pixel([790, 470], [0; 3]);
    running.client(&["wlopm", "--toggle", "Virtual-1"]);
    running.await_pixel([790, 470], BLUE);
}

#[test]
#[ignore = "needs the lab's programs"]
fn a_playing_video_keeps_the_screen_on_and_a_paused_one_does_not() {
    let mut running = Running::with_config("kiosk = true", &["--backend", "virtual", "--mode", "320x240"]);
    running.spawn(&[crate::programs::MPV.command, &["--input-ipc-server=mpv"]].concat());
    running.layer("mpv");
    fs::write(running.home.path("overplane/config.toml"), "kiosk = true\nidle_seconds = 1").unwrap();
    std::thread::sleep(Duration::from_secs(3));
    assert_eq!(running.output()["powered"], true);
    let mut player = UnixStream::connect(running.home.path("mpv")).unwrap();
    player.write_all(b"{\"command\": [\"set\", \"pause\", \"yes\"]}\n").and_then(|()| player.read(&mut [0])).unwrap();
    eventually("the screen go off", || (running.output()["powered"] == false).then_some(()));
}

/// How often the compositor's main thread has gone to sleep.
fn wakeups(running: &Running) -> String {
    let status = fs::read_to_string(format!("/proc/{}/status", running.compositor.id())).unwrap();
    status.lines().find(|line| line.starts_with("voluntary")).unwrap().to_owned()
}

#[track_caller]
fn await_rest(running: &Running) {
    eventually("a second without a wakeup", || {
        let before = wakeups(running);
        std::thread::sleep(Duration::from_secs(1));
        (wakeups(running) == before).then_some(())
    });
}

#[test]
#[ignore = "needs the lab's programs"]
fn wayvnc_shows_and_controls_the_screen_and_a_still_one_is_free() {
    for (release, prefix) in RELEASES {
        for transform in ["normal", "90"] {
            let running = kiosk(&[GTK3, &format!("exec {prefix}wayvnc --unix-socket vnc")]);
            running.await_pixel([790, 470], BLUE);
            running.client(&["wlr-randr", "--output", "Virtual-1", "--transform", transform]);
            let stream = eventually("wayvnc", || UnixStream::connect(running.home.path("vnc")).ok());
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
            let mut viewer = Viewer::new(stream);
            let (width, height) = if transform == "90" { (480, 800) } else { (800, 480) };
            viewer.await_picture(PATIENCE, |picture| {
                picture.width == width
                    && picture.pixels[(height - 10) * width + 10] == BLUE
                    && picture.pixels[15 * width + 200] == [255; 3]
            });
            await_rest(&running);
            viewer.click(90, 15);
            "vnc".chars().for_each(|letter| viewer.press(letter.into()));
            running.await_file("typed", "vnc");
            viewer.await_picture(PATIENCE, |picture| {
                (5..30).any(|y| picture.pixels[y * width..][12..30].iter().any(|pixel| pixel[0] < 100))
            });
            viewer.picture.keep(&format!("wayvnc-{release}-{transform}.png"));
        }
    }
}

#[test]
#[ignore = "needs the lab's programs"]
fn wf_recorder_records_what_changes_and_a_still_screen_is_free() {
    for (release, prefix) in RELEASES {
        let mut running = kiosk(&[GTK3]);
        running.await_pixel([790, 470], BLUE);
        running.spawn(&["sh", "-c", &format!("echo $$ >pid; exec {prefix}wf-recorder -c ffv1 -x bgr0 -f film.mkv")]);
        eventually("the film", || running.home.path("film.mkv").exists().then_some(()));
        await_rest(&running);
        running.press("F2");
        running.await_windows(2);
        running.keep_still("before");
        let shown = running.screenshot();
        // It looks at signals only when a frame arrives.
        running.client(&["sh", "-c", "kill -INT $(cat pid)"]);
        running.click(400, 275);
        running.await_clients();
        running.client(&["mpv", "--no-config", "--vo=image", "--vo-image-format=png", "--untimed", "film.mkv"]);
        let names = (1..).map(|number| format!("{number:08}.png")).take_while(|name| running.home.path(name).exists());
        let frames: Vec<_> = names.map(|name| running.home.picture(&name)).collect();
        assert_eq!(frames[0].pixels[240 * 800 + 400], BLUE, "Debian {release}");
        assert!(frames.iter().any(|frame| frame.pixels == shown.pixels), "Debian {release}");
    }
}
