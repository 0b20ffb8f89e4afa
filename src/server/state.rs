//! The state type on which Smithay's handler traits are implemented.

use std::rc::Rc;
use std::time::Duration;

use calloop::LoopHandle;
use smithay::input::SeatState;
use smithay::input::keyboard::KeyboardHandle;
use smithay::input::pointer::PointerHandle;
use smithay::input::touch::TouchHandle;
use smithay::reexports::wayland_server::DisplayHandle;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::wayland::compositor::CompositorState;
use smithay::wayland::selection::data_device::DataDeviceState;
use smithay::wayland::selection::primary_selection::PrimarySelectionState;
use smithay::wayland::selection::{ext_data_control, wlr_data_control};
use smithay::wayland::session_lock::SessionLockManagerState;
use smithay::wayland::shell::wlr_layer::WlrLayerShellState;
use smithay::wayland::shell::xdg::XdgShellState;
use smithay::wayland::xdg_activation::XdgActivationState;

use super::budget::ArrangeBudget;
use super::programs::Launcher;
use super::timers::Timers;
use crate::config::Config;
use crate::frame::Outputs;
use crate::seat::Seat;
use crate::shell::Shell;
use crate::wayland::roles::Roles;
use crate::wayland::virtual_keyboard::VirtualKeyboards;
use crate::wayland::{Buffers, DmabufFeedback, OutputGlobals, Pacing, Quotas, Screencopy, SessionLock, Surfaces};

/// All compositor state, in parts that do not call back into it. `outputs` must drop before `seat`, so that our planes
/// are disabled while we are still DRM master.
pub struct Compositor {
    pub outputs: Outputs,
    pub shell: Shell<WlSurface>,
    pub surfaces: Surfaces,
    pub buffers: Buffers,
    pub roles: Roles,
    pub pacing: Pacing,
    pub output_globals: OutputGlobals,
    pub dmabuf_feedback: DmabufFeedback,
    pub screencopy: Screencopy,
    pub session_lock: SessionLock,
    pub virtual_keyboards: VirtualKeyboards,
    pub quotas: Quotas,
    pub seat: Seat,

    pub display_handle: DisplayHandle,
    pub protocols: Protocols,
    pub keyboard: KeyboardHandle<Self>,
    pub pointer: PointerHandle<Self>,
    pub touch: TouchHandle<Self>,

    pub config: Rc<Config>,
    /// Why the config's file is not in effect, if it is not.
    pub config_error: Option<String>,
    pub launcher: Launcher,
    pub timers: Timers<Self>,
    pub event_loop: LoopHandle<'static, Self>,
    pub arrange_budget: ArrangeBudget,
    /// Called when what an output shows has changed.
    pub on_new_picture: Option<Box<dyn Fn()>>,
    /// Set to end the compositor.
    pub exit_status: Option<u8>,
    /// Surfaces may have changed since the pointer focus was last updated.
    pub is_damaged: bool,
}

/// Smithay's own state for the protocols that it serves.
pub struct Protocols {
    pub activation: XdgActivationState,
    pub compositor: CompositorState,
    pub data_device: DataDeviceState,
    pub ext_data_control: ext_data_control::DataControlState,
    pub layer_shell: WlrLayerShellState,
    pub primary_selection: PrimarySelectionState,
    pub seat: SeatState<Compositor>,
    pub session_lock: SessionLockManagerState,
    pub wlr_data_control: wlr_data_control::DataControlState,
    pub xdg_shell: XdgShellState,
    pub has_explicit_sync: bool,
}

impl Compositor {
    /// Schedules a repaint of every output. If a frame turns out to be unchanged, no atomic commit is made.
    pub fn damage(&mut self) {
        self.is_damaged = true;
        for output in &mut self.outputs.list {
            output.damage();
        }
    }

    pub fn after(&mut self, delay: Duration, callback: impl FnOnce(&mut Self) + 'static) {
        self.timers.add(self.outputs.now() + delay, callback);
    }
}
