//! A display device.

use std::os::unix::fs::MetadataExt as _;
use std::path::Path;

use crate::display::Device;
use crate::display::simulated::VirtualController;

#[derive(Clone)]
pub struct Card {
    pub device: Device,
    /// The simulated hardware behind the device, on the virtual backend.
    pub controller: Option<VirtualController>,
    /// The `dev_t` of its DRM node, if it has one.
    pub node: Option<u64>,
}

impl Card {
    /// The `dev_t` of the file at `path`.
    pub fn node_at(path: &Path) -> Option<u64> {
        Some(path.metadata().ok()?.rdev())
    }
}
