//! Chooses between SDR and HDR, for `hdr`.

use std::time::Duration;

use super::HOLD;
use crate::display::{ColorDescription, ColorSpace, HdrMetadata, Primaries, SignalSupport, Transfer};
use crate::frame::paint_node::PaintNode;

/// The default never leaves SDR.
#[derive(Default)]
pub struct HdrSwitch {
    /// Those that the display takes and that have not been refused, PQ first.
    transfers: Vec<Transfer>,
    max_luminance: Option<u16>,
    /// The layer whose metadata the display has.
    layer: Option<u64>,
    /// When the signal is to change.
    pub deadline: Option<Duration>,
}

impl HdrSwitch {
    pub fn new(support: &SignalSupport) -> Self {
        let mut transfers = support.hdr.clone();
        transfers.sort_by_key(|&transfer| transfer != Transfer::Pq);
        Self { transfers, max_luminance: support.max_luminance, ..Self::default() }
    }

    pub fn refuse(&mut self, refused: Transfer) {
        self.transfers.retain(|&transfer| transfer != refused);
    }

    /// The best that the display can be given.
    pub fn best(&self) -> ColorDescription {
        let metadata = HdrMetadata { max_mastering_luminance: self.max_luminance.unwrap_or(0), ..Default::default() };
        self.transfers.first().map_or_else(ColorDescription::default, |&transfer| signal_for(transfer, metadata))
    }

    /// What the display is to expect of the next frame, in which `fullscreen` fills it.
    pub fn update(
        &mut self,
        fullscreen: Option<&PaintNode>,
        current: ColorDescription,
        now: Duration,
    ) -> ColorDescription {
        let film = fullscreen.filter(|node| self.transfers.contains(&node.color.space.transfer));
        let layer = film.map(|node| node.layer.id);
        let mut wanted =
            film.map(|node| signal_for(node.color.space.transfer, node.color.metadata)).unwrap_or_default();
        // New metadata takes a modeset, and some players send it anew for each scene.
        if layer == self.layer && wanted.space == current.space && current.metadata != HdrMetadata::default() {
            wanted = current;
        }
        // SDR content looks right in HDR too, so only the way into HDR is urgent.
        self.deadline = (current.is_hdr() && wanted != current).then(|| self.deadline.unwrap_or(now + HOLD));
        self.deadline.take_if(|deadline| *deadline <= now);
        if self.deadline.is_some() {
            return current;
        }
        self.layer = layer;
        wanted
    }
}

fn signal_for(transfer: Transfer, metadata: HdrMetadata) -> ColorDescription {
    ColorDescription { space: ColorSpace { primaries: Primaries::Bt2020, transfer }, metadata }
}
