//! What drivers do that they neither advertise nor refuse.

use super::backend::Plane;

/// One driver's entry in the table of quirks.
#[derive(Debug)]
pub(super) struct Quirks {}

impl Quirks {
    pub const NONE: Self = Self {};

    /// The quirks of the kernel driver with this name and these planes.
    pub fn of(_driver: &str, _planes: &[Plane]) -> &'static Self {
        &Self::NONE
    }
}
