//! The presentable images of one swapchain, or of several that share them.

use std::collections::VecDeque;
use std::ops::Deref;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ash::vk;
use overplane::display::{self, Acquired, Error, Modifier, PresentMode, SwapchainCreateInfo, Usage};

use crate::abi::{FAILED, VkResult, find, lock, slice};
use crate::convert::{log_as, present_mode, vk_extent};
use crate::device::LogicalDevice;
use crate::presentable_image::{PresentableImage, modifiers};
use crate::surface::Surface;

pub struct ImageSet {
    pub images: Vec<PresentableImage>,
    chain: Chain,
    /// The initial present mode, then those that the program may switch to.
    pub modes: Vec<PresentMode>,
    /// For each swapchain of the set, the images that another has acquired and that it will acquire next.
    pending: Mutex<Vec<VecDeque<Acquired>>>,
}

/// A standard swapchain, or a ten-bit [`display::NonstandardChain`] that reuses the memory of `oldSwapchain`'s last
/// image, so that the switch needs no modeset.
type Chain = Box<dyn Deref<Target = display::Swapchain> + Send + Sync>;

impl ImageSet {
    /// Tries in order: a ten-bit chain that shares memory with `old`, drawing in scanout buffers, copying to them.
    pub unsafe fn new(
        logical: &Arc<LogicalDevice>,
        surface: &Surface,
        info: &vk::SwapchainCreateInfoKHR<'_>,
        old: Option<&Self>,
        swapchain_count: usize,
    ) -> VkResult<Self> {
        let declared = find::<vk::SwapchainPresentModesCreateInfoEXT<'_>>(info.p_next)
            .map_or(&[][..], |list| slice(list.p_present_modes, list.present_mode_count));
        let modes = [&info.present_mode].into_iter().chain(declared).map(|&mode| present_mode(mode));
        let modes = modes.collect::<Result<Vec<_>, _>>().map_err(log_as(FAILED))?;
        let mut chain_info = SwapchainCreateInfo::new(surface.format(info.image_format).ok_or(FAILED)?);
        chain_info.image_count = info.min_image_count;
        chain_info.present_mode = modes[0];
        chain_info.present_modes = modes.clone();
        let image_info = image_create_info(surface, info);
        let can_import = logical.shares_dma_bufs && image_info.flags.is_empty();
        let usable_modifiers = |is_in_place: bool| match is_in_place && !logical.is_cpu {
            true => modifiers(logical, &image_info),
            false => vec![Modifier::LINEAR],
        };

        let build = |chain: display::Result<Chain>, is_in_place: bool| {
            // If drawing in the scanout buffers fails we fall back to copying, so only a failure of that is logged.
            let chain = chain.map_err(|error| if is_in_place { FAILED } else { log_as(FAILED)(error) })?;
            let image = |scanout: &display::Image| match is_in_place {
                true => PresentableImage::in_place(logical, image_info, scanout.buffer()),
                false => PresentableImage::copied(logical, image_info, scanout.buffer(), modes[0].is_shared()),
            };
            let images = chain.images().map(image).collect::<VkResult<_>>()?;
            let pending = Mutex::new(vec![VecDeque::new(); swapchain_count]);
            Ok(Self { images, chain, modes: modes.clone(), pending })
        };
        let standard = |chain_info: SwapchainCreateInfo| {
            let chain = display::Swapchain::new(&surface.device.inner, surface.inner, chain_info).map(Box::new);
            chain.map(|chain| Box::new(chain) as Chain)
        };
        let old = old.filter(|old| old.modes == modes && chain_info.format.is_10_bit_rgb());
        let old = old.filter(|old| old.chain.images().all(|image| !image.buffer().format().is_10_bit_rgb()));
        let nonstandard = old.and_then(|old| {
            let is_in_place = old.images.iter().all(PresentableImage::is_in_place) && can_import;
            // The new images get the modifier of the old, so the GPU or CPU that writes them must support it.
            let modifier = old.chain.images().next()?.buffer().modifier();
            let chain = usable_modifiers(is_in_place)
                .contains(&modifier)
                .then(|| old.chain.nonstandard(chain_info.format, chain_info.image_count.saturating_sub(1)))?;
            build(chain.map(|chain| Box::new(chain) as Chain), is_in_place).ok()
        });
        if let Some(set) = nonstandard {
            return Ok(set);
        }
        if can_import {
            let mut chain_info = chain_info.clone();
            chain_info.usage = if logical.is_cpu { Usage::Cpu } else { Usage::Gpu };
            chain_info.modifiers = usable_modifiers(true);
            if let Ok(set) = build(standard(chain_info), true) {
                return Ok(set);
            }
        }
        build(standard(chain_info), false)
    }

    /// The next image for one of the set's swapchains, without waiting. They all get the images in the same order.
    pub fn acquire(&self, index_in_set: usize) -> display::Result<Acquired> {
        let mut pending = lock(&self.pending);
        if pending[index_in_set].is_empty() {
            let acquired = self.chain.acquire(Duration::ZERO)?;
            for queue in pending.iter_mut() {
                queue.push_back(acquired.clone());
            }
        }
        pending[index_in_set].pop_front().ok_or(Error::Timeout)
    }
}

unsafe fn image_create_info<'a>(surface: &Surface, info: &vk::SwapchainCreateInfoKHR<'a>) -> vk::ImageCreateInfo<'a> {
    let mut image = vk::ImageCreateInfo::default()
        .image_type(vk::ImageType::TYPE_2D)
        .format(info.image_format)
        .extent(vk_extent(surface.inner.info().image_extent).into())
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlags::TYPE_1)
        .usage(info.image_usage)
        .sharing_mode(info.image_sharing_mode);
    if info.image_sharing_mode == vk::SharingMode::CONCURRENT {
        image = image.queue_family_indices(slice(info.p_queue_family_indices, info.queue_family_index_count));
    }
    if info.flags.contains(vk::SwapchainCreateFlagsKHR::MUTABLE_FORMAT) {
        image.flags = vk::ImageCreateFlags::MUTABLE_FORMAT | vk::ImageCreateFlags::EXTENDED_USAGE;
    }
    image
}
