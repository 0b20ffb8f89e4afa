//! Pictures that are held: the splash, and that of a program which is being restarted.

use std::fs::{self, File};
use std::io::{BufRead as _, BufReader};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use drm::Device as _;
use overplane::display::{Device, Format, PlaneUpdate, Present, SurfaceCreateInfo};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::harness::{Running, eventually};
use super::kernel::{Kernel, TwoHeads, vkms};

const VIRTUAL: [&str; 4] = ["--backend", "virtual", "--mode", "320x200"];
const BLUE: [u8; 3] = [0x20, 0x40, 0x60];
/// It draws only while the file `go` exists.
const GATED_FOOT: &str = "until [ -e go ]; do sleep 0.1; done; exec foot -o colors.background=204060 sleep 1000";

/// The checksums of the frames that vkms has scanned out, without repetitions, and how many frames those were.
pub struct Checksums(Arc<Mutex<(Vec<String>, u64)>>);

impl Checksums {
    pub fn start() -> Self {
        let folder = "/sys/kernel/debug/dri/vkms/crtc-0/crc";
        fs::write(format!("{folder}/control"), "auto").unwrap();
        let lines = BufReader::new(File::open(format!("{folder}/data")).unwrap()).lines();
        let seen = Arc::new(Mutex::new((Vec::new(), 0)));
        let shared: Weak<Mutex<(Vec<String>, u64)>> = Arc::downgrade(&seen);
        std::thread::spawn(move || {
            for line in lines.map_while(Result::ok) {
                let Some(seen) = shared.upgrade() else { return };
                let (checksums, frames) = &mut *seen.lock().unwrap();
                checksums.push(line.split(' ').nth(1).unwrap().to_owned());
                checksums.dedup();
                *frames += 1;
            }
        });
        let checksums = Self(seen);
        checksums.count();
        checksums
    }

    /// How many different pictures have followed each other, once some more frames have gone by.
    pub fn count(&self) -> usize {
        let frames = self.0.lock().unwrap().1;
        eventually("more frames", || (self.0.lock().unwrap().1 > frames + 10).then_some(()));
        self.0.lock().unwrap().0.len()
    }
}

/// As Plymouth does for a display server: it shows a picture, and gives up being master without closing the card.
pub fn show_splash(card: &str, mode: &str, last_step: impl FnOnce(&Device, &Kernel)) -> Device {
    let (device, kernel) = Kernel::open(card);
    let mode = device.create_mode(device.displays()[0].display, mode.parse().unwrap()).unwrap();
    let usable = |&plane: &u32| {
        device.plane_capabilities(mode, plane).is_ok_and(|own| own.features.kind.to_string() == "primary" && own.probed)
    };
    let surface = device.create_surface(SurfaceCreateInfo::new(mode, (0..64).find(usable).unwrap())).unwrap();
    let image = device.allocate(mode.extent(), Format::XRGB8888).unwrap();
    image.buffer().paint(|_, _| 0xc0_6000).unwrap();
    device.present(Present::new(mode, [PlaneUpdate::new(surface, image)])).unwrap();
    device.wait(Duration::from_secs(60)).unwrap();
    last_step(&device, &kernel);
    kernel.release_master_lock().unwrap();
    device
}

/// Counts the modesets that the kernel carries out while `action` runs, from its own debugging log.
pub fn modesets_in(action: impl FnOnce()) -> usize {
    let debug = |mask: &str| fs::write("/sys/module/drm/parameters/debug", mask).unwrap();
    let dmesg = || {
        String::from_utf8_lossy(&std::process::Command::new("dmesg").arg("-c").output().unwrap().stdout).into_owned()
    };
    dmesg();
    debug("0x10");
    action();
    debug("0");
    dmesg().lines().filter(|line| line.contains("] enabling [CRTC:")).count()
}

pub fn program(running: &Running) -> Value {
    running.home.json(&["status"])["programs"][0].take()
}

fn kill_program(running: &Running) {
    kill_process(Pid::from_raw(program(running)["pid"].as_i64().unwrap() as i32).unwrap(), Signal::KILL).unwrap();
}

/// A terminal that has been killed, and whose successor has yet to draw.
pub fn after_a_kill(keys: &str) -> Running {
    let running =
        Running::with_config(&format!("kiosk = true\nprogram = [{{ command = '{GATED_FOOT}', {keys} }}]"), &VIRTUAL);
    fs::write(running.home.path("go"), "").unwrap();
    running.await_color("foot", (0.7, 0.7), BLUE);
    fs::remove_file(running.home.path("go")).unwrap();
    kill_program(&running);
    eventually("its end", || program(&running)["last_exit"].as_u64());
    running
}

pub fn corner(running: &Running) -> [u8; 3] {
    *running.screenshot().pixels.last().unwrap()
}

#[test]
fn a_killed_programs_picture_stays_until_its_successor_has_drawn() {
    let running = after_a_kill("hold_seconds = 1000");
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(
        (corner(&running), &program(&running)["held"], &running.output()["held"]),
        (BLUE, &true.into(), &true.into())
    );
    assert!(running.home.text(&["status"]).contains("being held"));
    fs::write(running.home.path("go"), "").unwrap();
    eventually("the successor", || (program(&running)["held"] == false).then_some(()));
    eventually("one window", || (running.output()["layers"].as_array()?.len() == 1).then_some(()));
    assert_eq!(corner(&running), BLUE);
}

#[test]
fn a_hold_has_its_limit_and_needs_a_successor() {
    let start = Instant::now();
    let running = after_a_kill("hold_seconds = 2");
    eventually("the background", || (corner(&running) == [0; 3]).then_some(()));
    assert!(start.elapsed() >= Duration::from_secs(2) && program(&running)["held"] == false);
    for keys in ["hold_seconds = 0", "hold_seconds = 1000, restart = false"] {
        let running = after_a_kill(keys);
        assert_eq!(program(&running)["held"], false);
        eventually("the background", || (corner(&running) == [0; 3]).then_some(()));
    }
}

#[test]
#[ignore = "needs the lab"]
fn vkms_shows_the_splash_and_then_one_picture_through_a_programs_restart() {
    let _splash = show_splash(&vkms(), "320x200@60", |_, _| ());
    let checksums = Checksums::start();
    let command = "until [ -e go ]; do sleep 0.1; done; exec swaybg -c \"#204060\"";
    let config = format!("program = [{{ command = '{command}', hold_seconds = 1000 }}]");
    let running = Running::with_config(&config, &["--device", &vkms(), "--mode", "320x200@60"]);
    assert_eq!((checksums.count(), &running.output()["held"]), (1, &true.into()));
    let modesets = modesets_in(|| {
        fs::write(running.home.path("go"), "").unwrap();
        running.layer("wallpaper");
    });
    assert_eq!((checksums.count(), modesets), (2, 0));

    kill_program(&running);
    eventually("the successor", || Some(program(&running)).filter(|own| own["restarts"] == 1 && own["held"] == false));
    running.layer("wallpaper");
    assert_eq!(checksums.count(), 2);
}

#[test]
#[ignore = "needs the lab"]
fn a_splash_on_one_screen_leaves_the_other_its_planes() {
    let heads = TwoHeads::without_writeback("splash");
    let splash = show_splash(&heads.card, "320x200@60", |_, _| ());
    let second = &splash.displays()[1].connector;
    let config = format!(
        "rule = [{{ output = '{second}' }}]\nprogram = [{{ command = 'exec weston-simple-shm', hold_seconds = 1000 }}]"
    );
    let running = Running::with_config(&config, &["--device", &heads.card, "--mode", "320x200@60"]);
    let outputs = eventually("the window on a plane", || {
        let outputs = running.home.json(&["status"])["outputs"].take();
        outputs[1]["layers"].as_array()?.iter().any(|layer| layer["placement"] == "plane").then_some(outputs)
    });
    assert_eq!([&outputs[0]["held"], &outputs[1]["held"]], [true, false]);
}
