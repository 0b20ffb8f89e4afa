//! The state type on which Smithay's handler traits are implemented.

use std::rc::Rc;
use std::time::Duration;

use calloop::generic::Generic;
use calloop::{Interest, LoopHandle, PostAction, RegistrationToken};
use smithay::input::keyboard::KeyboardHandle;
use smithay::input::pointer::PointerHandle;
use smithay::input::touch::TouchHandle;
use smithay::input::{Seat as WlSeat, SeatState};
use smithay::reexports::wayland_protocols_wlr::output_management::v1::server::zwlr_output_configuration_v1::ZwlrOutputConfigurationV1;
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
use super::holds::Holds;
use super::notify::ServiceManager;
use super::programs::{Launcher, Supervisor};
use super::timers::Timers;
use crate::config::{Config, OutputConfig};
use crate::display::{DisplayProperties, Fence, Mode};
use crate::frame::{Background, Outputs};
use crate::seat::Seat;
use crate::shell::Shell;
use crate::wayland::exports::Exports;
use crate::wayland::roles::Roles;
use crate::wayland::selection::Selections;
use crate::wayland::virtual_keyboard::VirtualKeyboards;
use crate::wayland::{
    Buffers, DmabufFeedback, Heads, InputMethod, OutputGlobals, OutputPower, Pacing, Quotas, Screencopy, SessionLock,
    Surfaces, Transactions, Views,
};
use crate::xwayland::{X11Display, X11Windows};

/// All compositor state, in parts that do not call back into it. `outputs` must drop before `seat`, so that our planes
/// are disabled while we are still DRM master.
pub struct Compositor {
    pub outputs: Outputs,
    pub shell: Shell<WlSurface>,
    pub surfaces: Surfaces,
    pub views: Views,
    pub buffers: Buffers,
    pub roles: Roles,
    pub pacing: Pacing,
    pub transactions: Transactions,
    pub output_globals: OutputGlobals,
    pub output_power: OutputPower,
    pub heads: Heads,
    pub pending_change: Option<PendingChange>,
    pub background: Background,
    pub holds: Holds,
    pub dmabuf_feedback: DmabufFeedback,
    pub screencopy: Screencopy,
    pub session_lock: SessionLock,
    pub virtual_keyboards: VirtualKeyboards,
    pub input_method: InputMethod,
    pub selections: Selections,
    pub x11_windows: X11Windows,
    pub quotas: Quotas,
    pub seat: Seat,

    pub display_handle: DisplayHandle,
    pub protocols: Protocols,
    pub wl_seat: WlSeat<Self>,
    pub keyboard: KeyboardHandle<Self>,
    pub pointer: PointerHandle<Self>,
    pub touch: TouchHandle<Self>,

    pub config: Rc<Config>,
    /// Why the config's file is not in effect, if it is not.
    pub config_error: Option<String>,
    pub launcher: Launcher,
    /// `None` in `demo` and in tests, which start neither the config's programs nor Xwayland.
    pub supervisor: Option<Supervisor>,
    /// The X11 display, and the event sources that wait for its first client.
    pub x11_display: Option<(X11Display, Vec<RegistrationToken>)>,
    pub service_manager: Option<ServiceManager>,
    pub timers: Timers<Self>,
    pub event_loop: LoopHandle<'static, Self>,
    pub arrange_budget: ArrangeBudget,
    /// Called when what an output shows has changed.
    pub on_new_picture: Option<Box<dyn Fn()>>,
    /// Set to end the compositor.
    pub exit_status: Option<u8>,
    /// The outputs may have changed since the output managers were last told of them.
    pub are_heads_stale: bool,
    /// Surfaces may have changed since the pointer focus was last updated.
    pub is_damaged: bool,
}

/// A client's change of the outputs, which has been applied and waits for their first frames.
pub struct PendingChange {
    pub resource: ZwlrOutputConfigurationV1,
    /// The config's overrides before it.
    pub previous: Vec<(DisplayProperties, OutputConfig)>,
    pub modes: Vec<Mode>,
}

/// The state that only a protocol's own handler needs. Most of it is Smithay's.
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
    pub exports: Exports,
    pub has_explicit_sync: bool,
}

impl Compositor {
    /// Call this when more than a surface's pixels may have changed. It schedules a repaint of every output. If a frame
    /// turns out to be unchanged, no atomic commit is made.
    pub fn damage(&mut self) {
        self.is_damaged = true;
        self.views.invalidate();
        self.outputs.damage();
    }

    /// Calls `callback` from the event loop once `fence` has signalled.
    pub(super) fn after_fence(&self, fence: Fence, callback: fn(&mut Self)) -> calloop::Result<()> {
        let on_signal = move |_, _: &mut _, state: &mut Self| {
            callback(state);
            Ok(PostAction::Remove)
        };
        let inserted =
            self.event_loop.insert_source(Generic::new(fence, Interest::READ, calloop::Mode::Level), on_signal);
        inserted.map(drop).map_err(|error| error.error)
    }

    pub fn after(&mut self, delay: Duration, callback: impl FnOnce(&mut Self) + 'static) {
        self.timers.add(self.outputs.now() + delay, callback);
    }
}
