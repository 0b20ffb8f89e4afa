//! Vulkan handles that destroy themselves.

use std::ops::Deref;
use std::sync::Arc;

use ash::prelude::VkResult;
use ash::vk;

use super::gpu::Gpu;

/// A handle that is destroyed when dropped. Whatever submits work with it must hold it until that work is done.
pub(super) struct Owned<T: Handle> {
    gpu: Arc<Gpu>,
    handle: T,
}

pub(super) trait Handle: Copy {
    type Info<'a>;

    /// How many bytes of device memory `create` allocates.
    fn allocation_size(_: &Self::Info<'_>) -> u64 {
        0
    }

    /// # Safety
    ///
    /// `info` must be valid by the rules of Vulkan.
    unsafe fn create(device: &ash::Device, info: &Self::Info<'_>) -> VkResult<Self>;

    /// # Safety
    ///
    /// The handle must belong to the device, and no longer be in use.
    unsafe fn destroy(self, device: &ash::Device);
}

impl<T: Handle> Owned<T> {
    /// # Safety
    ///
    /// `info` must be valid by the rules of Vulkan.
    pub unsafe fn new(gpu: &Arc<Gpu>, info: &T::Info<'_>) -> VkResult<Self> {
        // SAFETY: The caller vouches for `info`.
        let handle = gpu.call(T::allocation_size(info), |device| unsafe { T::create(device, info) })?;
        Ok(Self { gpu: gpu.clone(), handle })
    }
}

impl<T: Handle> Deref for Owned<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.handle
    }
}

impl<T: Handle> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: The handle was made on this device, and work that uses it holds `self`.
        unsafe { self.handle.destroy(&self.gpu.device) };
    }
}

macro_rules! handles {
    ($($handle:ident: $info:ident, $create:expr, $destroy:ident $(, $size:ident)?;)+) => {$(
        impl Handle for vk::$handle {
            type Info<'a> = vk::$info<'a>;

            $(fn allocation_size(info: &Self::Info<'_>) -> u64 {
                info.$size
            })?

            unsafe fn create(device: &ash::Device, info: &Self::Info<'_>) -> VkResult<Self> {
                // SAFETY: The caller vouches for `info`.
                unsafe { $create(device, info, None) }
            }

            unsafe fn destroy(self, device: &ash::Device) {
                // SAFETY: The caller vouches for the handle.
                unsafe { device.$destroy(self, None) }
            }
        }
    )+};
}

handles! {
    Buffer: BufferCreateInfo, ash::Device::create_buffer, destroy_buffer;
    CommandPool: CommandPoolCreateInfo, ash::Device::create_command_pool, destroy_command_pool;
    DescriptorPool: DescriptorPoolCreateInfo, ash::Device::create_descriptor_pool, destroy_descriptor_pool;
    QueryPool: QueryPoolCreateInfo, ash::Device::create_query_pool, destroy_query_pool;
    DescriptorSetLayout: DescriptorSetLayoutCreateInfo, ash::Device::create_descriptor_set_layout, destroy_descriptor_set_layout;
    DeviceMemory: MemoryAllocateInfo, ash::Device::allocate_memory, free_memory, allocation_size;
    Fence: FenceCreateInfo, ash::Device::create_fence, destroy_fence;
    Framebuffer: FramebufferCreateInfo, ash::Device::create_framebuffer, destroy_framebuffer;
    Image: ImageCreateInfo, ash::Device::create_image, destroy_image;
    ImageView: ImageViewCreateInfo, ash::Device::create_image_view, destroy_image_view;
    Pipeline: GraphicsPipelineCreateInfo, create_pipeline, destroy_pipeline;
    PipelineLayout: PipelineLayoutCreateInfo, ash::Device::create_pipeline_layout, destroy_pipeline_layout;
    RenderPass: RenderPassCreateInfo, ash::Device::create_render_pass, destroy_render_pass;
    Sampler: SamplerCreateInfo, ash::Device::create_sampler, destroy_sampler;
    Semaphore: SemaphoreCreateInfo, ash::Device::create_semaphore, destroy_semaphore;
    ShaderModule: ShaderModuleCreateInfo, ash::Device::create_shader_module, destroy_shader_module;
}

unsafe fn create_pipeline(
    device: &ash::Device,
    info: &vk::GraphicsPipelineCreateInfo<'_>,
    callbacks: Option<&vk::AllocationCallbacks<'_>>,
) -> VkResult<vk::Pipeline> {
    // SAFETY: The caller vouches for `info`.
    let pipelines = unsafe { device.create_graphics_pipelines(vk::PipelineCache::null(), &[*info], callbacks) };
    pipelines.map(|pipelines| pipelines[0]).map_err(|(_, error)| error)
}
