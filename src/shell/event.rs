//! What the shell has decided, and clients must be told.

use std::hash::Hash;

use smithay::utils::{Logical, Size};

/// How the shell knows a surface: by its `WlSurface` in the compositor, and by a name in the shell's own tests.
pub trait SurfaceId: Clone + Eq + Hash {}

impl<S: Clone + Eq + Hash> SurfaceId for S {}

#[derive(Clone, Debug, PartialEq)]
pub enum Event<S> {
    /// Unless it `is_reply`, the client need not hear a state that it has already been sent.
    ConfigureWindow {
        surface: S,
        state: WindowState,
        is_reply: bool,
    },
    ConfigureLayerSurface(S, Size<i32, Logical>),
    ConfigureLockSurface(S, Size<i32, Logical>),
    /// A window is asked to close, or a popup or a layer surface has been taken away.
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
