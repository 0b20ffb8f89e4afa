//! `check-board` on models, sound and flawed.

use super::process::open_vulkan;
use crate::check::{self, Check, CheckResult, Stage, Witness, measured_profile};
use crate::cli::plan::Report;
use crate::config::Scene;
use crate::display::simulated::{Fault, Flaw, Profile, VirtualController};
use crate::display::{Clock, Errno};
use crate::frame::{ShmMode, choose_mode, planes_for};
use crate::render::{GpuFault, Validation, VulkanRenderer};

fn stage(profile: &Profile, mode: &str) -> (Stage, VirtualController) {
    let (device, controller) = VirtualController::open(profile, Clock::manual()).unwrap();
    let mode = choose_mode(&device, device.displays()[0].display, Some(mode.parse().unwrap())).unwrap();
    let mut stage = Stage::new(&device, mode).unwrap();
    stage.witness = Witness::Model(controller.clone());
    (stage, controller)
}

fn small_stage(profile: &str) -> (Stage, VirtualController) {
    stage(&Profile::load(profile).unwrap(), "256x160@60")
}

fn run(stage: &mut Stage, vulkan: Option<&mut VulkanRenderer>) -> Vec<Check> {
    check::run(stage, vulkan.ok_or("none".to_owned()), || false, |_| ()).unwrap()
}

fn with(result: CheckResult, checks: &[Check]) -> Vec<&'static str> {
    checks.iter().filter(|check| check.result == result).map(|check| check.name).collect()
}

#[test]
fn a_sound_model_passes_every_check_and_a_lost_gpu_fails_its_own() {
    let (mut stage, _) = small_stage("generic");
    let mut vulkan = open_vulkan(Validation::On).unwrap();
    let checks = run(&mut stage, Some(&mut vulkan));
    assert_eq!(with(CheckResult::Pass, &checks).len(), 10, "{checks:#?}");
    assert_eq!(vulkan.validation_errors().load(std::sync::atomic::Ordering::Relaxed), 0);

    let (mut stage, _) = small_stage("primary-only");
    vulkan.inject(GpuFault::calls(0, usize::MAX, ash::vk::Result::ERROR_OUT_OF_DEVICE_MEMORY));
    assert_eq!(with(CheckResult::Fail, &run(&mut stage, Some(&mut vulkan))), ["gpu-imports"]);
}

#[test]
fn each_fault_fails_the_check_that_is_there_for_it() {
    let profile = "name = 'small'
        coherent = true
        display = [{ connector = 'DSI-1', modes = ['256x160@60'] }]
        plane = [{ kind = 'primary', formats = ['XRGB8888'], zpos = [0, 0] }, { kind = 'overlay', count = 2, zpos = [1, 2], \
            formats = ['XRGB8888', 'XBGR8888', 'ARGB8888', 'NV12'], transforms = ['normal', '180'], \
            color_encodings = ['bt601-limited', 'bt709-limited'] }]";
    for (fault, failing) in [
        (Fault::Misdraw(Flaw::SwappedChannels), "formats"),
        (Fault::Misdraw(Flaw::NoScaling), "scaling"),
        (Fault::Misdraw(Flaw::NoTransform), "transforms"),
        (Fault::Misdraw(Flaw::NoBlending), "alpha"),
        (Fault::Misdraw(Flaw::NoZpos), "stacking"),
        (Fault::Misdraw(Flaw::NoOffset), "clipping"),
        (Fault::Misdraw(Flaw::FixedMatrix), "yuv-matrices"),
        (Fault::Misdraw(Flaw::StaleImports), "shm-coherency"),
        (Fault::InstantFlips, "flip-rate"),
        (Fault::Refuse("scaled and not test".to_owned(), Errno::EINVAL), "scaling"),
    ] {
        let (mut stage, controller) = stage(&profile.parse().unwrap(), "256x160@60");
        controller.inject(fault.clone()).unwrap();
        let checks = run(&mut stage, None);
        assert_eq!(with(CheckResult::Fail, &checks), [failing], "{fault:?}: {checks:#?}");
    }
}

#[test]
fn without_a_witness_no_picture_passes_and_it_takes_under_a_minute() {
    let (mut stage, _) = small_stage("rpi4");
    stage.witness = Witness::Eye;
    assert_eq!(with(CheckResult::Pass, &run(&mut stage, None)), ["flip-rate"]);
    assert!(stage.device.clock().now().as_secs() < 45);
}

#[test]
fn a_saved_profile_has_the_capabilities_of_its_original() {
    for name in Profile::built_in_names() {
        let (original, _) = stage(&Profile::load(name).unwrap(), "640x480@60");
        let text = measured_profile(&original, "saved").unwrap();
        let saved: Profile = text.parse().unwrap_or_else(|error| panic!("{name}: {error}\n{text}"));
        let (copy, _) = stage(&saved, "640x480@60");
        let abilities = |stage: &Stage| {
            let planes = planes_for(&stage.device, stage.mode).unwrap().into_iter();
            // A fixed zpos is a rank among the planes of all CRTCs, and a saved profile has those of one.
            let usable = planes.filter(|plane| plane.probed).map(|mut plane| {
                plane.features.zpos = 0..=plane.features.zpos.end() - plane.features.zpos.start();
                plane
            });
            // Whether probing reaches a limit beyond this depends on the size that it starts from.
            let capped = |(across, down): (f32, f32)| (across.min(16.0), down.min(16.0));
            let sizes = usable.map(|own| {
                (capped(own.max_upscale), capped(own.max_downscale), own.min_dst_extent, own.required, own.features)
            });
            sizes.collect::<Vec<_>>()
        };
        for (index, (saved, real)) in abilities(&copy).iter().zip(abilities(&original)).enumerate() {
            assert_eq!(*saved, real, "{name}, plane {index}");
        }
    }
}

#[test]
fn a_saved_profile_has_a_limit_of_scale_that_its_small_screen_hides() {
    let (stage, _) = small_stage("rk3568");
    let saved: Profile = measured_profile(&stage, "saved").unwrap().parse().unwrap();
    let placement = |width: u32| {
        let layer =
            format!("name = 'camera', format = 'XRGB8888', size = [{width}, 96], dst = [0, 0, 192, 96], fps = 60");
        let scene = Scene::parse(&format!("layer = [{{ {layer} }}]")).unwrap();
        Report::new(&scene, &saved, None, ShmMode::Auto).unwrap().layers[0].placement.clone()
    };
    assert_eq!([placement(1536), placement(1920)], ["plane", "composited"]);
}

#[test]
fn a_saved_profile_has_the_limits_that_several_planes_share() {
    let original: Profile = "name = 'small'
        display = [{ connector = 'DSI-1', modes = ['1920x1080@60'] }]
        plane = [{ kind = 'primary', formats = ['XRGB8888', 'ARGB8888'] }, { kind = 'overlay', count = 5, formats = ['XRGB8888', 'ARGB8888', 'NV12'], \
            color_encodings = ['bt601-limited', 'bt709-limited'] }]
        rule = [{ refuse = 'sum(1) > 4' }, { refuse = 'sum(yuv) > 2' }, { refuse = 'sum(scaled) > 1' }]"
        .parse()
        .unwrap();
    let (stage, _) = stage(&original, "640x480@60");
    let saved: Profile = measured_profile(&stage, "saved").unwrap().parse().unwrap();
    for scene in ["video-subtitles", "instrument-cluster", "video-wall", "desktop"] {
        let scene = Scene::load(scene.as_ref()).unwrap();
        let costs = [&original, &saved]
            .map(|profile| Report::new(&scene, profile, None, ShmMode::Auto).unwrap().bytes_per_second);
        assert_eq!(costs[0], costs[1]);
    }
}
