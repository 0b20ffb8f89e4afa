//! Copies of the screen for `zwlr_screencopy_manager_v1`. Each is of a frame that has been shown, with all its planes.

use std::collections::HashMap;
use std::os::fd::AsFd as _;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use calloop::generic::Generic;
use calloop::{Interest, LoopHandle, Mode, PostAction};
use smithay::reexports::wayland_protocols_wlr::screencopy::v1::server::zwlr_screencopy_frame_v1::{
    Flags, ZwlrScreencopyFrameV1,
};
use smithay::reexports::wayland_server::Resource as _;

use super::client;
use crate::display::{Display, Fence, OutputSpace, Rect};
use crate::frame::{ClientBuffer, DamageTracker, Output, Outputs};
use crate::plan::{Placement, Reason};
use crate::render::Region;

/// A copy that waits for its display's next frame.
pub struct CopyRequest {
    pub frame: ZwlrScreencopyFrameV1,
    pub display: Display,
    pub area: Rect<OutputSpace>,
    pub has_cursor: bool,
    pub buffer: Arc<ClientBuffer>,
    /// From `copy_with_damage`: the copy waits until its picture differs from that of the client's last one.
    pub with_damage: bool,
}

/// For one client: the area and the contents of its last copy of each display.
#[derive(Default)]
struct LastCopies(Mutex<HashMap<Display, (Rect<OutputSpace>, DamageTracker)>>);

#[derive(Default)]
pub struct Screencopy(Vec<CopyRequest>);

impl Screencopy {
    pub fn request(&mut self, request: CopyRequest) {
        self.0.retain(|other| other.frame.is_alive());
        self.0.push(request);
    }

    /// Fails the copies whose output has gone. Of one that is off, only `copy_with_damage` may go on waiting.
    pub fn cancel_hopeless(&mut self, outputs: &Outputs) {
        let may_wait = |request: &CopyRequest| {
            outputs.is_showing(request.display) || request.with_damage && outputs.get(request.display).is_some()
        };
        for request in self.0.extract_if(.., |request| !may_wait(request)) {
            request.frame.failed();
        }
    }

    /// Makes the copies that were waiting for the frame that `display` has shown at `time`.
    pub fn frame_presented<D>(
        &mut self,
        display: Display,
        time: Duration,
        outputs: &mut Outputs,
        event_loop: &LoopHandle<'static, D>,
    ) {
        self.0.retain(|request| {
            let Some(output) = outputs.get(display).filter(|_| request.display == display) else { return true };
            let Some(damage) = request.take_damage(output) else { return false };
            if request.with_damage && damage.is_empty() {
                return true;
            }
            if let Err(error) = request.copy(time, damage, outputs, event_loop) {
                tracing::warn!("cannot copy the screen: {error:#}");
                request.frame.failed();
            }
            false
        });
    }
}

impl CopyRequest {
    /// What has changed in its area since the client's last copy, which this now becomes. `None` if it was destroyed.
    fn take_damage(&self, output: &Output) -> Option<Region<OutputSpace>> {
        let client = self.frame.client()?;
        let mut last_copies = client::data::<LastCopies>(&client)?.0.lock().ok()?;
        let last = last_copies.remove(&self.display).filter(|(area, _)| *area == self.area);
        let is_first = last.is_none();
        let mut tracker = last.map(|(_, tracker)| tracker).unwrap_or_default();
        let placed = output.shown.nodes.iter().zip(&output.shown.plan.placements);
        let visible = placed.filter(|&(node, &placement)| {
            placement != Placement::Hidden(Reason::Occluded) && (self.has_cursor || !node.layer.is_cursor)
        });
        let damage = tracker.update(&visible.map(|(node, _)| (node, false)).collect::<Vec<_>>(), self.area);
        last_copies.insert(self.display, (self.area, tracker));
        Some(if is_first { Region::from_iter([self.area]) } else { damage })
    }

    /// Starts the copy. The client is told when the GPU has finished it.
    fn copy<D>(
        &self,
        time: Duration,
        damage: Region<OutputSpace>,
        outputs: &mut Outputs,
        event_loop: &LoopHandle<'static, D>,
    ) -> Result<()> {
        let &Self { display, area, has_cursor, with_damage, .. } = self;
        let frame = self.frame.clone();
        let (fence, sources) = outputs.copy(display, area, has_cursor, self.buffer.buffer())?;
        let on_signal = move |_, _: &mut _, _: &mut D| {
            // The closure owns the paint nodes, so that no client's buffer is released while the GPU reads it.
            let _ = &sources;
            frame.flags(Flags::empty());
            for rect in damage.rects().iter().filter(|_| with_damage) {
                frame.damage(rect.x.abs_diff(area.x), rect.y.abs_diff(area.y), rect.width, rect.height);
            }
            frame.ready((time.as_secs() >> 32) as u32, time.as_secs() as u32, time.subsec_nanos());
            Ok(PostAction::Remove)
        };
        // Dropping its signaller makes a new fence signal at once.
        let fence = fence.map_or_else(|| Fence::pending().map(|(fence, _)| fence), Ok)?;
        let source = Generic::new(fence.as_fd().try_clone_to_owned()?, Interest::READ, Mode::Level);
        event_loop.insert_source(source, on_signal).map_err(|error| error.error)?;
        Ok(())
    }
}
