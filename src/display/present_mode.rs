//! Present modes: whether an image waits for a vblank, and whether a newer one may replace it.

use super::names::named_enum;

named_enum! {
    /// When a presented image reaches the screen, as `VkPresentModeKHR`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    #[non_exhaustive]
    pub enum PresentMode {
        /// At once, with tearing.
        Immediate = "immediate",
        /// At the next vblank, unless a newer image has replaced it by then.
        Mailbox = "mailbox",
        /// In order, one for each vblank.
        Fifo = "fifo",
        /// As `Fifo`, but an image that comes a vblank late is shown at once, where the plane can tear.
        FifoRelaxed = "fifo_relaxed",
        /// One image, drawn to while on screen. Each present makes the display show the changes.
        SharedDemandRefresh = "shared_demand_refresh",
        /// One image, drawn to while on screen. After one present, the display shows changes at every vblank.
        SharedContinuousRefresh = "shared_continuous_refresh",
    }
    pub(super) const ALL;
}

impl PresentMode {
    /// Whether the program and the display share one image. A swapchain's modes all do, or none does.
    pub fn is_shared(self) -> bool {
        matches!(self, Self::SharedDemandRefresh | Self::SharedContinuousRefresh)
    }

    /// A present that updates several planes uses the present mode with the highest value here.
    pub(super) fn strictness(self) -> u8 {
        match self {
            Self::Immediate => 0,
            Self::SharedContinuousRefresh | Self::SharedDemandRefresh => 1,
            Self::Mailbox => 2,
            Self::FifoRelaxed => 3,
            Self::Fifo => 4,
        }
    }
}
