//! `wl_subcompositor`, and the places where Smithay's handling of it departs from the protocol.

use smithay::reexports::wayland_server::protocol::wl_subcompositor::{self, WlSubcompositor};
use smithay::reexports::wayland_server::protocol::wl_subsurface::{self, Request, WlSubsurface};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{DisplayHandle, Resource, delegate_global_dispatch};
use smithay::utils::{Logical, Point};
use smithay::wayland::compositor::{
    Cacheable, CompositorState, SubsurfaceCachedState, SubsurfaceUserData, SurfaceAttributes, TraversalAction,
    get_children, get_parent, with_states, with_surface_tree_upward,
};
use smithay::wayland::presentation::PresentationFeedbackCachedState;

use super::vetted;
use crate::server::Compositor;

/// Real programs nest two or three deep. Trees are walked recursively.
const MAX_DEPTH: usize = 32;

/// A surface and its children, bottom first, with their positions on it.
///
/// This is state of the parent, which takes effect with its commit. Smithay applies the order at once, and each
/// position with the child's commit.
#[derive(Default)]
pub(super) struct Stack(pub Option<Vec<Member>>);

/// A child and its position, or `None` for the surface itself.
pub(super) type Member = Option<(WlSurface, Point<i32, Logical>)>;

impl Cacheable for Stack {
    fn commit(&mut self, _: &DisplayHandle) -> Self {
        std::mem::take(self)
    }

    fn merge_into(self, into: &mut Self, _: &DisplayHandle) {
        into.0 = self.0.or(into.0.take());
    }
}

/// Calls `commit`, which is Smithay's, so that it takes along the stack, and nothing that subsurfaces have been
/// given but have not committed. Returns how many subsurfaces there are.
pub(super) fn commit_as_parent(surface: &WlSurface, commit: impl FnOnce()) -> u64 {
    let (mut stack, mut set_aside, mut subsurfaces) = (Vec::new(), Vec::new(), 0);
    with_surface_tree_upward(
        surface,
        0,
        |_, _, depth| TraversalAction::DoChildren(depth + 1),
        |member, states, &depth: &usize| {
            match depth {
                0 => stack.push(None),
                1 => stack.push(Some((
                    member.clone(),
                    states.cached_state.get::<SubsurfaceCachedState>().pending().location,
                ))),
                _ => {}
            }
            if depth > 0 {
                subsurfaces += 1;
                let mut attributes = states.cached_state.get::<SurfaceAttributes>();
                let pending = attributes.pending();
                let feedback = std::mem::take(
                    &mut states.cached_state.get::<PresentationFeedbackCachedState>().pending().callbacks,
                );
                let picture = (pending.buffer.take(), std::mem::take(&mut pending.damage));
                if picture.0.is_some()
                    || !(picture.1.is_empty() && pending.frame_callbacks.is_empty() && feedback.is_empty())
                {
                    set_aside.push((member.clone(), picture, std::mem::take(&mut pending.frame_callbacks), feedback));
                }
            }
        },
        |_, _, _| true,
    );
    with_states(surface, |states| states.cached_state.get::<Stack>().pending().0 = Some(stack));
    commit();
    for (member, picture, callbacks, feedback) in set_aside {
        with_states(&member, |states| {
            let mut attributes = states.cached_state.get::<SurfaceAttributes>();
            let pending = attributes.pending();
            ((pending.buffer, pending.damage), pending.frame_callbacks) = (picture, callbacks);
            states.cached_state.get::<PresentationFeedbackCachedState>().pending().callbacks = feedback;
        });
    }
    subsurfaces
}

fn height(surface: &WlSurface) -> usize {
    1 + get_children(surface).iter().map(height).max().unwrap_or(0)
}

fn vet_nesting(
    state: &mut Compositor,
    resource: &WlSubcompositor,
    request: wl_subcompositor::Request,
) -> Option<wl_subcompositor::Request> {
    if let wl_subcompositor::Request::GetSubsurface { surface, parent, .. } = &request
        && std::iter::successors(Some(parent.clone()), get_parent).count() + height(surface) > MAX_DEPTH
    {
        resource.post_error(wl_subcompositor::Error::BadParent, format!("subsurfaces nest at most {MAX_DEPTH} deep"));
        return None;
    }
    if let wl_subcompositor::Request::GetSubsurface { surface, parent, .. } = &request {
        let surfaces = &mut state.wayland.surfaces;
        surfaces.get_mut(surface)?.parent = Some(surfaces.get(parent)?.layer_id);
    }
    Some(request)
}

fn vet_order(_: &mut Compositor, resource: &WlSubsurface, request: Request) -> Option<Request> {
    // Smithay would panic.
    if let Request::PlaceAbove { sibling } | Request::PlaceBelow { sibling } = &request
        && sibling == resource.data::<SubsurfaceUserData>()?.surface()
    {
        resource.post_error(wl_subsurface::Error::BadSurface, "a subsurface is not its own sibling");
        return None;
    }
    Some(request)
}

delegate_global_dispatch!(Compositor: [WlSubcompositor: ()] => CompositorState);
vetted!(WlSubcompositor: () => CompositorState, vet_nesting);
// A subsurface leaves the screen at once, with no commit.
vetted!(WlSubsurface: SubsurfaceUserData => CompositorState, vet_order, |state: &mut Compositor, data: &SubsurfaceUserData| {
    state.wayland.surfaces.get_mut(data.surface()).into_iter().for_each(|child| child.parent = None);
    state.damage();
});
