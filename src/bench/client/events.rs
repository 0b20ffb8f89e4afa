//! The client's event handlers, and the state that they set.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use wayland_client::delegate_noop;
use wayland_client::protocol::{
    wl_buffer, wl_callback, wl_compositor, wl_region, wl_registry, wl_shm, wl_shm_pool, wl_subcompositor,
    wl_subsurface, wl_surface,
};
use wayland_protocols::wp::alpha_modifier::v1::client::{wp_alpha_modifier_surface_v1, wp_alpha_modifier_v1};
use wayland_protocols::wp::color_representation::v1::client::{
    wp_color_representation_manager_v1, wp_color_representation_surface_v1,
};
use wayland_protocols::wp::linux_dmabuf::zv1::client::{zwp_linux_buffer_params_v1, zwp_linux_dmabuf_v1};
use wayland_protocols::wp::viewporter::client::{wp_viewport, wp_viewporter};
use wayland_protocols::xdg::shell::client::{xdg_surface, xdg_toplevel, xdg_wm_base};

use crate::display::Extent;

/// Set by an event, such as `wl_callback.done` or `wl_buffer.release`.
pub type Flag = Arc<AtomicBool>;

#[derive(Default)]
pub struct Events {
    /// Name, interface and version.
    pub globals: Vec<(u32, String, u32)>,
    /// The size that the latest configure asked for.
    pub size: Extent,
    pub is_configured: bool,
    pub is_closed: bool,
    /// The clock that presentation times are on.
    pub(super) clock: Option<libc::clockid_t>,
}

/// Implements `Dispatch` for [`Events`] with a function `(events, object, event, the object's data, queue)`.
macro_rules! on_event {
    ($interface:ty, $data:ty, $handle:expr) => {
        impl wayland_client::Dispatch<$interface, $data> for Events {
            fn event(
                events: &mut Self,
                object: &$interface,
                event: <$interface as wayland_client::Proxy>::Event,
                data: &$data,
                _: &wayland_client::Connection,
                queue: &wayland_client::QueueHandle<Self>,
            ) {
                let handle: fn(&mut Self, &$interface, _, &$data, &wayland_client::QueueHandle<Self>) = $handle;
                handle(events, object, event, data, queue);
            }
        }
    };
}
pub(crate) use on_event;

on_event!(wl_callback::WlCallback, Flag, |_, _, _, is_done, _| is_done.store(true, Ordering::Relaxed));
on_event!(wl_buffer::WlBuffer, Flag, |_, _, _, is_free, _| is_free.store(true, Ordering::Relaxed));

on_event!(wl_registry::WlRegistry, (), |events, _, event, _, _| {
    if let wl_registry::Event::Global { name, interface, version } = event {
        events.globals.push((name, interface, version));
    }
});

on_event!(xdg_wm_base::XdgWmBase, (), |_, base, event, _, _| {
    if let xdg_wm_base::Event::Ping { serial } = event {
        base.pong(serial);
    }
});

on_event!(xdg_surface::XdgSurface, (), |events, surface, event, _, _| {
    if let xdg_surface::Event::Configure { serial } = event {
        surface.ack_configure(serial);
        events.is_configured = true;
    }
});

on_event!(xdg_toplevel::XdgToplevel, (), |events, _, event, _, _| match event {
    xdg_toplevel::Event::Configure { width, height, .. } => {
        events.size = Extent::new(width.unsigned_abs(), height.unsigned_abs())
    }
    xdg_toplevel::Event::Close => events.is_closed = true,
    _ => {}
});

delegate_noop!(Events: wl_compositor::WlCompositor);
delegate_noop!(Events: wl_region::WlRegion);
delegate_noop!(Events: wl_shm_pool::WlShmPool);
delegate_noop!(Events: wl_subcompositor::WlSubcompositor);
delegate_noop!(Events: wl_subsurface::WlSubsurface);
delegate_noop!(Events: wp_alpha_modifier_surface_v1::WpAlphaModifierSurfaceV1);
delegate_noop!(Events: wp_alpha_modifier_v1::WpAlphaModifierV1);
delegate_noop!(Events: wp_color_representation_surface_v1::WpColorRepresentationSurfaceV1);
delegate_noop!(Events: wp_viewport::WpViewport);
delegate_noop!(Events: wp_viewporter::WpViewporter);
delegate_noop!(Events: ignore wl_shm::WlShm);
delegate_noop!(Events: ignore wl_surface::WlSurface);
delegate_noop!(Events: ignore wp_color_representation_manager_v1::WpColorRepresentationManagerV1);
delegate_noop!(Events: ignore zwp_linux_buffer_params_v1::ZwpLinuxBufferParamsV1);
delegate_noop!(Events: ignore zwp_linux_dmabuf_v1::ZwpLinuxDmabufV1);
