//! Records and submits the commands of a frame.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use ash::vk;

use super::constants::Constants;
use super::formats::{Role, known_formats, views};
use super::framebuffer::Framebuffer;
use super::gpu::Gpu;
use super::import::{Import, Textures, is_out_of_memory};
use super::instance::Validation;
use super::job::{Images, JOBS_PER_TIMING, Job, StagingRegion};
use super::pipeline::{Pipelines, fragment_shader};
use super::waiter::Waiter;
use crate::display::{BufferSpace, Fence, Format, Modifier, OutputSpace, Rect, Transform};
use crate::plan::Layer;
use crate::render::color::{PLACEHOLDER, TRANSPARENT};
use crate::render::damage::{DamageLog, Region};
use crate::render::geometry;
use crate::render::renderer::{Renderer, Target};
use crate::render::source::{Source, SourceError};
use crate::render::visibility::{self, Areas, Step};

/// After this many frames in a row have failed on a source, `handle_source_failure` rejects one.
const SOURCE_ATTEMPTS: u32 = 5;

pub struct VulkanRenderer {
    gpu: Arc<Gpu>,
    waiter: Waiter,
    jobs: Vec<Job>,
    jobs_begun: u64,
    textures: Textures,
    pipelines: Pipelines,
}

impl VulkanRenderer {
    /// Prefers the GPU of the DRM device whose `dev_t` is `display_node`.
    pub fn new(display_node: Option<u64>, validation: Validation) -> Result<Self> {
        let gpu = Arc::new(Gpu::open(display_node, validation)?);
        let waiter = Waiter::new(gpu.clone())?;
        let pipelines = Pipelines::new(&gpu)?;
        Ok(Self { gpu, waiter, jobs: Vec::new(), jobs_begun: 0, textures: Textures::default(), pipelines })
    }

    pub fn name(&self) -> &str {
        &self.gpu.name
    }

    /// Whether the driver has no GPU, and draws on the CPU as lavapipe does.
    pub fn is_software(&self) -> bool {
        self.gpu.is_cpu
    }

    /// Whether a call has returned `VK_ERROR_DEVICE_LOST`.
    pub fn is_lost(&self) -> bool {
        self.gpu.is_lost.load(Ordering::Relaxed)
    }

    /// The `dev_t` of the GPU's DRM node, if it has one.
    pub fn node(&self) -> Option<u64> {
        self.gpu.node
    }

    /// The GPU time of all finished jobs, estimated from the timestamps of a sample of them.
    pub fn busy_time(&self) -> Option<Duration> {
        self.gpu.timestamps.map(|_| Duration::from_nanos(self.gpu.busy_nanoseconds.load(Ordering::Relaxed)))
    }

    /// Whether the GPU's drivers do not support modifiers, as on AMD GPUs before Vega. Its GL driver can then allocate
    /// nothing that we can import, and Mesa's EGL crashes if dma-buf feedback names that GPU.
    pub fn lacks_modifiers(&self) -> bool {
        self.gpu.lacks_modifiers
    }

    /// Frees the textures of the layers that `keep` rejects, and the resources of jobs that have finished.
    pub fn free_unused(&mut self, keep: impl Fn(u64) -> bool) {
        self.textures.0.retain(|&layer, _| keep(layer));
        for job in &mut self.jobs {
            job.reap();
        }
    }

    /// Blocks until all work is done.
    pub fn finish(&self) {
        // SAFETY: Only this thread submits work.
        let _ = unsafe { self.gpu.device.device_wait_idle() };
        for done in self.jobs.iter().filter_map(|job| job.done.as_ref()) {
            done.wait(Duration::from_secs(60));
        }
    }

    /// The count of the validation layer's warnings and errors. It includes those from dropping the renderer.
    #[cfg(test)]
    pub fn validation_errors(&self) -> Arc<std::sync::atomic::AtomicU32> {
        self.gpu.instance.validation_errors.clone()
    }

    /// What has been recorded since the last call.
    #[cfg(test)]
    pub fn take_counts(&self) -> super::gpu::Counts {
        std::mem::take(&mut self.gpu.counts.lock().unwrap())
    }

    /// Replaces the fault that was injected before.
    #[cfg(test)]
    pub fn inject(&self, fault: super::fault::GpuFault) {
        *self.gpu.fault.lock().unwrap() = fault;
    }

    #[cfg(test)]
    pub fn has_faults_left(&self) -> bool {
        self.gpu.fault.lock().unwrap().is_pending()
    }

    fn modifiers(&self, format: Format, role: Role) -> Vec<Modifier> {
        let listed = self.gpu.modifiers(format, role).into_iter().map(|(modifier, _)| modifier);
        listed.filter(|&each| each != Modifier::LINEAR).chain([Modifier::LINEAR]).collect()
    }

    fn submit(
        &mut self,
        (target, framebuffer): (&Target, &mut Framebuffer),
        steps: &[Step<'_>],
        damage: &Region<OutputSpace>,
        needs_alpha: bool,
    ) -> Result<Fence> {
        let mut job = match self.jobs.iter_mut().position(Job::reap) {
            Some(idle) => self.jobs.swap_remove(idle),
            None => Job::new(&self.gpu)?,
        };
        // A failed job never runs its uploads, so drop the textures, which would otherwise pass for up to date.
        let recorded = self.record(&mut job, (target, framebuffer), steps, damage, needs_alpha);
        let readback = recorded.inspect_err(|_| self.textures.0.clear())?;
        let sync_file = job.submit(!framebuffer.needs_readback()).inspect_err(|_| self.textures.0.clear())?;
        framebuffer.is_new = false;
        framebuffer.source_failures = 0;
        let done =
            sync_file.map_or_else(|| self.waiter.after(job.fence.clone(), (target.buffer.clone(), readback)), Ok);
        let done = done.inspect_err(|_| self.finish())?;
        job.done = Some(done.clone());
        self.jobs.push(job);
        Ok(done)
    }

    /// Records a frame: copies, then draws, then for a shadow image the download of its damage, which is returned.
    fn record(
        &mut self,
        job: &mut Job,
        (target, framebuffer): (&Target, &mut Framebuffer),
        steps: &[Step<'_>],
        damage: &Region<OutputSpace>,
        needs_alpha: bool,
    ) -> Result<Vec<(Rect<OutputSpace>, StagingRegion)>> {
        self.jobs_begun += 1;
        job.begin(self.jobs_begun.is_multiple_of(JOBS_PER_TIMING))?;
        job.acquire(&framebuffer.images, framebuffer.is_new);
        let (mut areas, uncovered) = visibility::areas(steps, damage);

        let mut textures = Vec::new();
        for (step, areas) in steps.iter().zip(&mut areas) {
            let mut images = None;
            if let &Step::Draw { layer, source, damage } = step {
                // A copy would put the source's undefined X bits into the target's alpha, and cannot tint.
                let may_copy = self.gpu.is_cpu && !needs_alpha && !target.is_tinted;
                let may_copy = may_copy && layer.format.without_alpha() == target.buffer.format().without_alpha();
                images =
                    self.prepare(job, (layer, source, damage), areas, framebuffer, may_copy).inspect_err(|error| {
                        handle_source_failure(error, source, steps, &mut framebuffer.source_failures, &self.gpu)
                    })?;
            }
            textures.push(images);
        }

        let drawn = areas.iter().flat_map(|areas| areas.opaque.iter().chain(&areas.blended)).chain(uncovered.rects());
        if let Some(bounds) = drawn.copied().reduce(Rect::union) {
            // These areas do not overlap, and are written before anything reads them. If they fill the render area,
            // `DONT_CARE` spares a tile-based GPU from loading the old contents.
            let replaced = areas.iter().flat_map(|areas| &areas.opaque).chain(uncovered.rects());
            let mut load = vk::AttachmentLoadOp::DONT_CARE;
            if replaced.map(|area| area.area()).sum::<u64>() < bounds.area() {
                load = vk::AttachmentLoadOp::LOAD;
                self.gpu.count(|counts| &mut counts.loads);
            }
            let pass = self.pipelines.pass(framebuffer.format, load)?;
            job.begin_pass(pass, &framebuffer.raw, bounds);
            job.clear(uncovered.rects(), TRANSPARENT);
            for ((step, areas), images) in steps.iter().zip(&areas).zip(&textures) {
                if let (Step::Draw { layer, .. }, Some(images)) = (step, images) {
                    self.draw(job, (layer, images), areas, framebuffer, target.is_tinted)?;
                } else {
                    let color = if matches!(step, Step::Hole(_)) { TRANSPARENT } else { PLACEHOLDER };
                    job.clear(&areas.opaque, color);
                    job.clear(&areas.blended, color);
                }
            }
            job.end_pass();
        }

        let downloads = if framebuffer.needs_readback() { self.gpu.merge_copies(damage.rects()) } else { Vec::new() };
        let size = target.buffer.format().bytes_per_sample()[0] as usize;
        job.barrier(&[]);
        let download = |&area: &Rect<OutputSpace>| {
            let rows = job.stage(area.extent(), size, |_| ())?;
            job.download(&framebuffer.images[0], area, rows.clone());
            Ok((area, rows))
        };
        downloads.iter().map(download).collect()
    }

    /// Copies a layer's opaque areas to the target if it can, and removes them from `areas`. Returns the images to draw
    /// the remaining areas from: `None` if none remain or the source is display-only.
    fn prepare(
        &mut self,
        job: &mut Job,
        (layer, source, damage): (&Layer, &Source, &DamageLog<BufferSpace>),
        areas: &mut Areas,
        framebuffer: &Framebuffer,
        may_copy: bool,
    ) -> Result<Option<Images>> {
        if areas.is_empty() {
            return Ok(None);
        }
        let import = source.import(&self.gpu)?;
        if matches!(import, Import::DisplayOnly) {
            return Ok(None);
        }
        let is_copyable = geometry::is_one_to_one(layer) && layer.transform == Transform::Identity;
        if may_copy && is_copyable && layer.color_conversion.is_none() {
            for area in areas.opaque.drain(..) {
                let from = geometry::source_of(layer, area);
                if let Import::Images(images) = &import {
                    job.acquire(images, false);
                    job.copy(&images[0], from, &framebuffer.images[0], area);
                } else {
                    source.upload(&import, job, (&views(layer.format)[0], from), (&framebuffer.images[0], area))?;
                }
            }
        }
        (!areas.is_empty())
            .then(|| self.textures.update(layer.id, (source, &import), damage, &self.gpu, job))
            .transpose()
    }

    fn draw(
        &mut self,
        job: &mut Job,
        (layer, images): (&Layer, &Images),
        areas: &Areas,
        framebuffer: &Framebuffer,
        is_tinted: bool,
    ) -> Result<()> {
        let sampler = if geometry::is_pixel_aligned(layer) { &self.pipelines.nearest } else { &self.pipelines.linear };
        job.bind(&self.pipelines, images, **sampler)?;
        let shader = fragment_shader(images.len(), layer.color_conversion.is_some());
        for (areas, is_opaque) in [(&areas.opaque, true), (&areas.blended, layer.is_opaque())] {
            // A viewport no larger than the areas keeps the texture coordinates small, and so exact in `f32`.
            let Some(viewport) = areas.iter().copied().reduce(Rect::union) else { continue };
            let pipeline = self.pipelines.pipeline(framebuffer.format, shader, !is_opaque)?;
            let constants = Constants::new(layer, viewport, is_opaque, is_tinted);
            job.draw(&self.pipelines, pipeline, (&constants, viewport), areas);
        }
        Ok(())
    }
}

impl Renderer for VulkanRenderer {
    fn max_side(&self) -> u32 {
        self.gpu.max_image_side
    }

    fn source_formats(&self) -> Vec<(Format, Modifier)> {
        let each =
            |format: Format| self.modifiers(format, Role::Source).into_iter().map(move |modifier| (format, modifier));
        let formats = known_formats().filter(|&format| self.gpu.supports(format, Role::Source));
        formats.flat_map(each).filter(|&(_, modifier)| self.gpu.imports_from_clients(modifier)).collect()
    }

    fn target_modifiers(&self, format: Format) -> Vec<Modifier> {
        if self.gpu.supports(format, Role::Target) { self.modifiers(format, Role::Target) } else { Vec::new() }
    }

    fn imports_dma_bufs(&self) -> bool {
        self.gpu.dma_buf.is_some()
    }

    fn try_import(&self, source: &Source) -> Result<()> {
        source.import(&self.gpu).map(drop)
    }

    fn render(
        &mut self,
        target: &mut Target,
        steps: &[Step<'_>],
        damage: &Region<OutputSpace>,
        needs_alpha: bool,
    ) -> Result<Option<Fence>> {
        let mut framebuffer = match target.renderer_state.take().and_then(|state| state.downcast().ok()) {
            Some(known) => known,
            None => Box::new(Framebuffer::new(&self.gpu, &mut self.pipelines, &target.buffer, target.is_cached)?),
        };
        let done = self.submit((target, &mut framebuffer), steps, damage, needs_alpha);
        target.renderer_state = Some(framebuffer);
        done.map(Some)
    }
}

impl Drop for VulkanRenderer {
    fn drop(&mut self) {
        self.finish();
    }
}

/// Counts a frame that has failed on a source. After [`SOURCE_ATTEMPTS`] it rejects one, or a single client could stop
/// all repaints for good. If memory has run out it rejects the largest, which need not be the one that failed.
fn handle_source_failure(error: &anyhow::Error, failed: &Source, steps: &[Step<'_>], failures: &mut u32, gpu: &Gpu) {
    *failures += 1;
    if !failures.is_multiple_of(SOURCE_ATTEMPTS) {
        return;
    }
    if !failed.is_mappable() {
        failed.fall_back_to_planes(gpu, error);
    } else if is_out_of_memory(error) {
        let sources =
            steps.iter().filter_map(|step| if let Step::Draw { source, .. } = step { Some(source) } else { None });
        let read = sources.filter(|source| !source.is_display_only());
        if let Some(largest) = read.max_by_key(|source| Rect::<BufferSpace>::from(source.buffer.extent()).area()) {
            largest.set_error(SourceError::NoMemory);
        }
    } else {
        failed.set_error(SourceError::Unreadable);
    }
}
