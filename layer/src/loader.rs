//! The Vulkan loader's interface to layers, as in `vk_layer.h`.

use std::ffi::c_void;

use ash::vk::{self, Handle};

use crate::abi::{FAILED, VkResult, find_all};

/// Values of `VkLayerFunction`.
const LAYER_LINK_INFO: u32 = 0;
const LOADER_DATA_CALLBACK: u32 = 1;

/// The address of the loader's dispatch table, which is the first word of every dispatchable object. An instance
/// shares its table with its physical devices, and a device with its queues.
pub unsafe fn dispatch_key(dispatchable: impl Handle) -> u64 {
    (dispatchable.as_raw() as *const usize).as_ref().map_or(0, |&table| table as u64)
}

/// `VkLayerInstanceCreateInfo` and `VkLayerDeviceCreateInfo`, through which the loader links the layers.
#[repr(C)]
struct LayerCreateInfo {
    header: [usize; 2],
    function: u32,
    value: *mut c_void,
}

/// `VkLayerInstanceLink` and `VkLayerDeviceLink`: the next layer's functions.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct LayerLink {
    next: *mut c_void,
    pub get_instance_proc_addr: vk::PFN_vkGetInstanceProcAddr,
    /// Valid only in a `VkLayerDeviceLink`.
    pub get_device_proc_addr: Option<vk::PFN_vkGetDeviceProcAddr>,
}

/// `PFN_vkSetDeviceLoaderData`.
pub type SetDeviceLoaderData = unsafe extern "system" fn(vk::Device, *mut c_void) -> vk::Result;

unsafe fn create_info(chain: *const c_void, kind: vk::StructureType, function: u32) -> VkResult<*mut LayerCreateInfo> {
    find_all::<LayerCreateInfo>(chain, kind).find(|&info| (*info).function == function).ok_or(FAILED)
}

/// Returns this layer's link and advances the list, as the loader requires, so that the next layer finds its own.
pub unsafe fn take_link(chain: *const c_void, kind: vk::StructureType) -> VkResult<LayerLink> {
    let info = create_info(chain, kind, LAYER_LINK_INFO)?;
    let link = (*info).value.cast::<LayerLink>().read();
    (*info).value = link.next;
    Ok(link)
}

pub unsafe fn loader_data_callback(chain: *const c_void) -> VkResult<SetDeviceLoaderData> {
    let info = create_info(chain, vk::StructureType::LOADER_DEVICE_CREATE_INFO, LOADER_DATA_CALLBACK)?;
    Ok(std::mem::transmute::<*mut c_void, SetDeviceLoaderData>((*info).value))
}
