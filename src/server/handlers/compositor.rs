//! `wl_compositor`, `wl_surface` and `wl_region`.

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
    CompositorClientState, CompositorHandler, CompositorState, Damage, RectangleKind, RegionUserData,
    SurfaceAttributes, SurfaceUserData, with_states,
};

use super::layer_shell::allow_commit_without_size;
use super::macros::delegate_filtered;
use super::role::remove_role;
use crate::server::flush::flush_shell;
use crate::server::input::lift_touches;
use crate::server::state::Compositor;
use crate::wayland::subsurface::commit_as_parent;
use crate::wayland::{ClientState, RegionKind, early};

/// Beyond this many damage rectangles in one commit, we treat the whole surface as damaged.
const MAX_DAMAGE_RECTANGLES: usize = 256;
/// Smithay copies a region with every commit, and we search it at every motion of the pointer.
const MAX_REGION_RECTANGLES: usize = 4096;

impl CompositorHandler for Compositor {
    fn compositor_state(&mut self) -> &mut CompositorState {
        &mut self.protocols.compositor
    }

    fn client_compositor_state<'a>(&self, client: &'a Client) -> &'a CompositorClientState {
        &client.get_data::<ClientState>().expect("every client is added by `add_client`").compositor
    }

    fn new_surface(&mut self, surface: &WlSurface) {
        let state = self.surfaces.add(surface, &self.quotas);
        // A new window usually opens on the pointer's monitor. Sending its scale now lets the first frame use it.
        if let Some(monitor) = self.seat.cursor.monitor(self.shell.monitors()) {
            state.send_preferred(surface, monitor.projection);
        }
    }

    fn commit(&mut self, surface: &WlSurface) {
        let now = self.outputs.now();
        if let Some(state) = self.surfaces.commit(surface, &mut self.buffers, &self.quotas, now) {
            self.seat.cursor.shift(surface, state.offset);
            self.pacing.commit_applied(surface, state, now);
            let is_user_active = now < self.seat.idle.last_input() + early::ACTIVE;
            self.output_globals.commit_applied(state, is_user_active, &mut self.outputs);
        }
        self.roles.commit(surface, &self.surfaces, &mut self.shell, &self.quotas);
        flush_shell(self);
    }

    fn destroyed(&mut self, surface: &WlSurface) {
        if let Some(state) = self.surfaces.remove(surface) {
            self.pacing.remove(surface, state, &self.event_loop);
        }
        remove_role(self, surface);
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
                state.surfaces.charge_commit(surface, client, &state.quotas);
                if let Some(own) = state.surfaces.get_mut(surface) {
                    state.pacing.block_commit(surface, own, &state.outputs, &state.quotas, &state.event_loop);
                }
                allow_commit_without_size(surface, &state.shell);
            }
            Request::Destroy => lift_touches(state, |touched| touched == surface),
            Request::Damage { .. } | Request::DamageBuffer { .. } => limit_damage(surface),
            Request::SetOpaqueRegion { region } => {
                state.surfaces.charge_region(surface, RegionKind::Opaque, region.as_ref(), &state.quotas);
            }
            Request::SetInputRegion { region } => {
                state.surfaces.charge_region(surface, RegionKind::Input, region.as_ref(), &state.quotas);
            }
            _ => {}
        }
        let delegate =
            || <CompositorState as Dispatch<_, _, Self>>::request(state, client, surface, request, data, handle, init);
        if !is_commit {
            return delegate();
        }
        let subsurfaces = commit_as_parent(surface, delegate);
        state.quotas.charge_work(Some(client.clone()), subsurfaces);
    }

    fn destroyed(state: &mut Self, client: ClientId, surface: &WlSurface, data: &SurfaceUserData) {
        <CompositorState as Dispatch<_, _, Self>>::destroyed(state, client, surface, data);
    }
}

fn limit_damage(surface: &WlSurface) {
    with_states(surface, |states| {
        let mut attributes = states.cached_state.get::<SurfaceAttributes>();
        let damage = &mut attributes.pending().damage;
        if damage.len() >= MAX_DAMAGE_RECTANGLES {
            *damage = vec![Damage::Buffer(Rectangle::from_size((i32::MAX, i32::MAX).into()))];
        }
    });
}

fn filter_region(state: &mut Compositor, region: &WlRegion, request: wl_region::Request) -> Option<wl_region::Request> {
    const ENTRY: usize = size_of::<(RectangleKind, Rectangle<i32, Logical>)>();
    if !matches!(request, wl_region::Request::Destroy)
        && state.quotas.grow_list(region, ENTRY) > (MAX_REGION_RECTANGLES * ENTRY) as u64
    {
        let cause = format!("a region may have at most {MAX_REGION_RECTANGLES} rectangles");
        state.quotas.post_no_memory(region.client(), &cause);
    }
    Some(request)
}

delegate_global_dispatch!(Compositor: [WlCompositor: ()] => CompositorState);
delegate_dispatch!(Compositor: [WlCompositor: ()] => CompositorState);
delegate_filtered!(WlRegion: RegionUserData => CompositorState, filter_region);
delegate_dispatch!(Compositor: [WlCallback: ()] => CompositorState);
