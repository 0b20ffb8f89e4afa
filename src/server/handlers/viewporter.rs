//! `wp_viewporter`: a surface's source rectangle and size.

use smithay::reexports::wayland_protocols::wp::viewporter::server::wp_viewport::{Error, Request, WpViewport};
use smithay::reexports::wayland_protocols::wp::viewporter::server::wp_viewporter::{self, WpViewporter};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{DisplayHandle, Resource as _, Weak};
use smithay::utils::Rectangle;

use super::macros::{Init, claim, global, pending_attributes, requests};
use crate::server::state::Compositor;
use crate::wayland::Viewport;

pub(super) fn create_global(handle: &DisplayHandle) {
    handle.create_global::<Compositor, WpViewporter, ()>(1, ());
}

global!(WpViewporter);
requests!(WpViewporter: () => |_, manager, request, (), init| {
    if let wp_viewporter::Request::GetViewport { id, surface } = request {
        claim(manager, wp_viewporter::Error::ViewportExists, &surface, init.init(id, surface.downgrade()));
    }
});
requests!(WpViewport: Weak<WlSurface> => set);

fn set(state: &mut Compositor, resource: &WpViewport, request: Request, surface: &Weak<WlSurface>, _: &mut Init<'_>) {
    let Some(attributes) = pending_attributes(state, surface) else {
        if !matches!(request, Request::Destroy) {
            resource.post_error(Error::NoSurface, "the surface is gone");
        }
        return;
    };
    attributes.viewport_resource = Some(resource.clone());
    let viewport = &mut attributes.viewport;
    match request {
        Request::SetSource { x: -1.0, y: -1.0, width: -1.0, height: -1.0 } => viewport.src = None,
        Request::SetSource { x, y, width, height } if x.min(y) >= 0.0 && width.min(height) > 0.0 => {
            viewport.src = Some(Rectangle::new((x, y).into(), (width, height).into()));
        }
        Request::SetDestination { width: -1, height: -1 } => viewport.dst = None,
        Request::SetDestination { width: width @ 1.., height: height @ 1.. } => {
            viewport.dst = Some((width, height).into());
        }
        Request::Destroy => *viewport = Viewport::default(),
        _ => resource.post_error(Error::BadValue, "a size must be positive, and a position must not be negative"),
    }
}
