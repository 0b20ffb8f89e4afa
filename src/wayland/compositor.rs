//! `wl_compositor`: what happens at a surface's and a region's requests.

use smithay::reexports::wayland_server::backend::ClientId;
use smithay::reexports::wayland_server::protocol::wl_callback::WlCallback;
use smithay::reexports::wayland_server::protocol::wl_compositor::WlCompositor;
use smithay::reexports::wayland_server::protocol::wl_region::{self, WlRegion};
use smithay::reexports::wayland_server::protocol::wl_surface::{Request, WlSurface};
use smithay::reexports::wayland_server::{
    Client, DataInit, Dispatch, DisplayHandle, Resource as _, delegate_dispatch, delegate_global_dispatch,
};
use smithay::utils::{Logical, Rectangle};
use smithay::wayland::compositor::{
    BufferAssignment, Cacheable, CompositorClientState, CompositorHandler, CompositorState, Damage, RectangleKind,
    RegionUserData, SurfaceAttributes, SurfaceUserData, with_states,
};

use super::buffer::Attached;
use super::quota::{Charge, Quota, amount, bytes_of, run_out_of_memory};
use super::subsurface::commit_as_parent;
use super::{ClientState, Surface, Wayland, vetted};
use crate::server::Compositor;

/// A commit with more rectangles of damage than this is damaged all over.
const MAX_DAMAGE: usize = 256;
/// Of a region. It is copied with every commit, and searched at every move of the pointer.
const MAX_RECTANGLES: u64 = 4096;

/// What a surface counts for.
#[derive(Default)]
pub(super) struct Charges {
    _itself: Option<Charge>,
    picture: Option<Charge>,
    /// Its copies of its opaque and its input region.
    regions: [Option<Charge>; 2],
}

/// What a commit counts for, until it is applied: itself, and its copies of the regions.
#[derive(Default)]
struct Waiting([Option<Charge>; 2]);

impl Cacheable for Waiting {
    fn commit(&mut self, _: &DisplayHandle) -> Self {
        std::mem::take(self)
    }

    fn merge_into(self, _: &mut Self, _: &DisplayHandle) {}
}

impl Wayland {
    fn charge_for_commit(&self, surface: &WlSurface, client: &Client) {
        let regions = self.surfaces.get(surface).into_iter().flat_map(|state| &state.charges.regions);
        let amounts = [(Quota::Commits, 1), (Quota::ListBytes, regions.map(|charge| amount(charge.as_ref())).sum())];
        let charges = amounts.map(|(quota, amount)| self.charge(Some(client.clone()), quota, amount));
        with_states(surface, |states| states.cached_state.get::<Waiting>().pending().0 = charges);
    }

    /// Fails if the client goes for it.
    fn charge_for_picture(&mut self, surface: &WlSurface, buffer: Option<&Attached>) -> Option<()> {
        let bytes = buffer.map_or(0, |buffer| bytes_of(buffer.content.buffer()));
        let picture = &mut self.surfaces.get_mut(surface)?.charges.picture;
        if amount(picture.as_ref()) != bytes {
            *picture = None;
            self.surfaces.get_mut(surface)?.charges.picture =
                Some(self.charge(surface.client(), Quota::PictureBytes, bytes)?);
        }
        Some(())
    }

    fn charge_for_region(&mut self, surface: &WlSurface, index: usize, region: Option<&WlRegion>) {
        let charge = region.and_then(|region| self.charge(surface.client(), Quota::ListBytes, self.tallied(region)));
        if let Some(state) = self.surfaces.get_mut(surface) {
            state.charges.regions[index] = charge;
        }
    }
}

fn bound_damage(surface: &WlSurface) {
    with_states(surface, |states| {
        let mut attributes = states.cached_state.get::<SurfaceAttributes>();
        let damage = &mut attributes.pending().damage;
        if damage.len() >= MAX_DAMAGE {
            *damage = vec![Damage::Buffer(Rectangle::from_size((i32::MAX, i32::MAX).into()))];
        }
    });
}

impl CompositorHandler for Compositor {
    fn compositor_state(&mut self) -> &mut CompositorState {
        &mut self.wayland.compositor
    }

    fn client_compositor_state<'a>(&self, client: &'a Client) -> &'a CompositorClientState {
        &client.get_data::<ClientState>().expect("every client is added by `add_client`").compositor
    }

    fn new_surface(&mut self, surface: &WlSurface) {
        let _itself = self.wayland.charge(surface.client(), Quota::Surfaces, 1);
        let mut state = Surface::new(self.wayland.new_layer_id(), Charges { _itself, ..Charges::default() });
        // It will most likely open there, and can then be sharp from its first frame.
        self.current_screen().into_iter().for_each(|screen| state.suit(surface, screen.view));
        self.wayland.surfaces.insert(surface.clone(), state);
    }

    fn commit(&mut self, surface: &WlSurface) {
        let wayland = &mut self.wayland;
        let assignment =
            with_states(surface, |states| states.cached_state.get::<SurfaceAttributes>().current().buffer.take());
        let is_attached = assignment.is_some();
        let buffer = match assignment {
            Some(BufferAssignment::NewBuffer(buffer)) => wayland.attach(buffer),
            Some(BufferAssignment::Removed) => None,
            None => wayland.surfaces.get(surface).and_then(|state| Some(state.picture.as_ref()?.buffer.clone())),
        };
        let buffer = wayland.charge_for_picture(surface, buffer.as_deref()).and(buffer);
        if let Some(state) = wayland.surfaces.get_mut(surface) {
            with_states(surface, |states| state.update(buffer, is_attached, states));
            self.input.cursor.shift(surface, state.shift);
            if !state.debts.is_empty() {
                state.debts.fall_due_from(self.outputs.now());
                wayland.pacing.owed.insert(surface.clone());
            }
        }
        self.shell_commit(surface);
        self.damage();
    }

    fn destroyed(&mut self, surface: &WlSurface) {
        // Its parent's commits may be queued behind those that it has waiting.
        if let Some(mut state) = self.wayland.surfaces.remove(surface) {
            state.debts.discard_feedback();
            state.waits.into_iter().for_each(|wait| self.event_loop.remove(wait.source));
        }
        self.wayland.pacing.forget(surface);
        self.forget(surface);
        self.damage();
    }
}

impl Dispatch<WlSurface, SurfaceUserData> for Compositor {
    fn request(
        state: &mut Self,
        client: &Client,
        surface: &WlSurface,
        request: Request,
        data: &SurfaceUserData,
        handle: &DisplayHandle,
        init: &mut DataInit<'_, Self>,
    ) {
        let is_commit = matches!(request, Request::Commit);
        match &request {
            Request::Commit => {
                state.wayland.charge_for_commit(surface, client);
                state.wait_for_fences(surface);
                state.pace(surface);
                state.excuse_former_panel(surface);
            }
            Request::Destroy => state.lift_fingers(|own| own == surface),
            Request::Damage { .. } | Request::DamageBuffer { .. } => bound_damage(surface),
            Request::SetOpaqueRegion { region } => state.wayland.charge_for_region(surface, 0, region.as_ref()),
            Request::SetInputRegion { region } => state.wayland.charge_for_region(surface, 1, region.as_ref()),
            _ => {}
        }
        let pass_on =
            || <CompositorState as Dispatch<_, _, Self>>::request(state, client, surface, request, data, handle, init);
        if !is_commit {
            return pass_on();
        }
        let subsurfaces = commit_as_parent(surface, pass_on);
        state.wayland.charge_for_work(Some(client.clone()), subsurfaces);
    }

    fn destroyed(state: &mut Self, client: ClientId, surface: &WlSurface, data: &SurfaceUserData) {
        <CompositorState as Dispatch<_, _, Self>>::destroyed(state, client, surface, data);
    }
}

fn vet_region(state: &mut Compositor, region: &WlRegion, request: wl_region::Request) -> Option<wl_region::Request> {
    const ENTRY: u64 = size_of::<(RectangleKind, Rectangle<i32, Logical>)>() as u64;
    if !matches!(request, wl_region::Request::Destroy) {
        state.wayland.tally(region, Quota::ListBytes, |bytes| bytes + ENTRY);
    }
    if state.wayland.tallied(region) > MAX_RECTANGLES * ENTRY {
        run_out_of_memory(
            &state.wayland.handle,
            region.client(),
            &format!("a region may have at most {MAX_RECTANGLES} rectangles"),
        );
    }
    Some(request)
}

delegate_global_dispatch!(Compositor: [WlCompositor: ()] => CompositorState);
delegate_dispatch!(Compositor: [WlCompositor: ()] => CompositorState);
vetted!(WlRegion: RegionUserData => CompositorState, vet_region);
delegate_dispatch!(Compositor: [WlCallback: ()] => CompositorState);
