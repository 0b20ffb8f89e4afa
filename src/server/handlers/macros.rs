//! Helpers for what protocols have in common, and macros for the boilerplate of `wayland-server`'s traits.

use std::sync::Mutex;
use std::sync::atomic::Ordering;

use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{DataInit, Resource, Weak};
use smithay::wayland::compositor::with_states;

use crate::server::state::Compositor;
use crate::wayland::{Attributes, ClientState, Surface};

pub(super) type Init<'a> = DataInit<'a, Compositor>;

/// Enforces one `extension` object per surface and interface: if a live one exists, posts `error` on `manager` and
/// returns false.
pub(super) fn claim<I: Resource + 'static>(
    manager: &impl Resource,
    error: impl Into<u32>,
    surface: &WlSurface,
    extension: I,
) -> bool {
    let former = with_states(surface, |states| {
        states.data_map.get_or_insert(Mutex::<Option<Weak<I>>>::default).lock().ok()?.replace(extension.downgrade())
    });
    let is_taken = former.is_some_and(|former| former.is_alive());
    if is_taken {
        manager.post_error(error, format!("the surface already has a {}", I::interface().name));
    }
    !is_taken
}

/// The surface of an extension object, unless it has been destroyed.
pub(super) fn surface_of<'a>(state: &'a mut Compositor, surface: &Weak<WlSurface>) -> Option<&'a mut Surface> {
    state.surfaces.get_mut(&surface.upgrade().ok()?)
}

pub(super) fn pending_attributes<'a>(
    state: &'a mut Compositor,
    surface: &Weak<WlSurface>,
) -> Option<&'a mut Attributes> {
    Some(surface_of(state, surface)?.pending_attributes())
}

/// The filter for requests that change state which Smithay applies at a commit. It makes Smithay hear of the next
/// commit of each of the client's surfaces.
pub(super) fn role_request<I: Resource>(_: &mut Compositor, resource: &I, request: I::Request) -> Option<I::Request> {
    if let Some(client) = resource.client()
        && let Some(data) = client.get_data::<ClientState>()
    {
        data.role_requests.fetch_add(1, Ordering::Relaxed);
    }
    Some(request)
}

/// Implements `GlobalDispatch`. Each new object gets a copy of the global's data, and is passed to `$on_bind`.
/// With `privileged`, clients in a security context do not see it.
macro_rules! global {
    (privileged $interface:ty) => {
        global!($interface, (), |_, _| (), $crate::wayland::is_privileged);
    };
    ($interface:ty) => {
        global!($interface, (), |_, _| (), |_| true);
    };
    ($interface:ty, $data:ty, $on_bind:expr, $can_view:expr) => {
        const _: () = {
            use smithay::reexports::wayland_server::{Client, DataInit, DisplayHandle, GlobalDispatch, New};
            impl GlobalDispatch<$interface, $data> for $crate::server::state::Compositor {
                fn bind(
                    state: &mut Self,
                    _: &DisplayHandle,
                    _: &Client,
                    new: New<$interface>,
                    data: &$data,
                    init: &mut DataInit<'_, Self>,
                ) {
                    let on_bind: fn(&mut Self, &$interface) = $on_bind;
                    on_bind(state, &init.init(new, <$data as Clone>::clone(data)));
                }

                fn can_view(client: Client, _: &$data) -> bool {
                    let can_view: fn(&Client) -> bool = $can_view;
                    can_view(&client)
                }
            }
        };
    };
}

/// Implements `Dispatch` with a function `(state, object, request, the object's data, init)`. Without a function, the
/// interface's requests are ignored. A second function `(state, object, data)` is called when an object is destroyed.
macro_rules! requests {
    ($interface:ty: $data:ty) => {
        requests!($interface: $data => |_, _, _, _, _| ());
    };
    ($interface:ty: $data:ty => $handle:expr $(, $destroyed:expr)?) => {
        const _: () = {
            use smithay::reexports::wayland_server::{Client, DataInit, Dispatch, DisplayHandle, Resource};
            type Request = <$interface as Resource>::Request;
            impl Dispatch<$interface, $data> for $crate::server::state::Compositor {
                fn request(
                    state: &mut Self,
                    _: &Client,
                    resource: &$interface,
                    request: Request,
                    data: &$data,
                    _: &DisplayHandle,
                    init: &mut DataInit<'_, Self>,
                ) {
                    let handle: fn(&mut Self, &$interface, Request, &$data, &mut DataInit<'_, Self>) = $handle;
                    handle(state, resource, request, data, init);
                }

                $(fn destroyed(
                    state: &mut Self,
                    _: smithay::reexports::wayland_server::backend::ClientId,
                    resource: &$interface,
                    data: &$data,
                ) {
                    $destroyed(state, resource, data);
                })?
            }
        };
    };
}

/// Delegates an interface to Smithay, after a `$filter` of ours that may change each request or drop it. When an object
/// is destroyed, its quota charges are released and `$destroyed` is called with it.
macro_rules! delegate_filtered {
    ($interface:ty: $data:ty => $smithay:ty, $filter:expr $(, $destroyed:expr)?) => {
        const _: () = {
            use smithay::reexports::wayland_server::backend::ClientId;
            use smithay::reexports::wayland_server::{Client, DataInit, Dispatch, DisplayHandle, Resource};
            type Request = <$interface as Resource>::Request;
            impl Dispatch<$interface, $data> for $crate::server::state::Compositor {
                fn request(
                    state: &mut Self,
                    client: &Client,
                    resource: &$interface,
                    request: Request,
                    data: &$data,
                    handle: &DisplayHandle,
                    init: &mut DataInit<'_, Self>,
                ) {
                    let filter: fn(&mut Self, &$interface, Request) -> Option<Request> = $filter;
                    if let Some(request) = filter(state, resource, request) {
                        <$smithay as Dispatch<_, _, Self>>::request(state, client, resource, request, data, handle, init);
                    }
                }

                fn destroyed(state: &mut Self, client: ClientId, resource: &$interface, data: &$data) {
                    <$smithay as Dispatch<_, _, Self>>::destroyed(state, client, resource, data);
                    state.quotas.release_object(resource);
                    $($destroyed(state, resource);)?
                }
            }
        };
    };
}

pub(super) use {delegate_filtered, global, requests};
