//! Gets a client's pixels to the GPU, with as few copies as the driver allows.

use std::sync::atomic::Ordering;
use std::sync::{Arc, PoisonError, Weak};

use anyhow::{Result, anyhow, ensure};
use ash::vk;
use foldhash::HashMap;

use super::formats::{Role, View, views};
use super::gpu::Gpu;
use super::job::{Images, Job, StagingRegion};
use super::memory::{HostBuffer, Image};
use crate::display::{BufferSpace, Extent, Format, Rect};
use crate::render::damage::{DamageLog, Region};
use crate::render::source::Source;

/// Intel's driver treats the source of `vkCmdCopyBufferToImage` as a surface, whose pitch has 18 bits. A larger stride
/// fails an assertion in the driver.
const MAX_COPY_STRIDE: u32 = 1 << 18;

#[derive(Clone)]
pub(super) enum Import {
    /// The GPU samples the client's memory directly.
    Images(Images),
    /// The GPU copies the client's memory to a texture. Each memory plane has a Vulkan buffer and an offset in it.
    Pages(Arc<[(Arc<HostBuffer>, usize)]>),
    /// The CPU must copy it to staging memory first.
    None,
    /// Neither the GPU nor the CPU can read it, so only a plane can show it.
    DisplayOnly,
}

impl Source {
    /// Imports it, once for each device. If neither the GPU nor the CPU can read it, it is marked as display-only,
    /// unless the cause may be transient (no memory, or a lost device), which is returned as an error.
    pub(super) fn import(&self, gpu: &Arc<Gpu>) -> Result<Import> {
        if self.is_display_only() {
            return Ok(Import::DisplayOnly);
        }
        let mut state = self.renderer_state.lock().unwrap_or_else(PoisonError::into_inner);
        // An import is valid only for the device that made it, which is replaced after a device loss.
        let known = state.as_ref().and_then(|state| state.downcast_ref::<(Weak<Gpu>, Import)>());
        if let Some((_, import)) = known.filter(|(own, _)| own.as_ptr() == Arc::as_ptr(gpu)) {
            return Ok(import.clone());
        }
        let format = self.buffer.format();
        let extent = self.buffer.extent();
        if !gpu.supports(format, Role::Source) || extent.width.max(extent.height) > gpu.max_image_side {
            self.fall_back_to_planes(gpu, &anyhow!("{} cannot read {extent} {format}", gpu.name));
            return Ok(Import::DisplayOnly);
        }
        let import = match Image::import(gpu, &self.buffer, Role::Source) {
            Ok(images) => Import::Images(images.into()),
            Err(error) if self.is_mappable() => {
                let pages = self.import_pages(gpu);
                match &pages {
                    _ if gpu.is_cpu || !self.buffer.is_dma_buf() => {}
                    Ok(_) => gpu.warn_once("the GPU copies a dma-buf that it cannot sample", &error),
                    Err(cause) => {
                        gpu.warn_once("the CPU copies a dma-buf for the GPU", &anyhow!("{error:#}; {cause:#}"))
                    }
                }
                pages.unwrap_or(Import::None)
            }
            Err(error)
                if is_out_of_memory(&error) || is_out_of_descriptors(&error) || gpu.is_lost.load(Ordering::Relaxed) =>
            {
                return Err(error);
            }
            Err(error) => {
                self.fall_back_to_planes(gpu, &error);
                return Ok(Import::DisplayOnly);
            }
        };
        *state = Some(Box::new((Arc::downgrade(gpu), import.clone())));
        Ok(import)
    }

    pub(super) fn fall_back_to_planes(&self, gpu: &Gpu, cause: &anyhow::Error) {
        let cause = anyhow!("it is {} {}, and {cause:#}", self.buffer.modifier(), self.buffer.format());
        gpu.warn_once("only a plane can show a client's buffer", &cause);
        self.mark_display_only();
    }

    fn import_pages(&self, gpu: &Arc<Gpu>) -> Result<Import> {
        let each = self.buffer.planes().enumerate().map(|(plane, (_, layout))| {
            let mut views = views(self.buffer.format()).iter().filter(|view| view.plane == plane);
            ensure!(views.all(|view| (layout.offset | layout.stride) % view.texel_bytes == 0), "rows are not aligned");
            ensure!(layout.stride <= MAX_COPY_STRIDE, "rows are too far apart");
            HostBuffer::import(gpu, &self.buffer, plane).map(|(pages, offset)| (Arc::new(pages), offset))
        });
        each.collect::<Result<_>>().map(Import::Pages)
    }

    /// Copies the texels `from` of a view to `to` in an acquired image. What cannot be read comes out as zeros.
    pub(super) fn upload<S: Copy>(
        &self,
        import: &Import,
        job: &mut Job,
        (view, from): (&View, Rect<BufferSpace>),
        (image, to): (&Image, Rect<S>),
    ) -> Result<()> {
        // The GPU copies the rows that lie in the imported pages. The CPU stages the rest, such as those in a dma-buf's
        // last page.
        let mut done = 0;
        if let (Import::Pages(planes), Some((_, layout))) = (import, self.buffer.planes().nth(view.plane)) {
            let (buffer, first) = planes[view.plane].clone();
            let stride = layout.stride as usize;
            let start = first + from.y as usize * stride;
            done = (buffer.bytes.len().saturating_sub(start) / stride).min(from.height as usize) as u32;
            if done > 0 {
                let offset = start + from.x as usize * view.texel_bytes as usize;
                let rows = StagingRegion { buffer, offset, length: layout.stride / view.texel_bytes };
                job.upload(rows, image, Rect::<S>::new(to.x, to.y, to.width, done));
            }
        }
        if done < from.height {
            let rest = from.height - done;
            let rows = self.stage(job, view, Rect::new(from.x, from.y + done as i32, from.width, rest))?;
            job.upload(rows, image, Rect::<S>::new(to.x, to.y + done as i32, to.width, rest));
        }
        Ok(())
    }

    fn stage(&self, job: &mut Job, view: &View, area: Rect<BufferSpace>) -> Result<StagingRegion> {
        let size = view.texel_bytes as usize;
        let start = |stride: usize| area.y as usize * stride + area.x as usize * size;
        job.stage(area.extent(), size, |staging| {
            let copy = |bytes: &[u8], stride: usize| {
                let rows = bytes[start(stride)..].chunks(stride);
                for (to, from) in staging.chunks_exact_mut(area.width as usize * size).zip(rows) {
                    to.copy_from_slice(&from[..to.len()]);
                }
            };
            if let Err(error) = self.buffer.read(view.plane, copy) {
                staging.fill(0);
                self.set_read_error(&error);
            }
        })
    }
}

fn is_out_of_descriptors(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref().and_then(std::io::Error::raw_os_error), Some(libc::EMFILE | libc::ENFILE))
}

pub(super) fn is_out_of_memory(error: &anyhow::Error) -> bool {
    let codes = [vk::Result::ERROR_OUT_OF_DEVICE_MEMORY, vk::Result::ERROR_OUT_OF_HOST_MEMORY];
    error.downcast_ref().is_some_and(|code| codes.contains(code))
}

/// Textures for the layers that the GPU cannot sample in place. They are kept by layer id, not by buffer, so that only
/// damage is uploaded when a client attaches another buffer.
#[derive(Default)]
pub(super) struct Textures(pub HashMap<u64, Texture>);

pub(super) struct Texture {
    images: Images,
    layout: (Format, Extent),
    version: u64,
}

impl Textures {
    /// Images of `source` that are up to date and acquired in `job`.
    pub fn update(
        &mut self,
        layer: u64,
        (source, import): (&Source, &Import),
        log: &DamageLog<BufferSpace>,
        gpu: &Arc<Gpu>,
        job: &mut Job,
    ) -> Result<Images> {
        let buffer = &source.buffer;
        if let Import::Images(images) = import {
            job.acquire(images, false);
            return Ok(images.clone());
        }
        let layout = (buffer.format(), buffer.extent());
        let old = self.0.remove(&layer).filter(|texture| texture.layout == layout);
        let damage = log.since(old.as_ref().map(|texture| texture.version), buffer.extent().into());
        let images = match &old {
            Some(texture) => texture.images.clone(),
            None => Image::new(gpu, buffer, Role::Source)?.into(),
        };
        job.acquire(&images, old.is_none());
        for (view, image) in views(buffer.format()).iter().zip(images.iter()) {
            // Rectangles that share no pixel can share a chroma sample, and copies in one job must not overlap.
            let areas: Region<BufferSpace> = damage.rects().iter().map(|&area| view.area(area)).collect();
            for area in gpu.merge_copies(areas.rects()) {
                source.upload(import, job, (view, area), (image, area))?;
            }
        }
        self.0.insert(layer, Texture { images: images.clone(), layout, version: log.version() });
        Ok(images)
    }
}
