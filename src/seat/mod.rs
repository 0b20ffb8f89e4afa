//! The seat: its session and devices, key bindings, the cursor, and idleness.
//!
//! Every source of input ends in an [`InputEvent`]. `server::input` hands those to the shell and to clients.

mod bindings;
mod cards;
mod cursor;
mod devices;
mod event;
mod idle;
mod libinput;
mod manager;
mod padding;
mod session;
mod theme;

use std::collections::HashMap;
use std::time::Duration;

use smithay::backend::input::TouchSlot;
use smithay::reexports::wayland_server::Resource as _;
use smithay::reexports::wayland_server::backend::ClientId;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point};

pub use self::bindings::Binding;
use self::bindings::BoundKeys;
pub use self::cards::{CardMonitor, Cards, display_cards};
use self::cursor::Cursor;
use self::devices::Devices;
#[cfg(test)]
pub use self::devices::monitor_under;
pub use self::event::{BTN_LEFT, BTN_MIDDLE, BTN_RIGHT, InputEvent, PIXELS_PER_NOTCH};
use self::idle::Idle;
pub use self::libinput::InputContext;
pub use self::session::{Session, SessionEvent, VtSwitch};
use crate::shell::Shell;

/// A surface, and the position of its origin on the desktop.
pub type Focus = (WlSurface, Point<f64, Logical>);

pub struct Seat {
    pub cursor: Cursor,
    pub idle: Idle,
    pub bound_keys: BoundKeys,
    pub devices: Devices,
    /// The client whose surface was last clicked or touched. A key press clears it.
    pub last_pressed: Option<ClientId>,
    /// Where each touch point is, and the surface that it went down on.
    pub touch_points: HashMap<TouchSlot, (Point<f64, Logical>, Option<WlSurface>)>,
    /// The surface under the pointer at the last hit test. During a grab, another surface may get the events.
    pub hovered: Option<Focus>,
    /// The surface that has locked or confined the pointer.
    pub constrained_by: Option<Focus>,
    /// These three are `None` without a session.
    pub vt_switch: Option<VtSwitch>,
    pub cards: Option<Cards>,
    pub input: Option<InputContext>,
}

impl Seat {
    pub fn new(cursor_layer_id: u64, now: Duration) -> Self {
        Self {
            cursor: Cursor::new(cursor_layer_id),
            idle: Idle::new(now),
            bound_keys: BoundKeys::default(),
            devices: Devices::default(),
            last_pressed: None,
            touch_points: HashMap::new(),
            hovered: None,
            constrained_by: None,
            vt_switch: None,
            cards: None,
            input: None,
        }
    }

    /// Whether this client is active or was last clicked. Only then may it grab with a popup or activate a window.
    pub fn is_in_use(&self, client: &ClientId, shell: &Shell<WlSurface>) -> bool {
        let is_active = shell.active().and_then(|surface| surface.client()).is_some_and(|own| own.id() == *client);
        is_active || self.last_pressed.as_ref() == Some(client)
    }
}
