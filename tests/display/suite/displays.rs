//! Displays, their modes and their power.

use overplane::display::*;

use crate::rig::{Rig, TIMEOUT, assert_breaks};

fn parameters(width: u32, height: u32, refresh_rate: u32) -> ModeParameters {
    ModeParameters { visible_region: Extent::new(width, height), refresh_rate }
}

pub fn a_display_has_properties_modes_and_a_plane(rig: &Rig) {
    let properties = &rig.device.displays()[0];
    let modes = rig.device.modes(rig.display).unwrap();
    assert_eq!((&*properties.connector, properties.physical_resolution), ("Virtual-1", modes[0].extent()));
    assert_eq!(properties.supported_transforms, Transform::ALL);
    assert_eq!(properties.plane_reorder_possible, rig.device.info().driver == "generic");
    let full_hd = modes.iter().find(|mode| mode.parameters() == parameters(1920, 1080, 60_000)).unwrap();
    assert_eq!(rig.device.create_mode(rig.display, full_hd.parameters()).unwrap(), *full_hd);
    assert_eq!(rig.device.supported_displays(0).unwrap(), [rig.display]);
}

pub fn a_custom_mode_lights_the_display(rig: &Rig) {
    let mode = rig.device.create_mode(rig.display, parameters(722, 406, 47_952)).unwrap();
    assert_eq!(mode.extent(), Extent::new(722, 406));
    assert!(mode.parameters().refresh_rate.abs_diff(47_952) <= 1, "{}", mode.parameters());
    let image = rig.device.allocate(mode.extent(), Format::XRGB8888).unwrap();
    let update = PlaneUpdate::new(rig.device.create_surface(SurfaceCreateInfo::new(mode, 0)).unwrap(), image);
    let ids = [(); 3].map(|()| rig.device.present(Present::new(mode, [update.clone()])).unwrap().id);
    let [_, first, last] = <[_; 3]>::try_from(rig.outcomes(&ids)).unwrap().map(|flip| flip.unwrap().vblank);
    let period = (last.time - first.time).as_secs_f64() / (last.sequence - first.sequence) as f64;
    assert!((period * 47.952 - 1.0).abs() < 0.01, "{period}");
}

pub fn bad_modes_are_refused(rig: &Rig) {
    let create = |width, height, rate| rig.device.create_mode(rig.display, parameters(width, height, rate));
    assert_breaks(create(0, 480, 60_000), "VUID-VkDisplayModeParametersKHR-width-01990");
    assert_breaks(create(640, 0, 60_000), "VUID-VkDisplayModeParametersKHR-height-01991");
    assert_breaks(create(640, 480, 0), "VUID-VkDisplayModeParametersKHR-refreshRate-01992");
    for (width, height, rate) in [(9000, 480, 60_000), (u32::MAX, u32::MAX, 60_000), (640, 480, u32::MAX), (1, 1, 1)] {
        assert!(matches!(create(width, height, rate), Err(Error::InitializationFailed(_))), "{width}x{height}@{rate}");
    }
}

pub fn release_turns_the_display_off(rig: &Rig) {
    rig.device.acquire_display(rig.display).unwrap();
    rig.show([rig.backdrop(0x11_2233)]);
    let (fence, _signaller) = Fence::pending().unwrap();
    let mut waiting = rig.backdrop(0);
    waiting.in_fence = Some(fence);
    let id = rig.device.present(Present::new(rig.mode, [waiting])).unwrap().id;

    rig.device.release_display(rig.display).unwrap();
    assert_eq!((rig.outcomes(&[id]), rig.device.last_vblank(rig.display)), (vec![None], None));
    assert!(rig.device.planes().iter().all(|plane| plane.current_display.is_none()));
    assert_eq!(enabled_planes(rig), 0);
    rig.device.acquire_display(rig.display).unwrap();
    rig.show([rig.backdrop(0x44_5566)]);
    assert_eq!(rig.color(), 0x44_5566);
}

pub fn power_off_keeps_the_picture_for_power_on(rig: &Rig) {
    rig.show([rig.backdrop(0x11_1111), rig.tile(1, Format::XRGB8888, Rect::new(100, 100, 20, 20), 0x22_2222, |_| ())]);
    for (state, color) in [(PowerState::Off, 0x33_3333), (PowerState::Suspend, 0x44_4444)] {
        rig.device.set_power(rig.display, state).unwrap();
        let unseen = rig.device.present(Present::new(rig.mode, [rig.backdrop(color)])).unwrap().id;
        assert_eq!((rig.outcomes(&[unseen]), enabled_planes(rig)), (vec![None], 0));
        assert!(rig.device.register_first_pixel_out(rig.display).is_err());

        rig.device.set_power(rig.display, PowerState::On).unwrap();
        rig.idle(2);
        assert_eq!(rig.colors([(5, 5), (110, 110)]), [color, 0x22_2222]);
    }
}

pub fn first_pixel_out_follows_the_vblank_counter(rig: &Rig) {
    let flip = rig.show([rig.backdrop(0)]).vblank;
    rig.device.register_first_pixel_out(rig.display).unwrap();
    let [Event::FirstPixelOut { display, vblank, .. }] = rig.device.wait(TIMEOUT).unwrap()[..] else {
        panic!("not one event")
    };
    assert!(display == rig.display && vblank.sequence > flip.sequence && vblank.time > flip.time);
    assert!(rig.device.last_vblank(display).unwrap().sequence >= vblank.sequence);
    assert_eq!(rig.device.wait(rig.mode.period() * 3).unwrap(), [], "it fires only once");
}

fn enabled_planes(rig: &Rig) -> usize {
    match &rig.readback {
        crate::rig::Readback::Controller(controller) => controller.capture(rig.display).unwrap().planes().len(),
        crate::rig::Readback::Kernel(kernel) => kernel.planes_in_use(),
    }
}
