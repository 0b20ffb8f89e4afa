//! Present modes: whether an image waits for a vblank, and whether a newer one may replace it.

use std::fmt;

/// When a presented image reaches the screen, as `VkPresentModeKHR`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum PresentMode {
    /// At once, with tearing.
    Immediate,
    /// At the next vblank, unless a newer image has replaced it by then.
    Mailbox,
    /// In order, one for each vblank.
    Fifo,
    /// As `Fifo`, but an image that comes a vblank late is shown at once, where the plane can tear.
    FifoRelaxed,
    /// One image, drawn to while on screen. Each present makes the display show the changes.
    SharedDemandRefresh,
    /// One image, drawn to while on screen. After one present, the display shows changes at every vblank.
    SharedContinuousRefresh,
}

impl PresentMode {
    pub(super) const ALL: [Self; 6] = [
        Self::Immediate,
        Self::Mailbox,
        Self::Fifo,
        Self::FifoRelaxed,
        Self::SharedDemandRefresh,
        Self::SharedContinuousRefresh,
    ];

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

impl fmt::Display for PresentMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names =
            ["immediate", "mailbox", "fifo", "fifo_relaxed", "shared_demand_refresh", "shared_continuous_refresh"];
        f.write_str(names[*self as usize])
    }
}
