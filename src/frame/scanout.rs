//! Gets clients' pixels onto planes: as they are where that works, and by a copy where it is shared memory.

use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::display::{
    self, Device, DeviceInfo, Extent, Format, Image, Mode, Modifier, Surface, Swapchain, SwapchainCreateInfo,
};
use crate::plan::{Access, Layer, Plan, Reason, Slot};
use foldhash::{HashMap, HashSet};

use super::backoff::Backoff;
use super::{ClientBuffer, PaintNode, Policy, ShmWay};

/// Clients choose what fails, and must not be able to fill the log.
const MAX_LOGGED: usize = 32;

#[derive(Default)]
pub(super) struct Scanout {
    copies: HashMap<u64, Copies>,
    /// By layer. A way that fails for one buffer is closed to the layer's others, or it would change every frame.
    failures: HashMap<(u64, Way), Failure>,
    /// The causes of failures that the user has been told.
    logged: HashSet<String>,
    /// The only stride that the planes take without a modeset, if there is such a limit.
    fixed_stride: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Way {
    Import,
    Copy,
}

struct Failure {
    /// `None` while the way is being tried again.
    reason: Option<Reason>,
    buffer: Weak<ClientBuffer>,
    /// Buffers of another kind may fare better.
    kind: (Extent, Format, Modifier),
    backoff: Backoff,
}

/// Two scanout buffers that take turns, each with the version of the layer that it holds.
struct Copies {
    swapchain: Swapchain,
    versions: [Option<u64>; 2],
    latest: Option<(u64, Image)>,
}

/// The cheapest way to a plane for a buffer of this size. `shm` is the policy for it, if it is in shared memory.
pub fn access_of(extent: Extent, shm: Option<ShmWay>, may_import: bool, may_copy: bool, device: &DeviceInfo) -> Access {
    match shm {
        _ if !device.min_image_extent.fits_in(extent) => {
            Access::Never(Reason::TooSmall { size: extent, limit: device.min_image_extent })
        }
        _ if !extent.fits_in(device.max_image_extent) => {
            Access::Never(Reason::TooLarge { size: extent, limit: device.max_image_extent })
        }
        None if may_import => Access::Direct,
        Some(ShmWay::Compose) => Access::Never(Reason::SharedMemory),
        Some(ShmWay::Import) if may_import => Access::Import,
        Some(ShmWay::Auto) if may_import && device.is_coherent => Access::Import,
        Some(ShmWay::Auto | ShmWay::Copy) if may_copy => Access::Copy,
        _ => Access::Never(Reason::Unimportable),
    }
}

impl Scanout {
    pub fn new(fixed_stride: Option<u32>) -> Self {
        Self { fixed_stride, ..Self::default() }
    }

    /// How the item would reach a plane, from what is known so far.
    pub fn access(&mut self, item: &PaintNode, policy: Policy, device: &Device) -> Access {
        if let Some(reason) = policy.no_planes {
            return Access::Never(reason);
        }
        let [import, copy] = [Way::Import, Way::Copy].map(|way| self.obstacle(item, way, device));
        let shm = item.content.is_shm.then_some(policy.shm);
        match access_of(item.layer.extent, shm, import.is_none(), copy.is_none(), device.info()) {
            Access::Never(Reason::Unimportable) => Access::Never(copy.or(import).unwrap_or(Reason::Unimportable)),
            access => access,
        }
    }

    /// Why a way is closed to the item, if it still is.
    fn obstacle(&mut self, item: &PaintNode, way: Way, device: &Device) -> Option<Reason> {
        let failure = self.failures.get_mut(&(item.layer.id, way))?;
        let (now, culprit) = (device.clock().now(), failure.buffer.upgrade());
        // A client that follows feedback replaces its buffers once. One that keeps doing so must wait.
        let is_replaced = culprit.is_none() && way == Way::Import && !failure.backoff.has_failed_again();
        if failure.kind != kind(&item.layer) || is_replaced {
            failure.reason = None;
        } else if failure.reason.is_some() && !failure.backoff.is_waiting(now) {
            // The buffer that failed is tried, not the current one, or the layer would come and go with its buffers.
            let fails = |culprit: Arc<ClientBuffer>| {
                culprit.import(device).map_or(true, |image| !has_stride(image, self.fixed_stride))
            };
            if way == Way::Import && culprit.is_some_and(fails) {
                failure.backoff.fail(now);
            } else {
                failure.reason = None;
            }
        }
        failure.reason
    }

    /// An image like the one that the slot would show. `None` means that the item's access has changed.
    pub fn prepare(&mut self, item: &PaintNode, slot: &Slot, device: &Device, mode: Mode) -> Option<Image> {
        let (way, image) = match slot.layer.access {
            Access::Copy => (Way::Copy, self.prepare_copies(slot, device, mode)),
            _ => (Way::Import, item.content.import(device).cloned()),
        };
        let (reason, cause) = match image {
            Ok(image) if has_stride(&image, self.fixed_stride) => return Some(image),
            Ok(_) => (Reason::FixedLayout, Reason::FixedLayout.to_string()),
            Err(error) => (Reason::Unimportable, error.to_string()),
        };
        if self.logged.len() < MAX_LOGGED && self.logged.insert(cause.clone()) {
            let verb = if way == Way::Copy { "copied to a plane" } else { "scanned out in place" };
            tracing::info!("{:?} is not {verb}: {cause}", item.name);
        }
        let earlier = self.failures.get(&(item.layer.id, way));
        let mut backoff = earlier.map(|earlier| earlier.backoff).unwrap_or_default();
        if earlier.is_none_or(|earlier| earlier.reason.is_none()) {
            backoff.fail(device.clock().now());
        }
        let (reason, buffer) = (Some(reason), Arc::downgrade(&item.content));
        self.failures.insert((item.layer.id, way), Failure { reason, buffer, kind: kind(&item.layer), backoff });
        None
    }

    fn prepare_copies(&mut self, slot: &Slot, device: &Device, mode: Mode) -> display::Result<Image> {
        let layer = &slot.layer;
        let suits = |image: &&Image| (image.buffer().format(), image.buffer().extent()) == (layer.format, layer.extent);
        if let Some(image) =
            self.copies.get(&layer.id).and_then(|copies| copies.swapchain.images().next()).filter(suits)
        {
            return Ok(image.clone());
        }
        let copies = Copies::new(device, slot.surface(device, mode)?, layer.format)?;
        let image = copies.swapchain.images().next().cloned();
        self.copies.insert(layer.id, copies);
        image.ok_or(display::Error::Timeout)
    }

    /// The image that shows a prepared item as it is now. What that takes is added to `copied_bytes`.
    pub fn image(&mut self, item: &PaintNode, device: &Device, copied_bytes: &mut u64) -> display::Result<Image> {
        let unprepared = || display::Error::InvalidBuffer(format!("{:?} was not prepared for a plane", item.name));
        match item.layer.access {
            Access::Copy => self.copies.get_mut(&item.layer.id).ok_or_else(unprepared)?.refresh(item, copied_bytes),
            _ => item.content.import(device).cloned(),
        }
    }

    /// Frees what a settled plan does not use, and forgets the layers that `is_live` rejects.
    pub fn tidy(&mut self, settled: Option<&Plan>, is_live: impl Fn(u64) -> bool) {
        let is_used = |id: u64| settled.is_none_or(|plan| plan.stack.iter().any(|slot| slot.layer.id == id));
        self.copies.retain(|&id, _| is_live(id) && is_used(id));
        self.failures.retain(|&(id, _), _| is_live(id));
    }
}

fn kind(layer: &Layer) -> (Extent, Format, Modifier) {
    (layer.extent, layer.format, layer.modifier)
}

fn has_stride(image: &Image, stride: Option<u32>) -> bool {
    stride.is_none_or(|stride| image.buffer().planes().all(|(_, layout)| layout.stride == stride))
}

impl Copies {
    fn new(device: &Device, surface: Surface, format: Format) -> display::Result<Self> {
        let mut info = SwapchainCreateInfo::new(format);
        info.image_count = 2;
        Ok(Self { swapchain: Swapchain::new(device, surface, info)?, versions: [None; 2], latest: None })
    }

    fn refresh(&mut self, item: &PaintNode, copied_bytes: &mut u64) -> display::Result<Image> {
        if let Some((_, image)) = self.latest.take().filter(|&(version, _)| version == item.version()) {
            return Ok(self.latest.insert((item.version(), image)).1.clone());
        }
        let next = self.swapchain.acquire(Duration::ZERO)?;
        let damage = item.damage.borrow().since(self.versions[next.index], item.layer.extent.into());
        // Ours first, so that no client is blamed for it.
        next.image
            .buffer()
            .host_pages(0)
            .ok_or_else(|| display::Error::InvalidBuffer("a scanout buffer cannot be mapped".to_owned()))?;
        if let Err(error) = next.image.buffer().copy_from(item.content.buffer(), damage.rects()) {
            item.content.source.mark_unread(&error);
        }
        for (plane, &size) in item.layer.format.bytes_per_sample().iter().enumerate() {
            let samples = damage.rects().iter().map(|&area| next.image.buffer().plane_area(plane, area).area());
            *copied_bytes += samples.sum::<u64>() * u64::from(size);
        }
        self.versions[next.index] = Some(item.version());
        Ok(self.latest.insert((item.version(), next.image)).1.clone())
    }
}
