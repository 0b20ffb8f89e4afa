//! The Vulkan instance and device.

use std::ffi::{CStr, c_void};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};

use anyhow::{Context as _, Result, anyhow};
use ash::prelude::VkResult;
use ash::{ext, khr, vk};

const NO_DRIVER: &str = "no usable Vulkan driver (1.1 or later). Install the one for your GPU; on Debian and Ubuntu, \
    `apt install libvulkan1 mesa-vulkan-drivers` brings Mesa's, with one that runs on the CPU";
const VALIDATION_LAYER: &CStr = c"VK_LAYER_KHRONOS_validation";

/// How closely the renderer is watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scrutiny {
    None,
    /// With the validation layer.
    Validated,
    /// Validated, and with a CPU driver treated as a GPU, so that tests reach the paths that GPUs take.
    #[cfg(test)]
    AsIfGpu,
}

struct Instance {
    raw: ash::Instance,
    messenger: Option<(ext::debug_utils::Instance, vk::DebugUtilsMessengerEXT)>,
    complaints: Arc<AtomicU32>,
    /// Unloads the library when dropped.
    _entry: ash::Entry,
}

pub(super) struct Gpu {
    pub device: ash::Device,
    pub physical: vk::PhysicalDevice,
    pub queue: vk::Queue,
    pub queue_family: u32,
    pub name: String,
    pub is_cpu: bool,
    pub max_image_side: u32,
    /// The number of its DRM node, where clients should allocate.
    pub node: Option<u64>,
    /// If its queue has timestamps: the nanoseconds of a tick, and the bits that count.
    pub ticks: Option<(f32, u32)>,
    /// How long its jobs have taken so far.
    pub busy_nanoseconds: AtomicU64,
    pub memory_types: Vec<vk::MemoryPropertyFlags>,
    /// Set if dma-bufs can be imported, with their modifiers.
    pub dma_buf: Option<khr::external_memory_fd::Device>,
    /// Set if host memory can be imported, with the alignment that it needs.
    pub host_memory: Option<(ext::external_memory_host::Device, u64)>,
    /// Set if a semaphore can be exported as a `sync_file`.
    pub sync_file: Option<khr::external_semaphore_fd::Device>,
    /// The queue family that stands for whoever else uses a shared buffer.
    pub foreign_family: u32,
    /// The device has been lost, which is for good.
    pub is_lost: AtomicBool,
    has_warned: AtomicBool,
    /// For each of the next calls, the error that it is to give in place of being made.
    #[cfg(test)]
    pub faults: std::sync::Mutex<std::collections::VecDeque<Option<vk::Result>>>,
    #[cfg(test)]
    pub largest_allocation: std::sync::OnceLock<u64>,
    instance: Instance,
}

struct Adapter {
    physical: vk::PhysicalDevice,
    properties: vk::PhysicalDeviceProperties,
    extensions: Vec<vk::ExtensionProperties>,
    queue_family: u32,
    /// Its render node and its primary node, as far as it has them.
    nodes: Vec<u64>,
    host_alignment: u64,
    timestamp_bits: u32,
}

impl Gpu {
    /// Opens the GPU of the display device `display_node` or, if that has none, the best there is.
    pub fn open(display_node: Option<u64>, scrutiny: Scrutiny) -> Result<Self> {
        let instance = Instance::new(scrutiny)?;
        // SAFETY: The instance is live.
        let physicals = unsafe { instance.raw.enumerate_physical_devices() }.context(NO_DRIVER)?;
        let adapters = physicals.into_iter().filter_map(|physical| Adapter::query(&instance.raw, physical));
        let rank =
            |adapter: &Adapter| (!display_node.is_some_and(|node| adapter.nodes.contains(&node)), adapter.is_cpu());
        let adapter = adapters.min_by_key(rank).context(NO_DRIVER)?;

        let is_cpu = adapter.is_cpu() && matches!(scrutiny, Scrutiny::None | Scrutiny::Validated);
        let mut extensions = Vec::new();
        let mut enable = |names: &[&'static CStr]| {
            let has_all = names.iter().all(|name| adapter.has(name));
            extensions.extend(names.iter().filter(|_| has_all).map(|name| name.as_ptr()));
            has_all
        };
        // A CPU driver would only map a dma-buf, as we can, and it takes the layout that it is told on trust.
        let has_dma_buf = !is_cpu
            && enable(&[
                khr::external_memory_fd::NAME,
                ext::external_memory_dma_buf::NAME,
                ext::image_drm_format_modifier::NAME,
                khr::image_format_list::NAME,
            ]);
        let has_host_memory = enable(&[ext::external_memory_host::NAME]);
        let has_foreign = enable(&[ext::queue_family_foreign::NAME]);
        // A CPU driver's export waits for the work to finish, which is what a fence is meant to spare us.
        let has_sync_file =
            !is_cpu && adapter.exports_sync_files(&instance.raw) && enable(&[khr::external_semaphore_fd::NAME]);

        let queues =
            [vk::DeviceQueueCreateInfo::default().queue_family_index(adapter.queue_family).queue_priorities(&[1.0])];
        let info = vk::DeviceCreateInfo::default().queue_create_infos(&queues).enabled_extension_names(&extensions);
        let name = adapter.properties.device_name_as_c_str().unwrap_or_default().to_string_lossy().into_owned();
        // SAFETY: The adapter belongs to the instance, and has the queue family and the extensions.
        let (device, queue, memory) = unsafe {
            let device = instance
                .raw
                .create_device(adapter.physical, &info, None)
                .with_context(|| format!("cannot open {name}"))?;
            let queue = device.get_device_queue(adapter.queue_family, 0);
            (device, queue, instance.raw.get_physical_device_memory_properties(adapter.physical))
        };
        Ok(Self {
            physical: adapter.physical,
            queue,
            queue_family: adapter.queue_family,
            name,
            is_cpu,
            max_image_side: adapter.properties.limits.max_image_dimension2_d,
            node: adapter.nodes.first().copied(),
            ticks: Some((adapter.properties.limits.timestamp_period, adapter.timestamp_bits.min(64)))
                .filter(|&(_, bits)| bits > 0),
            busy_nanoseconds: AtomicU64::new(0),
            memory_types: memory.memory_types_as_slice().iter().map(|each| each.property_flags).collect(),
            dma_buf: has_dma_buf.then(|| khr::external_memory_fd::Device::new(&instance.raw, &device)),
            host_memory: has_host_memory
                .then(|| (ext::external_memory_host::Device::new(&instance.raw, &device), adapter.host_alignment)),
            sync_file: has_sync_file.then(|| khr::external_semaphore_fd::Device::new(&instance.raw, &device)),
            foreign_family: if has_foreign { vk::QUEUE_FAMILY_FOREIGN_EXT } else { vk::QUEUE_FAMILY_EXTERNAL },
            is_lost: AtomicBool::new(false),
            has_warned: AtomicBool::new(false),
            #[cfg(test)]
            faults: Default::default(),
            #[cfg(test)]
            largest_allocation: Default::default(),
            device,
            instance,
        })
    }

    /// Makes a call that can fail, and notes if it finds the device lost.
    pub fn call<T>(&self, call: impl FnOnce(&ash::Device) -> VkResult<T>) -> VkResult<T> {
        #[cfg(test)]
        let call = |device| self.faults.lock().unwrap().pop_front().flatten().map_or_else(|| call(device), Err);
        call(&self.device).inspect_err(|&error| self.note(error))
    }

    pub fn note(&self, error: vk::Result) {
        self.is_lost.fetch_or(error == vk::Result::ERROR_DEVICE_LOST, Ordering::Relaxed);
    }

    /// A real GPU that cannot use a dma-buf in place is slow in a way that the user should hear of, once.
    pub fn warn_of_copying(&self, what: &str, cause: &anyhow::Error) {
        if self.is_cpu || self.has_warned.swap(true, Ordering::Relaxed) {
            tracing::debug!("the CPU copies {what}: {cause:#}");
        } else {
            tracing::warn!("the CPU copies {what}: {cause:#}");
        }
    }

    pub fn instance(&self) -> &ash::Instance {
        &self.instance.raw
    }

    /// Counts the warnings and errors of the validation layer.
    #[cfg(test)]
    pub fn complaints(&self) -> Arc<AtomicU32> {
        self.instance.complaints.clone()
    }
}

impl Drop for Gpu {
    fn drop(&mut self) {
        // SAFETY: Every object of the device holds the `Gpu`, so none is left.
        unsafe { self.device.destroy_device(None) };
    }
}

impl Instance {
    fn new(scrutiny: Scrutiny) -> Result<Self> {
        let validate = scrutiny != Scrutiny::None;
        #[cfg(test)]
        IS_PRETENDING.set(scrutiny == Scrutiny::AsIfGpu);
        // SAFETY: This loads the system's Vulkan loader, which `_entry` keeps loaded.
        let entry = unsafe { ash::Entry::load() }.context(NO_DRIVER)?;
        let application =
            vk::ApplicationInfo::default().application_name(c"overplane").api_version(vk::API_VERSION_1_1);
        let (layers, extensions) =
            ([VALIDATION_LAYER.as_ptr()], [ext::debug_utils::NAME.as_ptr(), ext::validation_features::NAME.as_ptr()]);
        let checks = [vk::ValidationFeatureEnableEXT::SYNCHRONIZATION_VALIDATION];
        let mut features = vk::ValidationFeaturesEXT::default().enabled_validation_features(&checks);
        let mut info = vk::InstanceCreateInfo::default().application_info(&application);
        if validate {
            info = info.enabled_layer_names(&layers).enabled_extension_names(&extensions).push_next(&mut features);
        }
        // SAFETY: All that `info` points to outlives the call.
        let raw = unsafe { entry.create_instance(&info, None) }.map_err(|error| match error {
            vk::Result::ERROR_LAYER_NOT_PRESENT => anyhow!("validation needs `apt install vulkan-validationlayers`"),
            _ => anyhow!(error).context(NO_DRIVER),
        })?;

        let utils = validate.then(|| ext::debug_utils::Instance::new(&entry, &raw));
        let mut instance = Self { raw, messenger: None, complaints: Arc::default(), _entry: entry };
        if let Some(utils) = utils {
            let info = vk::DebugUtilsMessengerCreateInfoEXT::default()
                .message_severity(
                    vk::DebugUtilsMessageSeverityFlagsEXT::WARNING | vk::DebugUtilsMessageSeverityFlagsEXT::ERROR,
                )
                .message_type(vk::DebugUtilsMessageTypeFlagsEXT::VALIDATION)
                .pfn_user_callback(Some(complain))
                .user_data(Arc::as_ptr(&instance.complaints).cast_mut().cast());
            // SAFETY: The counter outlives the messenger, which `drop` destroys first.
            let messenger = unsafe { utils.create_debug_utils_messenger(&info, None) }?;
            instance.messenger = Some((utils, messenger));
        }
        Ok(instance)
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        // SAFETY: The device, if there was one, is gone.
        unsafe {
            if let Some((utils, messenger)) = &self.messenger {
                utils.destroy_debug_utils_messenger(*messenger, None);
            }
            self.raw.destroy_instance(None);
        }
    }
}

#[cfg(test)]
thread_local! {
    /// Mesa 25.0's CPU driver lists its modifiers' features to us, but the validation layer finds none for them and
    /// objects to every use of an imported dma-buf. Only a test that pretends gets there.
    static IS_PRETENDING: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

unsafe extern "system" fn complain(
    _: vk::DebugUtilsMessageSeverityFlagsEXT,
    _: vk::DebugUtilsMessageTypeFlagsEXT,
    data: *const vk::DebugUtilsMessengerCallbackDataEXT<'_>,
    counter: *mut c_void,
) -> vk::Bool32 {
    // SAFETY: The layer passes a valid message, and the pointer that the messenger was made with.
    let (message, counter) = unsafe { ((*data).message_as_c_str(), &*counter.cast::<AtomicU32>()) };
    let message = message.unwrap_or_default().to_string_lossy();
    #[cfg(test)]
    if IS_PRETENDING.get() && message.to_lowercase().contains("format features") {
        return vk::FALSE;
    }
    counter.fetch_add(1, Ordering::Relaxed);
    tracing::error!("Vulkan validation: {message}");
    vk::FALSE
}

impl Adapter {
    fn query(instance: &ash::Instance, physical: vk::PhysicalDevice) -> Option<Self> {
        // SAFETY: The physical device came from this instance.
        let (properties, extensions, families) = unsafe {
            let extensions = instance.enumerate_device_extension_properties(physical).ok()?;
            (
                instance.get_physical_device_properties(physical),
                extensions,
                instance.get_physical_device_queue_family_properties(physical),
            )
        };
        let queue_family =
            families.iter().position(|family| family.queue_flags.contains(vk::QueueFlags::GRAPHICS))? as u32;
        let timestamp_bits = families[queue_family as usize].timestamp_valid_bits;
        let mut adapter = Self {
            timestamp_bits,
            physical,
            properties,
            extensions,
            queue_family,
            nodes: Vec::new(),
            host_alignment: 0,
        };
        if properties.api_version < vk::API_VERSION_1_1 {
            return None;
        }

        let mut drm = vk::PhysicalDeviceDrmPropertiesEXT::default();
        let mut host = vk::PhysicalDeviceExternalMemoryHostPropertiesEXT::default();
        let mut more = vk::PhysicalDeviceProperties2::default();
        if adapter.has(ext::physical_device_drm::NAME) {
            more = more.push_next(&mut drm);
        }
        if adapter.has(ext::external_memory_host::NAME) {
            more = more.push_next(&mut host);
        }
        // SAFETY: The device has Vulkan 1.1, and the extension of each structure in the chain.
        unsafe { instance.get_physical_device_properties2(physical, &mut more) };
        let nodes = [
            (drm.has_render, drm.render_major, drm.render_minor),
            (drm.has_primary, drm.primary_major, drm.primary_minor),
        ];
        let present = nodes.into_iter().filter(|&(has, ..)| has == vk::TRUE);
        adapter.nodes = present.map(|(_, major, minor)| rustix::fs::makedev(major as u32, minor as u32)).collect();
        adapter.host_alignment = host.min_imported_host_pointer_alignment.max(1);
        Some(adapter)
    }

    fn has(&self, extension: &CStr) -> bool {
        self.extensions.iter().any(|each| each.extension_name_as_c_str() == Ok(extension))
    }

    fn is_cpu(&self) -> bool {
        self.properties.device_type == vk::PhysicalDeviceType::CPU
    }

    fn exports_sync_files(&self, instance: &ash::Instance) -> bool {
        let info = vk::PhysicalDeviceExternalSemaphoreInfo::default()
            .handle_type(vk::ExternalSemaphoreHandleTypeFlags::SYNC_FD);
        let mut properties = vk::ExternalSemaphoreProperties::default();
        // SAFETY: The physical device came from this instance, and has Vulkan 1.1.
        unsafe { instance.get_physical_device_external_semaphore_properties(self.physical, &info, &mut properties) };
        properties.external_semaphore_features.contains(vk::ExternalSemaphoreFeatureFlags::EXPORTABLE)
    }
}
