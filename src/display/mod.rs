//! The direct-display stack: `VK_KHR_display` as a safe Rust API, on DRM/KMS or a virtual controller.
//!
//! A [`Device`] has displays, which have [`Mode`]s, and planes, which have [`PlaneCapabilities`]. A [`Surface`]
//! configures one plane; a [`Present`] puts [`Image`]s on surfaces in one atomic update; a [`Swapchain`] rotates
//! through a set of images.
//!
//! - Only a present changes what is on screen, and a failed one changes nothing.
//! - A display flips at most once per vblank, unless the [`PresentMode`] asks for tearing.
//! - An image is kept alive, and is not handed out again, while it is queued or on screen.
//!
//! ```
//! use std::time::Duration;
//! use overplane::display::simulated::{Profile, VirtualController};
//! use overplane::display::{Clock, Event, Format, SurfaceCreateInfo, Swapchain, SwapchainCreateInfo};
//!
//! // On hardware: let device = Device::open("/dev/dri/card0")?;
//! let (device, controller) = VirtualController::open(&Profile::load("generic")?, Clock::manual())?;
//! let display = device.displays()[0].display;
//! let mode = device.modes(display)?[0];
//! let surface = device.create_surface(SurfaceCreateInfo::new(mode, 0))?;
//! let swapchain = Swapchain::new(&device, surface, SwapchainCreateInfo::new(Format::XRGB8888))?;
//!
//! let frame = swapchain.acquire(Duration::from_secs(1))?;
//! frame.image.buffer().paint(|_, _| 0x0033_6699)?;
//! swapchain.present(frame, None)?;
//!
//! assert!(matches!(device.wait(Duration::from_secs(1))?[..], [Event::Presented { .. }]));
//! assert_eq!(controller.capture(display)?.blend().rgb8(10, 10), [0x33, 0x66, 0x99]);
//! # Ok::<(), overplane::display::Error>(())
//! ```

// Each group imports only from itself and the groups below it.

// The objects that a program holds.
mod device;
mod nonstandard;
mod poller;
pub mod simulated;
mod swapchain;

// From presents to atomic commits.
mod commit;

// What is presented.
mod image;
mod present;
mod surface;

// KMS, the virtual controller and Vulkan, behind one trait.
mod backend;

// Modes, planes and displays.
mod mode;
pub(crate) mod plane;
mod present_mode;
mod properties;
#[expect(missing_docs, reason = "it is no part of the public API")]
mod signal;

// Formats, buffers and geometry.
mod pixels;

// Time, errors, fences and names.
mod clock;
mod error;
mod fence;
mod names;

pub(crate) use backend::PRIMARY_FORMATS;
#[doc(hidden)]
pub use backend::kms::card::is_master;
#[cfg(fuzzing)]
pub use backend::kms::replies::parse_replies;
#[cfg(feature = "vulkan")]
#[doc(hidden)]
pub use backend::vulkan::find_memory_type;
pub use clock::{Clock, Vblank};
pub use device::{Device, DeviceInfo};
pub use error::{Errno, Error, Result, Vuid};
pub use fence::{Fence, Signaller};
pub use image::Image;
pub use mode::{Mode, ModeParameters};
pub use nonstandard::NonstandardChain;
#[cfg(feature = "compositor")]
pub(crate) use pixels::MappedPlane;
pub use pixels::{
    Buffer, BufferSpace, Channel, ColorEncoding, Extent, Format, Modifier, Offset, OutputSpace, PlaneLayout, Rect,
    Transform, Usage,
};
#[doc(hidden)]
pub use pixels::{ColorConversion, ColorDescription, ColorSpace, HdrMetadata, Primaries, Transfer};
pub use plane::{AlphaMode, PlaneCapabilities, PlaneFeatures, PlaneKind, PlaneProperties};
pub use present::{Event, Flip, PlaneUpdate, Present, PresentId, Queued};
pub use present_mode::PresentMode;
pub use properties::{Display, DisplayProperties, PowerState};
#[doc(hidden)]
pub use signal::{RgbRange, Signal, SignalSupport};
pub use surface::{Surface, SurfaceCreateInfo};
#[doc(hidden)]
pub use swapchain::MAX_IMAGES;
pub use swapchain::{Acquired, Swapchain, SwapchainCreateInfo};

fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
