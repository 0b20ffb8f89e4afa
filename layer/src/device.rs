//! Logical devices and their queues.
//!
//! An acquire has no queue to signal its semaphore on, so we borrow the device's first. A queue may be used by one
//! thread at a time, and the program does not know of ours, so all its uses of that queue pass through a lock here.

use std::ffi::CStr;
use std::sync::{Arc, Mutex, MutexGuard};

use ash::vk::Handle as _;
use ash::{ext, khr, vk};

use crate::abi::{
    Extensions, Outcome, SetLoaderData, Table, entry, find, is_ours, key, loader_data_setter, lock, next, slice,
    take_link,
};
use crate::instance::Instance;

const DMA_BUF_EXTENSIONS: [&CStr; 5] = [
    khr::external_memory_fd::NAME,
    ext::external_memory_dma_buf::NAME,
    ext::image_drm_format_modifier::NAME,
    khr::image_format_list::NAME,
    ext::queue_family_foreign::NAME,
];

static GPUS: Table<Gpu> = Table::new();

pub struct Gpu {
    pub raw: ash::Device,
    pub next: vk::PFN_vkGetDeviceProcAddr,
    pub instance: Arc<Instance>,
    pub physical: vk::PhysicalDevice,
    /// Without those that we have added.
    pub extensions: Extensions,
    pub shares_dma_bufs: bool,
    pub is_cpu: bool,
    /// The fences of display events that we have signalled through the first queue.
    pub rung: Mutex<Vec<vk::Fence>>,
    /// Each with its family.
    queues: Vec<(vk::Queue, u32)>,
    first_queue: Mutex<()>,
    set_loader_data: SetLoaderData,
}

impl Gpu {
    /// Of a device or one of its queues.
    pub unsafe fn of(handle: impl vk::Handle) -> Outcome<Arc<Self>> {
        GPUS.get(key(handle)).ok_or(vk::Result::ERROR_DEVICE_LOST)
    }

    pub fn family_of(&self, queue: vk::Queue) -> Outcome<u32> {
        self.queues
            .iter()
            .find(|(own, _)| *own == queue)
            .map(|&(_, family)| family)
            .ok_or(vk::Result::ERROR_DEVICE_LOST)
    }

    fn is_first(&self, queue: vk::Queue) -> bool {
        self.queues.first().is_some_and(|&(first, _)| first == queue)
    }

    /// The right to use a queue.
    pub fn turn(&self, queue: vk::Queue) -> Option<MutexGuard<'_, ()>> {
        self.is_first(queue).then(|| lock(&self.first_queue))
    }

    pub unsafe fn adopt(&self, object: impl vk::Handle) -> Outcome {
        (self.set_loader_data)(self.raw.handle(), object.as_raw() as *mut _).result()
    }

    /// Waits for what the first queue has been given so far, and lets others use it meanwhile.
    pub unsafe fn drain_first(&self) -> Outcome {
        let fence = self.raw.create_fence(&Default::default(), None)?;
        let drained =
            self.signal(vk::Semaphore::null(), fence).and_then(|()| self.raw.wait_for_fences(&[fence], true, u64::MAX));
        self.raw.destroy_fence(fence, None);
        drained
    }

    /// Either may be null.
    pub unsafe fn signal(&self, semaphore: vk::Semaphore, fence: vk::Fence) -> Outcome {
        let (&(queue, _), semaphore) =
            (self.queues.first().ok_or(vk::Result::ERROR_DEVICE_LOST)?, Some(semaphore).filter(|own| !own.is_null()));
        let _turn = self.turn(queue);
        self.raw.queue_submit(queue, &[vk::SubmitInfo::default().signal_semaphores(semaphore.as_slice())], fence)
    }
}

entry! {
    fn create(physical: vk::PhysicalDevice, info: &vk::DeviceCreateInfo<'_>, allocator: *const vk::AllocationCallbacks<'_>, out: *mut vk::Device) {
        let (instance, link) = (Instance::of(physical)?, take_link(info.p_next, vk::StructureType::LOADER_DEVICE_CREATE_INFO)?);
        let (properties, offered) = (instance.raw.get_physical_device_properties(physical), instance.raw.enumerate_device_extension_properties(physical)?);
        let extensions = Extensions::new(info.pp_enabled_extension_names, info.enabled_extension_count);
        let mut names = slice(info.pp_enabled_extension_names, info.enabled_extension_count).to_vec();
        let shares_dma_bufs = properties.api_version >= vk::API_VERSION_1_1
            && DMA_BUF_EXTENSIONS.iter().all(|&name| offered.iter().any(|each| each.extension_name_as_c_str() == Ok(name)));
        names.extend(DMA_BUF_EXTENSIONS.iter().filter(|name| shares_dma_bufs && !extensions.has(name)).map(|name| name.as_ptr()));
        let (set_loader_data, next) = (loader_data_setter(info.p_next)?, link.get_device_proc_addr.ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)?);
        let create = (link.get_instance_proc_addr)(instance.raw.handle(), c"vkCreateDevice".as_ptr()).ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)?;
        let create = std::mem::transmute::<unsafe extern "system" fn(), vk::PFN_vkCreateDevice>(create);
        create(physical, &info.enabled_extension_names(&names), allocator, out).result()?;

        let raw = ash::Device::load_with(|name| next(*out, name.as_ptr()).map_or(std::ptr::null(), |found| found as *const _), *out);
        let mut queues = Vec::new();
        for family in slice(info.p_queue_create_infos, info.queue_create_info_count) {
            let which = vk::DeviceQueueInfo2::default().flags(family.flags).queue_family_index(family.queue_family_index);
            let get = |index: u32| match family.flags.is_empty() {
                true => raw.get_device_queue(family.queue_family_index, index),
                false => raw.get_device_queue2(&which.queue_index(index)),
            };
            queues.extend((0..family.queue_count).map(|index| (get(index), family.queue_family_index)));
        }
        let is_cpu = properties.device_type == vk::PhysicalDeviceType::CPU;
        let gpu = Gpu { raw, next, instance, physical, extensions, shares_dma_bufs, is_cpu, rung: Mutex::default(), queues, first_queue: Mutex::new(()), set_loader_data };
        gpu.queues.iter().try_for_each(|&(queue, _)| gpu.adopt(queue))?;
        GPUS.insert(key(*out), Arc::new(gpu));
        Ok(())
    }

    fn destroy(device: vk::Device, allocator: Option<&vk::AllocationCallbacks<'_>>) {
        GPUS.remove(key(device)).inspect(|gpu| gpu.raw.destroy_device(allocator));
        Ok(())
    }

    fn submit(queue: vk::Queue, count: u32, submits: *const vk::SubmitInfo<'_>, fence: vk::Fence) {
        let gpu = Gpu::of(queue)?;
        let _turn = gpu.turn(queue);
        gpu.raw.queue_submit(queue, slice(submits, count), fence)
    }

    fn submit2(queue: vk::Queue, count: u32, submits: *const vk::SubmitInfo2<'_>, fence: vk::Fence) {
        let gpu = Gpu::of(queue)?;
        let found = [c"vkQueueSubmit2KHR", c"vkQueueSubmit2"].iter().find_map(|name| (gpu.next)(gpu.raw.handle(), name.as_ptr()));
        let submit = std::mem::transmute::<unsafe extern "system" fn(), vk::PFN_vkQueueSubmit2>(found.ok_or(vk::Result::ERROR_DEVICE_LOST)?);
        let _turn = gpu.turn(queue);
        submit(queue, count, submits, fence).result()
    }

    fn bind_sparse(queue: vk::Queue, count: u32, binds: *const vk::BindSparseInfo<'_>, fence: vk::Fence) {
        let gpu = Gpu::of(queue)?;
        let _turn = gpu.turn(queue);
        gpu.raw.queue_bind_sparse(queue, slice(binds, count), fence)
    }

    fn queue_wait_idle(queue: vk::Queue) {
        let gpu = Gpu::of(queue)?;
        if gpu.is_first(queue) { gpu.drain_first() } else { gpu.raw.queue_wait_idle(queue) }
    }

    fn wait_idle(device: vk::Device) {
        let gpu = Gpu::of(device)?;
        gpu.queues.iter().try_for_each(|&(queue, _)| queue_wait_idle(queue).result())
    }

    /// An image cannot be an alias of one of our swapchains'.
    fn create_image(device: vk::Device, info: &vk::ImageCreateInfo<'_>, allocator: Option<&vk::AllocationCallbacks<'_>>, out: *mut vk::Image) {
        if find::<vk::ImageSwapchainCreateInfoKHR<'_>>(info.p_next).is_some_and(|alias| is_ours(alias.swapchain.as_raw())) {
            eprintln!("overplane layer: VkImageSwapchainCreateInfoKHR is not supported");
            return Err(vk::Result::ERROR_UNKNOWN);
        }
        Gpu::of(device)?.raw.create_image(info, allocator).map(|image| out.write(image))
    }

    /// The driver would take one of our handles for a pointer.
    fn name_object(device: vk::Device, info: &vk::DebugUtilsObjectNameInfoEXT<'_>) {
        let gpu = Gpu::of(device)?;
        if is_ours(info.object_handle) { Ok(()) } else { next!(gpu, PFN_vkSetDebugUtilsObjectNameEXT)(device, info).result() }
    }
}
