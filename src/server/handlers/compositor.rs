//! `wl_compositor`, `wl_surface` and `wl_region`.

use std::rc::Rc;
use std::sync::atomic::Ordering;

use smithay::reexports::wayland_server::backend::ClientId;
use smithay::reexports::wayland_server::protocol::wl_callback::WlCallback;
use smithay::reexports::wayland_server::protocol::wl_compositor::WlCompositor;
use smithay::reexports::wayland_server::protocol::wl_region::{self, WlRegion};
use smithay::reexports::wayland_server::protocol::wl_surface::{Error, Request, WlSurface};
use smithay::reexports::wayland_server::{
    Client, Dispatch, DisplayHandle, Resource as _, WEnum, delegate_dispatch, delegate_global_dispatch,
};
use smithay::utils::{Logical, Rectangle};
use smithay::wayland::compositor::{
    BufferAssignment, CompositorClientState, CompositorHandler, CompositorState, Damage, RectangleKind, RegionUserData,
    SurfaceAttributes, SurfaceUserData, get_region_attributes, with_states,
};

use super::layer_shell::allow_commit_without_size;
use super::macros::{Init, delegate_filtered};
use super::role::remove_role;
use crate::server::commit::submit;
use crate::server::input::lift_touches;
use crate::server::state::Compositor;
use crate::wayland::{BlockerGuard, ClientState, Quota, Quotas, Surface, SurfaceRegion, transform_of};

/// We search a region at every motion of the pointer.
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

    /// This is empty, as `server::commit` tells the shell.
    fn commit(&mut self, _: &WlSurface) {}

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
        init: &mut Init<'_>,
    ) {
        match request {
            Request::Commit => commit(state, client, surface, |state| {
                <CompositorState as Dispatch<_, _, Self>>::request(state, client, surface, request, data, handle, init);
            }),
            Request::Destroy => lift_touches(state, |touched| touched == surface),
            Request::Frame { callback } => {
                let callback = init.init(callback, ());
                if let Some(own) = state.surfaces.get_mut(surface) {
                    own.pending.feedback.callbacks.push(callback);
                }
            }
            request => {
                if let Some(own) = state.surfaces.get_mut(surface) {
                    set_pending(own, surface, request, &state.quotas);
                }
            }
        }
    }

    fn destroyed(state: &mut Self, client: ClientId, surface: &WlSurface, data: &SurfaceUserData) {
        <CompositorState as Dispatch<_, _, Self>>::destroyed(state, client, surface, data);
    }
}

fn set_pending(own: &mut Surface, surface: &WlSurface, request: Request, quotas: &Quotas) {
    let copy = |region: WlRegion| {
        let _charge = quotas.charge(surface.client(), Quota::ListBytes, quotas.list_bytes(&region));
        Rc::new(SurfaceRegion { region: get_region_attributes(&region), _charge })
    };
    match request {
        Request::Attach { buffer, x: 0, y: 0 } => own.attached = Some(buffer),
        Request::Attach { .. } if surface.version() >= 5 => {
            surface.post_error(Error::InvalidOffset, "since version 5, only wl_surface.offset may move a surface");
        }
        Request::Attach { buffer, x, y } => {
            own.attached = Some(buffer);
            own.pending.offset = (x, y).into();
        }
        Request::Offset { x, y } => own.pending.offset = (x, y).into(),
        Request::Damage { x, y, width: width @ 1.., height: height @ 1.. } => {
            own.pending.add_damage(Damage::Surface(Rectangle::new((x, y).into(), (width, height).into())));
        }
        Request::DamageBuffer { x, y, width: width @ 1.., height: height @ 1.. } => {
            own.pending.add_damage(Damage::Buffer(Rectangle::new((x, y).into(), (width, height).into())));
        }
        Request::SetOpaqueRegion { region } => own.pending_attributes().opaque_region = region.map(copy),
        Request::SetInputRegion { region } => own.pending_attributes().input_region = region.map(copy),
        Request::SetBufferTransform { transform: WEnum::Value(transform) } => {
            own.pending_attributes().transform = transform_of(transform);
        }
        Request::SetBufferTransform { .. } => surface.post_error(Error::InvalidTransform, "there is no such transform"),
        Request::SetBufferScale { scale: scale @ 1.. } => own.pending_attributes().scale = scale,
        Request::SetBufferScale { .. } => surface.post_error(Error::InvalidScale, "the scale must be positive"),
        _ => {}
    }
}

/// Handles `wl_surface.commit`. `tell_smithay` passes the request on.
fn commit(state: &mut Compositor, client: &Client, surface: &WlSurface, tell_smithay: impl FnOnce(&mut Compositor)) {
    let is_synchronized = state.surfaces.is_synchronized(surface);
    let Some(own) = state.surfaces.get_mut(surface) else { return };
    own.begin_commit(&mut state.buffers, &state.quotas);
    state.pacing.block_commit((own, is_synchronized), client, &state.outputs, &state.quotas, &state.event_loop);

    let role_requests = client.get_data::<ClientState>().map_or(0, |data| data.role_requests.load(Ordering::Relaxed));
    // Smithay posts `null_buffer` for a lock surface, so it must see each removal.
    let removal = own.pending.removes_buffer().then_some(BufferAssignment::Removed);
    if std::mem::replace(&mut own.seen_role_requests, role_requests) != role_requests || removal.is_some() {
        own.pending.smithay_blocker = Some(BlockerGuard::for_smithay(surface));
        // Smithay goes through all the commits that wait whenever it gets or applies one.
        state.quotas.charge_work(Some(client.clone()), own.queued.into());
        with_states(surface, |states| states.cached_state.get::<SurfaceAttributes>().pending().buffer = removal);
        allow_commit_without_size(surface, &state.shell);
        tell_smithay(state);
    }
    let listed = state.surfaces.cache_commit(surface);
    if is_synchronized {
        state.quotas.charge_work(Some(client.clone()), listed as u64);
    } else {
        submit(state, client, surface, false);
    }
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
