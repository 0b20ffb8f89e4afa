//! What vkms cannot show: other hardware, tearing, ten bits, and exact counts and times.

use std::time::Duration;

use overplane::display::PresentMode::*;
use overplane::display::simulated::{Fault, Profile, VirtualController};
use overplane::display::*;

use crate::rig::{Rig, TIMEOUT, draw};
use crate::suite::swapchains::queue_up;

fn capabilities(profile: &str, plane: u32) -> PlaneCapabilities {
    let rig = Rig::simulated(profile);
    rig.device.plane_capabilities(rig.device.modes(rig.display).unwrap()[0], plane).unwrap()
}

#[test]
fn a_profile_gives_the_displays_properties() {
    let properties = Rig::simulated("generic").device.displays().remove(0);
    assert_eq!(
        (properties.name.as_deref(), properties.physical_dimensions),
        (Some("Overplane virtual display"), Extent::new(527, 296))
    );
    assert!(properties.persistent_content);
    let plain = Rig::simulated("primary-only").device.displays().remove(0);
    assert_eq!(
        (plain.name, plain.supported_transforms, plain.persistent_content),
        (None, vec![Transform::Identity], false)
    );
}

#[test]
fn a_plane_that_maps_one_to_one_reports_the_mode_for_every_extent() {
    let plane = capabilities("primary-only", 0);
    assert_eq!(
        [plane.min_src_extent, plane.max_src_extent, plane.min_dst_extent, plane.max_dst_extent],
        [Extent::new(1920, 1080); 4]
    );
    assert_eq!([plane.min_src_position, plane.min_dst_position, plane.max_dst_position], [Offset::new(0, 0); 3]);
    assert_eq!(plane.supported_alpha, [AlphaMode::Opaque]);
}

#[test]
fn probes_find_the_hidden_limits_once() {
    let amd = capabilities("amd-dcn", 2);
    assert_eq!(
        (amd.min_dst_extent, amd.max_upscale, amd.max_downscale),
        (Extent::new(24, 12), (16.0, 16.0), (4.0, 4.0))
    );
    assert!(capabilities("amd-dcn", 0).required && !capabilities("intel-gen9", 0).required);
    assert_eq!(capabilities("rk3568", 2).min_src_extent, Extent::new(4, 4));
    let cursor = capabilities("intel-gen9", 4);
    assert_eq!(
        (cursor.min_dst_extent, cursor.max_dst_extent, cursor.max_src_position),
        (Extent::new(64, 8), Extent::new(256, 256), Offset::new(0, 0))
    );
    assert_eq!(cursor.supported_alpha, [AlphaMode::PerPixelPremultiplied]);

    let rig = Rig::simulated("generic");
    let tests_after =
        || rig.device.plane_capabilities(rig.mode, 1).map(|_| rig.controller().counts().test_commits).unwrap();
    assert_eq!(tests_after(), tests_after());
}

#[test]
fn without_control_of_the_device_nothing_is_claimed_or_remembered() {
    let rig = Rig::simulated("generic");
    rig.controller().inject(Fault::RevokeMaster).unwrap();
    assert!(matches!(rig.device.acquire_display(rig.display), Err(Error::InitializationFailed(_))));
    assert_eq!(rig.device.present(Present::new(rig.mode, [rig.backdrop(0)])).unwrap_err(), Error::NotMaster);
    let plane = rig.device.plane_capabilities(rig.mode, 1).unwrap();
    assert_eq!((plane.probed, plane.min_dst_extent, plane.max_upscale), (false, rig.mode.extent(), (1.0, 1.0)));
    rig.controller().clear_faults();
    assert!(rig.device.plane_capabilities(rig.mode, 1).unwrap().probed);
}

#[test]
fn planes_change_places_as_far_as_the_driver_lets_them() {
    let rig = Rig::simulated("amd-dcn");
    let tile = |plane, color, height| {
        rig.tile(plane, Format::ARGB8888, Rect::new(0, 0, 64, 64), color, |info| {
            info.plane_stack_index = Some(height);
            info.alpha_mode = AlphaMode::PerPixelPremultiplied;
        })
    };
    rig.show([tile(0, 0xff00_0001, 0), tile(2, 0xff00_0002, 1)]);
    assert_eq!(rig.color(), 2);
    rig.show([tile(0, 0xff00_0001, 3)]);
    assert_eq!((rig.color(), rig.device.planes()[0].current_stack_index), (1, 3));
    let cursor_lowest = rig.device.present(Present::new(rig.mode, [tile(5, 0, 0)]));
    assert!(matches!(cursor_lowest, Err(Error::Unsupported(_))));
}

#[test]
fn handles_outlive_a_hotplug_and_a_shared_plane_serves_one_display_at_a_time() {
    let rig = Rig::simulated("rpi4");
    let plug = |is_connected| {
        rig.controller().set_connected("HDMI-A-2", is_connected).unwrap();
        rig.hotplug()
    };
    let second = plug(true);
    assert_eq!(
        [0, 1, 2].map(|plane| rig.device.supported_displays(plane).unwrap()),
        [vec![rig.display], vec![second], vec![rig.display, second]]
    );
    let mode = rig.device.create_mode(second, rig.mode.parameters()).unwrap();
    let surface = rig.device.create_surface(SurfaceCreateInfo::new(mode, 2)).unwrap();
    let swapchain = Swapchain::new(&rig.device, surface, SwapchainCreateInfo::new(Format::XRGB8888)).unwrap();
    let present = || swapchain.acquire(TIMEOUT).and_then(|image| swapchain.present(image, None));
    rig.outcomes(&[present().unwrap().id]);

    let here = Present::new(rig.mode, [rig.tile(2, Format::XRGB8888, Rect::new(0, 0, 64, 64), 7, |_| ())]);
    assert_eq!(rig.device.test(&here).unwrap_err().to_string(), "plane 2 is in use on HDMI-A-2");
    assert_eq!((plug(false), present().unwrap_err()), (second, Error::OutOfDate));
    rig.device.test(&here).unwrap();
    assert_eq!(plug(true), second);
    assert!(rig.outcomes(&[present().unwrap().id])[0].is_some());
}

#[test]
fn handles_of_another_device_are_refused() {
    let rig = Rig::simulated("generic");
    let other = Rig::simulated("generic");
    assert_eq!(rig.device.modes(other.display).unwrap_err(), Error::OutOfDate);
    let mut update = rig.backdrop(0);
    update.image = other.backdrop(0).image;
    assert!(matches!(rig.device.present(Present::new(rig.mode, [update])), Err(Error::Unsupported(_))));
}

#[test]
fn immediate_switches_to_and_from_every_queued_mode() {
    let rig = Rig::simulated("generic");
    let torn = |modes: &[PresentMode]| {
        queue_up(&rig, modes).iter().map(|flip| flip.map(|flip| flip.is_torn)).collect::<Vec<_>>()
    };
    for fifo in [Fifo, FifoRelaxed] {
        assert_eq!(torn(&[Immediate, fifo, fifo]), [Some(true), Some(false), Some(false)]);
        assert_eq!(torn(&[fifo, fifo, Immediate, Immediate]), [Some(false), Some(false), Some(true), Some(true)]);
    }
    assert_eq!(torn(&[Mailbox, Immediate]), [None, Some(true)]);
    assert_eq!(torn(&[Immediate, Mailbox]), [Some(true), Some(false)]);
}

#[test]
fn a_mailbox_image_can_be_replaced_until_just_before_the_vblank() {
    let rig = Rig::simulated("generic");
    let first = rig.show([rig.backdrop(0)]).vblank;
    let swapchain = rig.swapchain(&[Mailbox], 3);
    let ids = [1, 2, 3].map(|color| {
        rig.device.clock().advance_to(first.time + Duration::from_millis(4) * color);
        let image = draw(&swapchain, color);
        swapchain.present(image, None).unwrap().id
    });
    let vblanks: Vec<_> = rig.outcomes(&ids).iter().map(|flip| flip.map(|flip| flip.vblank.sequence)).collect();
    assert_eq!((vblanks, rig.color()), (vec![None, None, Some(first.sequence + 1)], 3));
}

#[test]
fn replacing_part_of_a_mailbox_present_keeps_the_rest() {
    let rig = Rig::simulated("generic");
    rig.show([rig.backdrop(0)]);
    let both = vec![rig.backdrop(1), rig.tile(1, Format::XRGB8888, Rect::new(100, 100, 20, 20), 2, |_| ())];
    let ids = [both, vec![rig.backdrop(3)]].map(|updates| {
        let mut present = Present::new(rig.mode, updates);
        present.present_modes = Some(vec![Mailbox; present.updates.len()]);
        rig.device.present(present).unwrap().id
    });
    let outcomes = rig.outcomes(&ids);
    assert_eq!((outcomes[0].unwrap(), rig.colors([(5, 5), (110, 110)])), (outcomes[1].unwrap(), [3, 2]));
}

#[test]
fn only_continuous_refresh_commits_by_itself() {
    let rig = Rig::simulated("generic");
    let swapchain = rig.swapchain(&[SharedDemandRefresh, SharedContinuousRefresh], 1);
    let commits_in_five_vblanks = || {
        rig.idle(2);
        let before = rig.controller().counts().commits;
        rig.idle(5);
        rig.controller().counts().commits - before
    };
    for (mode, expected) in
        [(SharedDemandRefresh, 0), (SharedContinuousRefresh, 5), (SharedDemandRefresh, 0), (SharedContinuousRefresh, 5)]
    {
        let image = draw(&swapchain, 0);
        rig.outcomes(&[swapchain.present(image, Some(mode)).unwrap().id]);
        assert_eq!(commits_in_five_vblanks(), expected, "{mode}");
    }
    drop(swapchain);
    assert_eq!(commits_in_five_vblanks(), 0);
}

#[test]
fn ten_bits_come_and_go_with_one_back_buffer_and_no_modeset() {
    let rig = Rig::simulated("generic");
    let standard = rig.swapchain(&[Fifo], 2);
    let image = draw(&standard, 0);
    rig.outcomes(&[standard.present(image, None).unwrap().id]);
    let before = rig.controller().counts();
    let screen = || rig.controller().capture(rig.display).unwrap();

    let deep = standard.nonstandard(Format::XRGB2101010, 1).unwrap();
    let image = draw(&deep, 513 << 20);
    rig.outcomes(&[deep.present(image, None).unwrap().id]);
    assert_eq!(
        (screen().planes(), (screen().blend().rgb(0, 0)[0] * 1023.0).round()),
        (vec![(0, Format::XRGB2101010)], 513.0)
    );
    drop(deep);
    rig.idle(2);
    assert_eq!(screen().planes(), [(0, Format::XRGB8888)]);
    let after = rig.controller().counts();
    assert_eq!(
        (after.allocations, after.modesets, after.framebuffers),
        (before.allocations + 1, before.modesets, before.framebuffers)
    );
}

#[test]
fn a_tearing_flip_that_also_moves_the_cursor_flips_in_sync() {
    let rig = Rig::simulated("generic");
    let cursor = |plane, x| {
        rig.tile(plane, Format::ARGB8888, Rect::new(x, 0, 64, 64), 0xff00_0007, |info| {
            info.alpha_mode = AlphaMode::PerPixelPremultiplied
        })
    };
    rig.show([rig.backdrop(0), cursor(7, 100)]);
    let flip = |updates: Vec<PlaneUpdate>| {
        let mut present = Present::new(rig.mode, updates);
        present.present_modes = Some(vec![Immediate; present.updates.len()]);
        rig.outcomes(&[rig.device.present(present).unwrap().id])[0].unwrap()
    };
    assert!(flip(vec![rig.backdrop(1)]).is_torn);
    assert!(!flip(vec![rig.backdrop(2), cursor(7, 200)]).is_torn);
    assert_eq!(rig.colors([(110, 5), (210, 5)]), [2, 7]);
}

#[test]
fn a_queued_present_that_fails_is_reported_and_the_next_goes_on() {
    let rig = Rig::simulated("generic");
    rig.controller().inject(Fault::Refuse("overlay and not test".into(), Errno::E2BIG)).unwrap();
    let presents =
        [rig.backdrop(1), rig.tile(1, Format::XRGB8888, Rect::new(0, 0, 20, 20), 2, |_| ()), rig.backdrop(3)];
    let ids = presents.map(|update| rig.device.present(Present::new(rig.mode, [update])).unwrap().id);
    let events = rig.idle(3);
    assert!(
        matches!(events[..], [Event::Presented { .. }, Event::Failed { id, error: Error::Refused(Errno::E2BIG), .. }, Event::Presented { .. }] if id == ids[1]),
        "{events:?}"
    );
    assert_eq!(rig.color(), 3);
}

#[test]
fn the_descriptor_wakes_an_event_loop_and_then_stays_quiet() {
    let (device, controller) = VirtualController::open(&Profile::load("generic").unwrap(), Clock::monotonic()).unwrap();
    let rig = Rig::new(device, crate::rig::Readback::Controller(controller));
    let readable = Fence::from_sync_file(std::os::fd::AsFd::as_fd(&rig.device).try_clone_to_owned().unwrap());
    let (fence, signaller) = Fence::pending().unwrap();
    let mut update = rig.backdrop(1);
    update.in_fence = Some(fence);
    rig.device.present(Present::new(rig.mode, [update])).unwrap();
    assert!(!readable.is_signalled());
    drop(signaller);
    loop {
        assert!(readable.wait(TIMEOUT));
        if !rig.device.dispatch().unwrap().is_empty() {
            break;
        }
    }
    assert_eq!((rig.color(), readable.is_signalled()), (1, false));
}

#[test]
fn mistakes_in_a_profile_are_located() {
    let good = "name = 'x'\n[[display]]\nconnector = 'A'\nmodes = ['64x64']\n[[plane]]\nkind = 'primary'\nformats = ['xrgb8888']\n";
    good.parse::<Profile>().unwrap();
    for (from, to, expected) in [
        ("formats", "formts", "line 7, column 1: unknown key `formts`; the nearest known key is `formats`"),
        ("'xrgb8888'", "'RGB'", "line 7, column 11: unknown format \"RGB\"; expected one of XRGB8888"),
        ("'64x64'", "'64'", "line 4, column 9: \"64\" is not a mode"),
        ("'A'", r#""A\u001b""#, r#""A\u{1b}" cannot be a name"#),
        ("'64x64'", "'9000x64'", "the mode 9000x64 is larger than the largest framebuffer, 8192x8192"),
        ("[[plane]]", "[[display]]\nconnector = 'a'\nmodes = ['8x8']\n[[plane]]", "two displays have the connector a"),
        (
            "kind",
            &format!("modifiers = [{}]\nkind", "'linear',".repeat(20_000)),
            "line 5, column 1: a plane has too many pairs",
        ),
        ("'primary'", "'overlay'", "CRTC 0 has no primary plane"),
        ("name = 'x'", "name = 'x'\ncrtcs = 0", "line 2, column 9: there must be from 1 to 32 CRTCs"),
        ("name = 'x'", "version = 2\nname = 'x'", "line 1, column 11: this release reads only version 1"),
        ("kind", "count = 9999999999\nkind", "line 5, column 1: a device has at most 64 planes"),
        ("kind", "zpos = [1]\nkind", "line 6, column 8: expected two numbers, not 1"),
        ("kind", "zpos = [1, 2, 3]\nkind", "line 6, column 8: expected two numbers, not 3"),
        ("kind", "zpos = [0, 1]\ninitial_zpos = 2\nkind", "line 5, column 1: a plane's initial_zpos must be within"),
        ("kind", "more_formats = [{ formats = ['nv12'], modifiers = [] }]\nkind", "line 5, column 1: a plane needs"),
        ("name = 'x'", "name = 'x'\nrule = [{ refuse = 'widht > 1' }]", "line 2, column 20: `widht` is not a variable"),
    ] {
        let error = good.replace(from, to).parse::<Profile>().unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn every_model_of_a_chip_says_that_it_is_one() {
    for name in Profile::built_in_names().filter(|&name| name != "generic" && name != "vkms") {
        let about = Profile::load(name).unwrap().about().replace('\n', " ");
        assert!(about.contains("not run on the chip") && about.contains("leaves out"), "{name}");
    }
}

#[test]
fn a_mailbox_present_gets_through_beside_continuous_refresh() {
    let rig = Rig::simulated("generic");
    let shared = rig.swapchain(&[SharedContinuousRefresh], 1);
    rig.outcomes(&[shared.present(draw(&shared, 1), None).unwrap().id]);
    let mut present = Present::new(rig.mode, [rig.tile(1, Format::XRGB8888, Rect::new(0, 0, 20, 20), 2, |_| ())]);
    present.present_modes = Some(vec![Mailbox]);
    assert!(rig.outcomes(&[rig.device.present(present).unwrap().id])[0].is_some());
}

#[test]
fn power_on_does_not_show_an_image_before_its_fence() {
    let rig = Rig::simulated("generic");
    rig.show([rig.backdrop(1)]);
    rig.device.set_power(rig.display, PowerState::Off).unwrap();
    let (fence, signaller) = Fence::pending().unwrap();
    let mut update = rig.backdrop(2);
    update.in_fence = Some(fence);
    let id = rig.device.present(Present::new(rig.mode, [update])).unwrap().id;
    rig.device.set_power(rig.display, PowerState::On).unwrap();
    assert_eq!((rig.idle(3), rig.color()), (vec![], 1));
    drop(signaller);
    assert_eq!((rig.outcomes(&[id])[0].is_some(), rig.color()), (true, 2));
}

#[test]
fn the_advertised_corners_are_accepted_on_every_profile() {
    for profile in Profile::built_in_names() {
        let rig = Rig::simulated(profile);
        let overlays = (0..64).filter_map(|plane| rig.device.plane_capabilities(rig.mode, plane).ok());
        for plane in overlays.filter(|plane| {
            plane.features.kind == PlaneKind::Overlay && plane.features.formats[0].1 == Modifier::LINEAR
        }) {
            let most = plane.max_dst_position;
            let least = plane.min_dst_position;
            let largest = plane.max_dst_extent;
            let nearest = Offset::new(least.x + largest.width as i32 - 64, least.y + largest.height as i32 - 64);
            for corner in [most, nearest] {
                let tile =
                    rig.tile(plane.plane_index, Format::XRGB8888, Rect::new(corner.x, corner.y, 64, 64), 0, |_| ());
                assert_eq!(
                    rig.device.test(&Present::new(rig.mode, [rig.backdrop(0), tile])),
                    Ok(()),
                    "{profile} at {corner:?}"
                );
            }
        }
    }
}

#[test]
fn a_link_that_has_no_room_for_ten_bits_lights_with_eight() {
    let profile = "name = 'dock'
        display = [{ connector = 'DP-1', modes = ['320x200@60', '1920x1080@60'], deep_color = true }]
        plane = [{ kind = 'primary', formats = ['XRGB8888'] }]
        rule = [{ refuse = 'pixel_rate * if(deep_color, 30, 24) > 3.5e9', errno = 'ENOSPC' }]";
    for (index, is_deep) in [(0, true), (1, false)] {
        let mut rig = Rig::simulated(profile);
        rig.mode = rig.device.modes(rig.display).unwrap()[index];
        rig.show([rig.backdrop(1)]);
        rig.show([rig.backdrop(2)]);
        assert_eq!((rig.color(), rig.controller().counts().modesets), (2, 1));
        rig.controller().inject(Fault::Refuse("deep_color".to_owned(), Errno::EINVAL)).unwrap();
        assert_eq!(rig.device.test(&Present::new(rig.mode, [rig.backdrop(3)])).is_err(), is_deep);
    }
}

#[test]
fn a_group_keeps_its_meaning_when_a_variable_takes_its_name() {
    let rig = Rig::simulated(
        "name = 'old'
        display = [{ connector = 'DSI-1', modes = ['320x200@60'] }]
        plane = [{ kind = 'primary', formats = ['XRGB8888'] }, { kind = 'overlay', formats = ['XRGB8888'], group = 'memory_planes' }]
        rule = [{ refuse = 'memory_planes' }]",
    );
    let test = |plane| {
        let tile = rig.tile(plane, Format::XRGB8888, Rect::new(0, 0, 64, 64), 0, |_| ());
        rig.device.test(&Present::new(rig.mode, [tile])).is_ok()
    };
    assert_eq!([test(0), test(1)], [true, false]);
}

/// The figures are from `vc4_lbm_size`: a YUV plane takes 8 words for each pixel across, and the Pi 3 has 49,152.
#[test]
fn the_pis_line_memory_must_have_room_for_a_flip() {
    let mut rig = Rig::simulated("rpi3");
    rig.mode = rig.device.modes(rig.display).unwrap()[0];
    let video = |(plane, width)| {
        let extent = Extent::new(width, 16);
        let surface = rig.surface(plane, |info| info.image_extent = extent).unwrap();
        let mut update = PlaneUpdate::new(surface, rig.device.allocate(extent, Format::NV12).unwrap());
        update.dst = extent.into();
        update
    };
    let test = |widths: [u32; 2]| rig.device.test(&Present::new(rig.mode, (1..).zip(widths).map(video)));
    assert_eq!([test([1536, 1536]), test([1536, 1540])], [Ok(()), Err(Error::Refused(Errno::ENOSPC))]);
}
