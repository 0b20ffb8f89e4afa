//! The Vulkan device, and which optional features it has.

use std::ffi::CStr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context as _, Result};
use ash::prelude::VkResult;
use ash::{ext, khr, vk};

use super::adapter::Adapter;
use super::instance::{Instance, NO_DRIVER, Validation};
use crate::display::Rect;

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

/// How many commands of each kind have been recorded. Only tests count them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Copies to and from images. A tile-based GPU runs each as a hardware job of its own.
    pub copies: u32,
    pub draws: u32,
    /// Render passes that load their target.
    pub loads: u32,
    /// Areas that the CPU copies to or from staging memory.
    pub staged: u32,
}

pub(super) struct Gpu {
    pub device: ash::Device,
    pub physical: vk::PhysicalDevice,
    pub queue: vk::Queue,
    pub queue_family: u32,
    pub name: String,
    pub is_cpu: bool,
    pub driver_version: u32,
    /// It is a real GPU, and its driver lacks `VK_EXT_image_drm_format_modifier`.
    pub lacks_modifiers: bool,
    pub max_image_side: u32,
    /// The `dev_t` of its DRM node, where clients should allocate.
    pub node: Option<u64>,
    /// If its queue has timestamps: `timestampPeriod` in nanoseconds, and `timestampValidBits`.
    pub timestamps: Option<(f32, u32)>,
    /// How long its jobs have taken so far.
    pub busy_nanoseconds: AtomicU64,
    pub memory_types: Vec<vk::MemoryType>,
    /// Set if dma-bufs can be imported, with their modifiers.
    pub dma_buf: Option<khr::external_memory_fd::Device>,
    /// Set if host memory can be imported, with the alignment that it needs.
    pub host_memory: Option<(ext::external_memory_host::Device, u64)>,
    /// Set if a semaphore can be exported as a `sync_file`.
    pub sync_file: Option<khr::external_semaphore_fd::Device>,
    /// The queue family that owns an imported buffer between our uses: `FOREIGN_EXT` if there is one, else `EXTERNAL`.
    pub foreign_family: u32,
    /// A call has returned `VK_ERROR_DEVICE_LOST`. Vulkan has no way to recover such a device.
    pub is_lost: AtomicBool,
    /// The fallbacks that have been logged.
    warned: Mutex<Vec<&'static str>>,
    #[cfg(test)]
    pub counts: Mutex<Counts>,
    #[cfg(test)]
    pub fault: Mutex<super::fault::GpuFault>,
    pub instance: Arc<Instance>,
}

impl Gpu {
    /// Opens the GPU of the DRM device `display_node` or, failing that, another. Drivers that run on the CPU come last.
    pub fn open(display_node: Option<u64>, validation: Validation) -> Result<Self> {
        let instance = Arc::new(Instance::new(validation)?);
        // SAFETY: The instance is live.
        let physicals = unsafe { instance.raw.enumerate_physical_devices() }.context(NO_DRIVER)?;
        let mut adapters: Vec<_> = physicals.into_iter().map(|physical| Adapter::query(&instance, physical)).collect();
        adapters.sort_by_key(|each| (!display_node.is_some_and(|node| each.nodes.contains(&node)), each.is_cpu()));
        let open = |adapter: &Adapter| {
            let opened = Self::open_adapter(&instance, adapter, validation);
            opened.inspect_err(|error| tracing::warn!("the GPU {} is passed over: {error:#}", adapter.name)).ok()
        };
        adapters.iter().find_map(open).context(NO_DRIVER)
    }

    fn open_adapter(instance: &Arc<Instance>, adapter: &Adapter, validation: Validation) -> Result<Self> {
        let (queue_family, timestamp_bits) = adapter.queue_family()?;
        let is_cpu = adapter.is_cpu() && matches!(validation, Validation::Off | Validation::On);
        let mut extensions = Vec::new();
        let mut enable = |names: &[_], in_1_1: &[_]| adapter.enable(&mut extensions, names, in_1_1);
        enable(&[], &[khr::maintenance1::NAME, khr::external_memory::NAME])?;
        // A driver that runs on the CPU would only `mmap` a dma-buf, and not check the client's layout, so we map it.
        let has_dma_buf = !is_cpu
            && enable(&DMA_BUF_EXTENSIONS, &DMA_BUF_EXTENSIONS_IN_1_1)
                .inspect_err(|error| tracing::warn!("the GPU {} cannot import dma-bufs: {error}", adapter.name))
                .is_ok();
        let has_host_memory = enable(&[ext::external_memory_host::NAME], &[]).is_ok();
        let has_foreign = enable(&[ext::queue_family_foreign::NAME], &[]).is_ok();
        // On a driver that runs on the CPU, `vkGetSemaphoreFdKHR` blocks until the work is done, and would stall the
        // event loop.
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
            timestamps: Some((adapter.properties.limits.timestamp_period, timestamp_bits.min(64)))
                .filter(|&(_, bits)| bits > 0),
            busy_nanoseconds: AtomicU64::new(0),
            memory_types: memory.memory_types_as_slice().to_vec(),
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
            fault: Mutex::default(),
            device,
            instance: instance.clone(),
        })
    }

    /// Makes a Vulkan call, and records if it finds the device lost. Tests inject faults here, and can select the
    /// calls by how many bytes of device memory they allocate.
    pub fn call<T>(&self, _allocation_size: u64, call: impl FnOnce(&ash::Device) -> VkResult<T>) -> VkResult<T> {
        #[cfg(test)]
        let call = |device| {
            self.fault.lock().unwrap().check(_allocation_size)?;
            call(device)
        };
        call(&self.device).inspect_err(|&error| self.record_error(error))
    }

    pub fn record_error(&self, error: vk::Result) {
        self.is_lost.fetch_or(error == vk::Result::ERROR_DEVICE_LOST, Ordering::Relaxed);
    }

    /// Warns of each kind of fallback only once, because a client can cause one with every buffer.
    pub fn warn_once(&self, fallback: &'static str, cause: &anyhow::Error) {
        let mut warned = self.warned.lock().unwrap_or_else(PoisonError::into_inner);
        if warned.contains(&fallback) {
            tracing::debug!("{fallback}: {cause:#}");
        } else {
            warned.push(fallback);
            tracing::warn!("{fallback}: {cause:#}");
        }
    }

    /// The rectangles to copy so as to cover `areas`. On a GPU, more than `MAX_COPIES` become their bounding box,
    /// because a tile-based GPU runs each copy as a hardware job of its own.
    pub fn merge_copies<S: Copy>(&self, areas: &[Rect<S>]) -> Vec<Rect<S>> {
        const MAX_COPIES: usize = 4;
        if self.is_cpu || areas.len() <= MAX_COPIES {
            return areas.to_vec();
        }
        areas.iter().copied().reduce(Rect::union).into_iter().collect()
    }

    pub fn count(&self, _counter: fn(&mut Counts) -> &mut u32) {
        #[cfg(test)]
        {
            *_counter(&mut self.counts.lock().unwrap()) += 1;
        }
    }
}

impl Drop for Gpu {
    fn drop(&mut self) {
        // SAFETY: Every object of the device holds the `Gpu`, so none is left.
        unsafe { self.device.destroy_device(None) };
    }
}
