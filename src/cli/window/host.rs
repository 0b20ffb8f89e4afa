//! The interface to the host: the Wayland or X11 desktop on which the `window` backend opens its window.

use std::os::fd::BorrowedFd;

use anyhow::Result;
use smithay::backend::input::Axis;

use crate::display::Extent;
use crate::display::simulated::Picture;

pub(super) const TITLE: &str = "Overplane";

/// An input event from the host. Keys and buttons have their evdev codes.
pub(super) enum Input {
    Key(u32, bool),
    Button(u32, bool),
    /// In the picture's pixels.
    Motion(f64, f64),
    /// In wheel notches.
    Scroll(Axis, f64),
    FocusLost,
    Close,
}

pub(super) trait Host: Send {
    /// Readable when there may be input.
    fn fd(&self) -> BorrowedFd<'_>;

    /// Returns the pending input events, without blocking.
    fn inputs(&mut self) -> Result<Vec<Input>>;

    /// Whether it can take another picture now.
    fn is_ready(&self) -> bool;

    /// Shows a picture, and resizes the window to fit it.
    fn show(&mut self, picture: &Picture) -> Result<()>;
}

/// A picture's pixels as XRGB8888, row by row.
pub(super) fn pixels(picture: &Picture) -> impl Iterator<Item = u32> {
    let Extent { width, height } = picture.extent();
    let word = |[red, green, blue]: [u8; 3]| u32::from_be_bytes([0, red, green, blue]);
    (0..height).flat_map(move |y| (0..width).map(move |x| word(picture.rgb8(x, y))))
}
