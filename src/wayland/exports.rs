//! The windows that clients have exported through xdg-foreign.

use std::hash::{BuildHasher as _, RandomState};

use foldhash::HashMap;
use smithay::reexports::wayland_protocols::xdg::foreign::zv2::server::zxdg_imported_v2::ZxdgImportedV2;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;

/// By handle.
pub type Exports = HashMap<u128, Export>;

pub struct Export {
    pub surface: WlSurface,
    /// Each with the window that it has last made a dialog of `surface`.
    pub imports: HashMap<ZxdgImportedV2, Option<WlSurface>>,
}

/// A handle that no client can guess. The keys of a `RandomState` come from the kernel, and differ each time.
pub fn new_handle() -> u128 {
    let keys = RandomState::new();
    u128::from(keys.hash_one(0)) << 64 | u128::from(keys.hash_one(1))
}
