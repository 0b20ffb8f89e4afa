//! Framebuffers for clients' layers: the client's own buffer if it imports, or for shared memory a copy of it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::paint_node::{ClientBuffer, PaintNode};
use super::settings::{Policy, ShmMode};
use crate::display::{
    self, Device, DeviceInfo, Extent, Format, Image, Mode, Modifier, Surface, Swapchain, SwapchainCreateInfo,
};
use crate::plan::Backoff;
use crate::plan::{Access, Layer, Plan, Reason, Slot};

/// How many different failures are logged. A client can cause any number, and must not be able to fill the log.
const MAX_LOGGED: usize = 32;

#[derive(Default)]
pub(super) struct PlaneBuffers {
    /// By layer id.
    copies: HashMap<u64, CopyChain>,
    /// Keyed by layer id, not by buffer. Otherwise a layer with one bad buffer would move on and off its plane as it
    /// cycles through its buffers.
    failures: HashMap<(u64, Way), Failure>,
    /// The causes that have been logged.
    logged: HashSet<String>,
    /// The only stride that the planes accept without a modeset, if the driver has such a limit.
    fixed_stride: Option<u32>,
}

/// How a layer gets its framebuffer.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Way {
    Import,
    Copy,
}

struct Failure {
    /// `None` while the import or copy is being retried.
    reason: Option<Reason>,
    buffer: Weak<ClientBuffer>,
    /// If the layer's buffers change in one of these, the retry does not wait for the back-off.
    layout: (Extent, Format, Modifier),
    backoff: Backoff,
}

/// A copy of a layer, in memory that the controller can scan out. That is often scarce CMA memory, so the second image
/// is allocated only once the layer changes.
struct CopyChain {
    swapchain: Swapchain,
    /// The damage log's version of what each image holds, which gives its buffer age.
    versions: [Option<u64>; 2],
    latest: Option<(u64, Image)>,
}

/// The cheapest way to get a buffer of this size onto a plane. `shm` is the `--shm` setting, or `None` for a dma-buf.
pub fn access_of(extent: Extent, shm: Option<ShmMode>, works: impl Fn(Way) -> bool, device: &DeviceInfo) -> Access {
    let may_import = works(Way::Import);
    match shm {
        _ if !device.min_image_extent.fits_in(extent) => {
            Access::Never(Reason::TooSmall { size: extent, limit: device.min_image_extent })
        }
        _ if !extent.fits_in(device.max_image_extent) => {
            Access::Never(Reason::TooLarge { size: extent, limit: device.max_image_extent })
        }
        None if may_import => Access::Direct,
        Some(ShmMode::Compose) => Access::Never(Reason::SharedMemory),
        Some(ShmMode::Import) if may_import => Access::Import,
        Some(ShmMode::Auto) if may_import && device.is_coherent => Access::Import,
        Some(ShmMode::Auto | ShmMode::Copy) if works(Way::Copy) => Access::Copy,
        _ => Access::Never(Reason::Unimportable),
    }
}

impl PlaneBuffers {
    pub fn new(fixed_stride: Option<u32>) -> Self {
        Self { fixed_stride, ..Self::default() }
    }

    /// How the node would reach a plane, given the imports and copies that have failed so far.
    pub fn access(&mut self, node: &PaintNode, policy: Policy, device: &Device) -> Access {
        if let Some(reason) = policy.no_planes {
            return Access::Never(reason);
        }
        let [import, copy] = [Way::Import, Way::Copy].map(|way| self.failure_reason(node, way, device));
        let shm = node.content.is_shm.then_some(policy.shm);
        let works = |way: Way| if way == Way::Import { import } else { copy }.is_none();
        match access_of(node.layer.extent, shm, works, device.info()) {
            Access::Never(Reason::Unimportable) => Access::Never(copy.or(import).unwrap_or(Reason::Unimportable)),
            access => access,
        }
    }

    /// Why `way` has failed for the node, unless it is time to try it again.
    fn failure_reason(&mut self, node: &PaintNode, way: Way, device: &Device) -> Option<Reason> {
        let failure = self.failures.get_mut(&(node.layer.id, way))?;
        let now = device.clock().now();
        let failed_buffer = failure.buffer.upgrade();
        // A client that follows dma-buf feedback reallocates its buffers, so the new ones are tried at once. If those
        // fail too, it waits for the back-off.
        let is_replaced = failed_buffer.is_none() && way == Way::Import && !failure.backoff.has_failed_again();
        if failure.layout != layout(&node.layer) || is_replaced {
            failure.reason = None;
        } else if failure.reason.is_some() && !failure.backoff.is_waiting(now) {
            // Retry the buffer that failed. If only the current one imported, the layer would lose its plane again
            // as soon as the other was attached.
            let fails = |failed_buffer: Arc<ClientBuffer>| {
                failed_buffer.import(device).map_or(true, |image| !has_stride(&image, self.fixed_stride))
            };
            if way == Way::Import && failed_buffer.is_some_and(fails) {
                failure.backoff.fail(now);
            } else {
                failure.reason = None;
            }
        }
        failure.reason
    }

    /// A framebuffer with which to test-commit `slot`. Returns `None` if the import or allocation fails. The failure is
    /// then recorded, which changes the result of [`Self::access`], so the frame must be planned again.
    pub fn prepare(&mut self, node: &PaintNode, slot: &Slot, device: &Device, mode: Mode) -> Option<Image> {
        let (way, image) = match slot.layer.access {
            Access::Copy => (Way::Copy, self.prepare_copies(node.version, slot, device, mode)),
            _ => (Way::Import, node.content.import(device)),
        };
        let (reason, cause) = match image {
            Ok(image) if has_stride(&image, self.fixed_stride) => return Some(image),
            Ok(_) => (Reason::FixedLayout, Reason::FixedLayout.to_string()),
            Err(error) => (Reason::Unimportable, error.to_string()),
        };
        if self.logged.len() < MAX_LOGGED && self.logged.insert(cause.clone()) {
            let verb = if way == Way::Copy { "copied to a plane" } else { "scanned out in place" };
            tracing::info!("{:?} is not {verb}: {cause}", node.name);
        }
        let earlier = self.failures.get(&(node.layer.id, way));
        let mut backoff = earlier.map(|earlier| earlier.backoff).unwrap_or_default();
        if earlier.is_none_or(|earlier| earlier.reason.is_none()) {
            backoff.fail(device.clock().now());
        }
        let buffer = Arc::downgrade(&node.content);
        let failure = Failure { reason: Some(reason), buffer, layout: layout(&node.layer), backoff };
        self.failures.insert((node.layer.id, way), failure);
        None
    }

    fn prepare_copies(&mut self, version: u64, slot: &Slot, device: &Device, mode: Mode) -> display::Result<Image> {
        let layer = &slot.layer;
        let suits = |image: &&Image| (image.buffer().format(), image.buffer().extent()) == (layer.format, layer.extent);
        if let Some(copies) = self.copies.get_mut(&layer.id) {
            let first = copies.swapchain.images().next().filter(suits).cloned();
            if let Some(image) = first {
                if copies.latest.as_ref().is_some_and(|&(copied, _)| copied != version) {
                    copies.swapchain.grow(2)?;
                }
                return Ok(image);
            }
        }
        let copies = CopyChain::new(device, slot.surface(device, mode)?, layer.format)?;
        let image = copies.swapchain.images().next().cloned();
        self.copies.insert(layer.id, copies);
        image.ok_or(display::Error::Timeout)
    }

    /// The image with the current content of a prepared node. Adds the size of any copy to `copied_bytes`.
    pub fn image(&mut self, node: &PaintNode, device: &Device, copied_bytes: &mut u64) -> display::Result<Image> {
        let unprepared = || display::Error::InvalidBuffer(format!("{:?} was not prepared for a plane", node.name));
        match node.layer.access {
            Access::Copy => self.copies.get_mut(&node.layer.id).ok_or_else(unprepared)?.update(node, copied_bytes),
            _ => node.content.import(device),
        }
    }

    /// Frees the copies that a settled plan does not use, and all state of the layers for which `is_live` is false.
    pub fn free_unused(&mut self, settled: Option<&Plan>, is_live: impl Fn(u64) -> bool) {
        let is_used = |id: u64| settled.is_none_or(|plan| plan.stack.iter().any(|slot| slot.layer.id == id));
        self.copies.retain(|&id, _| is_live(id) && is_used(id));
        self.failures.retain(|&(id, _), _| is_live(id));
    }
}

fn layout(layer: &Layer) -> (Extent, Format, Modifier) {
    (layer.extent, layer.format, layer.modifier)
}

fn has_stride(image: &Image, stride: Option<u32>) -> bool {
    stride.is_none_or(|stride| image.buffer().planes().all(|(_, layout)| layout.stride == stride))
}

impl CopyChain {
    fn new(device: &Device, surface: Surface, format: Format) -> display::Result<Self> {
        let mut info = SwapchainCreateInfo::new(format);
        info.image_count = 2;
        info.starts_with_one = true;
        Ok(Self { swapchain: Swapchain::new(device, surface, info)?, versions: [None; 2], latest: None })
    }

    fn update(&mut self, node: &PaintNode, copied_bytes: &mut u64) -> display::Result<Image> {
        if let Some((_, image)) = self.latest.take().filter(|&(version, _)| version == node.version) {
            return Ok(self.latest.insert((node.version, image)).1.clone());
        }
        let next = self.swapchain.acquire(Duration::ZERO)?;
        let damage = node.damage.borrow().since(self.versions[next.index], node.layer.extent.into());
        // Map our own buffer first, because a failure of `copy_from` is blamed on the client and disconnects it.
        next.image
            .buffer()
            .host_pages(0)
            .ok_or_else(|| display::Error::InvalidBuffer("a scanout buffer cannot be mapped".to_owned()))?;
        if let Err(error) = next.image.buffer().copy_from(node.content.buffer(), damage.rects()) {
            node.content.source.set_read_error(&error);
        }
        for (plane, &size) in node.layer.format.bytes_per_sample().iter().enumerate() {
            let samples = damage.rects().iter().map(|&area| next.image.buffer().plane_area(plane, area).area());
            *copied_bytes += samples.sum::<u64>() * u64::from(size);
        }
        self.versions[next.index] = Some(node.version);
        Ok(self.latest.insert((node.version, next.image)).1.clone())
    }
}
