//! Logical devices, and the calls on them that the layer must see before the driver does.

use std::ffi::CStr;
use std::sync::Arc;

use ash::vk::Handle as _;
use ash::{ext, khr, vk};

use crate::abi::{Extensions, FAILED, HandleMap, VkResult, entry, find, is_ours, next, slice};
use crate::instance::Instance;
use crate::loader::{SetDeviceLoaderData, dispatch_key, loader_data_callback, take_link};
use crate::queues::Queues;

/// The layer enables these for itself if the driver has them all, to put images in scanout buffers.
const DMA_BUF_EXTENSIONS: [&CStr; 5] = [
    khr::external_memory_fd::NAME,
    ext::external_memory_dma_buf::NAME,
    ext::image_drm_format_modifier::NAME,
    khr::image_format_list::NAME,
    ext::queue_family_foreign::NAME,
];

static DEVICES: HandleMap<LogicalDevice> = HandleMap::new();

pub struct LogicalDevice {
    pub raw: ash::Device,
    pub next_proc_addr: vk::PFN_vkGetDeviceProcAddr,
    pub instance: Arc<Instance>,
    pub physical: vk::PhysicalDevice,
    /// Those that the program has enabled, without those that the layer has added.
    pub extensions: Extensions,
    pub shares_dma_bufs: bool,
    pub is_cpu: bool,
    pub queues: Arc<Queues>,
    loader_data_callback: SetDeviceLoaderData,
}

impl LogicalDevice {
    /// Looks it up by the handle of a device or of one of its queues.
    pub unsafe fn of(handle: impl vk::Handle) -> VkResult<Arc<Self>> {
        DEVICES.get(dispatch_key(handle)).ok_or(vk::Result::ERROR_DEVICE_LOST)
    }

    /// Writes the loader's dispatch table into a queue or command buffer. The loader does that only for those that the
    /// program gets, and the layers below could not find their device from one without it.
    pub unsafe fn set_loader_data(&self, object: impl vk::Handle) -> VkResult {
        (self.loader_data_callback)(self.raw.handle(), object.as_raw() as *mut _).result()
    }
}

entry! {
    fn create(physical: vk::PhysicalDevice, info: &vk::DeviceCreateInfo<'_>, allocator: *const vk::AllocationCallbacks<'_>, out: *mut vk::Device) {
        let instance = Instance::of(physical)?;
        let link = take_link(info.p_next, vk::StructureType::LOADER_DEVICE_CREATE_INFO)?;
        let properties = instance.raw.get_physical_device_properties(physical);
        let offered = instance.raw.enumerate_device_extension_properties(physical)?;
        let extensions = Extensions::new(info.pp_enabled_extension_names, info.enabled_extension_count);
        let mut names = slice(info.pp_enabled_extension_names, info.enabled_extension_count).to_vec();
        let shares_dma_bufs = properties.api_version >= vk::API_VERSION_1_1
            && DMA_BUF_EXTENSIONS.iter().all(|&name| offered.iter().any(|each| each.extension_name_as_c_str() == Ok(name)));
        names.extend(DMA_BUF_EXTENSIONS.iter().filter(|name| shares_dma_bufs && !extensions.has(name)).map(|name| name.as_ptr()));
        let loader_data_callback = loader_data_callback(info.p_next)?;
        let next = link.get_device_proc_addr.ok_or(FAILED)?;
        let create = (link.get_instance_proc_addr)(instance.raw.handle(), c"vkCreateDevice".as_ptr()).ok_or(FAILED)?;
        let create = std::mem::transmute::<unsafe extern "system" fn(), vk::PFN_vkCreateDevice>(create);
        create(physical, &info.enabled_extension_names(&names), allocator, out).result()?;

        let raw = ash::Device::load_with(|name| next(*out, name.as_ptr()).map_or(std::ptr::null(), |found| found as *const _), *out);
        let queues = Arc::new(Queues::new(raw.clone(), slice(info.p_queue_create_infos, info.queue_create_info_count)));
        let is_cpu = properties.device_type == vk::PhysicalDeviceType::CPU;
        let logical = LogicalDevice { raw, next_proc_addr: next, instance, physical, extensions, shares_dma_bufs, is_cpu, queues, loader_data_callback };
        for &(queue, _) in &logical.queues.all {
            logical.set_loader_data(queue)?;
        }
        DEVICES.insert(dispatch_key(*out), Arc::new(logical));
        Ok(())
    }

    fn destroy(device: vk::Device, allocator: Option<&vk::AllocationCallbacks<'_>>) {
        if let Some(logical) = DEVICES.remove(dispatch_key(device)) {
            logical.raw.destroy_device(allocator);
        }
        Ok(())
    }

    fn submit(queue: vk::Queue, count: u32, submits: *const vk::SubmitInfo<'_>, fence: vk::Fence) {
        let logical = LogicalDevice::of(queue)?;
        let _guard = logical.queues.lock(queue);
        logical.raw.queue_submit(queue, slice(submits, count), fence)
    }

    fn submit2(queue: vk::Queue, count: u32, submits: *const vk::SubmitInfo2<'_>, fence: vk::Fence) {
        let logical = LogicalDevice::of(queue)?;
        let found = [c"vkQueueSubmit2KHR", c"vkQueueSubmit2"].iter().find_map(|name| (logical.next_proc_addr)(logical.raw.handle(), name.as_ptr()));
        let submit = std::mem::transmute::<unsafe extern "system" fn(), vk::PFN_vkQueueSubmit2>(found.ok_or(vk::Result::ERROR_DEVICE_LOST)?);
        let _guard = logical.queues.lock(queue);
        submit(queue, count, submits, fence).result()
    }

    fn bind_sparse(queue: vk::Queue, count: u32, binds: *const vk::BindSparseInfo<'_>, fence: vk::Fence) {
        let logical = LogicalDevice::of(queue)?;
        let _guard = logical.queues.lock(queue);
        logical.raw.queue_bind_sparse(queue, slice(binds, count), fence)
    }

    fn queue_wait_idle(queue: vk::Queue) {
        LogicalDevice::of(queue)?.queues.wait_idle(queue)
    }

    fn wait_idle(device: vk::Device) {
        let logical = LogicalDevice::of(device)?;
        logical.queues.all.iter().try_for_each(|&(queue, _)| logical.queues.wait_idle(queue))
    }

    /// Refuses an image that would alias one of the layer's swapchain images: the driver does not know the swapchain.
    fn create_image(device: vk::Device, info: &vk::ImageCreateInfo<'_>, allocator: Option<&vk::AllocationCallbacks<'_>>, out: *mut vk::Image) {
        if find::<vk::ImageSwapchainCreateInfoKHR<'_>>(info.p_next).is_some_and(|alias| is_ours(alias.swapchain.as_raw())) {
            eprintln!("overplane layer: VkImageSwapchainCreateInfoKHR is not supported");
            return Err(vk::Result::ERROR_UNKNOWN);
        }
        LogicalDevice::of(device)?.raw.create_image(info, allocator).map(|image| out.write(image))
    }

    /// Ignores names for the layer's own objects, because the driver would dereference their handles as pointers.
    fn name_object(device: vk::Device, info: &vk::DebugUtilsObjectNameInfoEXT<'_>) {
        let logical = LogicalDevice::of(device)?;
        if is_ours(info.object_handle) { Ok(()) } else { next!(logical, PFN_vkSetDebugUtilsObjectNameEXT)(device, info).result() }
    }
}
