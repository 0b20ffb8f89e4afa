//! What the examples share.

use overplane::display::simulated::{Profile, VirtualController};
use overplane::display::{Clock, Device, Mode, Result};

/// The card that the command line names, such as `/dev/dri/card0`, or else a virtual controller.
pub fn open() -> Result<Device> {
    match std::env::args_os().nth(1) {
        Some(card) => Device::open(card),
        None => Ok(VirtualController::open(&Profile::load("generic")?, Clock::monotonic())?.0),
    }
}

/// The first display's preferred mode, and the first `N` planes that are free for it.
#[allow(dead_code, reason = "`list_displays` shows nothing")]
pub fn first_display<const N: usize>(
    device: &Device,
) -> std::result::Result<(Mode, [u32; N]), Box<dyn std::error::Error>> {
    let display = device.displays().first().ok_or("no display is connected")?.display;
    let free = (0..device.planes().len() as u32).filter(|&plane| device.is_plane_available(plane, display));
    let planes =
        free.take(N).collect::<Vec<_>>().try_into().map_err(|_| format!("too few free planes; this needs {N}"))?;
    Ok((device.modes(display)?[0], planes))
}
