//! A session on the lab's kernel: an ordinary user, evdev input, consoles and cables.

use std::fs;
use std::os::unix::process::CommandExt as _;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use super::harness::{Home, NOBODY, Running, binary, eventually};
use super::input::{Finger, Hands};
use super::kernel::{TwoHeads, console_is_usable, vkms};
use super::lab::{kernels_picture, planes_in_use};
use super::programs::SIMPLE_SHM;

const CTRL_ALT: [u16; 2] = [29, 56];
const BACKGROUND: [u8; 3] = [0x20, 0x40, 0x60];
const FOOT: &str = "foot -w 300x200 -o colors.background=204060 sh -c 'head -n1 >typed; sleep 1000'";

fn console() -> String {
    fs::read_to_string("/sys/class/tty/tty0/active").unwrap().trim().trim_start_matches("tty").to_owned()
}

fn await_flips(running: &Running, output: usize, more: u64) {
    let flips = || running.home.json(&["status"])["outputs"][output]["flips"].as_u64();
    let before = eventually("the output", flips);
    eventually("flips", || flips().filter(|&now| now >= before + more));
}

/// The lines of a client's `WAYLAND_DEBUG` log that hold all these words.
fn events(running: &Running, words: &[&str]) -> Vec<String> {
    let log = fs::read_to_string(running.home.path("events")).unwrap();
    log.lines()
        .filter(|line| line.ends_with(')') && words.iter().all(|word| line.contains(word)))
        .map(Into::into)
        .collect()
}

/// Where each touch has gone down, as y and x.
fn await_touches(running: &Running) -> Vec<Vec<f64>> {
    let place = |line: &String| {
        line.trim_end_matches(')').rsplit(", ").take(2).map(|number| number.parse::<f64>().unwrap().round()).collect()
    };
    eventually("a touch", || Some(events(running, &[".down("])).filter(|downs| !downs.is_empty()))
        .iter()
        .map(place)
        .collect()
}

fn assert_gives_up(running: &mut Running, cause: &str) {
    running.may_end_badly = true;
    assert_eq!(eventually("its end", || running.compositor.try_wait().unwrap()).code(), Some(1));
    let log = fs::read_to_string(running.home.path("log")).unwrap();
    assert!(log.lines().last().unwrap().starts_with(&format!("overplane: {cause}")), "{log}");
    eventually("the console", || console_is_usable().then_some(()));
}

#[test]
#[ignore = "needs the lab"]
fn an_ordinary_user_types_and_points_and_switches_console_twenty_times_under_load() {
    let (mut hands, card) = (Hands::new(), vkms());
    let config = format!(
        "keyboard.layout = 'de'\nkeys.'Super+Return' = \"run {FOOT}\"\nrule = [{{ title = 'simple-shm', rectangle = [0, 0, 100, 100] }}]"
    );
    let mut running = Running::as_nobody(&config, &["--device", &card, "--mode", "640x480"]);
    running.spawn(SIMPLE_SHM.command);
    running.layer(SIMPLE_SHM.name);
    hands.chord(&[125, 28]);
    let foot = running.layer("foot");
    [21, 23, 28].into_iter().for_each(|key| hands.chord(&[key]));
    running.await_file("typed", "zi\n");
    hands.nudge();
    assert_eq!(running.layer("cursor")["plane"], 9);

    let own = console();
    for round in 0..20 {
        // By our keys, or as another program would.
        match round % 2 {
            0 => hands.chord(&[CTRL_ALT[0], CTRL_ALT[1], 63]),
            _ => drop(running.client(&["chvt", "5"])),
        }
        eventually("the other console", || (console() == "5").then_some(()));
        assert!(round % 2 == 1 || planes_in_use() == 1);
        running.client(&["chvt", &own]);
        await_flips(&running, 0, 3);
        let picture = kernels_picture(&running, &card, 0);
        let seen = [picture.within(&foot, 0.7, 0.7), picture.pixels[50 * 640 + 3], picture.pixels[470 * 640 + 630]];
        assert_eq!(seen, [BACKGROUND, [255; 3], [0; 3]], "round {round}");
    }
    eventually("the planes again", || (planes_in_use() > 2).then_some(()));
    hands.chord(&[CTRL_ALT[0], CTRL_ALT[1], 14]);
    eventually("it quit", || running.compositor.try_wait().unwrap());
    eventually("the console", || console_is_usable().then_some(()));
}

#[test]
#[ignore = "needs the lab"]
fn a_second_screen_comes_and_goes_twenty_times_and_then_both_do() {
    let heads = TwoHeads::new("session");
    let config = "rule = [{ app_id = 'foot', output = '*-?', rectangle = [0, 0, 300, 200] }, { title = 'simple-shm', output = 'SECOND' }]";
    let mut running = Running::as_nobody("", &["--device", &heads.card, "--mode", "640x480"]);
    let second =
        eventually("two outputs", || Some(running.home.json(&["status"])["outputs"][1]["name"].as_str()?.to_owned()));
    fs::write(running.home.path("overplane/config.toml"), config.replace("SECOND", &second)).unwrap();
    running.spawn(&["sh", "-c", &format!("exec {FOOT}")]);
    running.spawn(SIMPLE_SHM.command);
    let await_outputs = |count: usize| {
        eventually("the outputs", || {
            (running.home.json(&["status"])["outputs"].as_array()?.len() == count).then_some(())
        });
    };
    // The moving window has a white border. It is on the second screen while there is one.
    let assert_pictures = |count: usize| {
        await_outputs(count);
        await_flips(&running, count - 1, 3);
        eventually("each picture", || {
            let pictures: Vec<_> = (0..count).map(|head| kernels_picture(&running, &heads.card, head).pixels).collect();
            let borders: Vec<bool> = pictures.iter().map(|pixels| pixels[355 * 640 + 320] == [255; 3]).collect();
            (pictures[0][100 * 640 + 100] == BACKGROUND && borders == [false, true][2 - count..]).then_some(())
        });
    };
    for _ in 0..20 {
        assert_pictures(2);
        heads.plug(1, false);
        assert_pictures(1);
        heads.plug(1, true);
    }
    [1, 0].into_iter().for_each(|head| heads.plug(head, false));
    await_outputs(0);
    [0, 1].into_iter().for_each(|head| heads.plug(head, true));
    assert_pictures(2);
}

#[test]
#[ignore = "needs the lab"]
fn when_the_only_named_card_goes_it_says_so_and_gives_the_console_back() {
    for is_busy in [false, true] {
        let heads = TwoHeads::new(&format!("doomed-{is_busy}"));
        let mut running = Running::as_nobody("", &["--device", &heads.card, "--mode", "640x480"]);
        if is_busy {
            running.spawn(SIMPLE_SHM.command);
            await_flips(&running, 0, 10);
        }
        drop(heads);
        assert_gives_up(&mut running, "the display device is gone");
    }
}

#[test]
#[ignore = "needs the lab"]
fn when_seatd_is_restarted_it_says_so_and_can_start_again() {
    // This also fails outside the lab, before anything is stopped.
    let start = || Running::as_nobody("", &["--device", &vkms(), "--mode", "640x480"]);
    let mut running = start();
    await_flips(&running, 0, 0);
    let restart = "pkill -x seatd; while pgrep -x -r R,S,D seatd; do sleep 0.1; done
        seatd -g video >/dev/null 2>&1 & until [ -S /run/seatd.sock ]; do sleep 0.1; done";
    assert!(Command::new("sh").args(["-c", restart]).status().unwrap().success());
    assert_gives_up(&mut running, "the connection to seatd or logind has ended");
    await_flips(&start(), 0, 0);
}

#[test]
#[ignore = "needs the lab"]
fn a_touch_wakes_a_turned_kiosk_and_the_next_lands_under_the_finger() {
    let mut finger = Finger::new();
    let config = "kiosk = true\noutput = [{ name = '*', transform = '90', scale = 2 }]";
    let mut running = Running::as_nobody(config, &["--device", &vkms(), "--mode", "640x480"]);
    running.spawn(&["sh", "-c", &format!("WAYLAND_DEBUG=client exec {FOOT} 2>events")]);
    running.await_color("foot", (0.3, 0.7), BACKGROUND);
    let set_idle = |seconds: u32| {
        fs::write(running.home.path("overplane/config.toml"), format!("idle_seconds = {seconds}\n{config}")).unwrap()
    };
    let is_active = || fs::read_to_string("/sys/kernel/debug/dri/vkms/state").unwrap().contains("\tactive=1");
    set_idle(8);
    eventually("the screen go off", || (!is_active()).then_some(()));
    finger.tap(900, 900);
    eventually("the screen come on", || is_active().then_some(()));
    set_idle(0);

    // A quarter across and half way down the screen is half way across and three quarters down the picture.
    finger.tap(250, 500);
    assert_eq!(await_touches(&running), [[240.0, 120.0]]);
    eventually("the picture", || {
        (kernels_picture(&running, &vkms(), 0).pixels[240 * 640 + 160] == BACKGROUND).then_some(())
    });
}

#[test]
#[ignore = "needs the lab"]
fn the_console_comes_back_after_a_signal_and_without_a_seat_it_says_what_to_do() {
    for signal in [Signal::TERM, Signal::KILL] {
        let mut running = Running::as_nobody("", &["--device", &vkms(), "--mode", "640x480"]);
        assert!(!console_is_usable());
        kill_process(Pid::from_child(&running.compositor), signal).unwrap();
        running.compositor.wait().unwrap();
        eventually("the console", || console_is_usable().then_some(()));
        running.may_end_badly = signal == Signal::KILL;
    }
    let refused = Home::new()
        .open_to_all()
        .command(binary())
        .args(["--backend", "kms"])
        .uid(NOBODY)
        .gid(NOBODY)
        .output()
        .unwrap();
    let log = String::from_utf8_lossy(&refused.stderr);
    assert!(!refused.status.success() && log.contains("start seatd and join its group"), "{log}");
}

#[test]
#[ignore = "needs the lab"]
fn what_an_unplugged_device_held_is_released_and_the_cursor_goes_with_the_mouse() {
    let (mut hands, mut fingers) = (Hands::new(), [Finger::new(), Finger::new()]);
    let mut running = Running::as_nobody("kiosk = true", &["--device", &vkms(), "--mode", "640x480"]);
    running.spawn(&["sh", "-c", &format!("WAYLAND_DEBUG=client exec {FOOT} 2>events")]);
    running.await_color("foot", (0.3, 0.7), BACKGROUND);
    let await_count = |words: &[&str], count: usize| {
        eventually(&words.concat(), || (events(&running, words).len() == count).then_some(()));
    };
    fingers.iter_mut().for_each(|finger| finger.hold(500, 500));
    await_count(&["wl_touch", ".down("], 2);
    let slots: Vec<_> =
        events(&running, &[".down("]).iter().map(|line| line.rsplit(", ").nth(2).unwrap().to_owned()).collect();
    assert_ne!(slots[0], slots[1]);
    drop(fingers);
    eventually("the touches end", || events(&running, &["wl_touch", ".cancel("]).pop());

    hands.nudge();
    hands.hold(42);
    running.layer("cursor");
    await_count(&["wl_pointer", ".button(", ", 1)"], 1);
    drop(hands);
    await_count(&["wl_keyboard", ".key(", "42, 0)"], 1);
    await_count(&["wl_pointer", ".button(", ", 0)"], 1);
    eventually("no cursor", || (running.output()["layers"].as_array()?.len() == 1).then_some(()));
}

#[test]
#[ignore = "needs the lab"]
fn root_needs_no_seatd_or_logind_and_udev_calibrates_the_touchscreen() {
    // The manual's rule, which swaps left and right.
    let manual = include_str!("../../docs/kiosk.md");
    let rule = manual.lines().find(|line| line.contains("ENV{LIBINPUT_CALIBRATION_MATRIX}")).unwrap();
    let set_rules = |text: &str| {
        fs::create_dir_all("/run/udev/rules.d")
            .and_then(|()| fs::write("/run/udev/rules.d/99-touch.rules", text))
            .unwrap();
        assert!(Command::new("udevadm").args(["control", "--reload"]).status().unwrap().success());
    };
    set_rules(&format!("{rule}\n"));
    let mut finger = Finger::new();
    set_rules("");

    let home = Home::new();
    let mut command = Command::new(binary());
    // As an init script would, apart from the folders. The lab's seatd is out of its reach.
    command
        .env_clear()
        .env("SEATD_SOCK", "/nonexistent")
        .envs(["XDG_RUNTIME_DIR", "XDG_CONFIG_HOME"].map(|name| (name, home.path(""))));
    command.args(["--device", &vkms(), "--mode", "640x480"]);
    let mut running = Running::of(home, "kiosk = true", command);
    assert!(!console_is_usable());
    running.spawn(&["sh", "-c", &format!("WAYLAND_DEBUG=client exec {FOOT} 2>events")]);
    running.await_color("foot", (0.3, 0.7), BACKGROUND);
    finger.tap(250, 500);
    assert_eq!(await_touches(&running), [[240.0, 480.0]]);
    let own = console();
    running.client(&["sh", "-c", &format!("chvt 5 && chvt {own}")]);
    await_flips(&running, 0, 0);
    eventually("the picture", || {
        (kernels_picture(&running, &vkms(), 0).pixels[240 * 640 + 160] == BACKGROUND).then_some(())
    });
    running.terminate();
    eventually("the console", || console_is_usable().then_some(()));
}
