//! `wl_subcompositor`.

use smithay::reexports::wayland_server::Resource as _;
use smithay::reexports::wayland_server::protocol::wl_subcompositor::{self, WlSubcompositor};
use smithay::reexports::wayland_server::protocol::wl_subsurface::{Error, Request, WlSubsurface};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::wayland::compositor::{SUBSURFACE_ROLE, get_role, give_role};

use super::macros::{Init, claim, global, requests};
use crate::server::commit::submit;
use crate::server::state::Compositor;

/// Real programs nest two or three deep. Trees are walked recursively, so a deep one would overflow the stack.
const MAX_DEPTH: usize = 32;

// `CompositorState` creates the global.
global!(WlSubcompositor);
requests!(WlSubcompositor: () => create);
requests!(WlSubsurface: WlSurface => change, |state: &mut Compositor, _, surface| {
    state.surfaces.unlink(surface);
    state.damage();
});

fn create(
    state: &mut Compositor,
    manager: &WlSubcompositor,
    request: wl_subcompositor::Request,
    (): &(),
    init: &mut Init<'_>,
) {
    use wl_subcompositor::Error::{BadParent, BadSurface};
    let wl_subcompositor::Request::GetSubsurface { id, surface, parent } = request else { return };
    let surfaces = &mut state.surfaces;
    if !claim(manager, BadSurface, &surface, init.init(id, surface.clone())) {
        return;
    }
    if get_role(&surface) != Some(SUBSURFACE_ROLE) && give_role(&surface, SUBSURFACE_ROLE).is_err() {
        manager.post_error(BadSurface, "the surface has another role");
    } else if surfaces.root_of(&parent) == surface {
        manager.post_error(BadParent, "a surface cannot be its own ancestor");
    } else if surfaces.ancestry(&parent).count() + surfaces.height(&surface) > MAX_DEPTH {
        manager.post_error(BadParent, format!("subsurfaces nest at most {MAX_DEPTH} deep"));
    } else {
        surfaces.link(&surface, parent);
    }
}

fn change(state: &mut Compositor, resource: &WlSubsurface, request: Request, surface: &WlSurface, _: &mut Init<'_>) {
    let surfaces = &mut state.surfaces;
    match &request {
        &Request::SetPosition { x, y } => surfaces.set_position(surface, (x, y).into()),
        Request::PlaceAbove { sibling } | Request::PlaceBelow { sibling } => {
            let is_above = matches!(request, Request::PlaceAbove { .. });
            // The protocol makes the object inert once its surface has gone.
            if surface.is_alive() && surfaces.restack(surface, sibling, is_above).is_none() {
                resource.post_error(Error::BadSurface, "that surface is neither a sibling nor the parent");
            }
        }
        Request::SetSync => surfaces.set_synchronized(surface, true),
        Request::SetDesync => {
            let was_synchronized = surfaces.is_synchronized(surface);
            surfaces.set_synchronized(surface, false);
            if let Some(client) = resource.client().filter(|_| was_synchronized && !surfaces.is_synchronized(surface)) {
                submit(state, &client, surface, true);
            }
        }
        _ => {}
    }
}
