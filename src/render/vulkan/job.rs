//! One submission to the GPU: its command buffer, its staging memory, and all that must outlive it.
//!
//! This is the only place that records commands. Each method keeps a reference to the objects that it uses.

use std::any::Any;
use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::Result;
use ash::vk;

use super::constants::Constants;
use super::gpu::Gpu;
use super::memory::{COLOR, HostBuffer, Image};
use super::owned::Owned;
use super::pipeline::{BINDINGS, Pipelines, STAGES};
use crate::display::{BufferSpace, Extent, Fence, OutputSpace, Rect};

const LAYOUT: vk::ImageLayout = vk::ImageLayout::GENERAL;
const GRAPHICS: vk::PipelineBindPoint = vk::PipelineBindPoint::GRAPHICS;
const SETS_PER_POOL: u32 = 64;
const MIN_STAGING_BYTES: usize = 1 << 20;
/// Timestamp queries cost time, so only one job in this many is timed, and the total is extrapolated. The number is
/// prime, so that the samples do not always hit the same phase of a client that draws every few frames.
pub(super) const JOBS_PER_TIMING: u64 = 7;

/// The images of one buffer: one for each [`super::formats::View`] of its format.
pub(super) type Images = Arc<[Image]>;

/// The source or destination of a copy between a Vulkan buffer and an image.
#[derive(Clone)]
pub(super) struct StagingRegion {
    pub buffer: Arc<HostBuffer>,
    pub offset: usize,
    /// The stride in texels, as `bufferRowLength`.
    pub length: u32,
}

pub(super) struct Job {
    gpu: Arc<Gpu>,
    commands: vk::CommandBuffer,
    pool: Owned<vk::CommandPool>,
    pub fence: Arc<Owned<vk::Fence>>,
    semaphore: Option<Owned<vk::Semaphore>>,
    /// Two timestamps: the job's start and its end.
    query_pool: Option<Owned<vk::QueryPool>>,
    is_timed: bool,
    descriptor_pools: Vec<Owned<vk::DescriptorPool>>,
    sets_used: u32,
    staging: Option<Arc<HostBuffer>>,
    staging_used: usize,
    held: Vec<Arc<dyn Any + Send + Sync>>,
    /// The images that have been acquired. Imported ones must be released to the foreign queue family at the end.
    held_images: Vec<Images>,
    /// Signals once the job and any work that follows it on the CPU are done.
    pub done: Option<Fence>,
}

impl Job {
    pub fn new(gpu: &Arc<Gpu>) -> Result<Self> {
        let mut export =
            vk::ExportSemaphoreCreateInfo::default().handle_types(vk::ExternalSemaphoreHandleTypeFlags::SYNC_FD);
        let queries = vk::QueryPoolCreateInfo::default().query_type(vk::QueryType::TIMESTAMP).query_count(2);
        let exportable = vk::SemaphoreCreateInfo::default().push_next(&mut export);
        // SAFETY: The queue family is the device's, and the semaphore is exportable only where that is supported.
        unsafe {
            let pool = Owned::new(gpu, &vk::CommandPoolCreateInfo::default().queue_family_index(gpu.queue_family))?;
            let one = vk::CommandBufferAllocateInfo::default().command_pool(*pool).command_buffer_count(1);
            Ok(Self {
                gpu: gpu.clone(),
                commands: gpu.device.allocate_command_buffers(&one)?[0],
                pool,
                fence: Arc::new(Owned::new(gpu, &vk::FenceCreateInfo::default())?),
                semaphore: gpu.sync_file.as_ref().map(|_| Owned::new(gpu, &exportable)).transpose()?,
                query_pool: gpu.timestamps.map(|_| Owned::new(gpu, &queries)).transpose()?,
                is_timed: false,
                descriptor_pools: Vec::new(),
                sets_used: 0,
                staging: None,
                staging_used: 0,
                held: Vec::new(),
                held_images: Vec::new(),
                done: None,
            })
        }
    }

    /// If the job has finished, drops its references. Returns whether it can be used again.
    pub fn reap(&mut self) -> bool {
        let has_run = || {
            // SAFETY: The fence belongs to the device.
            let status = unsafe { self.gpu.device.get_fence_status(**self.fence) };
            status.inspect_err(|&error| self.gpu.record_error(error)) != Ok(false)
        };
        if self.done.take_if(|done| done.is_signalled() && has_run()).is_some() {
            self.held.clear();
            self.held_images.clear();
            self.staging.take_if(|staging| staging.bytes.len() > 4 * self.staging_used.max(MIN_STAGING_BYTES));
            self.gpu.busy_nanoseconds.fetch_add(self.time_taken().unwrap_or(0) * JOBS_PER_TIMING, Ordering::Relaxed);
        }
        self.done.is_none()
    }

    /// The GPU time in nanoseconds, if the job was timed. It must have finished.
    fn time_taken(&self) -> Option<u64> {
        let (tick, bits) = self.gpu.timestamps.filter(|_| self.is_timed)?;
        let mut times = [0_u64; 2];
        let pool = **self.query_pool.as_ref()?;
        // SAFETY: The pool has two queries, and the job has written both.
        unsafe { self.gpu.device.get_query_pool_results(pool, 0, &mut times, vk::QueryResultFlags::TYPE_64) }.ok()?;
        Some(((times[1].wrapping_sub(times[0]) & (u64::MAX >> (64 - bits))) as f64 * f64::from(tick)) as u64)
    }

    /// Starts recording. The job must be new, or `reap` must have returned true.
    pub fn begin(&mut self, is_timed: bool) -> Result<()> {
        self.sets_used = 0;
        self.staging_used = 0;
        self.is_timed = is_timed;
        let device = &self.gpu.device;
        let once = vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT;
        // SAFETY: The GPU has finished with all of these.
        unsafe {
            device.reset_fences(&[**self.fence])?;
            device.reset_command_pool(*self.pool, vk::CommandPoolResetFlags::empty())?;
            for pool in &self.descriptor_pools {
                device.reset_descriptor_pool(**pool, vk::DescriptorPoolResetFlags::empty())?;
            }
            device.begin_command_buffer(self.commands, &vk::CommandBufferBeginInfo::default().flags(once))?;
            if let Some(query_pool) = self.query_pool.as_ref().filter(|_| is_timed) {
                device.cmd_reset_query_pool(self.commands, **query_pool, 0, 2);
                device.cmd_write_timestamp(self.commands, vk::PipelineStageFlags::TOP_OF_PIPE, **query_pool, 0);
            }
        }
        self.barrier(&[]);
        Ok(())
    }

    /// Must precede any use of `images` in this job. It keeps them alive, acquires imported ones from the foreign queue
    /// family, and with `is_new` moves our own out of the undefined layout.
    pub fn acquire(&mut self, images: &Images, is_new: bool) {
        if self.held_images.iter().any(|held| Arc::ptr_eq(held, images)) {
            return;
        }
        for image in images.iter() {
            if image.origin.is_some() {
                self.barrier(&[transfer(*image.raw, self.gpu.foreign_family, self.gpu.queue_family)]);
            } else if is_new {
                let same = vk::QUEUE_FAMILY_IGNORED;
                self.barrier(&[transfer(*image.raw, same, same).old_layout(vk::ImageLayout::UNDEFINED)]);
            }
        }
        self.held_images.push(images.clone());
    }

    /// Reserves staging memory for `extent` texels of `size` bytes, without row padding, and calls `fill` on it.
    pub fn stage(&mut self, extent: Extent, size: usize, fill: impl FnOnce(&mut [u8])) -> Result<StagingRegion> {
        let len = extent.width as usize * extent.height as usize * size;
        let mut offset = self.staging_used.next_multiple_of(16);
        let buffer = match &self.staging {
            Some(buffer) if offset + len <= buffer.bytes.len() => buffer.clone(),
            _ => {
                let room = (std::mem::take(&mut offset) + len).max(MIN_STAGING_BYTES);
                self.staging.insert(Arc::new(HostBuffer::new(&self.gpu, room)?)).clone()
            }
        };
        self.staging_used = offset + len;
        self.gpu.count(|counts| &mut counts.staged);
        // SAFETY: The range lies in the mapping, and is given out once until the GPU has finished with it.
        fill(unsafe { std::slice::from_raw_parts_mut(buffer.bytes.cast::<u8>().as_ptr().add(offset), len) });
        Ok(StagingRegion { buffer, offset, length: extent.width })
    }

    /// Copies `rows` to an area of an acquired image. They must hold that much.
    pub fn upload<S: Copy>(&mut self, rows: StagingRegion, image: &Image, area: Rect<S>) {
        self.gpu.count(|counts| &mut counts.copies);
        self.transfer_buffer(&rows.buffer, self.gpu.foreign_family, self.gpu.queue_family);
        let copy = [rows.copy(area)];
        // SAFETY: The area lies in the image and the rows in their buffer, and the job holds both.
        unsafe { self.gpu.device.cmd_copy_buffer_to_image(self.commands, *rows.buffer.raw, *image.raw, LAYOUT, &copy) };
        self.transfer_buffer(&rows.buffer, self.gpu.queue_family, self.gpu.foreign_family);
        self.held.push(rows.buffer);
    }

    /// Transfers the ownership of `buffer` between queue families, if it is a dma-buf.
    fn transfer_buffer(&self, buffer: &HostBuffer, from: u32, to: u32) {
        if !buffer.is_dma_buf() {
            return;
        }
        let transfer = vk::BufferMemoryBarrier::default()
            .buffer(*buffer.raw)
            .size(vk::WHOLE_SIZE)
            .src_queue_family_index(from)
            .dst_queue_family_index(to)
            .dst_access_mask(vk::AccessFlags::TRANSFER_READ);
        let stage = vk::PipelineStageFlags::TRANSFER;
        let none = vk::DependencyFlags::empty();
        // SAFETY: Recording is under way outside a pass, and the job holds the buffer.
        unsafe { self.gpu.device.cmd_pipeline_barrier(self.commands, stage, stage, none, &[], &[transfer], &[]) };
    }

    /// Copies an area of an acquired image to `rows`. They must have room for it.
    pub fn download(&mut self, image: &Image, area: Rect<OutputSpace>, rows: StagingRegion) {
        self.gpu.count(|counts| &mut counts.copies);
        let copy = [rows.copy(area)];
        // SAFETY: As in `upload`.
        unsafe { self.gpu.device.cmd_copy_image_to_buffer(self.commands, *image.raw, LAYOUT, *rows.buffer.raw, &copy) };
        self.held.push(rows.buffer);
    }

    /// Copies between acquired images of one format.
    pub fn copy(&mut self, source: &Image, from: Rect<BufferSpace>, target: &Image, to: Rect<OutputSpace>) {
        let region = vk::ImageCopy {
            src_subresource: LAYERS,
            src_offset: corner(from),
            dst_subresource: LAYERS,
            dst_offset: corner(to),
            extent: size(to),
        };
        self.gpu.count(|counts| &mut counts.copies);
        // SAFETY: Each area lies in its image, and the job holds both.
        unsafe { self.gpu.device.cmd_copy_image(self.commands, *source.raw, LAYOUT, *target.raw, LAYOUT, &[region]) };
    }

    /// Starts drawing into the part `bounds` of a target, after all copies so far.
    pub fn begin_pass(
        &mut self,
        pass: vk::RenderPass,
        framebuffer: &Arc<Owned<vk::Framebuffer>>,
        bounds: Rect<OutputSpace>,
    ) {
        self.barrier(&[]);
        let info = vk::RenderPassBeginInfo::default()
            .render_pass(pass)
            .framebuffer(***framebuffer)
            .render_area(scissor(bounds));
        // SAFETY: The framebuffer was made for this pass, the bounds lie in it, and the job holds it.
        unsafe { self.gpu.device.cmd_begin_render_pass(self.commands, &info, vk::SubpassContents::INLINE) };
        self.held.push(framebuffer.clone());
    }

    /// Sets areas within the pass's bounds to one colour.
    pub fn clear(&mut self, areas: &[Rect<OutputSpace>], rgba: [f32; 4]) {
        let value = vk::ClearValue { color: vk::ClearColorValue { float32: rgba } };
        let color = vk::ClearAttachment::default().aspect_mask(vk::ImageAspectFlags::COLOR).clear_value(value);
        for &area in areas {
            let rect = vk::ClearRect::default().rect(scissor(area)).layer_count(1);
            // SAFETY: A pass is under way, and the area lies in its bounds.
            unsafe { self.gpu.device.cmd_clear_attachments(self.commands, &[color], &[rect]) };
        }
    }

    /// Makes the draws that follow read acquired `images`: the first through `sampler`, and chroma bilinearly.
    pub fn bind(&mut self, pipelines: &Pipelines, images: &[Image], sampler: vk::Sampler) -> Result<()> {
        let device = &self.gpu.device;
        let pool = (self.sets_used / SETS_PER_POOL) as usize;
        if pool == self.descriptor_pools.len() {
            let sizes = BINDINGS.map(|ty| vk::DescriptorPoolSize { ty, descriptor_count: SETS_PER_POOL });
            let info = vk::DescriptorPoolCreateInfo::default().max_sets(SETS_PER_POOL).pool_sizes(&sizes);
            // SAFETY: The sizes are above zero.
            self.descriptor_pools.push(unsafe { Owned::new(&self.gpu, &info) }?);
        }
        self.sets_used += 1;
        let layouts = [*pipelines.set_layout];
        let info = vk::DescriptorSetAllocateInfo::default()
            .descriptor_pool(*self.descriptor_pools[pool])
            .set_layouts(&layouts);
        let filter = |sampler: vk::Sampler| [vk::DescriptorImageInfo::default().sampler(sampler)];
        let plane = |index: usize| {
            let image = &images[index.min(images.len() - 1)];
            [vk::DescriptorImageInfo::default().image_view(*image.view).image_layout(LAYOUT)]
        };
        let contents = [filter(sampler), filter(*pipelines.linear), plane(0), plane(1), plane(2)];
        // SAFETY: The pool has room, the writes match the set's layout, and the job holds the images.
        unsafe {
            let sets = device.allocate_descriptor_sets(&info)?;
            let write = |binding: usize| {
                vk::WriteDescriptorSet::default()
                    .dst_set(sets[0])
                    .dst_binding(binding as u32)
                    .descriptor_type(BINDINGS[binding])
                    .image_info(&contents[binding])
            };
            device.update_descriptor_sets(&[0, 1, 2, 3, 4].map(write), &[]);
            device.cmd_bind_descriptor_sets(self.commands, GRAPHICS, *pipelines.layout, 0, &sets, &[]);
        }
        Ok(())
    }

    /// Draws the bound images in areas within the pass's bounds, and within the viewport that `constants` are for.
    pub fn draw(
        &mut self,
        pipelines: &Pipelines,
        pipeline: vk::Pipeline,
        (constants, viewport): (&Constants, Rect<OutputSpace>),
        areas: &[Rect<OutputSpace>],
    ) {
        let device = &self.gpu.device;
        let bytes = bytemuck::bytes_of(constants);
        let corner = vk::Viewport::default().x(viewport.x as f32).y(viewport.y as f32);
        let viewport = corner.width(viewport.width as f32).height(viewport.height as f32).max_depth(1.0);
        // SAFETY: A pass is under way that the pipeline was made for, and its images are bound.
        unsafe {
            device.cmd_bind_pipeline(self.commands, GRAPHICS, pipeline);
            device.cmd_push_constants(self.commands, *pipelines.layout, STAGES, 0, bytes);
            device.cmd_set_viewport(self.commands, 0, &[viewport]);
            for &area in areas {
                device.cmd_set_scissor(self.commands, 0, &[scissor(area)]);
                device.cmd_draw(self.commands, 3, 1, 0, 0);
                self.gpu.count(|counts| &mut counts.draws);
            }
        }
    }

    pub fn end_pass(&mut self) {
        // SAFETY: A pass is under way.
        unsafe { self.gpu.device.cmd_end_render_pass(self.commands) };
    }

    /// Releases the imported images and submits the work. Returns a `sync_file` if one is wanted and can be exported.
    pub fn submit(&mut self, wants_sync_file: bool) -> Result<Option<Fence>> {
        let imported = self.held_images.iter().flat_map(|images| images.iter()).filter(|image| image.origin.is_some());
        let release = |image: &Image| transfer(*image.raw, self.gpu.queue_family, self.gpu.foreign_family);
        self.barrier(&imported.map(release).collect::<Vec<_>>());
        let export = self.gpu.sync_file.as_ref().zip(self.semaphore.as_deref()).filter(|_| wants_sync_file);
        let commands = [self.commands];
        let semaphores = export.map(|(_, &semaphore)| semaphore);
        let submission = vk::SubmitInfo::default().command_buffers(&commands).signal_semaphores(semaphores.as_slice());
        // SAFETY: Recording is complete, only this thread uses the queue, and the last export reset the semaphore.
        unsafe {
            if let Some(&pool) = self.query_pool.as_deref().filter(|_| self.is_timed) {
                self.gpu.device.cmd_write_timestamp(self.commands, vk::PipelineStageFlags::BOTTOM_OF_PIPE, pool, 1);
            }
            self.gpu.device.end_command_buffer(self.commands)?;
            self.gpu.call(0, |device| device.queue_submit(self.gpu.queue, &[submission], **self.fence))?;
        }
        let Some((functions, &semaphore)) = export else { return Ok(None) };
        let info = vk::SemaphoreGetFdInfoKHR::default()
            .semaphore(semaphore)
            .handle_type(vk::ExternalSemaphoreHandleTypeFlags::SYNC_FD);
        // SAFETY: The semaphore has a signal pending. The result is a new descriptor, or -1 if the work is done.
        match unsafe { functions.get_semaphore_fd(&info).map(|fd| (fd >= 0).then(|| OwnedFd::from_raw_fd(fd))) } {
            Ok(fd) => Ok(fd.map(Fence::from_sync_file)),
            Err(error) => {
                tracing::warn!("cannot export a fence, and will wait for the GPU on a thread: {error}");
                // Only an export resets the semaphore, and Vulkan forbids signalling one that is already signalled.
                if let Some(semaphore) = self.semaphore.take() {
                    self.held.push(Arc::new(semaphore));
                }
                Ok(None)
            }
        }
    }

    /// A full barrier: earlier work finishes before later work or a read by the CPU. Jobs are too small to gain from a
    /// narrower one.
    pub fn barrier(&self, images: &[vk::ImageMemoryBarrier<'_>]) {
        let memory = vk::MemoryBarrier::default()
            .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
            .dst_access_mask(ANY_ACCESS | vk::AccessFlags::HOST_READ);
        let all = vk::PipelineStageFlags::ALL_COMMANDS;
        let none = vk::DependencyFlags::empty();
        let and_host = all | vk::PipelineStageFlags::HOST;
        // SAFETY: Recording is under way outside a pass, and the job holds the images.
        unsafe { self.gpu.device.cmd_pipeline_barrier(self.commands, all, and_host, none, &[memory], &[], images) };
    }
}

impl StagingRegion {
    fn copy<S: Copy>(&self, area: Rect<S>) -> vk::BufferImageCopy {
        let rows = vk::BufferImageCopy::default().buffer_offset(self.offset as u64).buffer_row_length(self.length);
        rows.image_subresource(LAYERS).image_offset(corner(area)).image_extent(size(area))
    }
}

const ANY_ACCESS: vk::AccessFlags =
    vk::AccessFlags::from_raw(vk::AccessFlags::MEMORY_READ.as_raw() | vk::AccessFlags::MEMORY_WRITE.as_raw());
const LAYERS: vk::ImageSubresourceLayers = vk::ImageSubresourceLayers {
    aspect_mask: vk::ImageAspectFlags::COLOR,
    mip_level: 0,
    base_array_layer: 0,
    layer_count: 1,
};

/// A queue family ownership transfer. The layout stays `GENERAL`, because a transition from `UNDEFINED` would let the
/// driver discard the contents or reset their compression metadata.
fn transfer(image: vk::Image, from: u32, to: u32) -> vk::ImageMemoryBarrier<'static> {
    vk::ImageMemoryBarrier::default()
        .image(image)
        .subresource_range(COLOR)
        .src_queue_family_index(from)
        .dst_queue_family_index(to)
        .old_layout(LAYOUT)
        .new_layout(LAYOUT)
        .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
        .dst_access_mask(ANY_ACCESS)
}

fn corner<S>(rect: Rect<S>) -> vk::Offset3D {
    vk::Offset3D { x: rect.x, y: rect.y, z: 0 }
}

fn size<S>(rect: Rect<S>) -> vk::Extent3D {
    vk::Extent3D { width: rect.width, height: rect.height, depth: 1 }
}

fn scissor(rect: Rect<OutputSpace>) -> vk::Rect2D {
    let Rect { x, y, width, height, .. } = rect;
    vk::Rect2D { offset: vk::Offset2D { x, y }, extent: vk::Extent2D { width, height } }
}
