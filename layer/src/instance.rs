//! Instances, and what the layer adds to their physical devices.

use std::ffi::{CStr, c_char};
use std::sync::Arc;

use ash::{ext, khr, vk};

use crate::abi::{Extensions, Outcome, Table, entry, fill, find_mut, key, take_link};
use crate::stack::Stack;

const DEVICE_EXTENSIONS: [(&CStr, u32); 5] = [
    (khr::swapchain::NAME, khr::swapchain::SPEC_VERSION),
    (khr::display_swapchain::NAME, khr::display_swapchain::SPEC_VERSION),
    (khr::shared_presentable_image::NAME, khr::shared_presentable_image::SPEC_VERSION),
    (ext::display_control::NAME, ext::display_control::SPEC_VERSION),
    (ext::swapchain_maintenance1::NAME, ext::swapchain_maintenance1::SPEC_VERSION),
];

static INSTANCES: Table<Instance> = Table::new();

pub struct Instance {
    pub raw: ash::Instance,
    pub next: vk::PFN_vkGetInstanceProcAddr,
    pub extensions: Extensions,
    /// `None` if there is no display device, which to a program is one without displays.
    pub stack: Option<Arc<Stack>>,
}

impl Instance {
    /// Of an instance or one of its physical devices.
    pub unsafe fn of(handle: impl vk::Handle) -> Outcome<Arc<Self>> {
        INSTANCES.get(key(handle)).ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)
    }
}

/// The stack behind a handle of the program's, for a call that could not be made without one.
pub unsafe fn stack_of(handle: impl vk::Handle) -> Outcome<Arc<Stack>> {
    Instance::of(handle)?.stack.clone().ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)
}

entry! {
    fn create(info: &vk::InstanceCreateInfo<'_>, allocator: *const vk::AllocationCallbacks<'_>, out: *mut vk::Instance) {
        let next = take_link(info.p_next, vk::StructureType::LOADER_INSTANCE_CREATE_INFO)?.get_instance_proc_addr;
        let create = next(vk::Instance::null(), c"vkCreateInstance".as_ptr()).ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)?;
        let extensions = Extensions::new(info.pp_enabled_extension_names, info.enabled_extension_count);
        // The first to open a card is its master, and a driver that is asked for displays opens it too.
        let stack = extensions.has(khr::display::NAME).then(Stack::shared).flatten();
        // Sharing memory takes Vulkan 1.1.
        let mut application = info.p_application_info.as_ref().copied().unwrap_or_default();
        application.api_version = application.api_version.max(vk::API_VERSION_1_1);
        let create = std::mem::transmute::<unsafe extern "system" fn(), vk::PFN_vkCreateInstance>(create);
        create(&info.application_info(&application), allocator, out).result()?;
        let raw = ash::Instance::load_with(|name| next(*out, name.as_ptr()).map_or(std::ptr::null(), |found| found as *const _), *out);
        INSTANCES.insert(key(*out), Arc::new(Instance { raw, next, extensions, stack }));
        Ok(())
    }

    fn destroy(instance: vk::Instance, allocator: Option<&vk::AllocationCallbacks<'_>>) {
        INSTANCES.remove(key(instance)).inspect(|own| own.raw.destroy_instance(allocator));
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
            if list.iter().all(|known| known.extension_name_as_c_str() != Ok(name)) {
                list.extend(vk::ExtensionProperties::default().spec_version(version).extension_name(name));
            }
        }
        fill(list, count, out)
    }

    fn features(physical: vk::PhysicalDevice, out: &mut vk::PhysicalDeviceFeatures2<'_>) {
        Instance::of(physical)?.raw.get_physical_device_features2(physical, out);
        if let Some(feature) = find_mut::<vk::PhysicalDeviceSwapchainMaintenance1FeaturesEXT<'_>>(out.p_next) {
            feature.swapchain_maintenance1 = vk::TRUE;
        }
        Ok(())
    }
}
