//! Displays: their handles, properties and power states.

use super::pixels::{Extent, Transform};
use super::signal::SignalSupport;

/// A connector with whatever is plugged into it, as `VkDisplayKHR`. It stays valid across hotplug.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[doc(alias("connector", "output"))]
pub struct Display {
    pub(super) device: u32,
    pub(super) index: usize,
}

/// A display's properties, as `VkDisplayPropertiesKHR`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct DisplayProperties {
    /// The handle.
    pub display: Display,
    /// The monitor's name, if its EDID is intact and gives one.
    pub name: Option<String>,
    /// The connector's name, such as `HDMI-A-1`.
    pub connector: String,
    /// The id of the KMS connector, as `vkGetDrmDisplayEXT` takes it.
    pub kms_id: u32,
    /// The size of the picture in millimetres; zero if unknown.
    pub physical_dimensions: Extent,
    /// The size of the preferred mode or, if there is none, of the first and largest.
    pub physical_resolution: Extent,
    /// The transforms of its primary plane. Other planes list their own.
    pub supported_transforms: Vec<Transform>,
    /// The transform that makes an image upright, from KMS's `panel orientation`, for a panel that is mounted rotated.
    pub panel_orientation: Transform,
    /// Whether surfaces may choose their stack index. A driver may still pin some planes, as their
    /// [`zpos`](super::PlaneFeatures::zpos) shows.
    pub plane_reorder_possible: bool,
    /// Whether the display keeps its picture without being refreshed. KMS does not tell, so there it is false.
    pub persistent_content: bool,
    /// Whether it supports VRR; see [`Device::set_variable_refresh`](super::Device::set_variable_refresh).
    pub variable_refresh: bool,
    #[doc(hidden)]
    pub signals: SignalSupport,
}

/// A display's power state, as `VkDisplayPowerStateEXT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PowerState {
    /// Powered down.
    Off,
    /// Atomic KMS has no state between on and off, so this is the same as `Off`.
    Suspend,
    /// Showing a picture.
    On,
}
