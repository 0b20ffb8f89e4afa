//! Short ways to write what protocols have in common, and what `wayland-server`'s traits spell out at length.

use std::sync::Mutex;

use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Resource, Weak};
use smithay::wayland::compositor::with_states;

/// Makes `extension` the surface's one object of its kind. While it has another, that is this `error` of `manager`.
pub(super) fn claim<I: Resource + 'static>(
    manager: &impl Resource,
    error: impl Into<u32>,
    surface: &WlSurface,
    extension: I,
) {
    let former = with_states(surface, |states| {
        states.data_map.get_or_insert(Mutex::<Option<Weak<I>>>::default).lock().ok()?.replace(extension.downgrade())
    });
    if former.is_some_and(|former| former.is_alive()) {
        manager.post_error(error, format!("the surface already has a {}", I::interface().name));
    }
}

/// A global whose objects need no more than this closure, of the new object and the global's data, once bound.
/// With `privileged`, clients in a security context do not see it.
macro_rules! global {
    (privileged $interface:ty) => {
        $crate::wayland::global!($interface, (), |_, _| (), $crate::wayland::is_privileged);
    };
    ($interface:ty) => {
        $crate::wayland::global!($interface, (), |_, _| (), |_| true);
    };
    ($interface:ty, $data:ty, $greet:expr, $can_view:expr) => {
        const _: () = {
            use smithay::reexports::wayland_server::{Client, DataInit, DisplayHandle, GlobalDispatch, New};
            impl GlobalDispatch<$interface, $data> for $crate::server::Compositor {
                fn bind(
                    _: &mut Self,
                    _: &DisplayHandle,
                    _: &Client,
                    new: New<$interface>,
                    data: &$data,
                    init: &mut DataInit<'_, Self>,
                ) {
                    let greet: fn(&$interface, &$data) = $greet;
                    greet(&init.init(new, <$data as Clone>::clone(data)), data);
                }

                fn can_view(client: Client, _: &$data) -> bool {
                    let can_view: fn(&Client) -> bool = $can_view;
                    can_view(&client)
                }
            }
        };
    };
}

/// Hands an interface's requests to a function of the compositor, the object, the request, the object's data and
/// the means to make new objects. Without one, they need nothing done.
macro_rules! requests {
    ($interface:ty: $data:ty) => {
        $crate::wayland::requests!($interface: $data => |_, _, _, _, _| ());
    };
    ($interface:ty: $data:ty => $handle:expr) => {
        const _: () = {
            use smithay::reexports::wayland_server::{Client, DataInit, Dispatch, DisplayHandle, Resource};
            type Asked = <$interface as Resource>::Request;
            impl Dispatch<$interface, $data> for $crate::server::Compositor {
                fn request(
                    state: &mut Self,
                    _: &Client,
                    resource: &$interface,
                    request: Asked,
                    data: &$data,
                    _: &DisplayHandle,
                    init: &mut DataInit<'_, Self>,
                ) {
                    let handle: fn(&mut Self, &$interface, Asked, &$data, &mut DataInit<'_, Self>) = $handle;
                    handle(state, resource, request, data, init);
                }
            }
        };
    };
}

/// Hands an interface's requests to Smithay, after a function of ours that may change each one or hold it back.
/// A further one may follow an object's end, and gets its data.
macro_rules! vetted {
    ($interface:ty: $data:ty => $smithay:ty, $vet:expr $(, $ended:expr)?) => {
        const _: () = {
            use smithay::reexports::wayland_server::backend::ClientId;
            use smithay::reexports::wayland_server::{Client, DataInit, Dispatch, DisplayHandle, Resource};
            type Asked = <$interface as Resource>::Request;
            impl Dispatch<$interface, $data> for $crate::server::Compositor {
                fn request(
                    state: &mut Self,
                    client: &Client,
                    resource: &$interface,
                    request: Asked,
                    data: &$data,
                    handle: &DisplayHandle,
                    init: &mut DataInit<'_, Self>,
                ) {
                    let vet: fn(&mut Self, &$interface, Asked) -> Option<Asked> = $vet;
                    if let Some(request) = vet(state, resource, request) {
                        <$smithay as Dispatch<_, _, Self>>::request(state, client, resource, request, data, handle, init);
                    }
                }

                fn destroyed(state: &mut Self, client: ClientId, resource: &$interface, data: &$data) {
                    <$smithay as Dispatch<_, _, Self>>::destroyed(state, client, resource, data);
                    state.wayland.forget_tally(resource);
                    $($ended(state, data);)?
                }
            }
        };
    };
}

pub(crate) use {global, requests, vetted};
