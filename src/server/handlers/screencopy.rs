//! `zwlr_screencopy_manager_v1`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use smithay::reexports::wayland_protocols_wlr::screencopy::v1::server::zwlr_screencopy_frame_v1::{
    Error, Request, ZwlrScreencopyFrameV1 as Frame,
};
use smithay::reexports::wayland_protocols_wlr::screencopy::v1::server::zwlr_screencopy_manager_v1::{
    self as manager, ZwlrScreencopyManagerV1 as Manager,
};
use smithay::reexports::wayland_server::protocol::wl_shm;
use smithay::reexports::wayland_server::{DisplayHandle, Resource as _};
use smithay::utils::Rectangle;

use super::macros::{Init, global, requests};
use crate::display::{Display, Format, OutputSpace, Rect};
use crate::frame::ClientBuffer;
use crate::server::state::Compositor;
use crate::wayland::{BufferData, CopyRequest};

pub struct FrameData {
    /// `None` if the output has gone, or the region lies outside it.
    region: Option<(Display, Rect<OutputSpace>)>,
    has_cursor: bool,
    is_used: AtomicBool,
}

pub(super) fn create_global(handle: &DisplayHandle) {
    handle.create_global::<Compositor, Manager, ()>(3, ());
}

global!(privileged Manager);
requests!(Manager: () => create_frame);
requests!(Frame: FrameData => copy_frame);

fn create_frame(state: &mut Compositor, _: &Manager, request: manager::Request, (): &(), init: &mut Init<'_>) {
    let (frame, overlay_cursor, output, region) = match request {
        manager::Request::CaptureOutput { frame, overlay_cursor, output } => (frame, overlay_cursor, output, None),
        manager::Request::CaptureOutputRegion { frame, overlay_cursor, output, x, y, width, height } => {
            (frame, overlay_cursor, output, Some(Rectangle::new((x, y).into(), (width.max(0), height.max(0)).into())))
        }
        _ => return,
    };
    let monitor = state.output_globals.display_of(&output).and_then(|display| state.shell.monitors().get(display));
    let region = monitor.and_then(|monitor| {
        let whole = Rect::from(monitor.projection.extent);
        let in_pixels = |region: Rectangle<_, _>| {
            let region = Rectangle::new(monitor.area().loc + region.loc, region.size).intersection(monitor.area())?;
            monitor.projection.rect(region).intersection(whole)
        };
        Some((monitor.display(), region.map_or(Some(whole), in_pixels)?))
    });
    let frame = init.init(frame, FrameData { region, has_cursor: overlay_cursor != 0, is_used: false.into() });
    let Some((_, area)) = region else { return frame.failed() };
    frame.buffer(wl_shm::Format::Xrgb8888, area.width, area.height, area.width * 4);
    if frame.version() >= 3 {
        frame.buffer_done();
    }
}

fn copy_frame(state: &mut Compositor, frame: &Frame, request: Request, data: &FrameData, _: &mut Init<'_>) {
    let (Request::Copy { buffer } | Request::CopyWithDamage { buffer }) = &request else { return };
    let with_damage = matches!(request, Request::CopyWithDamage { .. });
    if data.is_used.swap(true, Ordering::Relaxed) {
        return frame.post_error(Error::AlreadyUsed, "the frame has been copied already");
    }
    let Some((display, area)) = data.region else { return };
    let fits = |content: &&Arc<ClientBuffer>| {
        content.is_shm && content.buffer().extent() == area.extent() && content.buffer().format() == Format::XRGB8888
    };
    let Some(buffer) = BufferData::content_of(buffer).filter(fits).cloned() else {
        return frame.post_error(Error::InvalidBuffer, format!("it needs {} XRGB8888 in wl_shm", area.extent()));
    };
    let has_cursor = data.has_cursor;
    state.screencopy.request(CopyRequest { frame: frame.clone(), display, area, has_cursor, buffer, with_damage });
    state.damage();
}
