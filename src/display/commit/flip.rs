//! A page flip that is pending, and the times that go with it.

use std::time::Duration;

use super::queue::PresentFeedback;
use super::state::CrtcState;
use crate::display::present::Flip;

/// How long before its vblank a mailbox present goes to the driver.
pub(super) const MAILBOX_MARGIN: Duration = Duration::from_millis(2);
/// How long a flip may take before its event is given up for lost. Link training makes a modeset far slower.
pub(super) const FLIP_TIMEOUT: Duration = Duration::from_secs(1);
pub(super) const MODESET_TIMEOUT: Duration = Duration::from_secs(5);
/// How long vblanks are extrapolated before the driver is asked again.
pub(super) const MAX_PREDICTION_AGE: Duration = Duration::from_secs(1);

/// A commit that the driver has accepted, and that has not been reported as presented.
#[derive(Debug)]
pub(super) struct PendingFlip {
    pub serial: u64,
    pub feedbacks: Vec<PresentFeedback>,
    /// The state before the commit. Its images are scanned out until the flip, and so must stay alive.
    pub replaced: CrtcState,
    pub is_async: bool,
    pub committed: Duration,
    /// When to give the event up for lost or, once `flip` is known, when to report it.
    pub deadline: Duration,
    /// Set when the page flip event comes.
    pub flip: Option<Flip>,
}
