//! Composition with Vulkan, straight into scanout buffers.
//!
//! - Only pixels that are damaged and visible are drawn.
//! - A driver that runs on the CPU copies an opaque, unscaled layer. A GPU draws all in one pass, as a tiled one makes
//!   a job of every copy.
//! - Nothing waits for the GPU: [`Renderer::render`] returns a fence.
//! - It needs only Vulkan 1.0. Whatever memory the driver cannot import is copied instead, and what the CPU cannot
//!   read either is drawn as a flat placeholder.
//! - A failed frame changes nothing, and can be drawn again. After a loss of the device, [`LazyRenderer`] opens another.
//! - Blending is done on the encoded values, as display controllers do it, so that a layer looks the same on a plane.

mod adapter;
mod constants;
mod damage;
mod formats;
mod geometry;
mod gpu;
mod job;
mod memory;
mod owned;
mod pipeline;
mod source;
mod startup;
mod target;
mod visible;
mod waiter;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crate::display::{Buffer, BufferSpace, Fence, Format, Modifier, OutputSpace, Rect, Transform};
use crate::plan::Layer;
use anyhow::Result;
use ash::vk;

use self::constants::Constants;
pub use self::damage::{DamageLog, Region};
use self::formats::{Role, views};
pub use self::formats::{is_readable, known_formats};
pub use self::geometry::{
    crop, damage_on_screen, map_outward, pixel_transform, source_under, spanning, then, unit_transform,
};
#[cfg(test)]
pub use self::gpu::Counts;
use self::gpu::Gpu;
pub use self::gpu::Validation;
use self::job::Job;
use self::pipeline::{Pipelines, Variant};
pub use self::source::{Breakage, Source};
use self::source::{Import, Textures, lacks_memory};
pub use self::startup::LazyRenderer;
pub use self::target::Target;
use self::visible::Areas;
use self::waiter::Waiter;

/// One thing to do to a target. Steps go from the bottom up.
pub enum Step<'a> {
    Draw {
        layer: &'a Layer,
        source: &'a Source,
        damage: &'a DamageLog<BufferSpace>,
    },
    /// Makes the target transparent, for a plane beneath it to show through.
    Hole(Rect<OutputSpace>),
}

/// After this many frames in a row have failed for want of their sources, one of those is given up.
const SOURCE_ATTEMPTS: u32 = 5;

const TRANSPARENT: [f32; 4] = [0.0; 4];
const PLACEHOLDER: [f32; 4] = [0.25, 0.25, 0.25, 1.0];

pub struct Renderer {
    gpu: Arc<Gpu>,
    waiter: Waiter,
    jobs: Vec<Job>,
    jobs_begun: u64,
    textures: Textures,
    pipelines: Pipelines,

    /// What it was made with.
    origin: (Option<u64>, Validation),
}

impl Renderer {
    /// Prefers the GPU of the DRM device with the number `display_node`.
    pub fn new(display_node: Option<u64>, validation: Validation) -> Result<Self> {
        let gpu = Arc::new(Gpu::open(display_node, validation)?);
        tracing::info!("compositing on {}", gpu.name);
        let (waiter, pipelines) = (Waiter::new(gpu.clone())?, Pipelines::new(&gpu)?);
        Ok(Self {
            gpu,
            waiter,
            jobs: Vec::new(),
            jobs_begun: 0,
            textures: Textures::default(),
            pipelines,

            origin: (display_node, validation),
        })
    }

    /// The number of the GPU's DRM node, if it has one.
    pub fn node(&self) -> Option<u64> {
        self.gpu.node
    }

    /// How long the GPU has worked on the jobs that have been tidied away, estimated from the timestamps of a sample.
    pub fn busy_time(&self) -> Option<Duration> {
        self.gpu.ticks.map(|_| Duration::from_nanos(self.gpu.busy_nanoseconds.load(Ordering::Relaxed)))
    }

    /// The longest side of a buffer that it can read.
    pub fn max_side(&self) -> u32 {
        self.gpu.max_image_side
    }

    /// The formats that it can read, each with every modifier that it can read it in. Linear always works.
    pub fn source_formats(&self) -> Vec<(Format, Modifier)> {
        let each =
            |format: Format| self.modifiers(format, Role::Source).into_iter().map(move |modifier| (format, modifier));
        let formats = known_formats().filter(|&format| self.gpu.supports(format, Role::Source));
        formats.flat_map(each).filter(|&(_, modifier)| self.gpu.imports_from_clients(modifier)).collect()
    }

    /// The modifiers with which it can draw in `format`; none if it cannot.
    pub fn target_modifiers(&self, format: Format) -> Vec<Modifier> {
        if self.gpu.supports(format, Role::Target) { self.modifiers(format, Role::Target) } else { Vec::new() }
    }

    /// Whether it draws into dma-bufs itself. If not, its targets must be mappable.
    pub fn imports_dma_bufs(&self) -> bool {
        self.gpu.dma_buf.is_some()
    }

    /// Whether the GPU's drivers know no modifiers, as on AMD's before Vega. Its GL driver can then allocate nothing
    /// that we can read, and Mesa's EGL crashes if it is pointed to that GPU.
    pub fn lacks_modifiers(&self) -> bool {
        self.gpu.lacks_modifiers
    }

    /// Marks `source` as display-only if it cannot draw from it. Fails where the cause of that may pass.
    pub fn try_reading(&self, source: &Source) -> Result<()> {
        source.import(&self.gpu).map(drop)
    }

    /// `is_cached` is false for memory that the CPU maps write-combined.
    pub fn target(&mut self, buffer: &Buffer, is_cached: bool) -> Result<Target> {
        Target::new(&self.gpu, &mut self.pipelines, buffer, is_cached)
    }

    /// Frees what is kept for layers that `keep` rejects, and for work that has finished.
    pub fn tidy(&mut self, keep: impl Fn(u64) -> bool) {
        self.textures.0.retain(|&layer, _| keep(layer));
        self.jobs.iter_mut().for_each(|job| _ = job.reap());
    }

    /// Redraws `damage`, which must lie in the target. The sources must stay unchanged until the fence signals.
    ///
    /// `needs_alpha` is set if the target's own alpha will be looked at.
    pub fn render(
        &mut self,
        target: &mut Target,
        steps: &[Step<'_>],
        damage: &Region<OutputSpace>,
        needs_alpha: bool,
    ) -> Result<Fence> {
        let mut job = match self.jobs.iter_mut().position(Job::reap) {
            Some(idle) => self.jobs.swap_remove(idle),
            None => Job::new(&self.gpu)?,
        };
        // A job that fails is dropped unsubmitted, and takes its uploads with it.
        let readback =
            self.record(&mut job, target, steps, damage, needs_alpha).inspect_err(|_| self.textures.0.clear())?;
        let sync_file = job.submit(!target.needs_readback()).inspect_err(|_| self.textures.0.clear())?;
        (target.is_new, target.source_failures) = (false, 0);
        let done =
            sync_file.map_or_else(|| self.waiter.after(job.fence.clone(), (target.buffer.clone(), readback)), Ok);
        let done = done.inspect_err(|_| self.finish())?;
        job.done = Some(done.clone());
        self.jobs.push(job);
        Ok(done)
    }

    /// Blocks until all work is done.
    pub fn finish(&self) {
        // SAFETY: Only this thread submits work.
        let _ = unsafe { self.gpu.device.device_wait_idle() };
        self.jobs.iter().flat_map(|job| &job.done).for_each(|done| _ = done.wait(Duration::from_secs(60)));
    }

    /// Counts what the validation layer has had to say, also after the renderer is gone.
    #[cfg(test)]
    pub fn complaints(&self) -> Arc<std::sync::atomic::AtomicU32> {
        self.gpu.complaints()
    }

    /// What has been recorded since the last call.
    #[cfg(test)]
    pub fn take_counts(&self) -> Counts {
        std::mem::take(&mut self.gpu.counts.lock().unwrap())
    }

    /// Makes `count` calls fail, after `skipped` that work.
    #[cfg(test)]
    pub fn inject(&self, skipped: usize, count: usize, error: vk::Result) {
        *self.gpu.faults.lock().unwrap() = [vec![None; skipped], vec![Some(error); count]].concat().into();
    }

    #[cfg(test)]
    pub fn refuse_allocations_over(&self, bytes: u64) {
        self.gpu.largest_allocation.get_or_init(|| bytes);
    }

    #[cfg(test)]
    pub fn has_faults_left(&self) -> bool {
        !self.gpu.faults.lock().unwrap().is_empty()
    }

    fn modifiers(&self, format: Format, role: Role) -> Vec<Modifier> {
        let tiled = self
            .gpu
            .modifiers(format, role)
            .into_iter()
            .map(|(modifier, _)| modifier)
            .filter(|&each| each != Modifier::LINEAR);
        tiled.chain([Modifier::LINEAR]).collect()
    }

    /// Records a frame: copies, then draws, then the download of a target that is not the buffer's own memory.
    fn record(
        &mut self,
        job: &mut Job,
        target: &mut Target,
        steps: &[Step<'_>],
        damage: &Region<OutputSpace>,
        needs_alpha: bool,
    ) -> Result<Vec<(Rect<OutputSpace>, job::Rows)>> {
        self.jobs_begun += 1;
        job.begin(self.jobs_begun.is_multiple_of(job::JOBS_PER_TIMING))?;
        job.enlist(&target.images, target.is_new);
        let (mut areas, bare) = visible::areas(steps, damage);

        let mut textures = Vec::new();
        for (step, areas) in steps.iter().zip(&mut areas) {
            let mut images = None;
            if let &Step::Draw { layer, source, damage } = step {
                // A copy would bring along whatever is in the source's unused alpha bits.
                let may_copy = self.gpu.is_cpu && !needs_alpha && !target.is_tinted;
                images = self
                    .prepare(job, (layer, source, damage), areas, target, may_copy)
                    .inspect_err(|error| blame(error, source, steps, &mut target.source_failures, &self.gpu))?;
            }
            textures.push(images);
        }

        let drawn = areas.iter().flat_map(|areas| areas.first.iter().chain(&areas.over)).chain(bare.rects());
        if let Some(bounds) = drawn.copied().reduce(Rect::union) {
            // These areas do not overlap, and are written before anything reads them. If they fill the pass, a tiled
            // GPU need not load its tiles.
            let replaced = areas.iter().flat_map(|areas| &areas.first).chain(bare.rects());
            let mut load = vk::AttachmentLoadOp::DONT_CARE;
            if replaced.map(|area| area.area()).sum::<u64>() < bounds.area() {
                load = vk::AttachmentLoadOp::LOAD;
                self.gpu.count(|counts| &mut counts.loads);
            }
            let pass = self.pipelines.pass(target.format, load)?;
            job.begin_pass(pass, &target.framebuffer, target.buffer.extent(), bounds);
            job.clear(bare.rects(), TRANSPARENT);
            for ((step, areas), images) in steps.iter().zip(&areas).zip(&textures) {
                if let (Step::Draw { layer, .. }, Some(images)) = (step, images) {
                    self.draw(job, layer, images, areas, target)?;
                } else {
                    let color = if matches!(step, Step::Hole(_)) { TRANSPARENT } else { PLACEHOLDER };
                    job.clear(&areas.first, color);
                    job.clear(&areas.over, color);
                }
            }
            job.end_pass();
        }

        let downloads = if target.needs_readback() { self.gpu.batch(damage.rects()) } else { Vec::new() };
        let size = target.buffer.format().bytes_per_sample()[0] as usize;
        job.barrier(&[]);
        let download = |&area: &Rect<OutputSpace>| {
            let rows = job.scratch(area.extent(), size, |_| ())?;
            job.download(&target.images[0], area, rows.clone());
            Ok((area, rows))
        };
        downloads.iter().map(download).collect()
    }

    /// Records a layer's copies, and takes what they cover out of `areas`. Returns the images to draw the rest from,
    /// unless there is no rest or the source is display-only.
    fn prepare(
        &mut self,
        job: &mut Job,
        (layer, source, damage): (&Layer, &Source, &DamageLog<BufferSpace>),
        areas: &mut Areas,
        target: &Target,
        may_copy: bool,
    ) -> Result<Option<job::Images>> {
        if areas.is_empty() || matches!(source.import(&self.gpu)?, Import::DisplayOnly) {
            return Ok(None);
        }
        let is_plain = geometry::is_one_to_one(layer) && layer.transform == Transform::Identity;
        if may_copy && is_plain && layer.format.without_alpha() == target.buffer.format().without_alpha() {
            self.copy(job, layer, source, target, &std::mem::take(&mut areas.first))?;
        }
        (!areas.is_empty()).then(|| self.textures.of(layer.id, source, damage, &self.gpu, job)).transpose()
    }

    fn copy(
        &self,
        job: &mut Job,
        layer: &Layer,
        source: &Source,
        target: &Target,
        areas: &[Rect<OutputSpace>],
    ) -> Result<()> {
        for &area in areas {
            let from = geometry::source_of(layer, area);
            if let Import::Images(images) = source.import(&self.gpu)? {
                job.enlist(&images, false);
                job.copy(&images[0], from, &target.images[0], area);
            } else {
                source.upload(&self.gpu, job, (&views(layer.format)[0], from), (&target.images[0], area))?;
            }
        }
        Ok(())
    }

    fn draw(
        &mut self,
        job: &mut Job,
        layer: &Layer,
        images: &job::Images,
        areas: &Areas,
        target: &Target,
    ) -> Result<()> {
        let sampler = if geometry::is_one_to_one(layer) { &self.pipelines.nearest } else { &self.pipelines.linear };
        job.bind(&self.pipelines, images, **sampler)?;
        for (areas, is_opaque) in [(&areas.first, true), (&areas.over, layer.is_opaque())] {
            let Some(&near) = areas.first() else { continue };
            let pipeline =
                self.pipelines.pipeline(target.format, Variant { views: images.len(), blends: !is_opaque })?;
            job.draw(&self.pipelines, pipeline, &Constants::new(layer, near, is_opaque, target.is_tinted), areas);
        }
        Ok(())
    }
}

impl Drop for Renderer {
    fn drop(&mut self) {
        self.finish();
    }
}

/// Keeps one client from stopping the screen for good. What has used the memory up is the largest source, which
/// need not be the one that has failed.
fn blame(error: &anyhow::Error, failed: &Source, steps: &[Step<'_>], failures: &mut u32, gpu: &Gpu) {
    *failures += 1;
    if !failures.is_multiple_of(SOURCE_ATTEMPTS) {
        return;
    }
    if !failed.is_mappable() {
        failed.give_up(gpu, error);
    } else if lacks_memory(error) {
        let sources =
            steps.iter().filter_map(|step| if let Step::Draw { source, .. } = step { Some(source) } else { None });
        let read = sources.filter(|source| !source.is_display_only());
        if let Some(largest) = read.max_by_key(|source| Rect::<BufferSpace>::from(source.buffer.extent()).area()) {
            largest.mark_broken(Breakage::NoMemory);
        }
    } else {
        failed.mark_broken(Breakage::Unreadable);
    }
}
