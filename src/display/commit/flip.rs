//! A pending page flip, and its timeouts.

use std::time::Duration;

use super::queue::PresentFeedback;
use super::state::CrtcState;
use crate::display::present::Flip;

/// A mailbox present is committed this long before its vblank. Until then a newer one can replace it.
pub(super) const MAILBOX_MARGIN: Duration = Duration::from_millis(2);
/// After this long, a page flip event counts as lost. A modeset gets longer, because link training is slow.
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
    /// When the event counts as lost or, once `flip` is set, when to report the page flip.
    pub deadline: Duration,
    /// Set when the page flip event comes.
    pub flip: Option<Flip>,
}
