//! Several cards on the lab's kernel, which come and go.

use std::fs;
use std::process::Command;

use serde_json::Value;

use super::harness::{Running, eventually};
use super::kernel::{TwoHeads, vkms};
use super::lab::kernels_picture;
use super::programs::MPV;

fn await_outputs(running: &Running, drivers: &[&str]) -> Vec<Value> {
    eventually(&format!("{drivers:?}"), || {
        let outputs = running.home.json(&["status"])["outputs"].as_array()?.clone();
        let lit = outputs.iter().filter(|output| output["flips"] != 0);
        lit.map(|output| &output["driver"]).eq(drivers).then_some(outputs)
    })
}

#[test]
#[ignore = "needs the lab"]
fn a_second_vkms_mirrors_the_first_comes_back_after_it_has_gone_and_takes_half_a_window() {
    let plug_in = |name: &str| {
        let heads = TwoHeads::new(name);
        heads.plug(1, false);
        heads
    };
    let (first, second) = (vkms(), plug_in("second"));
    let link = tempfile::tempdir().unwrap().keep().join("card");
    std::os::unix::fs::symlink(&second.card, &link).unwrap();
    let mut running = Running::start(&["--device", &first, "--device", link.to_str().unwrap(), "--mode", "640x480"]);
    let source = await_outputs(&running, &["vkms"; 2])[0]["name"].take();
    let save = |running: &Running, text: String| fs::write(running.home.path("overplane/config.toml"), text).unwrap();
    save(&running, format!("output = [{{ name = '*', mirror = {source} }}]"));
    running.spawn(MPV.command);
    let await_mirror = |running: &Running, card: &str| {
        eventually("mpv on a plane of each card", || {
            let layers = await_outputs(running, &["vkms"; 2]).into_iter().map(|output| output["layers"][0].clone());
            let is_shown = |(layer, card): (Value, &str)| {
                layer["placement"] == "plane" && MPV.is_shown(&kernels_picture(running, card, 0), &layer)
            };
            layers.zip([&*first, card]).all(is_shown).then_some(())
        })
    };
    await_mirror(&running, &second.card);
    drop(second);
    await_outputs(&running, &["vkms"]);

    // udev makes such a link before it announces the card.
    let third = plug_in("third");
    fs::remove_file(&link).and_then(|()| std::os::unix::fs::symlink(&third.card, &link)).unwrap();
    assert!(Command::new("udevadm").args(["trigger", "--action=add", &third.card]).status().unwrap().success());
    await_mirror(&running, &third.card);

    save(&running, "rule = [{ span = true }]".to_owned());
    // The kernel's picture stops the compositor, so it is asked for only once mpv has grown.
    eventually("mpv as wide as both", || {
        let outputs = await_outputs(&running, &["vkms"; 2]);
        outputs.iter().all(|output| output["layers"][0]["dst"][2].as_i64() >= Some(640)).then_some(())
    });
    eventually("a half on each", || {
        let [left, right] = [&first, &third.card].map(|card| kernels_picture(&running, card, 0).pixels);
        // The film keeps its shape, so its yellow quarter ends in the middle, at the seam.
        let is_near = |pixel: [u8; 3], color: [u8; 3]| pixel.iter().zip(color).all(|(a, b)| a.abs_diff(b) <= 2);
        (is_near(left[100 * 640 + 620], [0xe0, 0xc0, 0x20]) && is_near(right[100 * 640 + 20], [0x30, 0x60, 0xc0]))
            .then_some(())
    });
    running.stop_clients();
}

#[test]
#[ignore = "needs the lab"]
fn dma_bufs_of_one_card_are_imported_by_another_or_else_composited_there() {
    let (home, second) = (super::harness::Home::new(), TwoHeads::new("importer"));
    second.plug(1, false);
    let scene = "mode = '640x480'\nlayer = [{ name = 'back', format = 'XRGB8888', size = [640, 480], dst = [0, 0, 640, 480], fps = 5 }]";
    fs::write(home.path("scene.toml"), scene).unwrap();
    let source = home.json(&["info", "--device", &vkms()])["displays"][0]["connector"].take();
    fs::write(home.path("mirror.toml"), format!("output = [{{ name = '*', mirror = {source} }}]")).unwrap();
    let cards = [vkms(), second.card.clone(), super::lab::virtio_gpu()];
    let devices = cards.iter().flat_map(|card| ["--device", card]);
    let status =
        home.json(&["demo", "scene.toml", "--config", "mirror.toml"].into_iter().chain(devices).collect::<Vec<_>>());
    let layers = [0, 1, 2].map(|output| &status["outputs"][output]["layers"][0]);
    assert_eq!(
        layers.map(|layer| layer["way"].as_str().or(layer["cause"].as_str())),
        ["dmabuf", "dmabuf", "unimportable"].map(Some),
        "{status}"
    );
    assert!(status["outputs"][2]["composited_frames"].as_u64() > Some(0));
}

mod firmware {
    use super::*;

    #[test]
    #[ignore = "needs the lab, booted on the firmware's framebuffer"]
    fn a_real_driver_takes_over_and_the_client_stays() {
        let mut running = Running::as_nobody("kiosk = true", &["--backend", "kms"]);
        running.spawn(MPV.command);
        for driver in ["simpledrm", "bochs-drm"] {
            let before = await_outputs(&running, &[driver])[0]["flips"].as_u64().unwrap();
            eventually("the film", || {
                let is_playing = running.output()["flips"].as_u64()? > before + 3;
                (is_playing && MPV.is_shown(&running.screenshot(), &running.layer("mpv"))).then_some(())
            });
            assert!(Command::new("modprobe").arg("bochs").status().unwrap().success());
        }
        running.assert_clients_live();
        // Neither card has a GPU.
        assert_eq!(running.home.json(&["status"])["renderer"], "cpu");
        assert!(
            !std::fs::read_to_string(format!("/proc/{}/maps", running.compositor.id())).unwrap().contains("libvulkan")
        );
    }
}
