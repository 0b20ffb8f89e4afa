//! `wl_subcompositor`.

use smithay::reexports::wayland_server::protocol::wl_subcompositor::{self, WlSubcompositor};
use smithay::reexports::wayland_server::protocol::wl_subsurface::{self, Request, WlSubsurface};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Resource, delegate_global_dispatch};
use smithay::wayland::compositor::{CompositorState, SubsurfaceUserData, get_children, get_parent};

use super::macros::delegate_filtered;
use crate::server::state::Compositor;

/// Real programs nest two or three deep. Trees are walked recursively, so a deep one would overflow the stack.
const MAX_DEPTH: usize = 32;

delegate_global_dispatch!(Compositor: [WlSubcompositor: ()] => CompositorState);
delegate_filtered!(WlSubcompositor: () => CompositorState, filter_subcompositor);
delegate_filtered!(WlSubsurface: SubsurfaceUserData => CompositorState, filter_subsurface, subsurface_destroyed);

fn height(surface: &WlSurface) -> usize {
    1 + get_children(surface).iter().map(height).max().unwrap_or(0)
}

fn filter_subcompositor(
    state: &mut Compositor,
    resource: &WlSubcompositor,
    request: wl_subcompositor::Request,
) -> Option<wl_subcompositor::Request> {
    if let wl_subcompositor::Request::GetSubsurface { surface, parent, .. } = &request {
        if std::iter::successors(Some(parent.clone()), get_parent).count() + height(surface) > MAX_DEPTH {
            resource
                .post_error(wl_subcompositor::Error::BadParent, format!("subsurfaces nest at most {MAX_DEPTH} deep"));
            return None;
        }
        state.surfaces.set_parent(surface, Some(parent));
    }
    Some(request)
}

/// Smithay would panic if `place_above` or `place_below` named the subsurface's own surface as the sibling.
fn filter_subsurface(_: &mut Compositor, resource: &WlSubsurface, request: Request) -> Option<Request> {
    if let Request::PlaceAbove { sibling } | Request::PlaceBelow { sibling } = &request
        && sibling == resource.data::<SubsurfaceUserData>()?.surface()
    {
        resource.post_error(wl_subsurface::Error::BadSurface, "a subsurface is not its own sibling");
        return None;
    }
    Some(request)
}

/// The protocol unmaps a surface as soon as its `wl_subsurface` is destroyed, without waiting for a commit.
fn subsurface_destroyed(state: &mut Compositor, resource: &WlSubsurface) {
    if let Some(data) = resource.data::<SubsurfaceUserData>() {
        state.surfaces.set_parent(data.surface(), None);
    }
    state.damage();
}
