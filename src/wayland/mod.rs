//! The Wayland protocols: from clients' requests to layers, and from shown frames back to their events.
//!
//! - A buffer is released when nothing holds it: not its surface, and no frame in flight or on screen.
//! - Releases go out before frame callbacks, so that a client with two buffers always finds one free.
//! - Nothing that a client sends is trusted. A bad request ends that client, with the protocol's own error.

mod activation;
mod buffer;
mod color;
mod compositor;
mod dispatch;
mod dmabuf;
mod feedback;
mod fences;
mod latch;
mod layer_shell;
mod layers;
mod pacing;
mod projection;
mod quota;
mod render_node;
mod screen;
mod screencopy;
mod security;
mod selection;
mod shm;
mod subsurface;
mod surface;
mod syncobj;
mod view;
mod wire;
mod xdg;

use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::display::Modifier;
use foldhash::HashMap;
use smithay::reexports::wayland_server::backend::{ClientData, GlobalId};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Client, DataInit, DisplayHandle};
use smithay::wayland::alpha_modifier::AlphaModifierState;
use smithay::wayland::compositor::{CompositorClientState, CompositorState};
use smithay::wayland::fractional_scale::{FractionalScaleHandler, FractionalScaleManagerState};
use smithay::wayland::output::OutputManagerState;
use smithay::wayland::presentation::PresentationState;
use smithay::wayland::session_lock::SessionLockManagerState;
use smithay::wayland::shell::wlr_layer::WlrLayerShellState;
use smithay::wayland::shell::xdg::XdgShellState;
use smithay::wayland::shell::xdg::decoration::XdgDecorationState;
use smithay::wayland::shell::xdg::dialog::XdgDialogState;
use smithay::wayland::single_pixel_buffer::SinglePixelBufferState;
use smithay::wayland::viewporter::ViewporterState;
use smithay::wayland::xdg_activation::XdgActivationState;

pub(crate) use self::dispatch::{global, requests, vetted};
pub use self::layers::{Tree, layer_name};
pub use self::projection::Projection;
pub use self::screen::Screen;
pub use self::security::is_privileged;
pub use self::surface::Surface;
use crate::frame::Outputs;
use crate::server::Compositor;

/// The means to make the objects that a request asks for.
pub type Init<'a> = DataInit<'a, Compositor>;

pub struct Wayland {
    pub handle: DisplayHandle,
    pub surfaces: HashMap<WlSurface, Surface>,
    /// One for each output, in their order.
    pub screens: Vec<Screen>,
    pub session_lock: SessionLockManagerState,
    /// The globals of screens that have gone, with when they did.
    former_screens: Vec<(Duration, GlobalId)>,
    compositor: CompositorState,
    xdg_shell: XdgShellState,
    layer_shell: WlrLayerShellState,
    activation: XdgActivationState,
    selections: selection::Selections,
    dmabuf: feedback::Formats,
    shm_formats: shm::Formats,
    has_explicit_sync: bool,
    pacing: pacing::Pacing,
    freed: latch::Freed,
    holds: buffer::Holds,
    ledger: quota::Ledger,
    layers_made: u64,
}

#[derive(Default)]
struct ClientState {
    compositor: CompositorClientState,
    is_sandboxed: bool,
    copied: screencopy::Seen,
    account: quota::Account,
    feedback: Mutex<feedback::Listeners>,
}

impl Wayland {
    /// `display_node` is the number of the display's DRM device, if it has one.
    pub fn new(handle: &DisplayHandle, outputs: &Outputs, display_node: Option<u64>) -> anyhow::Result<Self> {
        let main_device = render_node::for_clients(Path::new("/sys/class/drm"), display_node).or(display_node);
        dmabuf::create_global(handle, main_device.is_some());
        wire::enforce_errors(handle);
        pacing::create_globals(handle);
        color::create_global(handle);
        screencopy::create_global(handle);
        security::create_global(handle);

        ViewporterState::new::<Compositor>(handle);
        AlphaModifierState::new::<Compositor>(handle);
        FractionalScaleManagerState::new::<Compositor>(handle);
        SinglePixelBufferState::new::<Compositor>(handle);
        OutputManagerState::new_with_xdg_output::<Compositor>(handle);
        PresentationState::new::<Compositor>(handle, libc::CLOCK_MONOTONIC.cast_unsigned());
        XdgDecorationState::new::<Compositor>(handle);
        XdgDialogState::new::<Compositor>(handle);
        Ok(Self {
            handle: handle.clone(),
            surfaces: HashMap::default(),
            screens: Vec::new(),
            session_lock: SessionLockManagerState::new::<Compositor, _>(handle, is_privileged),
            former_screens: Vec::new(),
            compositor: CompositorState::new_v6::<Compositor>(handle),
            xdg_shell: XdgShellState::new_with_capabilities::<Compositor>(handle, xdg::CAPABILITIES),
            layer_shell: WlrLayerShellState::new_with_filter::<Compositor, _>(handle, is_privileged),
            activation: XdgActivationState::new::<Compositor>(handle),
            selections: selection::Selections::new(handle),
            dmabuf: feedback::Formats::new(outputs, main_device.unwrap_or(0), display_node)?,
            shm_formats: shm::create_global(handle),
            has_explicit_sync: display_node.and_then(|node| syncobj::create_global(handle, node)).is_some(),
            pacing: pacing::Pacing::default(),
            freed: latch::Freed::default(),
            holds: buffer::Holds::default(),
            ledger: quota::Ledger::new(),
            layers_made: 0,
        })
    }

    pub fn add_client(&mut self, stream: UnixStream, is_sandboxed: bool) -> io::Result<Client> {
        // libwayland needs a second descriptor. Without one it would leave the first open, and the client waiting.
        stream.try_clone()?;
        let state = ClientState { is_sandboxed, ..ClientState::default() };
        self.handle.insert_client(stream, Arc::new(state)).inspect(|client| self.enrol(client))
    }

    /// An id that no other layer has.
    pub fn new_layer_id(&mut self) -> u64 {
        self.layers_made += 1;
        self.layers_made
    }
}

impl Compositor {
    /// Waits for the renderer if it has yet to start, and tells clients what it can read.
    pub fn await_gpu(&mut self) {
        // If it has failed, this turn of the loop is the last.
        let (Ok(renderer), wayland) = (self.outputs.renderer.wait(), &mut self.wayland) else { return };
        if wayland.shm_formats.get().is_some() {
            return;
        }
        let mut formats = renderer.source_formats();
        let linear = formats.iter().filter(|&&(_, modifier)| modifier == Modifier::LINEAR);
        wayland.shm_formats.get_or_init(|| linear.map(|&(format, _)| format).collect());
        // The virtual controller reads buffers with the CPU.
        formats.retain(|&(_, modifier)| self.outputs.controller.is_none() || modifier == Modifier::LINEAR);
        // Device 0 is none, which makes Mesa draw in software.
        let main_device = if renderer.lacks_modifiers() { Some(0) } else { renderer.node() };
        if let Err(error) = wayland.offer_readable(formats, main_device) {
            tracing::warn!("dma-buf feedback lacks the GPU's formats: {error}");
        }
        renderer
            .node()
            .filter(|_| !wayland.has_explicit_sync)
            .and_then(|node| syncobj::create_global(&wayland.handle, node));
    }
}

impl ClientData for ClientState {}

impl FractionalScaleHandler for Compositor {}

smithay::delegate_alpha_modifier!(Compositor);
smithay::delegate_fractional_scale!(Compositor);
smithay::delegate_presentation!(Compositor);
smithay::delegate_single_pixel_buffer!(Compositor);
smithay::delegate_viewporter!(Compositor);
