//! Presents, and the events that report their outcome.

use std::time::Duration;

use super::clock::Vblank;
use super::error::Error;
use super::fence::Fence;
use super::image::Image;
use super::mode::Mode;
use super::pixels::{BufferSpace, ColorConversion, ColorEncoding, Offset, OutputSpace, Rect};
use super::present_mode::PresentMode;
use super::properties::Display;
use super::surface::Surface;

/// A new image for one plane.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[doc(alias("plane_state", "VkDisplayPresentInfoKHR"))]
pub struct PlaneUpdate {
    /// The plane and its configuration.
    pub surface: Surface,
    /// What to show. It must have the surface's image extent.
    pub image: Image,
    /// The part of the image to show.
    pub src: Rect<BufferSpace>,
    /// Where to show it, after the surface's transform. It may leave the screen.
    pub dst: Rect<OutputSpace>,
    /// What differs from the plane's last image. Empty means everything.
    pub damage: Vec<Rect<BufferSpace>>,
    /// The image is not shown before this signals.
    pub in_fence: Option<Fence>,
    /// How a YUV image is converted. It starts as [`ColorEncoding::usual_for`] the image.
    pub color_encoding: ColorEncoding,
    /// For a cursor: its hotspot, the pixel at the pointer's position. Virtual machines pass it on to their host.
    pub hotspot: Offset,
    /// A job for the plane's colour pipeline.
    pub(crate) color_conversion: Option<ColorConversion>,
}

impl PlaneUpdate {
    /// The whole image, unscaled, in the top-left corner.
    pub fn new(surface: Surface, image: Image) -> Self {
        let extent = image.buffer().extent();
        Self {
            surface,
            image,
            src: extent.into(),
            dst: surface.info.transform.apply(extent).into(),
            damage: Vec::new(),
            in_fence: None,
            color_encoding: ColorEncoding::usual_for(extent),
            hotspot: Offset::default(),
            color_conversion: None,
        }
    }
}

/// One atomic update of a display: all of it reaches the screen together, or none.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[doc(alias("atomic_commit", "VkPresentInfoKHR"))]
pub struct Present {
    /// The mode of every surface in the update. If it is new, the present is a modeset and other planes go off.
    pub mode: Mode,
    /// The planes that get a new image.
    pub updates: Vec<PlaneUpdate>,
    /// Whether the display's other planes go off, rather than keep their images.
    pub exclusive: bool,
    /// A present mode for each update, as `VkSwapchainPresentModeInfoEXT`. Swapchains keep it for later presents.
    ///
    /// If `None`, an image from a swapchain uses that swapchain's mode, and any other [`PresentMode::Fifo`].
    pub present_modes: Option<Vec<PresentMode>>,
    /// Whether to return a fence that signals once the present is on screen, discarded or failed.
    pub out_fence: bool,
    /// Whether the caller has [tested](super::Device::test) this configuration. If not, a present that must be queued
    /// gets a test commit first, so that a refusal is an error of the call and not an [`Event::Failed`].
    pub tested: bool,
}

impl Present {
    /// An update of some planes, which leaves the others as they are.
    pub fn new(mode: Mode, updates: impl IntoIterator<Item = PlaneUpdate>) -> Self {
        let updates = updates.into_iter().collect();
        Self { mode, updates, exclusive: false, present_modes: None, out_fence: false, tested: false }
    }
}

/// Names a present in later [`Event`]s. Later presents have greater ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PresentId(pub(super) u64);

/// A present that was accepted.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Queued {
    /// Exactly one of [`Event::Presented`], [`Event::Discarded`] and [`Event::Failed`] will carry this.
    pub id: PresentId,
    /// The fence that [`Present::out_fence`] asked for. It is the kernel's own if the present went to the kernel at
    /// once; otherwise it signals from [`Device::dispatch`](super::Device::dispatch).
    pub out_fence: Option<Fence>,
}

/// Something that happened on a device.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant explains its fields")]
pub enum Event {
    /// A present reached the screen. The images that it replaced are free.
    #[non_exhaustive]
    Presented { id: PresentId, flip: Flip },
    /// A present will never be seen: a newer one replaced it, or the display went off.
    #[non_exhaustive]
    Discarded { id: PresentId },
    /// The driver refused the commit of a queued present. The screen is unchanged.
    #[non_exhaustive]
    Failed { id: PresentId, error: Error },
    /// The vblank that [`Device::register_first_pixel_out`](super::Device::register_first_pixel_out) asked for.
    #[non_exhaustive]
    FirstPixelOut { display: Display, vblank: Vblank },
    /// A display was plugged in, unplugged or exchanged, or its link failed and its modes may have changed.
    #[non_exhaustive]
    Hotplug { display: Display },
}

/// How a present reached the screen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[doc(alias = "page_flip")]
pub struct Flip {
    /// The vblank of the page flip. For an async flip: the sequence of the vblank before, and the flip's own time.
    pub vblank: Vblank,
    /// It was an async page flip, which does not wait for a vblank.
    #[doc(alias = "async_flip")]
    pub is_torn: bool,
    /// The time is our estimate, because the driver's event was early or never came.
    pub is_estimated: bool,
    /// When the atomic commit was made.
    pub committed: Duration,
}
