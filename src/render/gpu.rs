//! The Vulkan instance and device.

use std::ffi::{CStr, c_void};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use crate::display::Rect;
use anyhow::{Context as _, Result, anyhow};
use ash::prelude::VkResult;
use ash::{ext, khr, vk};

use super::adapter::Adapter;

const NO_DRIVER: &str = "no usable Vulkan driver. Install the one for your GPU; on Debian and Ubuntu, \
    `apt install libvulkan1 mesa-vulkan-drivers` brings Mesa's, with one that runs on the CPU";
const VALIDATION_LAYER: &CStr = c"VK_LAYER_KHRONOS_validation";
const DMA_BUF_EXTENSIONS: [&CStr; 4] = [
    khr::external_memory_fd::NAME,
    ext::external_memory_dma_buf::NAME,
    ext::image_drm_format_modifier::NAME,
    khr::image_format_list::NAME,
];
const DMA_BUF_EXTENSIONS_IN_1_1: [&CStr; 4] = [
    khr::bind_memory2::NAME,
    khr::dedicated_allocation::NAME,
    khr::get_memory_requirements2::NAME,
    khr::sampler_ycbcr_conversion::NAME,
];

/// How closely the renderer is watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Validation {
    Off,
    /// With the validation layer.
    On,
    /// Validated, and with a CPU driver treated as a GPU, so that tests reach the paths that GPUs take.
    #[cfg(test)]
    AsIfGpu,
}

/// The commands that jobs have recorded, which tests hold to counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Copies to and from images. A tiled GPU makes a job of its own for each.
    pub copies: u32,
    pub draws: u32,
    /// Render passes that load their target.
    pub loads: u32,
    /// Areas that the CPU has copied for the GPU, or will copy from it.
    pub staged: u32,
}

pub(super) struct Instance {
    pub raw: ash::Instance,
    /// Vulkan 1.1's queries by their extension's names, which also serve a device of 1.0.
    pub queries: khr::get_physical_device_properties2::Instance,
    messenger: Option<(ext::debug_utils::Instance, vk::DebugUtilsMessengerEXT)>,
    complaints: Arc<AtomicU32>,
    /// Unloads the library when dropped.
    pub entry: ash::Entry,
}

pub(super) struct Gpu {
    pub device: ash::Device,
    pub physical: vk::PhysicalDevice,
    pub queue: vk::Queue,
    pub queue_family: u32,
    pub name: String,
    pub is_cpu: bool,
    pub driver_version: u32,
    /// It is a GPU whose driver knows no modifiers.
    pub lacks_modifiers: bool,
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
    /// The fallbacks that have been logged.
    warned: Mutex<Vec<&'static str>>,
    #[cfg(test)]
    pub counts: Mutex<Counts>,
    /// For each of the next calls, the error that it is to give in place of being made.
    #[cfg(test)]
    pub faults: Mutex<std::collections::VecDeque<Option<vk::Result>>>,
    #[cfg(test)]
    pub largest_allocation: std::sync::OnceLock<u64>,
    instance: Arc<Instance>,
}

impl Gpu {
    /// Opens the GPU of the display device `display_node` or, if that has none, the best there is.
    pub fn open(display_node: Option<u64>, validation: Validation) -> Result<Self> {
        let instance = Arc::new(Instance::new(validation)?);
        // SAFETY: The instance is live.
        let physicals = unsafe { instance.raw.enumerate_physical_devices() }.context(NO_DRIVER)?;
        let mut adapters: Vec<_> = physicals.into_iter().map(|physical| Adapter::query(&instance, physical)).collect();
        adapters.sort_by_key(|each| (!display_node.is_some_and(|node| each.nodes.contains(&node)), each.is_cpu()));
        let open = |adapter: &Adapter| {
            let opened = Self::on(&instance, adapter, validation);
            opened.inspect_err(|error| tracing::warn!("the GPU {} is passed over: {error:#}", adapter.name)).ok()
        };
        adapters.iter().find_map(open).context(NO_DRIVER)
    }

    fn on(instance: &Arc<Instance>, adapter: &Adapter, validation: Validation) -> Result<Self> {
        let (queue_family, timestamp_bits) = adapter.queue_family()?;
        let is_cpu = adapter.is_cpu() && matches!(validation, Validation::Off | Validation::On);
        let mut extensions = Vec::new();
        let mut enable = |names: &[_], in_1_1: &[_]| adapter.enable(&mut extensions, names, in_1_1);
        enable(&[], &[khr::maintenance1::NAME, khr::external_memory::NAME])?;
        // A CPU driver would only map a dma-buf, as we can, and it takes the layout that it is told on trust.
        let has_dma_buf = !is_cpu
            && enable(&DMA_BUF_EXTENSIONS, &DMA_BUF_EXTENSIONS_IN_1_1)
                .inspect_err(|error| tracing::warn!("the GPU {} cannot import dma-bufs: {error}", adapter.name))
                .is_ok();
        let has_host_memory = enable(&[ext::external_memory_host::NAME], &[]).is_ok();
        let has_foreign = enable(&[ext::queue_family_foreign::NAME], &[]).is_ok();
        // A CPU driver's export waits for the work to finish, which is what a fence is meant to spare us.
        let has_sync_file = !is_cpu
            && adapter.exports_sync_files(instance)
            && enable(&[khr::external_semaphore_fd::NAME], &[khr::external_semaphore::NAME]).is_ok();

        let extensions: Vec<_> = extensions.into_iter().map(CStr::as_ptr).collect();
        let queues = [vk::DeviceQueueCreateInfo::default().queue_family_index(queue_family).queue_priorities(&[1.0])];
        let info = vk::DeviceCreateInfo::default().queue_create_infos(&queues).enabled_extension_names(&extensions);
        // SAFETY: The adapter belongs to the instance, and has the queue family and the extensions.
        let (device, queue, memory) = unsafe {
            let device = instance.raw.create_device(adapter.physical, &info, None).context("it cannot be opened")?;
            let queue = device.get_device_queue(queue_family, 0);
            (device, queue, instance.raw.get_physical_device_memory_properties(adapter.physical))
        };
        Ok(Self {
            physical: adapter.physical,
            queue,
            queue_family,
            name: adapter.name.clone(),
            is_cpu,
            driver_version: adapter.properties.driver_version,
            lacks_modifiers: !adapter.is_cpu() && !adapter.has(ext::image_drm_format_modifier::NAME),
            max_image_side: adapter.properties.limits.max_image_dimension2_d,
            node: adapter.nodes.first().copied(),
            ticks: Some((adapter.properties.limits.timestamp_period, timestamp_bits.min(64)))
                .filter(|&(_, bits)| bits > 0),
            busy_nanoseconds: AtomicU64::new(0),
            memory_types: memory.memory_types_as_slice().iter().map(|each| each.property_flags).collect(),
            dma_buf: has_dma_buf.then(|| khr::external_memory_fd::Device::new(&instance.raw, &device)),
            host_memory: has_host_memory
                .then(|| (ext::external_memory_host::Device::new(&instance.raw, &device), adapter.host_alignment)),
            sync_file: has_sync_file.then(|| khr::external_semaphore_fd::Device::new(&instance.raw, &device)),
            foreign_family: if has_foreign { vk::QUEUE_FAMILY_FOREIGN_EXT } else { vk::QUEUE_FAMILY_EXTERNAL },
            is_lost: AtomicBool::new(false),
            warned: Mutex::default(),
            #[cfg(test)]
            counts: Mutex::default(),
            #[cfg(test)]
            faults: Default::default(),
            #[cfg(test)]
            largest_allocation: Default::default(),
            device,
            instance: instance.clone(),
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

    /// Warns of a kind of fallback the first time that it is taken. A client can cause one with every buffer.
    pub fn warn_once(&self, fallback: &'static str, cause: &anyhow::Error) {
        let mut warned = self.warned.lock().unwrap_or_else(PoisonError::into_inner);
        if warned.contains(&fallback) {
            tracing::debug!("{fallback}: {cause:#}");
        } else {
            warned.push(fallback);
            tracing::warn!("{fallback}: {cause:#}");
        }
    }

    /// The areas to copy so that `areas` are copied. A GPU gets few, as a tiled one makes a job of each.
    pub fn batch<S: Copy>(&self, areas: &[Rect<S>]) -> Vec<Rect<S>> {
        const MOST_COPIES: usize = 4;
        if self.is_cpu || areas.len() <= MOST_COPIES {
            return areas.to_vec();
        }
        areas.iter().copied().reduce(Rect::union).into_iter().collect()
    }

    pub fn instance(&self) -> &ash::Instance {
        &self.instance.raw
    }

    pub fn imports_dma_bufs_as_buffers(&self, usage: vk::BufferUsageFlags) -> bool {
        if self.dma_buf.is_none() {
            return false;
        }
        let handle = vk::ExternalMemoryHandleTypeFlags::DMA_BUF_EXT;
        let info = vk::PhysicalDeviceExternalBufferInfo::default().usage(usage).handle_type(handle);
        let mut properties = vk::ExternalBufferProperties::default();
        let functions = khr::external_memory_capabilities::Instance::new(&self.instance.entry, &self.instance.raw);
        // SAFETY: The instance has the extension, and the device has that of the handle type.
        unsafe {
            (functions.fp().get_physical_device_external_buffer_properties_khr)(self.physical, &info, &mut properties)
        };
        properties
            .external_memory_properties
            .external_memory_features
            .contains(vk::ExternalMemoryFeatureFlags::IMPORTABLE)
    }

    pub fn queries(&self) -> &khr::get_physical_device_properties2::Instance {
        &self.instance.queries
    }

    pub fn count(&self, _counter: fn(&mut Counts) -> &mut u32) {
        #[cfg(test)]
        {
            *_counter(&mut self.counts.lock().unwrap()) += 1;
        }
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
    fn new(validation: Validation) -> Result<Self> {
        let validate = validation != Validation::Off;
        #[cfg(test)]
        IS_PRETENDING.set(validation == Validation::AsIfGpu);
        // SAFETY: This loads the system's Vulkan loader, which `entry` keeps loaded.
        let entry = unsafe { ash::Entry::load() }.context(NO_DRIVER)?;
        let application =
            vk::ApplicationInfo::default().application_name(c"overplane").api_version(vk::API_VERSION_1_1);
        let layers = [VALIDATION_LAYER.as_ptr()];
        let mut extensions = vec![
            khr::get_physical_device_properties2::NAME.as_ptr(),
            khr::external_memory_capabilities::NAME.as_ptr(),
            khr::external_semaphore_capabilities::NAME.as_ptr(),
        ];
        let checks = [vk::ValidationFeatureEnableEXT::SYNCHRONIZATION_VALIDATION];
        let mut features = vk::ValidationFeaturesEXT::default().enabled_validation_features(&checks);
        let mut info = vk::InstanceCreateInfo::default().application_info(&application);
        if validate {
            extensions.extend([ext::debug_utils::NAME.as_ptr(), ext::validation_features::NAME.as_ptr()]);
            info = info.enabled_layer_names(&layers).push_next(&mut features);
        }
        info = info.enabled_extension_names(&extensions);
        // SAFETY: All that `info` points to outlives the call.
        let raw = unsafe { entry.create_instance(&info, None) }.map_err(|error| match error {
            vk::Result::ERROR_LAYER_NOT_PRESENT => anyhow!("validation needs `apt install vulkan-validationlayers`"),
            _ => anyhow!(error).context(NO_DRIVER),
        })?;

        let utils = validate.then(|| ext::debug_utils::Instance::new(&entry, &raw));
        let queries = khr::get_physical_device_properties2::Instance::new(&entry, &raw);
        let mut instance = Self { raw, queries, messenger: None, complaints: Arc::default(), entry };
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
