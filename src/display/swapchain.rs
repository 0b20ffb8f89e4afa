//! Swapchains: sets of images that are presented on a plane in rotation.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use super::commit::controller::Controller;
use super::device::Device;
use super::error::{Error, Result, Vuid};
use super::image::{Acquisition, Image, SwapchainState};
use super::lock;
use super::pixels::{Format, Modifier, Usage};
use super::present::{PlaneUpdate, Present, Queued};
use super::present_mode::PresentMode;
use super::surface::Surface;

#[doc(hidden)]
pub const MAX_IMAGES: u32 = 64;

/// The parameters of a [`Swapchain`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SwapchainCreateInfo {
    /// The format of the images.
    pub format: Format,
    /// The modifiers that the renderer supports. One that the plane supports too is chosen.
    pub modifiers: Vec<Modifier>,
    /// Whether the CPU or a GPU draws into the images.
    pub usage: Usage,
    /// How many images there are, from 2 to 64. With a shared present mode there is always one.
    pub image_count: u32,
    /// The present mode to begin with.
    pub present_mode: PresentMode,
    /// The further modes that presents may switch to, as `VkSwapchainPresentModesCreateInfoEXT`.
    pub present_modes: Vec<PresentMode>,
    /// Only one image is allocated at first, and the others by [`Swapchain::grow`].
    pub(crate) starts_with_one: bool,
}

impl SwapchainCreateInfo {
    /// Three linear images for the CPU to draw into, presented in order.
    pub fn new(format: Format) -> Self {
        Self {
            format,
            modifiers: vec![Modifier::LINEAR],
            usage: Usage::Cpu,
            image_count: 3,
            present_mode: PresentMode::Fifo,
            present_modes: Vec::new(),
            starts_with_one: false,
        }
    }
}

/// A set of images for one surface, as `VkSwapchainKHR`.
///
/// An acquired image returns to the swapchain when its last clone is dropped: for one that was presented, after it
/// has left the screen. Dropping a swapchain leaves its last image on screen.
#[derive(Debug)]
pub struct Swapchain {
    pub(super) device: Device,
    pub(super) surface: Surface,
    pub(super) info: SwapchainCreateInfo,
    pub(super) chain: Arc<SwapchainState>,
    pub(super) images: Vec<(Image, Arc<Mutex<MemoryUse>>)>,
    /// The index of the image that `acquire` tries first.
    pub(super) next: AtomicUsize,
}

/// An image to draw into and present.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Acquired {
    /// Its place in [`Swapchain::images`].
    pub index: usize,
    /// The image. Dropping it without a present gives it back.
    pub image: Image,
    /// Whether it still holds what was drawn when this swapchain last handed it out.
    #[doc(alias = "buffer_age")]
    pub is_preserved: bool,
}

/// Which swapchain has acquired an image's memory. Two can share that memory: see `nonstandard.rs`.
#[derive(Debug, Default)]
pub(super) struct MemoryUse {
    acquisition: Weak<Acquisition>,
    last_user: Weak<SwapchainState>,
}

impl MemoryUse {
    pub fn was_last_used_by(&self, chain: &Arc<SwapchainState>) -> bool {
        self.last_user.as_ptr() == Arc::as_ptr(chain)
    }

    pub fn is_unused(&self) -> bool {
        self.last_user.ptr_eq(&Weak::new())
    }

    /// Hands the image out. If its memory is acquired already, the result shares that acquisition.
    pub fn acquire(&mut self, image: &Image, index: usize, chain: &Arc<SwapchainState>) -> Image {
        let acquisition =
            self.acquisition.upgrade().unwrap_or_else(|| Arc::new(Acquisition { chain: chain.clone(), index }));
        self.acquisition = Arc::downgrade(&acquisition);
        self.last_user = Arc::downgrade(chain);
        let mut image = image.clone();
        image.acquisition = Some(acquisition);
        image
    }
}

impl Swapchain {
    /// Allocates the images. Nothing changes on screen until one is presented.
    pub fn new(device: &Device, surface: Surface, info: SwapchainCreateInfo) -> Result<Self> {
        Self::starting_with(Vec::new(), device, surface, info)
    }

    /// Like `new`, but begins with `images` and allocates only the rest.
    pub(super) fn starting_with(
        images: Vec<(Image, Arc<Mutex<MemoryUse>>)>,
        device: &Device,
        surface: Surface,
        mut info: SwapchainCreateInfo,
    ) -> Result<Self> {
        let mut declared = info.present_modes.clone();
        declared.push(info.present_mode);
        let is_shared = info.present_mode.is_shared();
        if declared.iter().any(|mode| mode.is_shared() != is_shared) {
            return Err(Error::Unsupported("a swapchain cannot switch between shared and other present modes".into()));
        }
        if !is_shared && !(2..=MAX_IMAGES).contains(&info.image_count) {
            let count = info.image_count;
            return Err(Error::Unsupported(format!("a swapchain has from 2 to {MAX_IMAGES} images, not {count}")));
        }
        info.modifiers = usable_modifiers(device, surface, info.format, &info.modifiers)?;
        for &mode in &declared {
            device.with(|controller| controller.check_present_mode(surface.info.plane_index, mode))?;
        }
        let count = if is_shared || info.starts_with_one { 1 } else { info.image_count as usize };
        let chain = Arc::new(SwapchainState {
            declared_modes: declared,
            mode: Mutex::new(info.present_mode),
            front: Mutex::new(0),
        });
        let mut swapchain = Self { device: device.clone(), surface, info, chain, images, next: AtomicUsize::new(0) };
        swapchain.grow(count)?;
        Ok(swapchain)
    }

    /// Allocates images until there are `count`.
    pub(crate) fn grow(&mut self, count: usize) -> Result<()> {
        let Self { device, surface, info, images, .. } = self;
        device.with(|controller| {
            while images.len() < count {
                let image = controller.allocate(surface.info.image_extent, info.format, &info.modifiers, info.usage)?;
                // All images get the first one's modifier: a page flip that changes it is slow or refused on some
                // hardware.
                info.modifiers = vec![image.buffer().modifier()];
                // The framebuffer is made now, so that no present can fail at making it.
                let features = &controller.hardware.planes[surface.info.plane_index as usize].features;
                if let Some((view, _)) =
                    features.format_and_blend(info.format, info.modifiers[0], surface.info.alpha_mode)
                {
                    image.framebuffer(view, &mut *controller.backend)?;
                }
                images.push((image, Arc::default()));
            }
            Ok(())
        })
    }

    /// The surface that it was made for. Its images may also be presented to any other of the same image extent.
    pub fn surface(&self) -> Surface {
        self.surface
    }

    /// The mode that presents use unless they name another.
    pub fn present_mode(&self) -> PresentMode {
        self.chain.mode()
    }

    /// The images, for creating per-image resources. Draw only into one that is acquired.
    pub fn images(&self) -> impl ExactSizeIterator<Item = &Image> {
        self.images.iter().map(|(image, _)| image)
    }

    /// Returns an image that is neither held, queued nor on screen, blocking for up to `timeout` until there is one.
    ///
    /// With a shared present mode, this returns the one image at once.
    pub fn acquire(&self, timeout: Duration) -> Result<Acquired> {
        let device = &self.device;
        let display = self.surface.info.mode.display;
        let take = |controller: &mut Controller| {
            controller.connected(display)?;
            Ok(self.take_free())
        };
        match device.with(take)? {
            Some(acquired) => Ok(acquired),
            None => device.block_on(timeout, take)?.ok_or(Error::Timeout),
        }
    }

    /// Presents an image whole and unscaled, after switching to `mode` if one is given.
    ///
    /// For rectangles, fences or several planes at once, pass a [`PlaneUpdate`] to [`Device::present`].
    pub fn present(&self, acquired: Acquired, mode: Option<PresentMode>) -> Result<Queued> {
        let mut present = Present::new(self.surface.info.mode, [PlaneUpdate::new(self.surface, acquired.image)]);
        present.present_modes = mode.map(|mode| vec![mode]);
        self.device.present(present)
    }

    fn take_free(&self) -> Option<Acquired> {
        let count = self.images.len();
        let is_shared = self.info.present_mode.is_shared();
        let acquired = (0..count).map(|step| (self.next.load(Ordering::Relaxed) + step) % count).find_map(|index| {
            let (image, memory_use) = &self.images[index];
            let mut memory_use = lock(memory_use);
            let is_preserved = memory_use.was_last_used_by(&self.chain);
            let is_free = memory_use.acquisition.strong_count() == 0 || is_shared && is_preserved;
            is_free.then(|| Acquired { index, image: memory_use.acquire(image, index, &self.chain), is_preserved })
        })?;
        self.next.store(acquired.index + 1, Ordering::Relaxed);
        Some(acquired)
    }
}

impl Drop for Swapchain {
    fn drop(&mut self) {
        // The shared image may stay on screen, but nobody draws into it any more. This ends continuous refresh.
        if self.chain.mode().is_shared() {
            *lock(&self.chain.mode) = PresentMode::SharedDemandRefresh;
        }
    }
}

/// Those of `modifiers` with which the surface's plane can scan out `format`. Fails if there are none.
pub(super) fn usable_modifiers(
    device: &Device,
    surface: Surface,
    format: Format,
    modifiers: &[Modifier],
) -> Result<Vec<Modifier>> {
    device.with(|controller| {
        let index = surface.info.plane_index;
        let alpha_mode = surface.info.alpha_mode;
        controller.connected(surface.info.mode.display)?;
        let features = &controller.plane(index, Vuid::SurfacePlaneIndex)?.features;
        let usable: Vec<_> =
            modifiers.iter().copied().filter(|&each| features.shows(format, each, alpha_mode)).collect();
        if usable.is_empty() {
            let driver = &controller.hardware.driver;
            let cause =
                format!("plane {index} of {driver} cannot show {format} as {alpha_mode} with any of {modifiers:?}");
            return Err(Error::FormatNotSupported(cause));
        }
        Ok(usable)
    })
}
