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

use ash::vk;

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

macro_rules! by_name {
    ($name:expr; $($($known:literal)|+ => $function:path,)+) => {
        match $name {
            $($($known)|+ => Some(std::mem::transmute::<*const (), unsafe extern "system" fn()>($function as *const ())),)+
            _ => None,
        }
    };
}

unsafe extern "system" fn get_instance_proc_addr(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    let text = CStr::from_ptr(name).to_str().ok()?;
    let own = by_name! { text;
        "vkGetInstanceProcAddr" => get_instance_proc_addr,
        "vkCreateInstance" => instance::create,
        "vkDestroyInstance" => instance::destroy,
        "vkEnumerateDeviceExtensionProperties" => instance::device_extensions,
        "vkGetPhysicalDeviceFeatures2" | "vkGetPhysicalDeviceFeatures2KHR" => instance::features,
        "vkCreateDevice" => device::create,
        "vkGetPhysicalDeviceDisplayPropertiesKHR" => displays::displays,
        "vkGetPhysicalDeviceDisplayProperties2KHR" => displays::displays2,
        "vkGetPhysicalDeviceDisplayPlanePropertiesKHR" => displays::planes,
        "vkGetPhysicalDeviceDisplayPlaneProperties2KHR" => displays::planes2,
        "vkGetDisplayPlaneSupportedDisplaysKHR" => displays::supported_displays,
        "vkGetDisplayModePropertiesKHR" => displays::modes,
        "vkGetDisplayModeProperties2KHR" => displays::modes2,
        "vkCreateDisplayModeKHR" => displays::create_mode,
        "vkGetDisplayPlaneCapabilitiesKHR" => displays::capabilities,
        "vkGetDisplayPlaneCapabilities2KHR" => displays::capabilities2,
        "vkGetDrmDisplayEXT" => control::drm_display,
        "vkAcquireDrmDisplayEXT" => control::acquire_drm_display,
        "vkReleaseDisplayEXT" => control::release_display,
        "vkCreateDisplayPlaneSurfaceKHR" => surface::create,
        "vkDestroySurfaceKHR" => surface::destroy,
        "vkGetPhysicalDeviceSurfaceSupportKHR" => surface::support,
        "vkGetPhysicalDeviceSurfaceCapabilitiesKHR" => surface::capabilities,
        "vkGetPhysicalDeviceSurfaceCapabilities2KHR" => surface::capabilities2,
        "vkGetPhysicalDeviceSurfaceCapabilities2EXT" => surface::capabilities_with_counters,
        "vkGetPhysicalDeviceSurfaceFormatsKHR" => surface::formats,
        "vkGetPhysicalDeviceSurfaceFormats2KHR" => surface::formats2,
        "vkGetPhysicalDeviceSurfacePresentModesKHR" => surface::present_modes,
        "vkGetPhysicalDevicePresentRectanglesKHR" => surface::present_rectangles,
    };
    let next = || (instance::Instance::of(instance).ok()?.next)(instance, name);
    own.or_else(|| device_function(text)).or_else(|| guarded_device_function(text)).or_else(next)
}

unsafe extern "system" fn get_device_proc_addr(device: vk::Device, name: *const c_char) -> vk::PFN_vkVoidFunction {
    let text = CStr::from_ptr(name).to_str().ok()?;
    let next = || (device::Gpu::of(device).ok()?.next)(device, name);
    device_function(text).or_else(|| next().map(|next| guarded_device_function(text).unwrap_or(next)))
}

unsafe fn device_function(name: &str) -> vk::PFN_vkVoidFunction {
    by_name! { name;
        "vkGetDeviceProcAddr" => get_device_proc_addr,
        "vkDestroyDevice" => device::destroy,
        "vkCreateSwapchainKHR" => swapchain::create,
        "vkCreateSharedSwapchainsKHR" => swapchain::create_shared,
        "vkDestroySwapchainKHR" => swapchain::destroy,
        "vkGetSwapchainImagesKHR" => swapchain::images,
        "vkGetSwapchainStatusKHR" => swapchain::status,
        "vkAcquireNextImageKHR" => swapchain::acquire,
        "vkAcquireNextImage2KHR" => swapchain::acquire2,
        "vkReleaseSwapchainImagesEXT" | "vkReleaseSwapchainImagesKHR" => swapchain::release,
        "vkGetDeviceGroupSurfacePresentModesKHR" => surface::group_present_modes,
        "vkQueuePresentKHR" => present::present,
        "vkDisplayPowerControlEXT" => control::set_power,
        "vkRegisterDeviceEventEXT" => control::register_device_event,
        "vkRegisterDisplayEventEXT" => control::register_display_event,
        "vkGetSwapchainCounterEXT" => control::counter,
    }
}

/// The driver's own functions that we must see first. They exist only where the driver has them.
unsafe fn guarded_device_function(name: &str) -> vk::PFN_vkVoidFunction {
    by_name! { name;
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
    }
}
