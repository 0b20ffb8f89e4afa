//! Input, whether it comes from libinput, the `window` backend or a test.

use smithay::backend::input::{ButtonState, KeyState, Keycode, TouchSlot};
use smithay::input::pointer::{AxisFrame, RelativeMotionEvent};
use smithay::utils::{Logical, Point};

pub const BTN_LEFT: u32 = 0x110;
pub const BTN_RIGHT: u32 = 0x111;
pub const BTN_MIDDLE: u32 = 0x112;
/// The scroll distance of one wheel notch.
pub const PIXELS_PER_NOTCH: f64 = 15.0;

/// Positions are in the desktop's logical coordinates.
pub enum InputEvent {
    Key(Keycode, KeyState),
    PointerMotion(RelativeMotionEvent),
    PointerMotionAbsolute(Point<f64, Logical>),
    PointerButton(u32, ButtonState),
    PointerAxis(AxisFrame),
    TouchDown(TouchSlot, Point<f64, Logical>),
    TouchMotion(TouchSlot, Point<f64, Logical>),
    TouchUp(TouchSlot),
    /// Ends a set of touch events that belong together.
    TouchFrame,
    /// Cancels all grabs and touches. Unlike a release, it does not complete a drag and drop.
    Cancel,
    /// Releases every key, as the real releases will go to another program.
    ReleaseKeys,
    /// A mouse has been unplugged.
    HideCursor,
}
