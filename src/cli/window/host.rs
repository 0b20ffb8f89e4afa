//! What a window on the other desktop must do, whether that is Wayland or X11.

use std::os::fd::BorrowedFd;

use anyhow::Result;
use smithay::backend::input::Axis;

use crate::display::Extent;
use crate::display::simulated::Picture;

pub(super) const TITLE: &str = "Overplane";

/// What the user does in the window. Keys and buttons have their evdev codes.
pub(super) enum Input {
    Key(u32, bool),
    Button(u32, bool),
    /// In the picture's pixels.
    Motion(f64, f64),
    /// In notches.
    Scroll(Axis, f64),
    FocusLost,
    Close,
}

/// A window on the other desktop.
pub(super) trait Host: Send {
    /// Readable when there may be input.
    fn fd(&self) -> BorrowedFd<'_>;

    /// Takes the input that has come, without blocking.
    fn inputs(&mut self) -> Result<Vec<Input>>;

    /// Whether it can take another picture now.
    fn is_ready(&self) -> bool;

    /// Shows a picture, and takes its size.
    fn show(&mut self, picture: &Picture) -> Result<()>;
}

/// A picture's pixels as XRGB8888, row by row.
pub(super) fn pixels(picture: &Picture) -> impl Iterator<Item = u32> {
    let Extent { width, height } = picture.extent();
    let word = |[red, green, blue]: [u8; 3]| u32::from_be_bytes([0, red, green, blue]);
    (0..height).flat_map(move |y| (0..width).map(move |x| word(picture.rgb8(x, y))))
}
