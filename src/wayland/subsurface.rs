//! Workarounds for the places where Smithay's handling of subsurfaces departs from the protocol.

use smithay::reexports::wayland_server::DisplayHandle;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point};
use smithay::wayland::compositor::{
    Cacheable, SubsurfaceCachedState, SurfaceAttributes, TraversalAction, get_parent, with_states,
    with_surface_tree_upward,
};
use smithay::wayland::presentation::PresentationFeedbackCachedState;

/// The surface at the root of a tree of subsurfaces.
pub fn root_of(surface: &WlSurface) -> WlSurface {
    std::iter::successors(get_parent(surface), get_parent).last().unwrap_or_else(|| surface.clone())
}

/// A surface and its children, bottom first, with their positions on it.
///
/// The protocol makes this state of the parent, applied by the parent's commit. Smithay instead applies the order at
/// once, and each position with the child's commit.
#[derive(Default)]
pub(super) struct StackCachedState(pub Option<Vec<StackEntry>>);

/// A child and its position, or `None` for the surface itself.
pub(super) type StackEntry = Option<(WlSurface, Point<i32, Logical>)>;

impl Cacheable for StackCachedState {
    fn commit(&mut self, _: &DisplayHandle) -> Self {
        std::mem::take(self)
    }

    fn merge_into(self, into: &mut Self, _: &DisplayHandle) {
        into.0 = self.0.or(into.0.take());
    }
}

/// Calls `commit`, which is Smithay's, with the stack added to the pending state. Returns the number of subsurfaces.
///
/// Smithay also commits the pending state of synchronised subsurfaces, which by the protocol must wait for their own
/// commit. So that state is set aside during the call.
pub fn commit_as_parent(surface: &WlSurface, commit: impl FnOnce()) -> u64 {
    let mut stack = Vec::new();
    let mut set_aside = Vec::new();
    let mut subsurfaces = 0;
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
                let buffer = pending.buffer.take();
                let damage = std::mem::take(&mut pending.damage);
                let callbacks = std::mem::take(&mut pending.frame_callbacks);
                if buffer.is_some() || !(damage.is_empty() && callbacks.is_empty() && feedback.is_empty()) {
                    set_aside.push((member.clone(), buffer, damage, callbacks, feedback));
                }
            }
        },
        |_, _, _| true,
    );
    with_states(surface, |states| states.cached_state.get::<StackCachedState>().pending().0 = Some(stack));
    commit();
    for (member, buffer, damage, callbacks, feedback) in set_aside {
        with_states(&member, |states| {
            let mut attributes = states.cached_state.get::<SurfaceAttributes>();
            let pending = attributes.pending();
            pending.buffer = buffer;
            pending.damage = damage;
            pending.frame_callbacks = callbacks;
            states.cached_state.get::<PresentationFeedbackCachedState>().pending().callbacks = feedback;
        });
    }
    subsurfaces
}
