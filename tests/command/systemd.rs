//! The package and its unit under systemd and logind, set up as `docs/kiosk.md` says: `scripts/test systemd`.

use std::fs;
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;

use super::harness::eventually_within;
use super::input::Finger;
use super::kernel::console_is_usable;
use super::never_dark::Checksums;
use super::vnc::Viewer;

const MANUAL: &str = include_str!("../../docs/kiosk.md");
const CONFIG: &str = "/etc/xdg/overplane/config.toml";
const UNIT: &str = "overplane-kiosk@kiosk";
/// Chromium starts on an emulated CPU.
const PATIENCE: Duration = Duration::from_secs(900);

/// The code blocks of one of the manual's sections, each with its language.
fn blocks(heading: &str) -> impl Iterator<Item = (&'static str, &'static str)> {
    let section = MANUAL.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    section.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap())
}

fn try_shell(script: &str) -> Result<String, String> {
    let output = Command::new("bash").args(["-ec", script]).output().unwrap();
    let [out, error] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).trim().to_owned());
    if output.status.success() { Ok(out) } else { Err(out + &error) }
}

#[track_caller]
fn shell(script: &str) -> String {
    try_shell(script).unwrap_or_else(|log| panic!("{script}: {log}"))
}

#[track_caller]
fn wait<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    println!("Waiting for {what}");
    eventually_within(PATIENCE, what, || {
        std::thread::sleep(Duration::from_secs(1));
        attempt()
    })
}

fn property(name: &str) -> String {
    shell(&format!("systemctl show --value --property {name} {UNIT}"))
}

/// Through the manual's own command.
fn status() -> Option<Value> {
    let command =
        blocks("From afar").flat_map(|(_, text)| text.lines()).find(|line| line.contains("overplane status")).unwrap();
    serde_json::from_str(&try_shell(&format!("{} --json", command.split(" #").next().unwrap())).ok()?).ok()
}

fn await_frames() {
    let flips = || status()?["outputs"][0]["flips"].as_u64();
    let before = wait("the compositor", flips);
    wait("its frames", || flips().filter(|&now| now > before + 2));
}

#[test]
#[ignore = "needs the lab, booted with systemd"]
fn first_the_manual_is_followed() {
    fs::create_dir_all("/srv/kiosk")
        .and_then(|()| fs::write("/srv/kiosk/index.html", include_str!("kiosk/page.html")))
        .unwrap();
    for (language, text) in blocks("From a bare Debian") {
        match language {
            "sh" => println!("{}", shell(text)),
            _ => fs::write(CONFIG, text).unwrap(),
        }
    }
    // Chromium gives its own processes 15 seconds to start, which an emulated CPU can miss. The page then stays blank.
    fs::write("/etc/chromium.d/lab", "CHROMIUM_FLAGS=\"$CHROMIUM_FLAGS --ipc-connection-timeout=900\"\n").unwrap();
}

#[test]
#[ignore = "needs the lab, booted with systemd"]
fn then_it_boots_into_a_browser_and_outlives_a_vt_switch_a_kill_and_a_hang() {
    let mut finger = Finger::new();
    wait("the unit", || (property("ActiveState") == "active").then_some(()));
    assert!(status().unwrap()["outputs"][0]["flips"].as_u64() > Some(0), "it was ready before its first frame");
    assert_eq!(shell(&format!("ps -o user= {}", property("MainPID"))), "kiosk");
    assert_eq!(
        shell("loginctl show-session $(loginctl show-seat --value -p ActiveSession seat0) --value -p Name"),
        "kiosk"
    );

    let stream = wait("wayvnc", || TcpStream::connect("127.0.0.1:5900").ok());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut viewer = Viewer::new(stream);
    viewer.await_picture(PATIENCE, |picture| picture.pixels.last() == Some(&[0x20, 0x40, 0x60]));
    let (width, height) = (viewer.picture.width as i64, (viewer.picture.pixels.len() / viewer.picture.width) as i64);
    let mut tap = |x: i64, y: i64| finger.tap((1000 * x / width) as i32, (1000 * y / height) as i32);
    let keyboard = wait("the keyboard", || {
        let layers = status()?["outputs"][0]["layers"].take();
        let found = layers.as_array()?.iter().find(|layer| layer["name"] == "osk").cloned();
        found.or_else(|| {
            tap(90, 20);
            None
        })
    });
    let [top, rows] = [1, 3].map(|at| keyboard["dst"][at].as_i64().unwrap());
    tap(width / 2 - 20, top + rows / 8);
    viewer.await_picture(PATIENCE, |picture| picture.pixels[200 * picture.width] == [0, 0x80, 0]);
    viewer.picture.keep("kiosk.png");
    let restarts: Vec<Value> =
        status().unwrap()["programs"].as_array().unwrap().iter().map(|each| each["restarts"].clone()).collect();
    assert_eq!(restarts, [0; 3]);

    // The rest needs no browser, which is slow to start here.
    fs::write(CONFIG, "program = [{ command = 'weston-simple-shm' }, { command = 'exec sleep 1234' }]").unwrap();
    wait("the browser end", || try_shell("pgrep chromium").err());
    shell("chvt 2");
    wait("the other console", || console_is_usable().then_some(()));
    shell("chvt 7");
    await_frames();
    assert_eq!(property("NRestarts"), "0");
    for (signal, restarts) in [("KILL", "1"), ("STOP", "2")] {
        shell(&format!("kill -{signal} {}", property("MainPID")));
        wait(signal, || (property("NRestarts") == restarts && property("ActiveState") == "active").then_some(()));
        await_frames();
        assert_eq!(shell("pgrep -cfx 'sleep 1234'"), "1");
    }
    assert!(shell(&format!("journalctl -u {UNIT}")).contains("Watchdog timeout"));

    // A still picture outlasts a crash and a restart.
    let still = "program = [{ command = 'exec swaybg -c \"#204060\"', hold_seconds = 900 }, { command = 'exec sleep 1234', hold_seconds = 900 }]";
    fs::write(CONFIG, still).unwrap();
    let shows_it = || {
        status().filter(|status| {
            status["outputs"][0]["layers"].as_array().unwrap().iter().map(|own| &own["name"]).eq(["wallpaper"])
        })
    };
    wait("the still picture", shows_it);
    let checksums = Checksums::start();
    for command in [format!("kill -KILL {}", property("MainPID")), format!("systemctl restart {UNIT}")] {
        let before = property("MainPID");
        shell(&command);
        wait("the successor", || shows_it().filter(|_| property("MainPID") != before));
        assert_eq!(checksums.count(), 1, "{command}");
    }
    drop(checksums);
    shell("cd /tmp; XDG_RUNTIME_DIR=/run/user/$(id -u kiosk) overplane record scene.toml");
    shell("cd /tmp; overplane plan scene.toml --profile rpi4 --profile rpi5 --require wallpaper");

    shell(&format!("systemctl stop {UNIT}"));
    assert_eq!([property("Result"), property("ActiveState")], ["success", "inactive"]);
    wait("the console, and the programs' end", || {
        try_shell("pgrep -fx 'sleep 1234'").err().filter(|_| console_is_usable())
    });
    assert!(shell("journalctl -t overplane").contains("backend kms"));
    assert_eq!(shell("fgconsole"), "1");
    assert!(shell("overplane check-board --mode 320x200").contains("witness: writeback"));
}
