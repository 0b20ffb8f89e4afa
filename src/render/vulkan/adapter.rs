//! The properties and extensions of a physical device, before it is opened.

use std::ffi::CStr;

use anyhow::{Context as _, Result, ensure};
use ash::{ext, khr, vk};

use super::instance::Instance;

pub(super) struct Adapter {
    pub physical: vk::PhysicalDevice,
    pub name: String,
    pub properties: vk::PhysicalDeviceProperties,
    /// The `dev_t` of its DRM render node and then of its primary node, where it has them.
    pub nodes: Vec<u64>,
    pub host_alignment: u64,
    extensions: Vec<vk::ExtensionProperties>,
    families: Vec<vk::QueueFamilyProperties>,
}

impl Adapter {
    pub fn query(instance: &Instance, physical: vk::PhysicalDevice) -> Self {
        // SAFETY: The physical device came from this instance.
        let (properties, extensions, families) = unsafe {
            (
                instance.raw.get_physical_device_properties(physical),
                instance.raw.enumerate_device_extension_properties(physical).unwrap_or_default(),
                instance.raw.get_physical_device_queue_family_properties(physical),
            )
        };
        let name = properties.device_name_as_c_str().unwrap_or_default().to_string_lossy().into_owned();
        let mut adapter =
            Self { physical, name, properties, nodes: Vec::new(), host_alignment: 0, extensions, families };

        let mut drm = vk::PhysicalDeviceDrmPropertiesEXT::default();
        let mut host = vk::PhysicalDeviceExternalMemoryHostPropertiesEXT::default();
        let mut more = vk::PhysicalDeviceProperties2::default();
        if adapter.has(ext::physical_device_drm::NAME) {
            more = more.push_next(&mut drm);
        }
        if adapter.has(ext::external_memory_host::NAME) {
            more = more.push_next(&mut host);
        }
        // SAFETY: The device has the extension of each structure in the chain.
        unsafe { instance.queries.get_physical_device_properties2(physical, &mut more) };
        let nodes = [
            (drm.has_render, drm.render_major, drm.render_minor),
            (drm.has_primary, drm.primary_major, drm.primary_minor),
        ];
        let present = nodes.into_iter().filter(|&(has, ..)| has == vk::TRUE);
        adapter.nodes = present.map(|(_, major, minor)| rustix::fs::makedev(major as u32, minor as u32)).collect();
        adapter.host_alignment = host.min_imported_host_pointer_alignment.max(1);
        adapter
    }

    /// The index of a graphics queue family, and its `timestampValidBits`.
    pub fn queue_family(&self) -> Result<(u32, u32)> {
        let mut families = (0..).zip(&self.families);
        let found = families.find(|(_, family)| family.queue_flags.contains(vk::QueueFlags::GRAPHICS));
        found.map(|(index, family)| (index, family.timestamp_valid_bits)).context("it has no queue that can draw")
    }

    /// Adds the extensions `names` to `enabled`. On a Vulkan 1.0 device it also adds `in_1_1`: their dependencies that
    /// are core in 1.1. If one is missing, it adds none, and the error names it.
    pub fn enable(
        &self,
        enabled: &mut Vec<&'static CStr>,
        names: &[&'static CStr],
        in_1_1: &[&'static CStr],
    ) -> Result<()> {
        let is_old = self.properties.api_version < vk::API_VERSION_1_1;
        let all = [names, if is_old { in_1_1 } else { &[] }].concat();
        for name in &all {
            ensure!(self.has(name), "its driver lacks {}", name.to_string_lossy());
        }
        enabled.extend(all);
        enabled.sort_unstable();
        enabled.dedup();
        Ok(())
    }

    pub fn has(&self, extension: &CStr) -> bool {
        self.extensions.iter().any(|each| each.extension_name_as_c_str() == Ok(extension))
    }

    pub fn is_cpu(&self) -> bool {
        self.properties.device_type == vk::PhysicalDeviceType::CPU
    }

    pub fn exports_sync_files(&self, instance: &Instance) -> bool {
        let info = vk::PhysicalDeviceExternalSemaphoreInfo::default()
            .handle_type(vk::ExternalSemaphoreHandleTypeFlags::SYNC_FD);
        let mut properties = vk::ExternalSemaphoreProperties::default();
        let functions = khr::external_semaphore_capabilities::Instance::new(&instance.entry, &instance.raw);
        let query = functions.fp().get_physical_device_external_semaphore_properties_khr;
        // SAFETY: The physical device came from this instance, which has the extension.
        unsafe { query(self.physical, &info, &mut properties) };
        properties.external_semaphore_features.contains(vk::ExternalSemaphoreFeatureFlags::EXPORTABLE)
    }
}
