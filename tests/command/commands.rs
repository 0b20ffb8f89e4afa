//! Flags, JSON keys, exit statuses and error messages.

use std::fs;

use overplane::display::simulated::Profile;
use serde_json::{Value, json};

use super::harness::{Home, Running, binary, eventually};

const SCENES: [&str; 12] = [
    "demo",
    "video-subtitles",
    "instrument-cluster",
    "video-wall",
    "game-overlay",
    "desktop",
    "fullscreen",
    "window",
    "video",
    "moving",
    "tiles",
    "still",
];

fn column(layers: &Value, key: &str) -> Value {
    layers.as_array().unwrap().iter().map(|layer| layer[key].clone()).collect()
}

#[test]
fn the_commands_status_is_ours() {
    let status = |script: &str| {
        Home::new().run(&["--backend", "virtual", "--mode", "64x64", "--", "sh", "-c", script]).status.code()
    };
    assert_eq!(status(r#"test -S "$XDG_RUNTIME_DIR/$WAYLAND_DISPLAY" && exit 7"#), Some(7));
    assert_eq!(status("kill -TERM $$"), Some(128 + 15));
}

#[test]
fn the_demo_prints_the_plane_table_and_saves_a_screenshot() {
    let home = Home::new();
    let status = home.json(&["demo", "--backend", "virtual", "--seconds", "1"]);
    let layers = &status["outputs"][0]["layers"];
    assert_eq!(column(layers, "name"), json!(["wallpaper", "video", "controls", "thumbnail"]));
    assert_eq!(column(layers, "placement"), json!(["plane", "plane", "plane", "composited"]));
    assert_eq!(layers[3]["reason"], "needs a 10.0x downscale; no plane accepted more than 8.0x");
    let picture = home.picture("overplane-demo.png");
    assert_eq!((picture.width, picture.pixels.len()), (1920, 1920 * 1080));
    // The last colour bar is blue, and the marker may be in front of any one column of it.
    assert!(
        [0.9, 0.95].iter().any(|&across| matches!(picture.within(&layers[1], across, 0.1), [0..30, 0..30, 180..=255]))
    );
}

#[test]
fn status_has_the_promised_keys_and_finds_its_compositor() {
    let mut running = Running::start(&["--profile", "primary-only", "--mode", "640x480@75"]);
    running.spawn(&["weston-simple-shm"]);
    let (layer, output) = (running.layer("simple-shm"), running.output());
    assert_eq!(
        [&layer["placement"], &layer["plane"], &layer["underlay"]],
        [&json!("composited"), &Value::Null, &json!(false)]
    );
    assert_eq!(layer["reason"], "the planes for it must cover the screen; make it fullscreen");
    assert_eq!((&output["name"], &output["mode"]), (&json!("VGA-1"), &json!("640x480@75")));
    assert!(
        ["vblanks", "flips", "missed", "composited_frames", "test_commits"].iter().all(|&key| output[key].is_u64())
    );

    let named =
        |name: &str| running.home.command(binary()).arg("status").env("WAYLAND_DISPLAY", name).output().unwrap();
    assert!(String::from_utf8_lossy(&named("test").stdout).contains("HOW OR WHY"));
    assert!(String::from_utf8_lossy(&named("other").stderr).contains("no overplane answers on"));
    let second = running.home.run(&["--backend", "virtual", "--socket", "test"]);
    assert!(String::from_utf8_lossy(&second.stderr).contains("already in use"));
    running.output();
}

#[test]
fn info_has_the_promised_keys() {
    let info = Home::new().json(&["info", "--backend", "virtual"]);
    let (display, plane) = (&info["displays"][0], &info["planes"][1]);
    assert_eq!(
        [&display["name"], &display["physical_resolution"], &display["plane_reorder_possible"]],
        [&json!("Overplane virtual display"), &json!([1920, 1080]), &json!(true)]
    );
    assert_eq!(display["modes"][0], json!({"visible_region": [1920, 1080], "refresh_rate": 60000}));
    assert_eq!((&plane["index"], &plane["current_stack_index"]), (&json!(1), &json!(1)));
    assert!(plane["formats"].as_array().unwrap().contains(&json!("NV12")));
    assert_eq!(
        plane["capabilities"]["supported_alpha"],
        json!(["opaque", "global", "per_pixel", "per_pixel_premultiplied"])
    );
}

#[test]
fn info_reads_well() {
    insta::assert_snapshot!(Home::new().text(&["info", "--profile", "rk3568"]));
}

#[test]
fn every_scene_settles_on_every_profile_with_a_reason_for_each_layer_without_a_plane() {
    let home = Home::new();
    assert_eq!(fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config/scenes")).unwrap().count(), SCENES.len());
    for (profile, scene) in Profile::built_in_names().flat_map(|profile| SCENES.map(|scene| (profile, scene))) {
        let plan = home.json(&["plan", scene, "--profile", profile]);
        assert!(plan["test_commits"].as_u64().unwrap() <= 4 * plan["frames"].as_u64().unwrap());
        for layer in plan["layers"].as_array().unwrap() {
            assert!(
                layer["plane"].is_null() == layer["reason"].is_string() && layer["cause"] != "searching",
                "{scene} on {profile}: {layer}"
            );
        }
    }
}

#[test]
fn a_plan_prints_as_a_table_and_draws_as_an_svg_in_which_names_stay_text() {
    let home = Home::new();
    insta::assert_snapshot!(home.text(&["plan", "video-subtitles", "--profile", "intel-gen9"]));
    fs::write(
        home.path("scene.toml"),
        "[[layer]]\nname = '<script>&'\nformat = 'XRGB8888'\nsize = [64, 64]\ndst = [0, 0, 64, 64]",
    )
    .unwrap();
    home.text(&["plan", "scene.toml", "--svg", "plan.svg"]);
    assert!(fs::read_to_string(home.path("plan.svg")).unwrap().contains(">Plane 0: &lt;script&gt;&amp;</text>"));
}

#[test]
fn a_plan_outlives_a_commit_that_fails_after_its_test_and_a_file_comes_before_a_built_in_name() {
    let home = Home::new();
    let rule = "\n[[rule]]\nrefuse = 'yuv and not test'\n";
    fs::write(home.path("rpi4"), include_str!("../../config/profiles/generic.toml").to_owned() + rule).unwrap();
    let plan = home.json(&["plan", "demo", "--profile", "rpi4"]);
    assert_eq!([&plan["profile"], &plan["layers"][1]["cause"]], ["generic", "commit_failed"]);
}

/// The overlay takes only YUV and has no choice of matrix, as on Amlogic's chips.
#[test]
fn a_plan_gives_the_only_plane_to_a_layer_that_the_gpu_cannot_read() {
    let home = Home::new();
    let planes = "{ kind = 'primary', formats = ['XRGB8888'] }, { kind = 'overlay', formats = ['NV12', 'NV15'] }";
    let profile =
        format!("name = 'one'\ndisplay = [{{ connector = 'DSI-1', modes = ['1920x1080'] }}]\nplane = [{planes}]");
    fs::write(home.path("profile.toml"), profile).unwrap();
    let layers = [
        "{ name = 'busy', format = 'NV12', size = [640, 480], dst = [0, 0, 640, 480], fps = 60 }",
        "{ name = 'still', format = 'NV15', size = [64, 64], dst = [1400, 0, 64, 64] }",
    ];
    fs::write(home.path("scene.toml"), format!("layer = [{}]", layers.join(", "))).unwrap();
    let plan = home.json(&["plan", "scene.toml", "--profile", "profile.toml"]);
    assert_eq!(column(&plan["layers"], "placement"), json!(["composited", "plane"]));
}

#[test]
fn a_drm_info_dump_is_a_profile_that_admits_to_having_no_rules() {
    let (home, dump) = (Home::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/virtio-gpu.json"));
    let info = home.json(&["info", "--profile", dump]);
    assert_eq!((&info["driver"], &info["planes"][0]["formats"]), (&json!("virtio_gpu"), &json!(["XRGB8888"])));
    assert!(home.text(&["plan", "desktop", "--profile", dump]).contains("none of its hidden rules"));
}

/// The kernel hides `COLOR_ENCODING` and `COLOR_RANGE` from a `drm_info` that asks for colour pipelines.
#[test]
fn a_dump_with_colour_pipelines_keeps_hd_video_on_a_plane() {
    let home = Home::new();
    let scene =
        "mode = '1280x800'\n[[layer]]\nname = 'video'\nformat = 'NV12'\nsize = [1280, 800]\ndst = [0, 0, 1280, 800]";
    fs::write(home.path("scene.toml"), format!("{scene}\nfps = 60")).unwrap();
    let mut dump: Value = serde_json::from_str(include_str!("../data/virtio-gpu.json")).unwrap();
    for (property, is_on_plane) in [("FB_DAMAGE_CLIPS", false), ("COLOR_PIPELINE", true)] {
        let plane = &mut dump.as_object_mut().unwrap().values_mut().next().unwrap()["planes"][0];
        plane["formats"] = json!([b"XR24", b"NV12"].map(|code| u32::from_le_bytes(*code)));
        plane["properties"].as_object_mut().unwrap().remove("IN_FORMATS");
        plane["properties"][property] = json!({"immutable": false, "raw_value": 0});
        fs::write(home.path("dump.json"), dump.to_string()).unwrap();
        let plan = home.json(&["plan", "scene.toml", "--profile", "dump.json"]);
        assert_eq!(!plan["layers"][0]["plane"].is_null(), is_on_plane, "{plan}");
    }
}

#[test]
fn mistakes_get_a_message_that_names_the_cause() {
    let home = Home::new();
    fs::write(home.path("cut.json"), "{\"/dev/dri/card0\": {").unwrap();
    for (arguments, expected) in [
        (&["--profile", "amd"][..], "amd is neither a file nor a built-in profile (generic, "),
        (&["--profile", "cut.json"], "cut.json: not the output of `drm_info -j`"),
        (&["--backend", "kms", "--profile", "vkms"], "--profile is for the virtual backend"),
        (&["--device", "cut.json"], "cut.json is not a device"),
        (&["info", "--device", "/dev/null"], "this is not a DRM device"),
        (&["--mode", "0x600"], "a mode's width must be above zero"),
        (&["--profile", "primary-only", "--mode", "3840x2160"], "VGA-1 cannot take 3840x2160@60"),
        (&["--backend", "virtual", "--", "no-such-program"], "cannot run no-such-program"),
        (&["plan", "nothing.toml"], "nothing.toml is neither a file nor a built-in scene"),
        (&["screenshot", "shot.png"], "no overplane is running"),
    ] {
        let output = home.run(arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && output.stdout.is_empty() && message.contains(expected),
            "{arguments:?}: {message}"
        );
    }
}

#[test]
fn without_a_vulkan_driver_it_says_what_to_install() {
    let home = Home::new();
    let mut command = home.command(binary());
    command
        .args(["--backend", "virtual", "--renderer", "vulkan"])
        .envs(["VK_ICD_FILENAMES", "VK_DRIVER_FILES"].map(|name| (name, home.path("none.json"))));
    let output = command.output().unwrap();
    assert!(
        !output.status.success()
            && String::from_utf8_lossy(&output.stderr).contains("apt install libvulkan1 mesa-vulkan-drivers")
    );
}

#[test]
fn without_a_vulkan_driver_the_cpu_composites_unless_vulkan_was_asked_for() {
    let home = Home::new();
    let mut command = home.command(binary());
    command.args(["--backend", "virtual", "--planes", "off"]);
    command.envs(["VK_ICD_FILENAMES", "VK_DRIVER_FILES"].map(|name| (name, home.path("none.json"))));
    let mut running = Running::of(home, "", command);
    running.spawn(&["foot", "--override=colors.background=123456", "sleep", "infinity"]);
    running.await_color("foot", (0.5, 0.5), [0x12, 0x34, 0x56]);
    eventually("the renderer change", || (running.home.json(&["status"])["renderer"] == "cpu").then_some(()));
    assert!(
        std::fs::read_to_string(running.home.path("log"))
            .unwrap()
            .contains("apt install libvulkan1 mesa-vulkan-drivers")
    );
}

#[test]
fn vulkan_is_loaded_only_once_something_needs_it() {
    for (arguments, name, is_needed) in
        [("--planes=auto", "vulkan", false), ("--planes=off", "vulkan", true), ("--renderer=cpu", "cpu", false)]
    {
        let mut running = Running::start(&["--backend", "virtual", "--profile", "generic", arguments]);
        let maps = format!("/proc/{}/maps", running.compositor.id());
        let is_loaded = || std::fs::read_to_string(&maps).unwrap().contains("libvulkan");
        assert!(!is_loaded());
        running.spawn(&["weston-simple-shm"]);
        eventually("frames", || {
            (running.home.json(&["status"])["outputs"][0]["flips"].as_u64() > Some(30)).then_some(())
        });
        assert_eq!(running.home.json(&["status"])["renderer"], name);
        assert_eq!(is_loaded(), is_needed, "{arguments}");
    }
}

#[test]
fn running_out_of_descriptors_pauses_accepting_and_no_more() {
    use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
    let running = Running::start(&["--backend", "virtual", "--mode", "64x64"]);
    let limit = |current| {
        prlimit(
            Some(Pid::from_child(&running.compositor)),
            Resource::Nofile,
            Rlimit { current, ..getrlimit(Resource::Nofile) },
        )
    };
    let before = limit(Some(3)).unwrap();
    let _waiting = std::os::unix::net::UnixStream::connect(running.home.path("test")).unwrap();
    let warnings = || fs::read_to_string(running.home.path("log")).unwrap().matches("cannot accept").count();
    super::harness::eventually("a warning", || (warnings() > 0).then_some(()));
    limit(before.current).unwrap();
    assert!(running.output()["flips"].is_u64() && warnings() < 100, "{} warnings", warnings());
}

#[test]
fn the_control_socket_is_private_and_readers_that_are_stuck_hold_up_no_frame() {
    use std::io::{Read as _, Write as _};
    use std::os::unix::{fs::MetadataExt as _, net::UnixStream};
    let mut running = Running::start(&["--backend", "virtual", "--mode", "1024x768"]);
    let path = running.home.path("test.overplane");
    assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
    let [_silent, mut deaf] = [(); 2].map(|()| UnixStream::connect(&path).unwrap());
    // A screenshot is far more than a socket holds.
    deaf.write_all(b"{\"request\": \"screenshot\"}\n").and_then(|()| deaf.read_exact(&mut [0])).unwrap();
    running.spawn(&["weston-simple-shm"]);
    super::harness::eventually("frames", || running.output()["flips"].as_u64().filter(|&flips| flips > 20));
    let mut rest = Vec::new();
    assert!(deaf.read_to_end(&mut rest).unwrap() > 1024 * 768 * 3);
}
