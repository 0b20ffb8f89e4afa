//! The Wayland protocols: from clients' requests to layers, and from shown frames back to their events.
//!
//! - A buffer is released when nothing holds it: not its surface, and no frame in flight or on screen.
//! - Releases go out before frame callbacks, so that a client with two buffers always finds one free.
//! - Nothing that a client sends is trusted. A bad request ends that client, with the protocol's own error.

mod buffer;
mod color;
mod dmabuf;
mod fences;
mod layers;
mod screen;
mod shm;
mod subsurface;
mod surface;
mod view;
mod xdg;

use std::collections::HashMap;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use smithay::reexports::wayland_server::DisplayHandle;
use smithay::reexports::wayland_server::backend::{ClientData, ClientId, DisconnectReason};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::wayland::alpha_modifier::AlphaModifierState;
use smithay::wayland::compositor::{CompositorClientState, CompositorState};
use smithay::wayland::output::OutputManagerState;
use smithay::wayland::presentation::PresentationState;
use smithay::wayland::selection::SelectionHandler;
use smithay::wayland::selection::data_device::{
    ClientDndGrabHandler, DataDeviceHandler, DataDeviceState, ServerDndGrabHandler,
};
use smithay::wayland::shell::xdg::XdgShellState;
use smithay::wayland::single_pixel_buffer::SinglePixelBufferState;
use smithay::wayland::viewporter::ViewporterState;

pub use self::layers::Tree;
pub use self::screen::Screen;
pub use self::surface::Surface;
pub use self::view::wayland_transform;
use crate::compositor::Compositor;
use crate::frame::Outputs;

pub struct Wayland {
    pub handle: DisplayHandle,
    pub surfaces: HashMap<WlSurface, Surface>,
    /// One for each output, left to right.
    pub screens: Vec<Screen>,
    compositor: CompositorState,
    xdg_shell: XdgShellState,
    data_device: DataDeviceState,
    dmabuf: dmabuf::Dmabufs,
    holds: buffer::Holds,
    layers_made: u64,
}

#[derive(Default)]
struct ClientState {
    compositor: CompositorClientState,
}

impl Wayland {
    /// `display_node` is the number of the display's DRM device, if it has one.
    pub fn new(handle: &DisplayHandle, outputs: &Outputs, display_node: Option<u64>) -> anyhow::Result<Self> {
        shm::create_global(handle, &outputs.renderer);
        color::create_global(handle);
        ViewporterState::new::<Compositor>(handle);
        AlphaModifierState::new::<Compositor>(handle);
        SinglePixelBufferState::new::<Compositor>(handle);
        OutputManagerState::new_with_xdg_output::<Compositor>(handle);
        PresentationState::new::<Compositor>(handle, libc::CLOCK_MONOTONIC.cast_unsigned());
        Ok(Self {
            handle: handle.clone(),
            surfaces: HashMap::new(),
            screens: Vec::new(),
            compositor: CompositorState::new_v6::<Compositor>(handle),
            xdg_shell: XdgShellState::new_with_capabilities::<Compositor>(handle, xdg::CAPABILITIES),
            data_device: DataDeviceState::new::<Compositor>(handle),
            dmabuf: dmabuf::Dmabufs::new(handle, outputs, display_node)?,
            holds: buffer::Holds::default(),
            layers_made: 0,
        })
    }

    pub fn add_client(&mut self, stream: UnixStream) {
        if let Err(error) = self.handle.insert_client(stream, Arc::new(ClientState::default())) {
            tracing::warn!("cannot take a new client: {error}");
        }
    }

    /// An id that no other layer has.
    pub fn new_layer_id(&mut self) -> u64 {
        self.layers_made += 1;
        self.layers_made
    }
}

impl ClientData for ClientState {
    fn disconnected(&self, _: ClientId, reason: DisconnectReason) {
        if let DisconnectReason::ProtocolError(error) = reason {
            tracing::warn!("a client was disconnected: {}", error.to_string().escape_debug());
        }
    }
}

impl SelectionHandler for Compositor {
    type SelectionUserData = ();
}

impl DataDeviceHandler for Compositor {
    fn data_device_state(&self) -> &DataDeviceState {
        &self.wayland.data_device
    }
}

impl ClientDndGrabHandler for Compositor {}
impl ServerDndGrabHandler for Compositor {}

smithay::delegate_alpha_modifier!(Compositor);
smithay::delegate_data_device!(Compositor);
smithay::delegate_presentation!(Compositor);
smithay::delegate_single_pixel_buffer!(Compositor);
smithay::delegate_viewporter!(Compositor);
