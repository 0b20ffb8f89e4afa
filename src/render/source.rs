//! Gets a client's pixels to the GPU, with as few copies as the driver allows.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};

use anyhow::Result;
use foldhash::HashMap;
use overplane::display::{Buffer, BufferSpace, Errno, Error, Extent, Format, Modifier, Rect};

use super::DamageLog;
use super::formats::Role;
use super::gpu::Gpu;
use super::job::{Images, Job, Rows};
use super::memory::{HostBuffer, Image};

/// A buffer to draw from, with what the GPU has made of it.
pub struct Source {
    pub buffer: Buffer,
    /// For one GPU. After a loss there is another.
    import: Mutex<Option<(Weak<Gpu>, Import)>>,
    breakage: OnceLock<Breakage>,
    is_display_only: AtomicBool,
}

/// Why a source cannot be shown.
#[derive(Clone, Copy)]
pub enum Breakage {
    /// Its owner has truncated it, or it was never readable.
    Unreadable,
    NoMemory,
}

#[derive(Clone)]
pub(super) enum Import {
    /// The GPU samples it where it is.
    Images(Images),
    /// The GPU copies from where it is: for each memory plane, its pages and its offset in them.
    Pages(Arc<[(Arc<HostBuffer>, usize)]>),
    /// The CPU must copy it for the GPU.
    None,
}

impl Source {
    pub fn new(buffer: Buffer) -> Self {
        Self { buffer, import: Mutex::default(), breakage: OnceLock::new(), is_display_only: AtomicBool::new(false) }
    }

    /// Whether only a plane can show it. The renderer draws a flat placeholder in its stead.
    pub fn is_display_only(&self) -> bool {
        self.is_display_only.load(Ordering::Relaxed)
    }

    pub fn mark_display_only(&self) {
        self.is_display_only.store(true, Ordering::Relaxed);
    }

    pub fn breakage(&self) -> Option<Breakage> {
        self.breakage.get().copied()
    }

    /// Whether the CPU can read it. A read would wait for the client's GPU, so it is only mapped.
    pub fn is_mappable(&self) -> bool {
        self.buffer.modifier() == Modifier::LINEAR && (!self.buffer.is_dma_buf() || self.buffer.host_pages(0).is_some())
    }

    pub fn mark_broken(&self, breakage: Breakage) {
        self.breakage.get_or_init(|| breakage);
    }

    /// Notes that the CPU has failed to read it.
    pub fn mark_unread(&self, error: &Error) {
        let lacks_memory = matches!(error, Error::System(_, Errno::ENOMEM));
        self.mark_broken(if lacks_memory { Breakage::NoMemory } else { Breakage::Unreadable });
    }

    /// Fails if neither the GPU nor the CPU can read it. That may pass, so it is not remembered.
    pub(super) fn import(&self, gpu: &Arc<Gpu>) -> Result<Import> {
        let mut known = self.import.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, import)) = known.as_ref().filter(|(own, _)| own.as_ptr() == Arc::as_ptr(gpu)) {
            return Ok(import.clone());
        }
        let pages = || {
            let planes = self.buffer.planes().zip(self.buffer.format().bytes_per_sample()).enumerate();
            let each = planes.map(|(plane, ((_, layout), size))| {
                anyhow::ensure!((layout.offset | layout.stride) % size == 0, "rows do not start on samples");
                HostBuffer::import(gpu, &self.buffer, plane).map(|(pages, offset)| (Arc::new(pages), offset))
            });
            each.collect::<Result<_>>().map(Import::Pages)
        };
        let import = match Image::import(gpu, &self.buffer, Role::Source) {
            Ok(images) => Import::Images(images.into()),
            Err(error) if !self.is_mappable() => return Err(error.context("neither the GPU nor the CPU can read it")),
            Err(error) => {
                if self.buffer.is_dma_buf() {
                    gpu.warn_of_copying("a dma-buf for the GPU", &error);
                }
                pages().unwrap_or(Import::None)
            }
        };
        Ok(known.insert((Arc::downgrade(gpu), import)).1.clone())
    }

    /// The samples `area` of a memory plane, for the GPU to copy from. What cannot be read comes out as zeros.
    pub(super) fn rows(&self, gpu: &Arc<Gpu>, job: &mut Job, plane: usize, area: Rect<BufferSpace>) -> Result<Rows> {
        let size = self.buffer.format().bytes_per_sample()[plane] as usize;
        let start = |stride: usize| area.y as usize * stride + area.x as usize * size;
        if let (Import::Pages(planes), Some((_, layout))) = (self.import(gpu)?, self.buffer.planes().nth(plane)) {
            let (buffer, offset) = planes[plane].clone();
            return Ok(Rows {
                buffer,
                offset: offset + start(layout.stride as usize),
                length: layout.stride / size as u32,
            });
        }
        job.scratch(area.extent(), size, |scratch| {
            let copy = |bytes: &[u8], stride: usize| {
                for (to, from) in
                    scratch.chunks_exact_mut(area.width as usize * size).zip(bytes[start(stride)..].chunks(stride))
                {
                    to.copy_from_slice(&from[..to.len()]);
                }
            };
            if let Err(error) = self.buffer.read(plane, copy) {
                scratch.fill(0);
                self.mark_unread(&error);
            }
        })
    }
}

/// The GPU's own copies of layers that it cannot sample in place. They outlive the client's buffers, so that only
/// damage is uploaded.
#[derive(Default)]
pub(super) struct Textures(pub HashMap<u64, Texture>);

pub(super) struct Texture {
    images: Images,
    layout: (Format, Extent),
    version: u64,
}

impl Textures {
    /// Images of `source` that are up to date and enlisted in `job`.
    pub fn of(
        &mut self,
        layer: u64,
        source: &Source,
        log: &DamageLog<BufferSpace>,
        gpu: &Arc<Gpu>,
        job: &mut Job,
    ) -> Result<Images> {
        let buffer = &source.buffer;
        if let Import::Images(images) = source.import(gpu)? {
            job.enlist(&images, false);
            return Ok(images);
        }
        let layout = (buffer.format(), buffer.extent());
        let old = self.0.remove(&layer).filter(|texture| texture.layout == layout);
        let damage = log.since(old.as_ref().map(|texture| texture.version), buffer.extent().into());
        let images = match &old {
            Some(texture) => texture.images.clone(),
            None => Image::new(gpu, buffer, Role::Source)?.into(),
        };
        job.enlist(&images, old.is_none());
        for (plane, image) in images.iter().enumerate() {
            // Rectangles that share no pixel can share a chroma sample, and copies in one job must not overlap.
            let areas: super::Region<BufferSpace> =
                damage.rects().iter().map(|&area| buffer.plane_area(plane, area)).collect();
            for &area in areas.rects() {
                let rows = source.rows(gpu, job, plane, area)?;
                job.upload(rows, image, area);
            }
        }
        self.0.insert(layer, Texture { images: images.clone(), layout, version: log.version() });
        Ok(images)
    }
}
