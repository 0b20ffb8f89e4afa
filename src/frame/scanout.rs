//! Gets clients' pixels onto planes: as they are where that works, and by a copy where it is shared memory.

use std::time::Duration;

use foldhash::{HashMap, HashSet};
use overplane::display::{self, Device, DeviceInfo, Extent, Image, Mode, Surface, Swapchain, SwapchainCreateInfo};
use overplane::plan::{Access, Layer, Plan, Reason, Slot};

use super::{Item, Policy, ShmWay};

#[derive(Default)]
pub(super) struct Scanout {
    copies: HashMap<u64, Copies>,
    /// Layers of which a shared buffer did not import. Their others are not tried, lest the way change every frame.
    not_importable: HashSet<u64>,
    /// Layers for which the device would not allocate, with the size at which it would not.
    not_copyable: HashMap<u64, Extent>,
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
    /// How the item would reach a plane, from what is known so far.
    pub fn access(&self, item: &Item, policy: Policy, device: &Device) -> Access {
        let Layer { id, extent, .. } = item.layer;
        let may_import = !self.not_importable.contains(&id) && !item.content.is_unimportable();
        let may_copy = self.not_copyable.get(&id) != Some(&extent);
        let access =
            || access_of(extent, item.content.is_shm.then_some(policy.shm), may_import, may_copy, device.info());
        policy.no_planes.map_or_else(access, Access::Never)
    }

    /// An image like the one that the slot would show. `None` means that the item's access has changed.
    pub fn prepare(&mut self, item: &Item, slot: &Slot, device: &Device, mode: Mode) -> Option<Image> {
        let layer = &slot.layer;
        if layer.access != Access::Copy {
            let image = item.content.import(device).cloned();
            self.not_importable.extend((image.is_none() && item.content.is_shm).then_some(layer.id));
            return image;
        }
        let suits = |image: &&Image| (image.buffer().format(), image.buffer().extent()) == (layer.format, layer.extent);
        if let Some(image) =
            self.copies.get(&layer.id).and_then(|copies| copies.swapchain.images().next()).filter(suits)
        {
            return Some(image.clone());
        }
        match slot.surface(device, mode).and_then(|surface| Copies::new(device, surface, layer.format)) {
            Ok(copies) => self.copies.entry(layer.id).insert_entry(copies).get().swapchain.images().next().cloned(),
            Err(error) => {
                tracing::debug!("no scanout buffer for {:?}: {error}", item.name);
                self.not_copyable.insert(layer.id, layer.extent);
                None
            }
        }
    }

    /// The image that shows a prepared item as it is now. What that takes is added to `copied_bytes`.
    pub fn image(&mut self, item: &Item, device: &Device, copied_bytes: &mut u64) -> display::Result<Image> {
        let unprepared = || display::Error::InvalidBuffer(format!("{:?} was not prepared for a plane", item.name));
        match item.layer.access {
            Access::Copy => self.copies.get_mut(&item.layer.id).ok_or_else(unprepared)?.refresh(item, copied_bytes),
            _ => item.content.import(device).cloned().ok_or_else(unprepared),
        }
    }

    /// Frees what a settled plan does not use, and forgets the layers that `is_live` rejects.
    pub fn tidy(&mut self, settled: Option<&Plan>, is_live: impl Fn(u64) -> bool) {
        let is_used = |id: u64| settled.is_none_or(|plan| plan.stack.iter().any(|slot| slot.layer.id == id));
        self.copies.retain(|&id, _| is_live(id) && is_used(id));
        self.not_importable.retain(|&id| is_live(id));
        self.not_copyable.retain(|&id, _| is_live(id));
    }
}

impl Copies {
    fn new(device: &Device, surface: Surface, format: display::Format) -> display::Result<Self> {
        let mut info = SwapchainCreateInfo::new(format);
        info.image_count = 2;
        Ok(Self { swapchain: Swapchain::new(device, surface, info)?, versions: [None; 2], latest: None })
    }

    fn refresh(&mut self, item: &Item, copied_bytes: &mut u64) -> display::Result<Image> {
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
