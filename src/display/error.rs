//! What can go wrong, in Vulkan's terms where it has them.

use std::{fmt, io};

/// The result of a call into the display stack.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. No failed call changes what is on screen, with one exception: where a driver needs its CRTC
/// disabled for a modeset, a commit that fails after passing its test leaves the display off until the next present.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The call broke a valid-usage rule of the Vulkan specification.
    #[error("{1} ({0})")]
    InvalidUsage(Vuid, String),
    /// `VK_ERROR_INITIALIZATION_FAILED`: the display cannot take the mode, or cannot be acquired.
    #[error("initialization failed: {0}")]
    InitializationFailed(String),
    /// `VK_ERROR_FORMAT_NOT_SUPPORTED`: the plane or device cannot scan out the format.
    #[error("format not supported: {0}")]
    FormatNotSupported(String),
    /// The request is well formed, but needs something that the hardware does not advertise or has in other use.
    #[error("{0}")]
    Unsupported(String),
    /// The driver refused a configuration.
    #[error("the driver refused the configuration: {0}")]
    Refused(Errno),
    /// Another program is DRM master, for instance after a VT switch.
    #[error("another program controls the display device")]
    NotMaster,
    /// `VK_ERROR_OUT_OF_DATE_KHR`: the display was unplugged, or belongs to another device.
    #[error("the display is not connected")]
    OutOfDate,
    /// `VK_ERROR_DEVICE_LOST`: the device has gone for good.
    #[error("the display device is gone: it was unplugged, or its driver was removed or replaced")]
    DeviceLost,
    /// `VK_TIMEOUT` or `VK_NOT_READY`: no image became free in time.
    #[error("no image became free in time")]
    Timeout,
    /// A buffer's layout does not fit its memory.
    #[error("invalid buffer: {0}")]
    InvalidBuffer(String),
    /// A name or a file could not be understood.
    #[error("{0}")]
    Parse(String),
    /// A system call failed while doing what the text says.
    #[error("cannot {0}: {1}")]
    System(String, Errno),
}

impl Error {
    /// For `map_err`: names the operation that an error number came from.
    pub(super) fn system<E: Into<io::Error>>(operation: impl fmt::Display) -> impl FnOnce(E) -> Self {
        move |error| Self::System(operation.to_string(), Errno::of(error))
    }
}

/// A valid-usage rule. It prints as its identifier in the Vulkan specification.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Vuid {
    /// A plane that is asked about must exist.
    QueriedPlaneIndex,
    /// A mode must be wider than zero.
    ModeWidth,
    /// A mode must be higher than zero.
    ModeHeight,
    /// A mode's refresh rate must be above zero.
    ModeRefreshRate,
    /// A surface's plane must exist.
    SurfacePlaneIndex,
    /// A surface's stack index must be in range, and the plane's own where planes cannot be reordered.
    SurfaceStackIndex,
    /// Global alpha must be between 0 and 1.
    SurfaceGlobalAlpha,
    /// The plane must support the surface's alpha mode.
    SurfaceAlphaMode,
    /// A surface's images must be within the device's limit.
    SurfaceImageExtent,
    /// The source rectangle must lie within the image.
    PresentSrcRect,
    /// A list of present modes must not be empty.
    PresentModesEmpty,
    /// A list of present modes must have one entry for each update.
    PresentModesCount,
    /// A present mode must be among those declared when the swapchain was created.
    PresentModeUndeclared,
}

impl Vuid {
    pub(super) fn require(self, holds: bool, complaint: impl FnOnce() -> String) -> Result<()> {
        if holds { Ok(()) } else { Err(Error::InvalidUsage(self, complaint())) }
    }
}

impl fmt::Display for Vuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::QueriedPlaneIndex => "VUID-vkGetDisplayPlaneSupportedDisplaysKHR-planeIndex-01249",
            Self::ModeWidth => "VUID-VkDisplayModeParametersKHR-width-01990",
            Self::ModeHeight => "VUID-VkDisplayModeParametersKHR-height-01991",
            Self::ModeRefreshRate => "VUID-VkDisplayModeParametersKHR-refreshRate-01992",
            Self::SurfacePlaneIndex => "VUID-VkDisplaySurfaceCreateInfoKHR-planeIndex-01252",
            Self::SurfaceStackIndex => "VUID-VkDisplaySurfaceCreateInfoKHR-planeReorderPossible-01253",
            Self::SurfaceGlobalAlpha => "VUID-VkDisplaySurfaceCreateInfoKHR-alphaMode-01254",
            Self::SurfaceAlphaMode => "VUID-VkDisplaySurfaceCreateInfoKHR-alphaMode-01255",
            Self::SurfaceImageExtent => "VUID-VkDisplaySurfaceCreateInfoKHR-width-01256",
            Self::PresentSrcRect => "VUID-VkDisplayPresentInfoKHR-srcRect-01257",
            Self::PresentModesEmpty => "VUID-VkSwapchainPresentModeInfoEXT-swapchainCount-arraylength",
            Self::PresentModesCount => "VUID-VkSwapchainPresentModeInfoEXT-swapchainCount-07760",
            Self::PresentModeUndeclared => "VUID-VkSwapchainPresentModeInfoEXT-pPresentModes-07761",
        })
    }
}

/// A kernel error number. Those that display drivers use print as their names, such as `EINVAL`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Errno(pub i32);

macro_rules! errnos {
    ($($name:ident)+) => {
        #[expect(missing_docs, reason = "errno.h defines them")]
        impl Errno {
            $(pub const $name: Self = Self(libc::$name);)+
        }
        const ERRNO_NAMES: &[(Errno, &str)] = &[$((Errno::$name, stringify!($name))),+];
    };
}
errnos!(EINVAL ERANGE ENOSPC E2BIG ENODEV EBUSY EACCES ENOMEM);

impl Errno {
    pub(super) fn of(error: impl Into<io::Error>) -> Self {
        Self(error.into().raw_os_error().unwrap_or(libc::EIO))
    }
}

impl From<Errno> for io::Error {
    fn from(errno: Errno) -> Self {
        Self::from_raw_os_error(errno.0)
    }
}

impl fmt::Display for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match ERRNO_NAMES.iter().find(|(errno, _)| errno == self) {
            Some((_, name)) => f.write_str(name),
            None => io::Error::from(*self).fmt(f),
        }
    }
}

impl fmt::Debug for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::str::FromStr for Errno {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        crate::text::one_of("errno", text, ERRNO_NAMES.iter().map(|&(errno, _)| errno)).map_err(Error::Parse)
    }
}
