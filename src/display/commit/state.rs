//! The state of a CRTC: its mode, and the image on each of its planes.

use super::queue::{PendingPresent, PlaneContent};
use crate::display::backend::{Hardware, PlaneState};
use crate::display::error::{Error, Result};
use crate::display::mode::Mode;
use crate::display::plane::next_zpos;

/// The mode and the enabled planes of a CRTC, bottom plane first.
#[derive(Clone, Debug, Default)]
pub(crate) struct CrtcState {
    pub mode: Option<Mode>,
    pub planes: Vec<PlaneContent>,
}

impl CrtcState {
    /// The state after `presents`, with a `zpos` for each plane.
    pub fn after<'a>(
        &self,
        presents: impl IntoIterator<Item = &'a PendingPresent>,
        hardware: &Hardware,
    ) -> Result<Self> {
        let mut next = self.clone();
        for content in &mut next.planes {
            content.state.is_updated = content.refreshes_continuously();
            content.state.damage = Vec::new();
            // A fence can be unsignalled here if its image was presented while the power was off. The next commit must
            // still wait for it.
            content.state.in_fence.take_if(|fence| fence.is_signalled());
        }
        for pending in presents {
            next.planes.retain(|content| content.bit() & pending.planes == 0);
            next.planes.extend(pending.updates.iter().cloned());
            next.mode = Some(pending.mode);
        }
        next.planes.sort_by_key(|content| (content.surface.stack_index, content.state.plane));
        let mut below = None;
        for PlaneState { plane, settings, .. } in next.planes.iter_mut().map(|content| &mut content.state) {
            below = next_zpos(below, &hardware.planes[*plane].features.zpos);
            let impossible = || Error::Unsupported(format!("plane {plane} cannot be that high in the stack"));
            settings.zpos = below.ok_or_else(impossible)?;
        }
        Ok(next)
    }

    pub fn has_unsignalled_fence(&self) -> bool {
        self.planes.iter().filter_map(|content| content.state.in_fence.as_ref()).any(|fence| !fence.is_signalled())
    }

    /// Each plane's format, pitch and colour encoding, which some drivers program only at a modeset.
    pub fn layouts(&self) -> impl Iterator<Item = impl PartialEq> {
        self.planes.iter().map(|PlaneContent { state, .. }| {
            let buffer = &state.framebuffer.buffer;
            (buffer.format(), buffer.planes().next().map(|(_, layout)| layout.stride), state.settings.color_encoding)
        })
    }
}
