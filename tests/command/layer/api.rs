//! The layer through the Vulkan API alone. The model is `generic`.

use std::fs::File;
use std::os::fd::AsRawFd as _;
use std::ptr::{null, null_mut};

use ash::vk::{DisplayPlaneAlphaFlagsKHR as Alpha, PresentModeKHR as Mode};
use ash::{ext, khr, vk};
use drm::control::Device as _;

use super::program::{MODES, Pane, Program, again_with, under_the_layer};
use crate::harness::eventually;
use crate::kernel::{Kernel, TwoHeads, vkms};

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
        let control = ext::display_control::Device::new(&program.instance, &program.device);
        let device = program.device.handle();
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

#[test]
fn shared_swapchains_show_the_same_images() {
    under_the_layer(|program| unsafe {
        let panes = [(0, [0, 0, 100, 100]), (1, [200, 0, 100, 100])]
            .map(|(plane, place)| program.pane(plane, Alpha::OPAQUE, place, &MODES));
        let infos = panes.map(|pane| pane.swapchain_info(vk::Format::B8G8R8A8_UNORM, Mode::FIFO));
        let shared = khr::display_swapchain::Device::new(&program.instance, &program.device)
            .create_shared_swapchains(&infos, None)
            .unwrap();
        assert_eq!(
            program.swapchains.get_swapchain_images(shared[0]),
            program.swapchains.get_swapchain_images(shared[1])
        );
        for (shade, at) in (1..=9).flat_map(|shade| [(shade, 0), (shade, 1)]) {
            program.show(Pane { swapchain: shared[at], ..panes[at] }, [20 * shade, 0, 0, 255], Mode::FIFO);
        }
        program.await_color([0, 0], [180, 0, 0]);
        program.await_color([200, 0], [180, 0, 0]);
    });
}

#[test]
fn threads_with_devices_of_their_own_share_a_display() {
    under_the_layer(|program| {
        std::thread::scope(|scope| {
            for plane in 0..4 {
                scope.spawn(move || unsafe {
                    let own = Program::new();
                    let pane = own.pane(plane, Alpha::OPAQUE, [80 * plane, 0, 80, 80], &MODES);
                    for shade in 1..=20 {
                        own.show(pane, [10 * shade, 50 * plane as u8, 0, 255], MODES[usize::from(shade) % 4]);
                    }
                    // Dropping it would drop its `ash::Entry`, which may unload Vulkan while its objects are in use.
                    std::mem::forget(own);
                });
            }
        });
        for plane in 0..4 {
            program.await_color([80 * plane, 0], [200, 50 * plane as u8, 0]);
        }
    });
}

#[test]
#[ignore = "needs the lab"]
fn a_program_with_its_own_master_draws_in_the_scanout_buffer_until_the_display_is_unplugged() {
    again_with(&["--device", &vkms()], || unsafe {
        let heads = TwoHeads::new("layer");
        std::env::set_var("OVERPLANE_DEVICE", &heads.card);
        let kernel = Kernel(File::options().read(true).write(true).open(&heads.card).unwrap());
        let program = Program::new();
        let master = kernel.0.as_raw_fd();
        let drm = ext::acquire_drm_display::Instance::new(&program.entry, &program.instance);
        let connector = kernel.resource_handles().unwrap().connectors()[0].into();
        assert_eq!(drm.get_drm_display(program.physical, master, connector), Ok(program.display));
        drm.acquire_drm_display(program.physical, master, program.display).unwrap();

        let is_its_primary = |&plane: &u32| {
            program.displays.get_display_plane_supported_displays(program.physical, plane) == Ok(vec![program.display])
        };
        let pane =
            program.pane((0..3).find(is_its_primary).unwrap(), Alpha::OPAQUE, WHOLE, &[Mode::SHARED_DEMAND_REFRESH]);
        let await_color = |color| {
            eventually("the colour", || (kernel.planes_in_use() > 0 && kernel.picture()[0] == color).then_some(()))
        };
        program.show(pane, [200, 0, 0, 255], Mode::SHARED_DEMAND_REFRESH);
        await_color([200, 0, 0]);
        // Without a present nothing is copied, so this shows only if the image is the scanout buffer.
        program.draw(pane, [0, 90, 0, 255], Mode::SHARED_DEMAND_REFRESH);
        await_color([0, 90, 0]);

        let control = ext::display_control::Device::new(&program.instance, &program.device);
        let mut hotplug = vk::Fence::null();
        (control.fp().register_device_event_ext)(program.device.handle(), &Default::default(), null(), &mut hotplug)
            .result()
            .unwrap();
        heads.plug(0, false);
        program.device.wait_for_fences(&[hotplug], true, 100_000_000_000).unwrap();
        let fence = program.device.create_fence(&Default::default(), None).unwrap();
        assert_eq!(
            program.swapchains.acquire_next_image(pane.swapchain, 0, vk::Semaphore::null(), fence),
            Err(vk::Result::ERROR_OUT_OF_DATE_KHR)
        );
        assert_eq!(
            program.surfaces.get_physical_device_surface_formats(program.physical, pane.surface),
            Err(vk::Result::ERROR_SURFACE_LOST_KHR)
        );
        assert_eq!(program.displays.get_physical_device_display_properties(program.physical).unwrap().len(), 1);
    });
}

#[test]
fn destroying_a_surface_leaves_its_twins_picture() {
    under_the_layer(|program| unsafe {
        program.show(program.pane(0, Alpha::OPAQUE, WHOLE, &MODES), [0, 0, 200, 0], Mode::FIFO);
        let [old, new] = [(); 2].map(|()| program.pane(1, Alpha::OPAQUE, [0, 0, 100, 100], &MODES));
        program.show(new, [200, 0, 0, 0], Mode::FIFO);
        program.swapchains.destroy_swapchain(old.swapchain, None);
        program.surfaces.destroy_surface(old.surface, None);
        program.show(program.pane(2, Alpha::OPAQUE, [200, 0, 100, 100], &MODES), [0, 200, 0, 0], Mode::FIFO);
        program.await_color([200, 0], [0, 200, 0]);
        program.await_color([0, 0], [200, 0, 0]);
        program.device.device_wait_idle().unwrap();
    });
}

/// Calls an enumeration with a null array, a short one and an exact one, and returns its length.
#[track_caller]
fn enumerated<T: Default + Clone + std::fmt::Debug>(call: impl Fn(&mut u32, *mut T) -> vk::Result) -> u32 {
    let mut total = 0;
    let blank = format!("{:?}", T::default());
    assert_eq!(call(&mut total, null_mut()), vk::Result::SUCCESS);
    for (room, result) in [(total - 1, vk::Result::INCOMPLETE), (total, vk::Result::SUCCESS)] {
        let mut items = vec![T::default(); total as usize + 1];
        let mut count = room;
        assert_eq!((call(&mut count, items.as_mut_ptr()), count), (result, room));
        let written: Vec<_> = items.iter().map(|item| format!("{item:?}") != blank).collect();
        assert!(!written[room as usize..].contains(&true) && (room < total || written.contains(&true)), "{items:?}");
    }
    total
}

#[test]
fn every_enumeration_keeps_to_the_two_call_pattern() {
    under_the_layer(|program| unsafe {
        let gpu = program.physical;
        let display = program.display;
        let pane = program.pane(0, Alpha::OPAQUE, WHOLE, &MODES);
        let first = program.displays.fp();
        let surfaces = program.surfaces.fp();
        let swapchains = program.swapchains.fp();
        let second = khr::get_display_properties2::Instance::new(&program.entry, &program.instance);
        let surfaces2 = khr::get_surface_capabilities2::Instance::new(&program.entry, &program.instance);
        let groups = khr::swapchain::Instance::new(&program.entry, &program.instance);
        let second = second.fp();
        let surface = vk::PhysicalDeviceSurfaceInfo2KHR::default().surface(pane.surface);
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
