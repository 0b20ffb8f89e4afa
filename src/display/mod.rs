//! The direct-display stack: `VK_KHR_display` as a safe Rust API, on DRM/KMS or a virtual controller.
//!
//! A [`Device`] has displays, which have [`Mode`]s, and planes, which have [`PlaneCapabilities`]. A [`Surface`]
//! configures one plane; a [`Present`] puts [`Image`]s on surfaces in one atomic update; a [`Swapchain`] lets images
//! take turns.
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

mod backend;
mod buffer;
mod clip;
mod clock;
mod controller;
mod device;
mod error;
mod fence;
mod format;
mod geometry;
mod image;
mod kms;
mod memory;
mod mode;
mod modifier;
mod nonstandard;
pub(crate) mod plane;
mod poller;
mod present;
mod probe;
mod properties;
mod proposal;
mod queue;
mod quirks;
mod scanout;
pub mod simulated;
mod surface;
mod swapchain;
mod transform;
#[cfg(feature = "vulkan")]
mod vulkan;

pub(crate) use backend::PRIMARY_FORMATS;
pub use buffer::{Buffer, PlaneLayout};
pub use clock::{Clock, Vblank};
pub use device::{Device, DeviceInfo};
pub use error::{Errno, Error, Result, Vuid};
pub use fence::{Fence, Signaller};
pub use format::{Channel, ColorEncoding, Format};
pub use geometry::{BufferSpace, Extent, Offset, OutputSpace, Rect};
pub use image::{Image, Usage};
#[cfg(fuzzing)]
pub use kms::replies::parse_replies;
pub use mode::{Mode, ModeParameters};
pub use modifier::Modifier;
pub use nonstandard::NonstandardChain;
pub use plane::{AlphaMode, PlaneCapabilities, PlaneFeatures, PlaneKind, PlaneProperties};
pub use present::{Event, Flip, PlaneUpdate, Present, PresentId, PresentMode, Queued};
pub use properties::{Display, DisplayProperties, PowerState};
pub use surface::{Surface, SurfaceCreateInfo};
pub use swapchain::{Acquired, Swapchain, SwapchainCreateInfo};
pub use transform::Transform;

fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
