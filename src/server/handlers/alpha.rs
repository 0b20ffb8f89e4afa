//! `wp_alpha_modifier_v1`: a surface's opacity.

use smithay::reexports::wayland_protocols::wp::alpha_modifier::v1::server::{
    wp_alpha_modifier_surface_v1 as modifier, wp_alpha_modifier_v1 as manager,
};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{DisplayHandle, Weak};

use self::modifier::Error;
use super::macros::{claim, global, pending_attributes, requests};
use crate::server::state::Compositor;

pub(super) fn create_global(handle: &DisplayHandle) {
    handle.create_global::<Compositor, manager::WpAlphaModifierV1, ()>(1, ());
}

global!(manager::WpAlphaModifierV1);
requests!(manager::WpAlphaModifierV1: () => |_, manager, request, (), init| {
    if let manager::Request::GetSurface { id, surface } = request {
        claim(manager, manager::Error::AlreadyConstructed, &surface, init.init(id, surface.downgrade()));
    }
});
requests!(modifier::WpAlphaModifierSurfaceV1: Weak<WlSurface> => |state, resource, request, surface, _| {
    match (request, pending_attributes(state, surface)) {
        (modifier::Request::SetMultiplier { factor }, Some(own)) => own.alpha = factor as f32 / u32::MAX as f32,
        (modifier::Request::SetMultiplier { .. }, None) => resource.post_error(Error::NoSurface, "the surface is gone"),
        (_, Some(own)) => own.alpha = 1.0,
        (_, None) => {}
    }
});
