//! What only a kernel has: leases, sync files, uevents, and verdicts to hold the `vkms` profile against.

use std::fs;

use drm::control::Device as _;
use overplane::display::*;

use crate::comparison::Comparison;
use crate::kernel::{Kernel, Timeline, TwoHeads, vkms};
use crate::rig::{Readback, Rig, TIMEOUT};

#[test]
#[ignore = "needs the lab"]
fn a_lease_is_a_device_with_only_its_own_planes() {
    let (lessor, kernel) = Kernel::open(vkms());
    let ids = [lessor.displays()[0].kms_id, kernel.resource_handles().unwrap().crtcs()[0].into()];
    let objects = ids.into_iter().chain(lessor.planes()[..2].iter().map(|plane| plane.kms_id).collect::<Vec<_>>());
    let (_, lease) = kernel
        .create_lease(&objects.map(|id| id.try_into().unwrap()).collect::<Vec<_>>(), libc::O_CLOEXEC as u32)
        .unwrap();

    let rig = Rig::new(Device::from_fd(lease).unwrap(), Readback::Kernel(kernel));
    assert_eq!(rig.device.planes().len(), 2);
    rig.device.acquire_display(rig.display).unwrap();
    rig.show([rig.backdrop(1), rig.tile(1, Format::XRGB8888, Rect::new(100, 100, 20, 20), 2, |_| ())]);
    assert_eq!(rig.colors([(5, 5), (110, 110)]), [1, 2]);
}

#[test]
#[ignore = "needs the lab"]
fn a_second_program_can_look_but_not_acquire() {
    let rig = Rig::kms();
    let onlooker = Device::open(vkms()).unwrap();
    let display = onlooker.displays()[0].display;
    assert_eq!((onlooker.planes().len(), rig.device.planes().len()), (10, 10));
    assert!(!onlooker.plane_capabilities(onlooker.modes(display).unwrap()[0], 1).unwrap().probed);
    assert!(matches!(onlooker.acquire_display(display), Err(Error::InitializationFailed(_))));
    let mode = onlooker.modes(display).unwrap()[0];
    let mut nothing = Present::new(mode, []);
    nothing.exclusive = true;
    assert_eq!(onlooker.present(nothing).unwrap_err(), Error::NotMaster);
    drop(rig);
    onlooker.acquire_display(display).unwrap();
    assert!(onlooker.plane_capabilities(mode, 1).unwrap().probed);
    onlooker.set_power(display, PowerState::Off).unwrap();
    assert!(
        fs::read_to_string("/sys/kernel/debug/dri/vkms/state").unwrap().contains("active=0"),
        "the console goes dark too"
    );
}

#[test]
#[ignore = "needs the lab"]
fn sync_files_go_to_the_kernel_and_come_from_it() {
    let rig = Rig::kms();
    let timeline = Timeline::new();
    rig.show([rig.backdrop(1)]);
    let mut present = Present::new(rig.mode, [rig.backdrop(2)]);
    present.updates[0].in_fence = Some(Fence::from_sync_file(timeline.sync_file()));
    present.out_fence = true;
    let queued = rig.device.present(present).unwrap();
    let out_fence = queued.out_fence.unwrap();
    // Longer than the watchdog waits: a late fence is not a lost flip.
    assert_eq!((out_fence.is_sync_file(), rig.idle(80), out_fence.is_signalled()), (true, vec![], false));

    let before = rig.device.clock().now();
    assert_eq!(out_fence.signal_time(), None);
    timeline.advance();
    assert!(out_fence.wait(TIMEOUT) && !rig.outcomes(&[queued.id])[0].unwrap().is_estimated);
    assert!((before..rig.device.clock().now() + rig.mode.period()).contains(&out_fence.signal_time().unwrap()));
    assert_eq!(rig.color(), 2);
}

#[test]
#[ignore = "needs the lab"]
fn an_image_that_waited_through_a_power_cut_still_waits_for_its_fence() {
    let rig = Rig::kms();
    let timeline = Timeline::new();
    rig.show([rig.backdrop(1)]);
    let mut late = rig.backdrop(3);
    late.in_fence = Some(Fence::from_sync_file(timeline.sync_file()));
    let late_fence = late.in_fence.clone().unwrap();
    // This present waits for its own fence, and so keeps `late` in the queue behind it.
    let (fence, signaller) = Fence::pending().unwrap();
    let mut first = rig.backdrop(2);
    first.in_fence = Some(fence);
    for update in [first, late] {
        rig.device.present(Present::new(rig.mode, [update])).unwrap();
    }
    rig.device.set_power(rig.display, PowerState::Off).unwrap();
    drop(signaller);
    rig.device.dispatch().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| (std::thread::sleep(std::time::Duration::from_secs(2)), timeline.advance()));
        rig.device.set_power(rig.display, PowerState::On).unwrap();
        assert!(late_fence.is_signalled());
    });
    rig.idle(2);
    assert_eq!(rig.color(), 3);
}

#[test]
#[ignore = "needs the lab"]
fn a_display_that_another_program_left_asleep_on_another_crtc_comes_back() {
    let heads = TwoHeads::new("moved");
    let (device, kernel) = Kernel::open(&heads.card);
    let other = Kernel(kernel.0.try_clone().unwrap());
    let rig = Rig::new(device, Readback::Kernel(kernel));
    rig.show([rig.backdrop(1)]);
    other.move_and_blank();
    rig.device.resume().unwrap();
    rig.show([rig.backdrop(2)]);
    assert_eq!(rig.color(), 2);
}

#[test]
#[ignore = "needs the lab"]
fn a_connector_comes_and_goes_and_takes_turns_with_a_shared_plane() {
    let heads = TwoHeads::new("two-heads");
    let (device, kernel) = Kernel::open(&heads.card);
    let rig = Rig::new(device, Readback::Kernel(kernel));
    let device = &rig.device;
    let second = rig.device.displays()[1].display;
    assert_eq!(device.supported_displays(0).unwrap(), [rig.display, second]);
    let modes = [rig.display, second].map(|display| device.create_mode(display, rig.mode.parameters()).unwrap());
    let image = device.allocate(rig.mode.extent(), Format::XRGB8888).unwrap();
    let on_shared_plane = modes.map(|mode| {
        Present::new(
            mode,
            [PlaneUpdate::new(device.create_surface(SurfaceCreateInfo::new(mode, 0)).unwrap(), image.clone())],
        )
    });

    for _ in 0..3 {
        assert!(rig.outcomes(&[device.present(on_shared_plane[1].clone()).unwrap().id])[0].is_some());
        assert!(matches!(device.test(&on_shared_plane[0]), Err(Error::Unsupported(_))));
        heads.plug(1, false);
        assert_eq!((rig.hotplug(), device.displays().len()), (second, 1));
        assert_eq!(device.test(&on_shared_plane[1]), Err(Error::OutOfDate));
        device.test(&on_shared_plane[0]).unwrap();
        heads.plug(1, true);
        assert_eq!((rig.hotplug(), device.displays()[1].display), (second, second));
    }
}

#[test]
#[ignore = "needs the lab"]
fn the_vkms_profile_gives_the_kernels_verdicts() {
    let comparison = Comparison::new(&vkms(), "vkms", &[]);
    comparison.assert_same_planes();
    comparison.assert_same_capabilities();
    let (accepted, refused) = comparison.assert_same_verdicts(5000);
    assert!(accepted > 1000 && refused > 500, "{accepted} accepted, {refused} refused by the driver");
}
