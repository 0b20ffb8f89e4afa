//! The state of a CRTC: its mode, and the image on each of its planes.

use super::queue::Pending;
use crate::display::backend::{Hardware, PlaneState};
use crate::display::error::{Error, Result};
use crate::display::image::Image;
use crate::display::mode::Mode;
use crate::display::plane::next_zpos;
use crate::display::present_mode::PresentMode;
use crate::display::surface::Surface;

/// An image on a plane.
#[derive(Clone, Debug)]
pub(crate) struct Shown {
    pub surface: Surface,
    pub image: Image,
    pub state: PlaneState,
}

impl Shown {
    pub fn bit(&self) -> u64 {
        1 << self.state.plane
    }

    pub fn refreshes_continuously(&self) -> bool {
        self.image.lease.as_ref().is_some_and(|lease| lease.chain.mode() == PresentMode::SharedContinuousRefresh)
    }
}

/// The whole configuration of a display, bottom plane first.
#[derive(Clone, Debug, Default)]
pub(crate) struct Screen {
    pub mode: Option<Mode>,
    pub planes: Vec<Shown>,
}

impl Screen {
    /// The screen after `presents`.
    pub fn after<'a>(&self, presents: impl IntoIterator<Item = &'a Pending>, hardware: &Hardware) -> Result<Self> {
        let mut next = self.clone();
        for shown in &mut next.planes {
            shown.state.is_updated = shown.refreshes_continuously();
            shown.state.damage = Vec::new();
            // One is still pending if its image came while the power was off.
            shown.state.in_fence.take_if(|fence| fence.is_signalled());
        }
        for pending in presents {
            next.planes.retain(|shown| shown.bit() & pending.planes == 0);
            next.planes.extend(pending.updates.iter().cloned());
            next.mode = Some(pending.mode);
        }
        next.planes.sort_by_key(|shown| (shown.surface.stack_index, shown.state.plane));
        let mut below = None;
        for PlaneState { plane, settings, .. } in next.planes.iter_mut().map(|shown| &mut shown.state) {
            below = next_zpos(below, &hardware.planes[*plane].features.zpos);
            let impossible = || Error::Unsupported(format!("plane {plane} cannot be that high in the stack"));
            settings.zpos = below.ok_or_else(impossible)?;
        }
        Ok(next)
    }

    /// What a driver with a fixed layout programs only at a modeset.
    pub fn layouts(&self) -> impl Iterator<Item = impl PartialEq> {
        self.planes.iter().map(|Shown { state, .. }| {
            let buffer = &state.framebuffer.buffer;
            (buffer.format(), buffer.planes().next().map(|(_, layout)| layout.stride), state.settings.color_encoding)
        })
    }
}
