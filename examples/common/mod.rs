//! What the examples share.

use overplane::display::simulated::{Profile, VirtualController};
use overplane::display::{Clock, Device, Result};

/// The card that the command line names, such as `/dev/dri/card0`, or else a virtual controller.
pub fn open() -> Result<Device> {
    match std::env::args_os().nth(1) {
        Some(card) => Device::open(card),
        None => Ok(VirtualController::open(&Profile::load("generic")?, Clock::monotonic())?.0),
    }
}
