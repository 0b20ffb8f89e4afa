//! Rules of the Vulkan loader and of the conformance tests.

use std::ffi::CStr;
use std::fs::File;
use std::os::fd::AsRawFd as _;

use ash::vk::{DisplayPlaneAlphaFlagsKHR as Alpha, PresentModeKHR as Mode};
use ash::{ext, khr, vk};
use drm::control::Device as _;

use super::program::{Program, again_with, under_the_layer};
use crate::kernel::{Kernel, TwoHeads, vkms};

const SWAPCHAIN: &CStr = khr::swapchain::NAME;
/// Each extension, after those that it needs, and its functions.
const DEVICE_FUNCTIONS: [(&[&CStr], &[&CStr]); 6] = [
    (&[SWAPCHAIN], &[c"vkCreateSwapchainKHR", c"vkAcquireNextImage2KHR", c"vkQueuePresentKHR"]),
    (&[SWAPCHAIN, khr::display_swapchain::NAME], &[c"vkCreateSharedSwapchainsKHR"]),
    (&[SWAPCHAIN, khr::shared_presentable_image::NAME], &[c"vkGetSwapchainStatusKHR"]),
    (&[SWAPCHAIN, ext::swapchain_maintenance1::NAME], &[c"vkReleaseSwapchainImagesEXT"]),
    (&[SWAPCHAIN, ext::display_control::NAME], &[c"vkDisplayPowerControlEXT", c"vkGetSwapchainCounterEXT"]),
    // The layer enables this one for itself, if the driver has dma-bufs.
    (&[khr::external_memory_fd::NAME], &[c"vkGetMemoryFdKHR"]),
];

unsafe fn has_only_enabled_functions(program: &Program) {
    for enabled in DEVICE_FUNCTIONS.iter().map(|&(extensions, _)| extensions).chain([&[][..]]) {
        let names: Vec<_> = enabled.iter().map(|name| name.as_ptr()).collect();
        let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
        let info = vk::DeviceCreateInfo::default().queue_create_infos(&queues).enabled_extension_names(&names);
        let device = program.instance.create_device(program.physical, &info, None).unwrap();
        let has = |name: &CStr| program.instance.get_device_proc_addr(device.handle(), name.as_ptr()).is_some();
        for (needed, functions) in DEVICE_FUNCTIONS {
            let is_enabled = needed.iter().all(|name| enabled.contains(name));
            for function in functions {
                assert_eq!(has(function), is_enabled, "{function:?} with {enabled:?}");
            }
        }
        assert!(has(c"vkQueueSubmit") && !has(c"vkReleaseSwapchainImagesKHR"));
        device.destroy_device(None);
    }
}

#[test]
fn a_device_has_only_the_functions_of_its_extensions() {
    under_the_layer(|program| unsafe { has_only_enabled_functions(program) });
}

#[test]
#[ignore = "needs the lab"]
fn a_device_with_dma_bufs_has_only_the_functions_of_its_extensions() {
    again_with(&["--device", &vkms()], || unsafe { has_only_enabled_functions(&Program::new()) });
}

/// The loader has a check of its own for an instance's functions, so this asks the layer as a layer above it would.
#[test]
fn an_instance_has_only_the_functions_of_its_extensions() {
    under_the_layer(|program| unsafe {
        let path = crate::harness::binary().with_file_name("liboverplane_layer.so");
        let path = std::ffi::CString::new(path.into_os_string().into_encoded_bytes()).unwrap();
        let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW | libc::RTLD_NOLOAD);
        let negotiate = libc::dlsym(library, c"vkNegotiateLoaderLayerInterfaceVersion".as_ptr());
        assert!(!library.is_null() && !negotiate.is_null());
        // VkNegotiateLayerInterface: sType, pNext, the version, and three functions.
        let mut interface: [usize; 6] = [1, 0, 2, 0, 0, 0];
        std::mem::transmute::<*mut libc::c_void, extern "system" fn(&mut [usize; 6]) -> i32>(negotiate)(&mut interface);
        let look_up = std::mem::transmute::<usize, vk::PFN_vkGetInstanceProcAddr>(interface[3]);

        let names = [khr::surface::NAME.as_ptr(), khr::display::NAME.as_ptr()];
        let info = vk::InstanceCreateInfo::default().enabled_extension_names(&names);
        let plain = program.entry.create_instance(&info, None).unwrap();
        for (function, on_plain) in [
            (c"vkDestroySurfaceKHR", true),
            (c"vkCreateDisplayModeKHR", true),
            (c"vkCreateSharedSwapchainsKHR", true),
            (c"vkGetDisplayModeProperties2KHR", false),
            (c"vkGetPhysicalDeviceSurfaceFormats2KHR", false),
            (c"vkGetPhysicalDeviceSurfaceCapabilities2EXT", false),
            (c"vkReleaseDisplayEXT", false),
            (c"vkAcquireDrmDisplayEXT", false),
        ] {
            let found = [&program.instance, &plain].map(|each| look_up(each.handle(), function.as_ptr()).is_some());
            assert_eq!(found, [true, on_plain], "{function:?}");
        }
    });
}

/// The planes of vkms show a single pixel, but it takes no framebuffer under 10x10.
#[test]
fn a_swapchain_may_have_the_least_extent_of_each_plane() {
    again_with(&["--profile", "vkms", "--capture", "pictures"], || unsafe {
        let program = Program::new();
        program.show(program.pane(0, Alpha::OPAQUE, [0, 0, 320, 240], &[Mode::FIFO]), [0, 0, 200, 255], Mode::FIFO);
        let planes = program.displays.get_physical_device_display_plane_properties(program.physical).unwrap();
        for plane in 1..planes.len() as u32 {
            let offered = program.displays.get_display_plane_capabilities(program.physical, program.mode(), plane);
            let vk::DisplayPlaneCapabilitiesKHR { min_src_extent, min_dst_extent: extent, .. } = offered.unwrap();
            let place = [0, 0, extent.width, extent.height];
            let color = [20 * plane as u8, 90, 0];
            let pane = program.pane(plane, Alpha::PER_PIXEL_PREMULTIPLIED, place, &[Mode::FIFO]);
            program.show(pane, [color[0], color[1], color[2], 255], Mode::FIFO);
            program.await_color([0, 0], color);
            assert_eq!([min_src_extent, extent], [vk::Extent2D { width: 10, height: 10 }; 2]);
        }
    });
}

#[test]
fn a_descriptor_of_something_else_is_an_unknown_error() {
    under_the_layer(|program| unsafe {
        let drm = ext::acquire_drm_display::Instance::new(&program.entry, &program.instance);
        let folder = File::open("/").unwrap();
        for fd in [-1, folder.as_raw_fd()] {
            assert_eq!(drm.acquire_drm_display(program.physical, fd, program.display), Err(vk::Result::ERROR_UNKNOWN));
        }
    });
}

#[test]
#[ignore = "needs the lab"]
fn only_a_master_or_its_lessee_acquires_a_display() {
    again_with(&["--device", &vkms()], || unsafe {
        let heads = TwoHeads::new("acquire");
        std::env::set_var("OVERPLANE_DEVICE", &heads.card);
        let open = |card: &str| File::options().read(true).write(true).open(card).unwrap();
        let master = Kernel(open(&heads.card));
        let second = open(&heads.card);
        let foreign = open(&vkms());
        let program = Program::new();
        let drm = ext::acquire_drm_display::Instance::new(&program.entry, &program.instance);
        let get = |fd: &File, connector| drm.get_drm_display(program.physical, fd.as_raw_fd(), connector);
        let acquire = |fd: &File, display| drm.acquire_drm_display(program.physical, fd.as_raw_fd(), display);

        let resources = master.resource_handles().unwrap();
        let connectors = [0, 1].map(|head| u32::from(resources.connectors()[head]));
        let displays = connectors.map(|connector| get(&second, connector).unwrap());
        assert_eq!(acquire(&foreign, displays[0]), Err(vk::Result::ERROR_UNKNOWN));
        assert_eq!(acquire(&second, displays[0]), Err(vk::Result::ERROR_INITIALIZATION_FAILED));

        let leased = [resources.connectors()[0].into(), resources.crtcs()[0].into()];
        let lease = File::from(master.create_lease(&leased, libc::O_CLOEXEC as u32).unwrap().1);
        assert_eq!(get(&lease, connectors[1]), Err(vk::Result::ERROR_UNKNOWN));
        assert_eq!(acquire(&lease, displays[1]), Err(vk::Result::ERROR_INITIALIZATION_FAILED));
        assert_eq!(acquire(&lease, displays[0]), Ok(()));
        // The layer now drives the card, which must not let a descriptor pass that could not.
        assert_eq!(acquire(&second, displays[0]), Err(vk::Result::ERROR_INITIALIZATION_FAILED));
    });
}
