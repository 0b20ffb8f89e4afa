//! The layer through the Vulkan API alone, on the `generic` profile.

use std::ptr::{null, null_mut};

use ash::vk::{DisplayPlaneAlphaFlagsKHR as Alpha, PresentModeKHR as Mode};
use ash::{ext, khr, vk};

use super::program::{MODES, under_the_layer};

const WHOLE: [u32; 4] = [0, 0, 320, 240];

#[test]
fn three_surfaces_on_three_planes_blend_in_each_alpha_mode() {
    under_the_layer(|program| unsafe {
        program.show(program.pane(0, Alpha::OPAQUE, WHOLE, &MODES), [0, 0, 200, 0], Mode::FIFO);
        program.show(program.pane(1, Alpha::OPAQUE, [100, 0, 100, 100], &MODES), [0, 120, 0, 0], Mode::FIFO);
        // 160 red with an alpha of 0.4, over the blue and over the green.
        for (alpha, over_blue, over_green) in [
            (Alpha::OPAQUE, [160, 0, 0], [160, 0, 0]),
            (Alpha::GLOBAL, [40, 0, 150], [40, 90, 0]),
            (Alpha::PER_PIXEL, [64, 0, 120], [64, 72, 0]),
            (Alpha::PER_PIXEL_PREMULTIPLIED, [160, 0, 120], [160, 72, 0]),
        ] {
            let top = program.pane(2, alpha, [50, 50, 100, 100], &MODES);
            program.show(top, [160, 0, 0, 102], Mode::FIFO);
            program.await_color([50, 50], over_blue);
            program.await_color([149, 99], over_green);
            program.await_color([150, 99], [0, 120, 0]);
            program.swapchains.destroy_swapchain(top.swapchain, None);
            program.surfaces.destroy_surface(top.surface, None);
            program.await_color([50, 50], [0, 0, 200]);
        }
    });
}

#[test]
fn pictures_keep_their_order_while_the_present_mode_changes() {
    under_the_layer(|program| unsafe {
        let pane = program.pane(0, Alpha::OPAQUE, WHOLE, &MODES);
        let transitions = MODES.iter().flat_map(|&from| MODES.map(|to| [from, from, to]));
        let modes: Vec<_> = transitions.flatten().collect();
        for (shade, &mode) in (1..).zip(&modes) {
            program.show(pane, [4 * shade, 0, 0, 255], mode);
        }
        program.await_color([0, 0], [4 * modes.len() as u8, 0, 0]);
        let history = program.history([0, 0]);
        assert!(history.is_sorted_by_key(|(_, color)| color[0]), "{history:?}");
        // Only a mailbox image may be replaced.
        let kept = modes.iter().filter(|&&mode| mode != Mode::MAILBOX).count();
        assert!((kept..=modes.len()).contains(&(history.last().unwrap().0 as usize)), "{history:?}");
    });
}

#[test]
fn a_swapchain_gives_way_to_one_of_ten_bits_and_to_a_shared_image() {
    under_the_layer(|program| unsafe {
        let old = program.pane(0, Alpha::OPAQUE, WHOLE, &MODES);
        program.show(old, [200, 0, 0, 255], Mode::FIFO);
        let deep = program.renewed(old, vk::Format::A2R10G10B10_UNORM_PACK32, &MODES);
        let fence = program.device.create_fence(&Default::default(), None).unwrap();
        assert_eq!(
            program.swapchains.acquire_next_image(old.swapchain, 0, vk::Semaphore::null(), fence),
            Err(vk::Result::ERROR_OUT_OF_DATE_KHR)
        );
        program.swapchains.destroy_swapchain(old.swapchain, None);
        for shade in 1..=8 {
            program.show(deep, [10, 20 * shade, 30, 255], Mode::FIFO);
        }
        program.await_color([0, 0], [10, 160, 30]);

        let shared = program.renewed(deep, vk::Format::R8G8B8A8_UNORM, &[Mode::SHARED_DEMAND_REFRESH]);
        program.show(shared, [70, 80, 90, 255], Mode::SHARED_DEMAND_REFRESH);
        program.await_color([0, 0], [70, 80, 90]);
    });
}

#[test]
fn a_vblank_signals_its_fence_and_moves_the_counter() {
    under_the_layer(|program| unsafe {
        let pane = program.pane(0, Alpha::OPAQUE, WHOLE, &MODES);
        program.show(pane, [200, 0, 0, 255], Mode::FIFO);
        program.await_color([0, 0], [200, 0, 0]);
        let (control, device) =
            (ext::display_control::Device::new(&program.instance, &program.device), program.device.handle());
        let counts = [(); 3].map(|()| {
            let (mut fence, mut count) = Default::default();
            (control.fp().register_display_event_ext)(device, program.display, &Default::default(), null(), &mut fence)
                .result()
                .unwrap();
            program.device.wait_for_fences(&[fence], true, 100_000_000_000).unwrap();
            (control.fp().get_swapchain_counter_ext)(
                device,
                pane.swapchain,
                vk::SurfaceCounterFlagsEXT::VBLANK,
                &mut count,
            )
            .result()
            .unwrap();
            count
        });
        assert!(counts.is_sorted_by(|earlier, later| earlier < later), "{counts:?}");
    });
}

/// Calls an enumeration with a null array, a short one and an exact one, and returns its length.
#[track_caller]
fn enumerated<T: Default + Clone + std::fmt::Debug>(call: impl Fn(&mut u32, *mut T) -> vk::Result) -> u32 {
    let (mut total, blank) = (0, format!("{:?}", T::default()));
    assert_eq!(call(&mut total, null_mut()), vk::Result::SUCCESS);
    for (room, result) in [(total - 1, vk::Result::INCOMPLETE), (total, vk::Result::SUCCESS)] {
        let (mut items, mut count) = (vec![T::default(); total as usize + 1], room);
        assert_eq!((call(&mut count, items.as_mut_ptr()), count), (result, room));
        let written: Vec<_> = items.iter().map(|item| format!("{item:?}") != blank).collect();
        assert!(!written[room as usize..].contains(&true) && (room < total || written.contains(&true)), "{items:?}");
    }
    total
}

#[test]
fn every_enumeration_keeps_to_the_two_call_pattern() {
    under_the_layer(|program| unsafe {
        let (gpu, display, pane) = (program.physical, program.display, program.pane(0, Alpha::OPAQUE, WHOLE, &MODES));
        let (first, surfaces, swapchains) = (program.displays.fp(), program.surfaces.fp(), program.swapchains.fp());
        let second = khr::get_display_properties2::Instance::new(&program.entry, &program.instance);
        let surfaces2 = khr::get_surface_capabilities2::Instance::new(&program.entry, &program.instance);
        let groups = khr::swapchain::Instance::new(&program.entry, &program.instance);
        let (second, surface) = (second.fp(), vk::PhysicalDeviceSurfaceInfo2KHR::default().surface(pane.surface));
        let lengths = [
            enumerated(|count, out| (first.get_physical_device_display_properties_khr)(gpu, count, out)),
            enumerated(|count, out| (second.get_physical_device_display_properties2_khr)(gpu, count, out)),
            enumerated(|count, out| (first.get_physical_device_display_plane_properties_khr)(gpu, count, out)),
            enumerated(|count, out| (second.get_physical_device_display_plane_properties2_khr)(gpu, count, out)),
            enumerated(|count, out| (first.get_display_plane_supported_displays_khr)(gpu, 3, count, out)),
            enumerated(|count, out| (first.get_display_mode_properties_khr)(gpu, display, count, out)),
            enumerated(|count, out| (second.get_display_mode_properties2_khr)(gpu, display, count, out)),
            enumerated(|count, out| {
                (surfaces.get_physical_device_surface_present_modes_khr)(gpu, pane.surface, count, out)
            }),
            enumerated(|count, out| {
                (groups.fp().get_physical_device_present_rectangles_khr)(gpu, pane.surface, count, out)
            }),
            enumerated(|count, out| {
                (swapchains.get_swapchain_images_khr)(program.device.handle(), pane.swapchain, count, out)
            }),
        ];
        assert_eq!(lengths, [1, 1, 9, 9, 1, 4, 4, 6, 1, 4]);
        assert_eq!(
            enumerated(|count, out| (surfaces.get_physical_device_surface_formats_khr)(gpu, pane.surface, count, out)),
            enumerated(|count, out| (surfaces2.fp().get_physical_device_surface_formats2_khr)(
                gpu, &surface, count, out
            ))
        );
        enumerated(|count, out| {
            (program.instance.fp_v1_0().enumerate_device_extension_properties)(gpu, null(), count, out)
        });
    });
}
