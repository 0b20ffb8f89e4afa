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
use crate::display::{Display, OutputSpace, Rect};
use crate::frame::{ClientBuffer, Outputs};

/// A copy that waits for its display's next frame.
pub struct CopyRequest {
    pub frame: ZwlrScreencopyFrameV1,
    pub display: Display,
    pub area: Rect<OutputSpace>,
    pub has_cursor: bool,
    pub buffer: Arc<ClientBuffer>,
    /// From `copy_with_damage`: the copy waits until there has been a page flip since the client's last one.
    pub with_damage: bool,
}

/// For one client: how many flips each display had made at its last copy.
#[derive(Default)]
struct LastCopies(Mutex<HashMap<Display, u64>>);

#[derive(Default)]
pub struct Screencopy(Vec<CopyRequest>);

impl Screencopy {
    pub fn request(&mut self, request: CopyRequest) {
        self.0.retain(|other| other.frame.is_alive());
        self.0.push(request);
    }

    pub fn cancel(&mut self, display: Display) {
        for request in self.0.extract_if(.., |request| request.display == display) {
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
        let flips = outputs.get(display).map_or(0, |output| output.counts.flips);
        for request in self.0.extract_if(.., |request| request.display == display && request.is_due(flips)) {
            if let Err(error) = request.copy(time, outputs, event_loop) {
                tracing::warn!("cannot copy the screen: {error:#}");
                request.frame.failed();
            }
        }
    }
}

impl CopyRequest {
    /// Whether to copy now, given the display's page flip count. Also records that count for the client.
    fn is_due(&self, flips: u64) -> bool {
        let replace = |client| client::data::<LastCopies>(&client)?.0.lock().ok()?.insert(self.display, flips);
        let last = self.frame.client().and_then(replace);
        self.frame.is_alive() && !(self.with_damage && last == Some(flips))
    }

    /// Starts the copy. The client is told when the GPU has finished it.
    fn copy<D>(&self, time: Duration, outputs: &mut Outputs, event_loop: &LoopHandle<'static, D>) -> Result<()> {
        let &Self { display, area, has_cursor, with_damage, .. } = self;
        let frame = self.frame.clone();
        let (fence, sources) = outputs.copy(display, area, has_cursor, self.buffer.buffer())?;
        let on_signal = move |_, _: &mut _, _: &mut D| {
            // The closure owns the paint nodes, so that no client's buffer is released while the GPU reads it.
            let _ = &sources;
            frame.flags(Flags::empty());
            if with_damage {
                frame.damage(0, 0, area.width, area.height);
            }
            frame.ready((time.as_secs() >> 32) as u32, time.as_secs() as u32, time.subsec_nanos());
            Ok(PostAction::Remove)
        };
        let source = Generic::new(fence.as_fd().try_clone_to_owned()?, Interest::READ, Mode::Level);
        event_loop.insert_source(source, on_signal).map_err(|error| error.error)?;
        Ok(())
    }
}
