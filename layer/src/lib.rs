//! `VK_LAYER_OVERPLANE_display`: [`overplane::display`] behind the real Vulkan API. `docs/vulkan.md` is its manual.
//!
//! It translates, and decides nothing about displays. A call with a surface or swapchain that is not ours goes on
//! to the next layer as it came.
//!
//! # Safety
//!
//! Every `unsafe fn` here relies on one thing: that the program keeps to Vulkan's valid usage, so that its pointers,
//! counts and handles are what the specification says they are.

#![allow(unsafe_op_in_unsafe_fn, reason = "nearly every line of an entry point rests on the one contract above")]

mod abi;
mod control;
mod device;
mod displays;
mod images;
mod instance;
mod present;
mod session;
mod stack;
mod surface;
mod swapchain;
mod words;

use std::ffi::{CStr, c_char};

use ash::{ext, khr, vk};

use crate::abi::Extensions;

/// `VkNegotiateLayerInterface`.
#[repr(C)]
struct Interface {
    header: [usize; 2],
    version: u32,
    get_instance_proc_addr: vk::PFN_vkGetInstanceProcAddr,
    get_device_proc_addr: vk::PFN_vkGetDeviceProcAddr,
    get_physical_device_proc_addr: vk::PFN_vkVoidFunction,
}

#[unsafe(export_name = "vkNegotiateLoaderLayerInterfaceVersion")]
unsafe extern "system" fn negotiate(interface: *mut Interface) -> vk::Result {
    const VERSION: u32 = 2;
    if (*interface).version < VERSION {
        return vk::Result::ERROR_INITIALIZATION_FAILED;
    }
    let header = (*interface).header;
    interface.write(Interface {
        header,
        version: VERSION,
        get_instance_proc_addr,
        get_device_proc_addr,
        get_physical_device_proc_addr: None,
    });
    vk::Result::SUCCESS
}

/// A function of ours, and the extensions of which a program must enable one to get it. Core functions have none.
struct Function {
    address: unsafe extern "system" fn(),
    extensions: &'static [&'static CStr],
}

impl Function {
    /// The loader's rule LLP_LAYER_18: a layer returns null for a function whose extension is not enabled.
    fn if_enabled(self, enabled: &Extensions) -> vk::PFN_vkVoidFunction {
        (self.extensions.is_empty() || self.extensions.iter().any(|name| enabled.has(name))).then_some(self.address)
    }
}

macro_rules! by_name {
    ($name:expr; $([$($extension:expr),*] { $($($known:literal)|+ => $function:path,)+ })+) => {'found: {
        $(
            let extensions = const { &[$($extension),*] };
            $(if matches!($name, $($known)|+) {
                let address = std::mem::transmute::<*const (), unsafe extern "system" fn()>($function as *const ());
                break 'found Some(Function { address, extensions });
            })+
        )+
        None
    }};
}

unsafe extern "system" fn get_instance_proc_addr(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    let text = CStr::from_ptr(name).to_str().ok()?;
    let owner = instance::Instance::of(instance).ok();
    if let Some(own) = instance_function(text) {
        return own.if_enabled(owner.as_ref().map_or(&Extensions::default(), |owner| &owner.extensions));
    }
    // Here Vulkan asks only that a device's extension be available, which ours always are.
    let owner = owner?;
    let next = || (owner.next)(instance, name);
    device_function(text).map(|own| own.address).or_else(|| guarded(text, next()))
}

unsafe extern "system" fn get_device_proc_addr(device: vk::Device, name: *const c_char) -> vk::PFN_vkVoidFunction {
    let text = CStr::from_ptr(name).to_str().ok()?;
    let gpu = device::Gpu::of(device).ok()?;
    if let Some(own) = device_function(text) {
        return own.if_enabled(&gpu.extensions);
    }
    // The driver has these because we have enabled their extensions for our own use.
    let is_hidden = match text {
        "vkGetMemoryFdKHR" | "vkGetMemoryFdPropertiesKHR" => !gpu.extensions.has(khr::external_memory_fd::NAME),
        "vkGetImageDrmFormatModifierPropertiesEXT" => !gpu.extensions.has(ext::image_drm_format_modifier::NAME),
        _ => false,
    };
    guarded(text, (gpu.next)(device, name)).filter(|_| !is_hidden)
}

unsafe fn instance_function(name: &str) -> Option<Function> {
    by_name! { name;
        [] {
            "vkGetInstanceProcAddr" => get_instance_proc_addr,
            "vkCreateInstance" => instance::create,
            "vkDestroyInstance" => instance::destroy,
            "vkEnumerateDeviceExtensionProperties" => instance::device_extensions,
            "vkGetPhysicalDeviceFeatures2" => instance::features,
            "vkCreateDevice" => device::create,
            // It belongs to a device's extension, so it needs none of the instance's.
            "vkGetPhysicalDevicePresentRectanglesKHR" => surface::present_rectangles,
        }
        [khr::get_physical_device_properties2::NAME] {
            "vkGetPhysicalDeviceFeatures2KHR" => instance::features,
        }
        [khr::display::NAME] {
            "vkGetPhysicalDeviceDisplayPropertiesKHR" => displays::displays,
            "vkGetPhysicalDeviceDisplayPlanePropertiesKHR" => displays::planes,
            "vkGetDisplayPlaneSupportedDisplaysKHR" => displays::supported_displays,
            "vkGetDisplayModePropertiesKHR" => displays::modes,
            "vkCreateDisplayModeKHR" => displays::create_mode,
            "vkGetDisplayPlaneCapabilitiesKHR" => displays::capabilities,
            "vkCreateDisplayPlaneSurfaceKHR" => surface::create,
        }
        [khr::get_display_properties2::NAME] {
            "vkGetPhysicalDeviceDisplayProperties2KHR" => displays::displays2,
            "vkGetPhysicalDeviceDisplayPlaneProperties2KHR" => displays::planes2,
            "vkGetDisplayModeProperties2KHR" => displays::modes2,
            "vkGetDisplayPlaneCapabilities2KHR" => displays::capabilities2,
        }
        [ext::acquire_drm_display::NAME] {
            "vkGetDrmDisplayEXT" => control::drm_display,
            "vkAcquireDrmDisplayEXT" => control::acquire_drm_display,
        }
        [ext::direct_mode_display::NAME] {
            "vkReleaseDisplayEXT" => control::release_display,
        }
        [khr::surface::NAME] {
            "vkDestroySurfaceKHR" => surface::destroy,
            "vkGetPhysicalDeviceSurfaceSupportKHR" => surface::support,
            "vkGetPhysicalDeviceSurfaceCapabilitiesKHR" => surface::capabilities,
            "vkGetPhysicalDeviceSurfaceFormatsKHR" => surface::formats,
            "vkGetPhysicalDeviceSurfacePresentModesKHR" => surface::present_modes,
        }
        [khr::get_surface_capabilities2::NAME] {
            "vkGetPhysicalDeviceSurfaceCapabilities2KHR" => surface::capabilities2,
            "vkGetPhysicalDeviceSurfaceFormats2KHR" => surface::formats2,
        }
        [ext::display_surface_counter::NAME] {
            "vkGetPhysicalDeviceSurfaceCapabilities2EXT" => surface::capabilities_with_counters,
        }
    }
}

unsafe fn device_function(name: &str) -> Option<Function> {
    by_name! { name;
        [] {
            "vkGetDeviceProcAddr" => get_device_proc_addr,
            "vkDestroyDevice" => device::destroy,
        }
        [khr::swapchain::NAME] {
            "vkCreateSwapchainKHR" => swapchain::create,
            "vkDestroySwapchainKHR" => swapchain::destroy,
            "vkGetSwapchainImagesKHR" => swapchain::images,
            "vkAcquireNextImageKHR" => swapchain::acquire,
            "vkAcquireNextImage2KHR" => swapchain::acquire2,
            "vkQueuePresentKHR" => present::present,
        }
        [khr::swapchain::NAME, khr::device_group::NAME] {
            "vkGetDeviceGroupSurfacePresentModesKHR" => surface::group_present_modes,
        }
        [khr::display_swapchain::NAME] {
            "vkCreateSharedSwapchainsKHR" => swapchain::create_shared,
        }
        [khr::shared_presentable_image::NAME] {
            "vkGetSwapchainStatusKHR" => swapchain::status,
        }
        [ext::swapchain_maintenance1::NAME] {
            "vkReleaseSwapchainImagesEXT" => swapchain::release,
        }
        [ext::display_control::NAME] {
            "vkDisplayPowerControlEXT" => control::set_power,
            "vkRegisterDeviceEventEXT" => control::register_device_event,
            "vkRegisterDisplayEventEXT" => control::register_display_event,
            "vkGetSwapchainCounterEXT" => control::counter,
        }
    }
}

/// The next layer's function, or ours if we must see its calls first. It exists only where the next layer has it.
unsafe fn guarded(name: &str, next: vk::PFN_vkVoidFunction) -> vk::PFN_vkVoidFunction {
    let own = by_name! { name;
        [] {
            "vkQueueSubmit" => device::submit,
            "vkQueueSubmit2" | "vkQueueSubmit2KHR" => device::submit2,
            "vkQueueBindSparse" => device::bind_sparse,
            "vkQueueWaitIdle" => device::queue_wait_idle,
            "vkDeviceWaitIdle" => device::wait_idle,
            "vkCreateImage" => device::create_image,
            "vkDestroyFence" => control::destroy_fence,
            "vkSetDebugUtilsObjectNameEXT" => device::name_object,
            "vkSetHdrMetadataEXT" => swapchain::set_hdr_metadata,
            "vkWaitForPresentKHR" => present::wait_for_present,
            "vkReleaseSwapchainImagesKHR" => swapchain::release,
        }
    };
    next.map(|next| own.map_or(next, |own| own.address))
}
