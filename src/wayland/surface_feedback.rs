//! Which formats would win a plane for one surface, as far as the plans have shown.
//!
//! A client allocates anew at each change of its dma-buf feedback, so these states never go round in a circle.

use crate::display::{Format, Modifier};
use crate::plan::Reason;

pub(super) type FormatModifier = (Format, Modifier);

#[derive(Clone, Default, PartialEq)]
pub(super) struct SurfaceFeedback {
    pub scanout: ScanoutTranche,
    was_withdrawn: bool,
    /// A display-only buffer of its has been left without a plane.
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
    /// Nothing, for good: the client was told to allocate for scanout, and the display cannot use its memory.
    Unimportable,
}

impl SurfaceFeedback {
    /// Takes in why the surface is composited, and the formats that would win it a plane. Returns whether it changed.
    pub fn update(&mut self, reason: Reason, winning: Vec<FormatModifier>, is_display_only: bool) -> bool {
        let before = self.clone();
        self.needs_readable |= is_display_only && reason != Reason::Searching;
        let is_lasting = matches!(reason.cause(), "format" | "transform" | "alpha_mode" | "scale" | "size");
        match (&self.scanout, reason) {
            (ScanoutTranche::Unimportable, _) => {}
            (ScanoutTranche::Withdrawn, Reason::Unimportable) => self.scanout = ScanoutTranche::AnyPlane,
            (_, Reason::Unimportable) => self.scanout = ScanoutTranche::Unimportable,
            _ if !winning.is_empty() => self.scanout = ScanoutTranche::Only(winning),
            // Only once: a second time could be the result of our own feedback.
            _ if is_lasting && !self.was_withdrawn => {
                self.scanout = ScanoutTranche::Withdrawn;
                self.was_withdrawn = true;
            }
            _ => {}
        }
        *self != before
    }
}
