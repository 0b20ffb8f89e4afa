//! Allocates scanout memory, and registers buffers as framebuffers.
//!
//! We hold buffers by their dma-bufs, not by GEM handles. The kernel does not count references to a handle, so two
//! imports of one buffer would close each other's. A handle is therefore closed as soon as its framebuffer is made,
//! unless GBM owns it: GBM closes those itself.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Weak};

use drm::control::Device as _;
use drm::{Device as _, DriverCapability};
use gbm::BufferObjectFlags;

use super::card::{Card, create_udmabuf, retry};
use crate::display::backend::Framebuffer;
use crate::display::error::{Error, Result};
use crate::display::pixels::{Buffer, Extent, Format, Modifier, PlaneLayout, Usage, least_stride, stack_planes};

/// Padding after the image. v3dv, the Raspberry Pi's Vulkan driver, reads ahead and refuses a dma-buf without any.
const SPARE_ROWS: u32 = 1;

pub(super) struct Buffers {
    /// GBM's buffers with their GEM handles, each kept for as long as its dma-buf. This field comes first so that they
    /// are dropped before the card.
    objects: Vec<(Weak<OwnedFd>, Vec<u32>, gbm::BufferObject<()>)>,
    card: Card,
    has_modifiers: bool,
    /// Opened when first needed: it loads a whole GL driver.
    gbm: Option<gbm::Device<Card>>,
    /// A failed GBM allocation has been logged as a warning. Later ones are logged at debug level.
    has_warned: bool,
    udmabuf: Option<File>,
}

impl Buffers {
    pub fn new(card: Card) -> Self {
        let has_modifiers = card.get_driver_capability(DriverCapability::AddFB2Modifiers).is_ok_and(|has| has != 0);
        Self { card, has_modifiers, gbm: None, has_warned: false, objects: Vec::new(), udmabuf: None }
    }

    /// Frees the GBM buffers whose dma-bufs have been dropped.
    pub fn free_unused(&mut self) {
        self.objects.retain(|(fd, ..)| fd.strong_count() > 0);
    }

    pub fn allocate(&mut self, extent: Extent, format: Format, modifiers: &[Modifier], usage: Usage) -> Result<Buffer> {
        self.free_unused();
        let may_be_linear = modifiers.contains(&Modifier::LINEAR);
        if usage == Usage::Gpu {
            match self.allocate_gbm(extent, format, modifiers) {
                Err(error) if may_be_linear && self.has_warned => tracing::debug!("{error}"),
                Err(error) if may_be_linear => {
                    tracing::warn!("the GPU draws into linear dumb buffers while this lasts: {error}");
                    self.has_warned = true;
                }
                result => return result,
            }
        }
        if !may_be_linear {
            return Err(Error::FormatNotSupported("the CPU can draw only into linear buffers".to_owned()));
        }
        self.allocate_dumb(extent, format)
    }

    fn allocate_gbm(&mut self, extent: Extent, format: Format, modifiers: &[Modifier]) -> Result<Buffer> {
        let failed = || Error::system::<io::Error>(format!("allocate a {extent} {format} buffer with GBM"));
        let code =
            gbm::Format::try_from(format.0).map_err(|_| Error::FormatNotSupported(format!("GBM lacks {format}")))?;
        let gbm = match &mut self.gbm {
            Some(gbm) => gbm,
            unopened => unopened.insert(gbm::Device::new(self.card.clone()).map_err(failed())?),
        };
        let Extent { width, height } = extent;
        let flags = BufferObjectFlags::SCANOUT | BufferObjectFlags::RENDERING;
        let explicit = modifiers.iter().filter(|&&each| each != Modifier::IMPLICIT).map(|each| each.0.into());
        let rows = if modifiers == [Modifier::LINEAR] { height + SPARE_ROWS } else { height };
        let with_modifiers = gbm.create_buffer_object_with_modifiers2::<()>(width, rows, code, explicit, flags);
        let (modifier, object) = match with_modifiers.map(|object| (Modifier(object.modifier().into()), object)) {
            // Software drivers ignore the modifier list and do not report their choice, so they get a linear buffer.
            Ok((modifier, object)) if modifiers.contains(&modifier) => (modifier, object),
            Err(error) if !modifiers.contains(&Modifier::LINEAR) => return Err(failed()(error)),
            _ => {
                let linear =
                    gbm.create_buffer_object(width, height + SPARE_ROWS, code, flags | BufferObjectFlags::LINEAR);
                (Modifier::LINEAR, linear.map_err(failed())?)
            }
        };
        let planes = 0..object.plane_count().cast_signed();
        // SAFETY: On DRM, GBM's handles are 32-bit GEM handles.
        let handles: Vec<u32> = planes.clone().map(|plane| unsafe { object.handle_for_plane(plane).u32_ }).collect();
        let fds = handles.iter().map(|&handle| self.export(handle)).collect::<Result<Vec<_>>>()?;
        let layouts =
            planes.map(|plane| PlaneLayout { offset: object.offset(plane), stride: object.stride_for_plane(plane) });
        let buffer = Buffer::new(extent, format, modifier, fds.iter().cloned().zip(layouts))?;
        if let Some(fd) = fds.first() {
            self.objects.push((Arc::downgrade(fd), handles, object));
        }
        Ok(buffer)
    }

    fn allocate_dumb(&self, extent: Extent, format: Format) -> Result<Buffer> {
        // A dumb buffer is requested as 32-bit pixels, the one depth that every driver has, with the other memory
        // planes as further rows. The driver aligns only the pitch that it returns, so the narrower rows of three-plane
        // formats are aligned here.
        let stride = least_stride(extent, format, if format.plane_count() > 2 { 64 } else { 4 })?.max(4);
        let width = stride / 4;
        let rows = stack_planes(extent, format, stride)?.1.div_ceil(stride);
        let dumb = retry(|| drm_ffi::mode::dumbbuffer::create(self.card.as_fd(), width, rows + SPARE_ROWS, 32, 0))
            .map_err(Error::system(format_args!("allocate a {extent} {format} dumb buffer")))?;
        let fd = self.export(dumb.handle);
        let _ = drm_ffi::gem::close(self.card.as_fd(), dumb.handle);
        let fd = fd?;
        let (layouts, _) = stack_planes(extent, format, dumb.pitch)?;
        Buffer::new(extent, format, Modifier::LINEAR, layouts.into_iter().map(|layout| (fd.clone(), layout)))
    }

    /// Exports a GEM handle as a writable dma-buf. `gbm_bo_get_fd` gives a read-only one, which the CPU cannot draw in.
    fn export(&self, handle: u32) -> Result<Arc<OwnedFd>> {
        let handle = drm::control::from_u32(handle).ok_or(Error::InvalidBuffer("the driver gave no handle".into()))?;
        let fd = retry(|| self.card.buffer_to_prime_fd(handle, drm::CLOEXEC | drm::RDWR));
        fd.map(Arc::new).map_err(Error::system("export a buffer as a dma-buf"))
    }

    pub fn import(&mut self, buffer: &Buffer) -> Result<Framebuffer> {
        let mut handles = [0; 4];
        let result = self.add_framebuffer(buffer, &mut handles);
        handles.sort_unstable();
        for same in handles
            .chunk_by(u32::eq)
            .filter(|same| same[0] != 0 && !self.objects.iter().any(|(_, own, _)| own.contains(&same[0])))
        {
            let _ = drm_ffi::gem::close(self.card.as_fd(), same[0]);
        }
        let id = result?;
        Ok(Framebuffer { id, buffer: buffer.clone(), _guard: Box::new(FramebufferGuard(self.card.clone(), id)) })
    }

    fn add_framebuffer(&mut self, buffer: &Buffer, handles: &mut [u32; 4]) -> Result<u32> {
        let extent = buffer.extent();
        let format = buffer.format();
        let modifier = buffer.modifier();
        let is_explicit = self.has_modifiers && modifier != Modifier::IMPLICIT;
        let mut strides = [0; 4];
        let mut offsets = [0; 4];
        let mut modifiers = [0; 4];
        let wrapped = (!buffer.is_dma_buf()).then(|| self.wrap(buffer)).transpose()?;
        let start = buffer.memories().next().map_or(0, |memory| memory.range().start) as u32;
        for (index, (fd, layout)) in buffer.planes().enumerate() {
            let handle = retry(|| self.card.prime_fd_to_buffer(wrapped.as_ref().map_or(fd, AsFd::as_fd)));
            handles[index] = handle.map_err(Error::system("import a dma-buf into the display device"))?.into();
            strides[index] = layout.stride;
            offsets[index] = layout.offset - start;
            modifiers[index] = if is_explicit { modifier.0 } else { 0 };
        }
        let flags = if is_explicit { drm_ffi::DRM_MODE_FB_MODIFIERS } else { 0 };
        let Extent { width, height } = extent;
        let card = self.card.as_fd();
        retry(|| drm_ffi::mode::add_fb2(card, width, height, format.0, handles, &strides, &offsets, &modifiers, flags))
            .map(|framebuffer| framebuffer.fb_id)
            .map_err(Error::system(format_args!("make a framebuffer of a {extent} {modifier} {format} buffer")))
    }

    /// Wraps shared memory in a udmabuf. All memory planes share one, as many drivers read them all from the first
    /// handle.
    fn wrap(&mut self, buffer: &Buffer) -> Result<OwnedFd> {
        let (memfd, pages) = buffer.udmabuf_pages()?;
        let device = match &mut self.udmabuf {
            Some(device) => device,
            unopened => unopened.insert(File::open("/dev/udmabuf").map_err(Error::system("open /dev/udmabuf"))?),
        };
        create_udmabuf(device.as_fd(), memfd, pages.start, pages.end - pages.start)
            .map_err(Error::system("wrap shared memory in a dma-buf"))
    }
}

struct FramebufferGuard(Card, u32);

impl Drop for FramebufferGuard {
    fn drop(&mut self) {
        let _ = drm_ffi::mode::rm_fb(self.0.as_fd(), self.1);
    }
}
