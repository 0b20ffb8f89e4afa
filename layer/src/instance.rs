//! Instances, and what the layer adds to their physical devices.

use std::ffi::{CStr, c_char};
use std::sync::Arc;

use ash::{ext, khr, vk};

use crate::abi::{Extensions, FAILED, HandleMap, VkResult, entry, find_mut, write_array};
use crate::card::Card;
use crate::loader::{dispatch_key, take_link};

const DEVICE_EXTENSIONS: [(&CStr, u32); 5] = [
    (khr::swapchain::NAME, khr::swapchain::SPEC_VERSION),
    (khr::display_swapchain::NAME, khr::display_swapchain::SPEC_VERSION),
    (khr::shared_presentable_image::NAME, khr::shared_presentable_image::SPEC_VERSION),
    (ext::display_control::NAME, ext::display_control::SPEC_VERSION),
    (ext::swapchain_maintenance1::NAME, ext::swapchain_maintenance1::SPEC_VERSION),
];

static INSTANCES: HandleMap<Instance> = HandleMap::new();

pub struct Instance {
    pub raw: ash::Instance,
    pub next_proc_addr: vk::PFN_vkGetInstanceProcAddr,
    pub extensions: Extensions,
    /// `None` if `VK_KHR_display` is not enabled or no card could be opened. The program then sees no displays.
    pub card: Option<Arc<Card>>,
}

impl Instance {
    /// Looks it up by the handle of an instance or of one of its physical devices.
    pub unsafe fn of(handle: impl vk::Handle) -> VkResult<Arc<Self>> {
        INSTANCES.get(dispatch_key(handle)).ok_or(FAILED)
    }
}

/// The card of an instance or physical device, for calls that must fail without one.
pub unsafe fn card_of(handle: impl vk::Handle) -> VkResult<Arc<Card>> {
    Instance::of(handle)?.card.clone().ok_or(FAILED)
}

entry! {
    fn create(info: &vk::InstanceCreateInfo<'_>, allocator: *const vk::AllocationCallbacks<'_>, out: *mut vk::Instance) {
        let next = take_link(info.p_next, vk::StructureType::LOADER_INSTANCE_CREATE_INFO)?.get_instance_proc_addr;
        let create = next(vk::Instance::null(), c"vkCreateInstance".as_ptr()).ok_or(FAILED)?;
        let extensions = Extensions::new(info.pp_enabled_extension_names, info.enabled_extension_count);
        // The kernel makes the first to open a card its DRM master. A driver may open it too if `VK_KHR_display` is
        // enabled, so the layer opens it before it calls the driver.
        let card = extensions.has(khr::display::NAME).then(Card::shared).flatten();
        // The layer imports dma-bufs as external memory, which needs Vulkan 1.1.
        let mut application = info.p_application_info.as_ref().copied().unwrap_or_default();
        application.api_version = application.api_version.max(vk::API_VERSION_1_1);
        let create = std::mem::transmute::<unsafe extern "system" fn(), vk::PFN_vkCreateInstance>(create);
        create(&info.application_info(&application), allocator, out).result()?;
        let raw = ash::Instance::load_with(|name| next(*out, name.as_ptr()).map_or(std::ptr::null(), |found| found as *const _), *out);
        INSTANCES.insert(dispatch_key(*out), Arc::new(Instance { raw, next_proc_addr: next, extensions, card }));
        Ok(())
    }

    fn destroy(instance: vk::Instance, allocator: Option<&vk::AllocationCallbacks<'_>>) {
        if let Some(own) = INSTANCES.remove(dispatch_key(instance)) {
            own.raw.destroy_instance(allocator);
        }
        Ok(())
    }

    fn device_extensions(physical: vk::PhysicalDevice, layer: *const c_char, count: &mut u32, out: *mut vk::ExtensionProperties) {
        let instance = Instance::of(physical)?;
        let mut list = match layer.as_ref().map(|_| CStr::from_ptr(layer)) {
            None => instance.raw.enumerate_device_extension_properties(physical)?,
            Some(name) if name == c"VK_LAYER_OVERPLANE_display" => Vec::new(),
            Some(_) => return (instance.raw.fp_v1_0().enumerate_device_extension_properties)(physical, layer, count, out).result(),
        };
        for (name, version) in DEVICE_EXTENSIONS {
            if list.iter().all(|known| known.extension_name_as_c_str() != Ok(name))
                && let Ok(extension) = vk::ExtensionProperties::default().spec_version(version).extension_name(name)
            {
                list.push(extension);
            }
        }
        write_array(list, count, out)
    }

    fn features(physical: vk::PhysicalDevice, out: &mut vk::PhysicalDeviceFeatures2<'_>) {
        Instance::of(physical)?.raw.get_physical_device_features2(physical, out);
        if let Some(feature) = find_mut::<vk::PhysicalDeviceSwapchainMaintenance1FeaturesEXT<'_>>(out.p_next) {
            feature.swapchain_maintenance1 = vk::TRUE;
        }
        Ok(())
    }
}
