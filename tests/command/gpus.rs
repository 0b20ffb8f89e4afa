//! The renderer on Mesa's real Vulkan drivers, which drm-shim lets start without their GPUs. Device selection, formats,
//! imports, shader compilation and validation are real, but nothing is drawn. `scripts/test gpus` prepares all this.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::harness::{Home, Running, binary, eventually};

/// The demo's layers, few enough pixels for an emulated CPU, with a turned and a translucent one.
const SCENE: &str = r#"
mode = "640x480@60"
layer = [
    { name = "wallpaper", format = "XRGB8888", size = [640, 480], dst = [0, 0, 640, 480], buffer = "shm" },
    { name = "video", format = "NV12", size = [320, 180], dst = [80, 40, 480, 270], fps = 60 },
    { name = "controls", format = "ARGB8888", size = [400, 32], dst = [120, 260, 400, 32], fps = 60, damage = 0.05, buffer = "shm" },
    { name = "thumbnail", format = "XRGB8888", size = [256, 128], dst = [256, 200, 32, 64], transform = "90" },
    { name = "badge", format = "RGB565", size = [33, 17], dst = [500, 400, 33, 17], alpha = 0.5, motion = [-30, 0] },
]"#;

struct Gpu {
    architecture: &'static str,
    /// The names in its drm-shim's library and in its Vulkan driver's manifest.
    shim: &'static str,
    driver: &'static str,
    /// Tells the shim which chip to be.
    model: Option<(&'static str, &'static str)>,
    /// Part of the name that its driver gives it.
    name: &'static str,
}

const NAVI21: Gpu = Gpu {
    architecture: "amd64",
    shim: "amdgpu",
    driver: "radeon",
    model: Some(("AMDGPU_GPU_ID", "navi21")),
    name: "RADV NAVI21",
};
const POLARIS: Gpu = Gpu { model: Some(("AMDGPU_GPU_ID", "polaris12")), name: "RADV POLARIS12", ..NAVI21 };
const V3D: Gpu = Gpu { architecture: "arm64", shim: "v3d", driver: "broadcom", model: None, name: "V3D 4.2" };
const MALI_G610: Gpu =
    Gpu { shim: "panfrost", driver: "panfrost", model: Some(("PAN_GPU_ID", "a867")), name: "Mali-G610", ..V3D };
/// It has only Vulkan 1.0.
const MALI_G52: Gpu = Gpu { model: Some(("PAN_GPU_ID", "7212")), name: "Mali-G52", ..MALI_G610 };
const ADRENO_630: Gpu =
    Gpu { shim: "freedreno", driver: "freedreno", model: Some(("FD_GPU_ID", "630")), name: "Adreno (TM) 630", ..V3D };

impl Gpu {
    /// A program of this GPU's machine, on which Mesa's CPU driver is installed too.
    fn command(&self, home: &Home, program: &str) -> Command {
        let folder = binary().with_file_name(self.architecture);
        let mut command = home.command(if self.architecture == "arm64" { "qemu-aarch64" } else { "env" });
        let preload = format!("LD_PRELOAD={} lib{}_noop_drm_shim.so", folder.join("prime.so").display(), self.shim);
        command.args((self.architecture == "arm64").then_some("-E")).arg(preload).arg(folder.join(program));
        command.env("VK_LOADER_DRIVERS_SELECT", format!("lvp*,{}*", self.driver)).envs(self.model);
        command.env("PAN_I_WANT_A_BROKEN_VULKAN_DRIVER", "1");
        command
    }

    #[track_caller]
    fn check(&self, log: &str) {
        assert!(log.lines().any(|line| line.contains("compositing on") && line.contains(self.name)), "{log}");
        // Mesa 25.0's turnip fills in only the first version of its list of modifiers. The validation layer asks for
        // the second, and so finds no feature of any imported image.
        let is_false_alarm = |line: &str| {
            self.driver == "freedreno" && (line.contains("format features") || line.contains("VK_FORMAT_FEATURE_"))
        };
        assert_eq!(log.lines().find(|line| line.starts_with("ERROR") && !is_false_alarm(line)), None);
    }

    /// Plays a scene, and returns the output's status and the log.
    fn play(&self, scene: &str, arguments: &[&str], has_dma_bufs: bool) -> (Value, String) {
        let home = Home::new();
        fs::write(home.path("small.toml"), SCENE).unwrap();
        let mut command = self.command(&home, "overplane");
        command
            .args(["demo", scene, "--backend", "virtual", "--renderer", "vulkan", "--seconds", "2", "--json"])
            .args(arguments);
        let output = command.envs(has_dma_bufs.then_some(("PRIME_MEMFD", "overplane"))).output().unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        println!("{log}");
        assert!(output.status.success(), "{}", output.status);
        self.check(&log);
        let status = serde_json::from_slice::<Value>(&output.stdout).unwrap()["outputs"][0].take();
        assert!(status["composited_frames"].as_u64() > Some(0), "{status}");
        (status, log)
    }

    /// Returns the number of dma-bufs that the driver has imported.
    fn composes(&self, has_dma_bufs: bool) -> usize {
        let (status, log) = self.play("small.toml", &["--planes", "off"], has_dma_bufs);
        let placements: Vec<_> = status["layers"].as_array().unwrap().iter().map(|layer| &layer["placement"]).collect();
        assert_eq!(placements, ["composited"; 5]);
        imports(&log)
    }

    /// Mesa's GL driver for the same GPU allocates by our feedback. Returns the number of imports.
    fn shows_a_gl_client(&self) -> usize {
        let home = Home::new();
        let mut command = self.command(&home, "overplane");
        command.args(["--backend", "virtual", "--mode", "640x480", "--planes", "off", "--renderer", "vulkan"]);
        let mut running = Running::of(home, "", command);
        running.spawn_command(self.command(&running.home, "weston-simple-egl"));
        eventually("ten frames of the client's", || {
            running.assert_clients_live();
            let output = running.output();
            let is_shown = output["layers"].as_array()?.iter().any(|layer| layer["size"][0] == 250);
            (is_shown && output["composited_frames"].as_u64() >= Some(10)).then_some(())
        });
        // The harness would object to turnip's false alarms, so the end is checked here.
        running.may_end_badly = true;
        assert!(running.terminate().success());
        let log = fs::read_to_string(running.home.path("log")).unwrap();
        self.check(&log);
        imports(&log)
    }
}

fn imports(log: &str) -> usize {
    log.matches("prime: imported").count()
}

macro_rules! on {
    ($($module:ident: $gpu:ident, imports: $imports:literal;)+) => {$(
        mod $module {
            use super::$gpu;

            #[test]
            #[ignore = "needs drm-shim"]
            fn composes_shared_memory() {
                assert_eq!($gpu.composes(false), 0);
            }

            #[test]
            #[ignore = "needs drm-shim"]
            fn composes_dma_bufs() {
                assert_eq!($gpu.composes(true) > 0, $imports);
            }

            #[test]
            #[ignore = "needs drm-shim"]
            fn shows_a_gl_client() {
                assert_eq!($gpu.shows_a_gl_client() > 0, $imports);
            }
        }
    )+};
}

// Imports need modifiers. RADV has them only from Vega on, and on the Mali-G52 panvk lacks an extension that they need.
on! {
    navi21: NAVI21, imports: true;
    polaris: POLARIS, imports: false;
    v3d: V3D, imports: true;
    mali_g610: MALI_G610, imports: true;
    mali_g52: MALI_G52, imports: false;
    adreno_630: ADRENO_630, imports: true;
}

#[test]
#[ignore = "needs drm-shim"]
fn the_demo_plays_with_planes() {
    let (status, log) = NAVI21.play("demo", &[], true);
    assert!(status["layers"].as_array().unwrap().iter().any(|layer| layer["underlay"] == true), "{status}");
    assert!(imports(&log) > 0 && !log.contains("WARN"));
}
