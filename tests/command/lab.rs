//! The command on real KMS devices, through the seat.

use std::collections::BTreeSet;
use std::fs;
use std::process::Child;

use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, Signal, kill_process, pidfd_getfd, pidfd_open};
use serde_json::{Value, json};

use super::harness::{Home, Picture, Running, eventually};
use super::kernel::{Kernel, vkms};
use super::programs::{FOOT, MPV, SIMPLE_SHM};

pub fn virtio_gpu() -> String {
    let is_on_pci = |card: &u32| fs::exists(format!("/sys/class/drm/card{card}/device/vendor")).unwrap();
    format!("/dev/dri/card{}", (0..8).find(is_on_pci).expect("scripts/test lab adds a virtio-gpu"))
}

pub fn planes_in_use() -> usize {
    let state = fs::read_to_string("/sys/kernel/debug/dri/vkms/state").unwrap();
    state
        .split("plane[")
        .skip(1)
        .filter(|plane| plane.lines().nth(1).is_some_and(|line| line.contains("crtc=crtc-0")))
        .count()
}

pub fn kernels_picture(running: &Running, card: &str, head: usize) -> Picture {
    Picture { width: 640, pixels: picture_through(&running.compositor, card, head) }
}

/// The kernel's picture, through the master's own descriptor, as nobody else may ask for it.
pub fn picture_through(master: &Child, card: &str, head: usize) -> Vec<[u8; 3]> {
    let mut descriptors = fs::read_dir(format!("/proc/{}/fd", master.id())).unwrap().map(|entry| entry.unwrap());
    let card =
        descriptors.find(|entry| fs::read_link(entry.path()).is_ok_and(|target| target.as_os_str() == card)).unwrap();
    let process = pidfd_open(Pid::from_child(master), PidfdFlags::empty()).unwrap();
    let fd =
        pidfd_getfd(process, card.file_name().to_str().unwrap().parse().unwrap(), PidfdGetfdFlags::empty()).unwrap();
    // Attaching the writeback connector is a modeset, which the master must not commit into.
    kill_process(Pid::from_child(master), Signal::STOP).unwrap();
    let pixels = Kernel(fd.into()).picture_of(head);
    kill_process(Pid::from_child(master), Signal::CONT).unwrap();
    pixels
}

#[test]
#[ignore = "needs the lab"]
fn real_programs_show_on_the_kernels_planes() {
    let mut running = Running::start(&["--backend", "kms", "--device", &vkms(), "--mode", "640x480"]);
    for (count, program) in (1..).zip([FOOT, SIMPLE_SHM, MPV]) {
        running.spawn(program.command);
        eventually(program.name, || {
            program.is_shown(&running.screenshot(), &running.layer(program.name)).then_some(())
        });
        eventually("it on a plane", || {
            (running.layer(program.name)["placement"] == "plane" && planes_in_use() >= count).then_some(())
        });
    }
    assert!(MPV.is_shown(&kernels_picture(&running, &vkms(), 0), &running.layer("mpv")));
    running.stop_clients();
}

#[test]
#[ignore = "needs the lab"]
fn the_demos_dma_bufs_reach_planes_on_vkms_and_are_composited_on_virtio_gpu() {
    let home = Home::new();
    let scene = "mode = '640x480'\nlayer = [\n\
        { name = 'back', format = 'XRGB8888', size = [640, 480], dst = [0, 0, 640, 480], color = '#102030' },\n\
        { name = 'video', format = 'NV12', size = [320, 180], dst = [40, 40, 320, 180], fps = 30 },\n\
        { name = 'bar', format = 'ARGB8888', size = [400, 64], dst = [100, 180, 400, 64], fps = 2 }]";
    fs::write(home.path("scene.toml"), scene).unwrap();
    for (card, way) in [(vkms(), json!("dmabuf")), (virtio_gpu(), Value::Null)] {
        let status = home.json(&["demo", "scene.toml", "--device", &card, "--seconds", "2"]);
        let layers = status["outputs"][0]["layers"].as_array().unwrap();
        assert_eq!(layers.iter().map(|layer| &layer["way"]).collect::<Vec<_>>(), [&way; 3], "{status}");
        assert_eq!(home.picture("overplane-demo.png").within(&layers[0], 0.9, 0.9), [0x10, 0x20, 0x30]);
    }
}

#[test]
#[ignore = "needs the lab"]
fn info_agrees_with_drm_info() {
    let home = Home::new();
    for (card, monitor) in [(vkms(), Value::Null), (virtio_gpu(), json!("QEMU Monitor"))] {
        let ours = home.json(&["info", "--device", &card]);
        let dump = home.command("drm_info").args(["-j", &card]).output().unwrap().stdout;
        let theirs = serde_json::from_slice::<Value>(&dump).unwrap()[&card].take();
        let find = |list: &Value, key: &str, id: &Value| {
            list.as_array().unwrap().iter().find(|each| each[key] == *id).unwrap().clone()
        };
        let (display, connector) =
            (&ours["displays"][0], find(&theirs["connectors"], "id", &ours["displays"][0]["kms_id"]));
        assert_eq!((&ours["driver"], &display["name"]), (&theirs["driver"]["name"], &monitor));
        assert_eq!(display["physical_dimensions"], json!([connector["phy_width"], connector["phy_height"]]));
        let mode = |mode: &Value| {
            let [clock, across, down] = ["clock", "htotal", "vtotal"].map(|key| mode[key].as_f64().unwrap());
            json!({"visible_region": [mode["hdisplay"], mode["vdisplay"]], "refresh_rate": (clock * 1e6 / across / down).round() as u64})
        };
        assert_eq!(display["modes"], connector["modes"].as_array().unwrap().iter().map(mode).collect::<Value>());

        // drm_info does not promise to set a cursor's hotspot, so virtio-gpu hides that plane from it.
        let hidden = usize::from(!monitor.is_null());
        assert_eq!(ours["planes"].as_array().unwrap().len(), theirs["planes"].as_array().unwrap().len() + hidden);
        let text = String::from_utf8(home.command("drm_info").arg(&card).output().unwrap().stdout).unwrap();
        for plane in theirs["planes"].as_array().unwrap() {
            let own = find(&ours["planes"], "kms_id", &plane["id"]);
            assert_eq!(
                own["kind"],
                ["overlay", "primary", "cursor"][plane["properties"]["type"]["raw_value"].as_u64().unwrap() as usize]
            );
            assert_eq!(own["formats"].as_array().unwrap().len(), plane["formats"].as_array().unwrap().len());
            assert_eq!(own["capabilities"]["probed"], true);
        }
        let named: BTreeSet<_> =
            ours["planes"][0]["formats"].as_array().unwrap().iter().map(|name| name.as_str().unwrap()).collect();
        assert!(named.iter().all(|name| text.contains(&format!("─{name} (0x"))), "{named:?}");

        // The dump, as a profile, advertises what the card does.
        fs::write(home.path("dump.json"), dump).unwrap();
        let model = home.json(&["info", "--profile", "dump.json"]);
        assert_eq!(model["displays"][0]["modes"], display["modes"]);
        for (modelled, real) in model["planes"].as_array().unwrap().iter().zip(ours["planes"].as_array().unwrap()) {
            let advertised = |plane: &Value| {
                let keys = ["supported_alpha", "supported_transforms", "color_encodings", "present_modes"];
                (
                    ["kind", "modifiers", "current_stack_index"].map(|key| plane[key].clone()),
                    keys.map(|key| plane["capabilities"][key].clone()),
                )
            };
            assert_eq!(advertised(modelled), advertised(real));
        }
    }
}

#[test]
#[ignore = "needs the lab"]
fn a_steady_frame_takes_two_wakeups_and_eleven_system_calls() {
    let mut running = Running::start(&["--device", &vkms(), "--mode", "640x480"]);
    let scene = "layer = [{ name = 'game', format = 'XRGB8888', size = [640, 480], dst = [0, 0, 640, 480], fps = 60 }]";
    fs::write(running.home.path("game.toml"), scene).unwrap();
    let pid = running.compositor.id().to_string();
    running.spawn(&["strace", "-o", "calls", "-p", &pid]);
    let program = super::harness::binary();
    let bench = ["bench", "game.toml", "--running", "--device", &vkms(), "--buffers", "dmabuf", "--seconds", "60"];
    running.spawn(&[&[program.to_str().unwrap()], &bench[..]].concat());
    let log = eventually("a hundred frames", || {
        fs::read_to_string(running.home.path("calls")).ok().filter(|log| log.matches("sendmsg").count() > 100)
    });
    let median = |count: fn(&str) -> usize| {
        let mut counts: Vec<usize> = log.split("DRM_IOCTL_MODE_ATOMIC").map(count).collect();
        counts.drain(..counts.len() - 50);
        counts.sort_unstable();
        counts[25]
    };
    let sleeps = |frame: &str| frame.lines().filter(|line| line.starts_with("ppoll") && line.contains("], 3,")).count();
    assert_eq!((median(sleeps), median(|frame| frame.matches('\n').count())), (2, 11), "{}", &log[log.len() - 9000..]);
    // The virtio-gpu might have had a Vulkan driver, but there is only the software one.
    eventually("the CPU stay", || (running.home.json(&["status"])["renderer"] == "cpu").then_some(()));
}
