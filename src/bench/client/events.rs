//! The client's event handlers, and the state that they set.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use wayland_client::protocol::{
    wl_buffer, wl_callback, wl_compositor, wl_region, wl_registry, wl_shm, wl_shm_pool, wl_subcompositor,
    wl_subsurface, wl_surface,
};
use wayland_client::{Connection, Dispatch, QueueHandle, delegate_noop};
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

impl Dispatch<wl_registry::WlRegistry, ()> for Events {
    fn event(
        events: &mut Self,
        _: &wl_registry::WlRegistry,
        event: wl_registry::Event,
        (): &(),
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        if let wl_registry::Event::Global { name, interface, version } = event {
            events.globals.push((name, interface, version));
        }
    }
}

impl Dispatch<wl_callback::WlCallback, Flag> for Events {
    fn event(
        _: &mut Self,
        _: &wl_callback::WlCallback,
        _: wl_callback::Event,
        is_done: &Flag,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        is_done.store(true, Ordering::Relaxed);
    }
}

impl Dispatch<wl_buffer::WlBuffer, Flag> for Events {
    fn event(
        _: &mut Self,
        _: &wl_buffer::WlBuffer,
        _: wl_buffer::Event,
        is_free: &Flag,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        is_free.store(true, Ordering::Relaxed);
    }
}

impl Dispatch<xdg_wm_base::XdgWmBase, ()> for Events {
    fn event(
        _: &mut Self,
        base: &xdg_wm_base::XdgWmBase,
        event: xdg_wm_base::Event,
        (): &(),
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        if let xdg_wm_base::Event::Ping { serial } = event {
            base.pong(serial);
        }
    }
}

impl Dispatch<xdg_surface::XdgSurface, ()> for Events {
    fn event(
        events: &mut Self,
        surface: &xdg_surface::XdgSurface,
        event: xdg_surface::Event,
        (): &(),
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        if let xdg_surface::Event::Configure { serial } = event {
            surface.ack_configure(serial);
            events.is_configured = true;
        }
    }
}

impl Dispatch<xdg_toplevel::XdgToplevel, ()> for Events {
    fn event(
        events: &mut Self,
        _: &xdg_toplevel::XdgToplevel,
        event: xdg_toplevel::Event,
        (): &(),
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        match event {
            xdg_toplevel::Event::Configure { width, height, .. } => {
                events.size = Extent::new(width.unsigned_abs(), height.unsigned_abs())
            }
            xdg_toplevel::Event::Close => events.is_closed = true,
            _ => {}
        }
    }
}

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
