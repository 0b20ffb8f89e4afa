//! The shell's output: events that `wayland::roles` sends to clients.

use std::hash::Hash;

use smithay::utils::{Logical, Size};

/// Identifies a surface: a `WlSurface` in the compositor, and a name in the shell's own tests.
pub trait SurfaceId: Clone + Eq + Hash {}

impl<S: Clone + Eq + Hash> SurfaceId for S {}

#[derive(Clone, Debug, PartialEq)]
pub enum Event<S> {
    /// With `is_reply`, the configure answers a request and must be sent even if the state is unchanged.
    ConfigureWindow {
        surface: S,
        state: WindowState,
        is_reply: bool,
    },
    ConfigureLayerSurface(S, Size<i32, Logical>),
    ConfigureLockSurface(S, Size<i32, Logical>),
    /// Sent as `xdg_toplevel.close`, `xdg_popup.popup_done` or `zwlr_layer_surface_v1.closed`.
    Close(S),
}

/// The contents of an `xdg_toplevel.configure`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WindowState {
    /// `None` while there is no output. The window then keeps the size that it has.
    pub bounds: Option<Size<i32, Logical>>,
    /// `None` leaves the size to the client.
    pub size: Option<Size<i32, Logical>>,
    pub is_fullscreen: bool,
    pub is_maximized: bool,
    pub is_resizing: bool,
    pub is_activated: bool,
    pub is_undecorated: bool,
}
