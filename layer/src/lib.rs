//! `VK_LAYER_OVERPLANE_display`: [`overplane::display`] behind the real Vulkan API. `docs/vulkan.md` is its manual.
//!
//! It only translates calls: every decision about displays is the library's. A call with a surface or swapchain that
//! the layer did not create is passed to the next layer unchanged.
//!
//! This file maps the names of Vulkan's functions to entry points. A module imports only those after it in this list:
//! `control`, `present`, `swapchain`, `present_thread`, `image_set`, `presentable_image`, `surface`, `displays`,
//! `device`, `instance`, `card`, `display_device`, `events`, `queues`, `loader`, `convert`, `abi`.
//!
//! # Safety
//!
//! Every `unsafe fn` here relies on one thing: that the program keeps to Vulkan's valid usage, so that its pointers,
//! counts and handles are what the specification says they are.

#![allow(unsafe_op_in_unsafe_fn, reason = "nearly every line of an entry point rests on the one contract above")]

mod abi;
mod card;
mod control;
mod convert;
mod device;
mod display_device;
mod displays;
mod events;
mod image_set;
mod instance;
mod loader;
mod present;
mod present_thread;
mod presentable_image;
mod queues;
mod surface;
mod swapchain;

use std::ffi::{CStr, c_char};

use ash::{ext, khr, vk};

use crate::abi::{Extensions, FAILED};

/// `VkNegotiateLayerInterface` of `vk_layer.h`.
#[repr(C)]
struct NegotiateLayerInterface {
    header: [usize; 2],
    version: u32,
    get_instance_proc_addr: vk::PFN_vkGetInstanceProcAddr,
    get_device_proc_addr: vk::PFN_vkGetDeviceProcAddr,
    get_physical_device_proc_addr: vk::PFN_vkVoidFunction,
}

#[unsafe(export_name = "vkNegotiateLoaderLayerInterfaceVersion")]
unsafe extern "system" fn negotiate(interface: *mut NegotiateLayerInterface) -> vk::Result {
    const VERSION: u32 = 2;
    if (*interface).version < VERSION {
        return FAILED;
    }
    let header = (*interface).header;
    interface.write(NegotiateLayerInterface {
        header,
        version: VERSION,
        get_instance_proc_addr,
        get_device_proc_addr,
        get_physical_device_proc_addr: None,
    });
    vk::Result::SUCCESS
}

/// An entry point, and the extensions of which a program must enable one to get it. Core functions have none.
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
    // `vkGetInstanceProcAddr` must return a device function if its extension is available, enabled or not. The layer's
    // device extensions are always available.
    let owner = owner?;
    device_function(text).map(|own| own.address).or_else(|| intercept(text, (owner.next_proc_addr)(instance, name)))
}

unsafe extern "system" fn get_device_proc_addr(device: vk::Device, name: *const c_char) -> vk::PFN_vkVoidFunction {
    let text = CStr::from_ptr(name).to_str().ok()?;
    let logical = device::LogicalDevice::of(device).ok()?;
    if let Some(own) = device_function(text) {
        return own.if_enabled(&logical.extensions);
    }
    // The driver returns these because the layer has enabled their extensions for itself. The program must get null
    // unless it has enabled them too.
    let is_hidden = match text {
        "vkGetMemoryFdKHR" | "vkGetMemoryFdPropertiesKHR" => !logical.extensions.has(khr::external_memory_fd::NAME),
        "vkGetImageDrmFormatModifierPropertiesEXT" => !logical.extensions.has(ext::image_drm_format_modifier::NAME),
        _ => false,
    };
    intercept(text, (logical.next_proc_addr)(device, name)).filter(|_| !is_hidden)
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
            // It belongs to `VK_KHR_swapchain`, a device extension, so no instance extension is needed for it.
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

/// The layer's wrapper if it has one for this function, or else `next`. It is null whenever `next` is.
unsafe fn intercept(name: &str, next: vk::PFN_vkVoidFunction) -> vk::PFN_vkVoidFunction {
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
