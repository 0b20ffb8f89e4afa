//! `zwlr_screencopy_manager_v1`. A copy is of a frame that has reached the screen, with all its planes.

use std::collections::HashMap;
use std::os::fd::AsFd as _;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::display::{Display, Format, OutputSpace, Rect};
use anyhow::{Context as _, Result};
use calloop::generic::Generic;
use calloop::{Interest, Mode, PostAction};
use smithay::reexports::wayland_protocols_wlr::screencopy::v1::server::zwlr_screencopy_frame_v1::{
    Error, Flags, Request, ZwlrScreencopyFrameV1 as Frame,
};
use smithay::reexports::wayland_protocols_wlr::screencopy::v1::server::zwlr_screencopy_manager_v1::{
    self as manager, ZwlrScreencopyManagerV1 as Manager,
};
use smithay::reexports::wayland_server::protocol::wl_shm;
use smithay::reexports::wayland_server::{DisplayHandle, Resource as _};
use smithay::utils::Rectangle;

use super::shm::ShmBuffer;
use super::{ClientState, Init, global, requests};
use crate::frame::ClientBuffer;
use crate::server::Compositor;

/// What a frame is to be a copy of.
pub struct Subject {
    /// `None` if there is no such place.
    place: Option<(Display, Rect<OutputSpace>)>,
    has_cursor: bool,
    is_used: AtomicBool,
}

/// A copy that waits for the screen's next frame.
pub(super) struct Order {
    frame: Frame,
    buffer: Arc<ClientBuffer>,
    needs_change: bool,
}

/// For one client: how many flips each display had made at its last copy.
#[derive(Default)]
pub(super) struct Seen(Mutex<HashMap<Display, u64>>);

pub(super) fn create_global(handle: &DisplayHandle) {
    handle.create_global::<Compositor, Manager, ()>(3, ());
}

global!(privileged Manager);
requests!(Manager: () => offer_frame);
requests!(Frame: Subject => take_order);

fn offer_frame(state: &mut Compositor, _: &Manager, request: manager::Request, (): &(), init: &mut Init<'_>) {
    let (frame, overlay_cursor, output, region) = match request {
        manager::Request::CaptureOutput { frame, overlay_cursor, output } => (frame, overlay_cursor, output, None),
        manager::Request::CaptureOutputRegion { frame, overlay_cursor, output, x, y, width, height } => {
            (frame, overlay_cursor, output, Some(Rectangle::new((x, y).into(), (width.max(0), height.max(0)).into())))
        }
        _ => return,
    };
    let place = state.wayland.screen_of(&output).and_then(|screen| {
        let (view, whole) = (screen.view, Rect::from(screen.view.extent));
        let part = |region: Rectangle<_, _>| {
            let region = Rectangle::new(view.area.loc + region.loc, region.size).intersection(view.area)?;
            view.rect(region).intersection(whole)
        };
        Some((screen.display, region.map_or(Some(whole), part)?))
    });
    let frame = init.init(frame, Subject { place, has_cursor: overlay_cursor != 0, is_used: false.into() });
    let Some((_, area)) = place else { return frame.failed() };
    frame.buffer(wl_shm::Format::Xrgb8888, area.width, area.height, area.width * 4);
    if frame.version() >= 3 {
        frame.buffer_done();
    }
}

fn take_order(state: &mut Compositor, frame: &Frame, request: Request, subject: &Subject, _: &mut Init<'_>) {
    let (Request::Copy { buffer } | Request::CopyWithDamage { buffer }) = &request else { return };
    let needs_change = matches!(request, Request::CopyWithDamage { .. });
    if subject.is_used.swap(true, Ordering::Relaxed) {
        return frame.post_error(Error::AlreadyUsed, "the frame has been copied already");
    }
    let Some((display, area)) = subject.place else { return };
    let fits = |content: &Arc<ClientBuffer>| {
        (content.buffer().extent(), content.buffer().format()) == (area.extent(), Format::XRGB8888)
    };
    let Some(buffer) = buffer.data::<ShmBuffer>().and_then(|shm| shm.content.clone()).filter(fits) else {
        return frame.post_error(Error::InvalidBuffer, format!("it needs {} XRGB8888 in wl_shm", area.extent()));
    };
    match state.wayland.screens.iter_mut().find(|screen| screen.display == display) {
        Some(screen) if needs_change || !state.outputs.is_inactive() => {
            screen.orders.retain(|order| order.frame.is_alive());
            screen.orders.push(Order { frame: frame.clone(), buffer, needs_change });
            state.damage();
        }
        _ => frame.failed(),
    }
}

impl Order {
    pub fn cancel(self) {
        self.frame.failed();
    }

    /// Whether a screen that has made this many flips has something for it.
    fn is_due(&self, display: Display, flips: u64) -> bool {
        let seen = |state: &ClientState| state.copied.0.lock().ok()?.insert(display, flips);
        let last = self.frame.client().and_then(|client| seen(client.get_data()?));
        self.frame.is_alive() && !(self.needs_change && last == Some(flips))
    }
}

impl Compositor {
    /// Makes the copies that were waiting for the frame that `display` has shown at `time`.
    pub fn copy_screen(&mut self, display: Display, time: Duration) {
        let flips = self.outputs.get(display).map_or(0, |output| output.counts.flips);
        let screen = self.wayland.screens.iter_mut().find(|screen| screen.display == display);
        let due =
            screen.into_iter().flat_map(|screen| screen.orders.extract_if(.., |order| order.is_due(display, flips)));
        for order in due.collect::<Vec<_>>() {
            let frame = order.frame.clone();
            if let Err(error) = self.fill(order, time) {
                tracing::warn!("cannot copy the screen: {error:#}");
                frame.failed();
            }
        }
    }

    fn fill(&mut self, Order { frame, buffer, needs_change }: Order, time: Duration) -> Result<()> {
        let subject = frame.data::<Subject>().and_then(|subject| Some((subject.place?, subject.has_cursor)));
        let ((display, area), has_cursor) = subject.context("there is nothing to copy")?;
        let (drawn, sources) = self.outputs.copy(display, area, has_cursor, buffer.buffer())?;
        let finish = move |_, _: &mut _, _: &mut Self| {
            // The buffers that are read stay held until now.
            let _ = &sources;
            frame.flags(Flags::empty());
            if needs_change {
                frame.damage(0, 0, area.width, area.height);
            }
            frame.ready((time.as_secs() >> 32) as u32, time.as_secs() as u32, time.subsec_nanos());
            Ok(PostAction::Remove)
        };
        let source = Generic::new(drawn.as_fd().try_clone_to_owned()?, Interest::READ, Mode::Level);
        Ok(self.event_loop.insert_source(source, finish).map(drop).map_err(|error| error.error)?)
    }
}
