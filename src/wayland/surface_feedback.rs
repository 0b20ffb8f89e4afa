//! Chooses the scanout tranche of one surface's dma-buf feedback, from why the planner has composited it.
//!
//! A client reallocates its buffers whenever the feedback changes, so these states must not cycle endlessly.

use crate::display::{Format, Modifier};
use crate::plan::Reason;

pub(super) type FormatModifier = (Format, Modifier);

#[derive(Clone, Default, PartialEq)]
pub(super) struct SurfaceFeedback {
    /// The `dev_t` of the card that shows the surface. `None` is the first card.
    pub card: Option<u64>,
    pub scanout: ScanoutTranche,
    was_withdrawn: bool,
    /// One of its display-only buffers got no plane, so it is now offered only formats that the GPU can read.
    pub needs_readable: bool,
}

/// What the scanout tranche holds.
#[derive(Clone, Default, PartialEq)]
pub(super) enum ScanoutTranche {
    #[default]
    AnyPlane,
    Only(Vec<FormatModifier>),
    /// Nothing, as no format would help. The client may choose what suits its GPU.
    Withdrawn,
    /// Nothing, permanently: the client was told to allocate for scanout, and KMS still cannot import its buffers.
    Unimportable,
}

impl SurfaceFeedback {
    pub fn on_card(card: Option<u64>) -> Self {
        Self { card, ..Self::default() }
    }

    /// Updates the state from why the surface is composited and which formats would get a plane. True if it changed.
    pub fn update(&mut self, reason: Reason, winning: Vec<FormatModifier>, is_display_only: bool) -> bool {
        let before = self.clone();
        self.needs_readable |= is_display_only && reason != Reason::Searching;
        let is_lasting = matches!(reason.cause(), "format" | "transform" | "alpha_mode" | "scale" | "size");
        match (&self.scanout, reason) {
            (ScanoutTranche::Unimportable, _) => {}
            (ScanoutTranche::Withdrawn, Reason::Unimportable) => self.scanout = ScanoutTranche::AnyPlane,
            (_, Reason::Unimportable) => self.scanout = ScanoutTranche::Unimportable,
            _ if !winning.is_empty() => self.scanout = ScanoutTranche::Only(winning),
            // Withdraw only once. Otherwise the client's reaction to our feedback could make it alternate for ever.
            _ if is_lasting && !self.was_withdrawn => {
                self.scanout = ScanoutTranche::Withdrawn;
                self.was_withdrawn = true;
            }
            _ => {}
        }
        *self != before
    }
}
