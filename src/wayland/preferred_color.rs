//! The colours that a surface should have, and telling its client of them through `wp_color_manager_v1`.

use foldhash::HashSet;
use smithay::reexports::wayland_protocols::wp::color_management::v1::server::wp_color_management_surface_feedback_v1::WpColorManagementSurfaceFeedbackV1;

use crate::display::ColorDescription;

/// The identities of our own image descriptions are below this.
pub const FIRST_CLIENT_IDENTITY: u32 = 1 << 20;

#[derive(Default)]
pub struct PreferredColor {
    pub description: ColorDescription,
    pub listeners: HashSet<WpColorManagementSurfaceFeedbackV1>,
}

impl PreferredColor {
    pub(super) fn set(&mut self, description: ColorDescription) {
        if self.description != description {
            self.description = description;
            for listener in &self.listeners {
                listener.preferred_changed(identity_of(description));
            }
        }
    }
}

/// The protocol's number for one of our own descriptions. They differ only in these two values.
pub fn identity_of(description: ColorDescription) -> u32 {
    (description.space.transfer as u32 + 1) << 16 | u32::from(description.metadata.max_mastering_luminance)
}
