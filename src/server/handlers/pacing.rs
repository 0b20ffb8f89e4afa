//! `wp_presentation`, `wp_fifo_v1`, `wp_commit_timing_v1`, `wp_content_type_v1` and `wp_tearing_control_v1`.

use std::time::Duration;

use smithay::reexports::wayland_protocols::wp::commit_timing::v1::server::{
    wp_commit_timer_v1 as timer, wp_commit_timing_manager_v1 as timers,
};
use smithay::reexports::wayland_protocols::wp::content_type::v1::server::{
    wp_content_type_manager_v1 as contents, wp_content_type_v1 as content,
};
use smithay::reexports::wayland_protocols::wp::fifo::v1::server::{wp_fifo_manager_v1 as fifos, wp_fifo_v1 as fifo};
use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation::{self, WpPresentation};
use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::WpPresentationFeedback;
use smithay::reexports::wayland_protocols::wp::tearing_control::v1::server::{
    wp_tearing_control_manager_v1 as tearings, wp_tearing_control_v1 as tearing,
};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{DisplayHandle, Resource as _, WEnum, Weak};

use super::macros::{Init, claim, global, pending_attributes, requests, surface_of};
use crate::frame::ContentType;
use crate::server::state::Compositor;
use crate::wayland::PendingTiming;

pub(super) fn create_globals(handle: &DisplayHandle) {
    handle.create_global::<Compositor, WpPresentation, ()>(2, ());
    handle.create_global::<Compositor, fifos::WpFifoManagerV1, ()>(1, ());
    handle.create_global::<Compositor, timers::WpCommitTimingManagerV1, ()>(1, ());
    handle.create_global::<Compositor, contents::WpContentTypeManagerV1, ()>(1, ());
    handle.create_global::<Compositor, tearings::WpTearingControlManagerV1, ()>(1, ());
}

global!(WpPresentation, (), |_, global| global.clock_id(libc::CLOCK_MONOTONIC.cast_unsigned()), |_| true);
global!(fifos::WpFifoManagerV1);
global!(timers::WpCommitTimingManagerV1);
global!(contents::WpContentTypeManagerV1);
global!(tearings::WpTearingControlManagerV1);
requests!(WpPresentation: () => |state, _, request, (), init| {
    if let wp_presentation::Request::Feedback { surface, callback } = request {
        let feedback = init.init(callback, ());
        if let Some(own) = state.surfaces.get_mut(&surface) {
            own.pending.feedback.presentation.push(feedback);
        }
    }
});
requests!(WpPresentationFeedback: ());
requests!(fifos::WpFifoManagerV1: () => |_, manager, request, (), init| {
    if let fifos::Request::GetFifo { id, surface } = request {
        claim(manager, fifos::Error::AlreadyExists, &surface, init.init(id, surface.downgrade()));
    }
});
requests!(timers::WpCommitTimingManagerV1: () => |_, manager, request, (), init| {
    if let timers::Request::GetTimer { id, surface } = request {
        claim(manager, timers::Error::CommitTimerExists, &surface, init.init(id, surface.downgrade()));
    }
});
requests!(contents::WpContentTypeManagerV1: () => |_, manager, request, (), init| {
    if let contents::Request::GetSurfaceContentType { id, surface } = request {
        claim(manager, contents::Error::AlreadyConstructed, &surface, init.init(id, surface.downgrade()));
    }
});
requests!(tearings::WpTearingControlManagerV1: () => |_, manager, request, (), init| {
    if let tearings::Request::GetTearingControl { id, surface } = request {
        claim(manager, tearings::Error::TearingControlExists, &surface, init.init(id, surface.downgrade()));
    }
});
requests!(fifo::WpFifoV1: Weak<WlSurface> => use_barrier);
requests!(timer::WpCommitTimerV1: Weak<WlSurface> => set_time);
requests!(content::WpContentTypeV1: Weak<WlSurface> => set_content_type);
requests!(tearing::WpTearingControlV1: Weak<WlSurface> => set_tearing);

fn pending_timing<'a>(state: &'a mut Compositor, surface: &Weak<WlSurface>) -> Option<&'a mut PendingTiming> {
    Some(&mut surface_of(state, surface)?.timing)
}

fn use_barrier(
    state: &mut Compositor,
    fifo: &fifo::WpFifoV1,
    request: fifo::Request,
    surface: &Weak<WlSurface>,
    _: &mut Init<'_>,
) {
    match (request, pending_timing(state, surface)) {
        (fifo::Request::Destroy, _) => {}
        (_, None) => fifo.post_error(fifo::Error::SurfaceDestroyed, "the surface is gone"),
        (fifo::Request::SetBarrier, Some(timing)) => timing.sets_barrier = true,
        (_, Some(timing)) => timing.waits_for_barrier = true,
    }
}

fn set_time(
    state: &mut Compositor,
    timer: &timer::WpCommitTimerV1,
    request: timer::Request,
    surface: &Weak<WlSurface>,
    _: &mut Init<'_>,
) {
    /// Later times are clamped to this, which is over a century away, so that sums of them cannot overflow.
    const NEVER: u64 = u32::MAX as u64;
    let timer::Request::SetTimestamp { tv_sec_hi, tv_sec_lo, tv_nsec } = request else { return };
    let seconds = (u64::from(tv_sec_hi) << 32 | u64::from(tv_sec_lo)).min(NEVER);
    match pending_timing(state, surface) {
        None => timer.post_error(timer::Error::SurfaceDestroyed, "the surface is gone"),
        Some(_) if tv_nsec >= 1_000_000_000 => {
            timer.post_error(timer::Error::InvalidTimestamp, "that is a second or more")
        }
        Some(PendingTiming { not_before: Some(_), .. }) => {
            timer.post_error(timer::Error::TimestampExists, "the commit has a time")
        }
        Some(timing) => timing.not_before = Some(Duration::new(seconds, tv_nsec)),
    }
}

fn set_content_type(
    state: &mut Compositor,
    _: &content::WpContentTypeV1,
    request: content::Request,
    surface: &Weak<WlSurface>,
    _: &mut Init<'_>,
) {
    use content::Type::{Game, Photo, Video};
    let content_type = match request {
        content::Request::SetContentType { content_type: WEnum::Value(Video) } => ContentType::Video,
        content::Request::SetContentType { content_type: WEnum::Value(Photo | Game) } => ContentType::Other,
        _ => ContentType::Unknown,
    };
    if let Some(attributes) = pending_attributes(state, surface) {
        attributes.content_type = content_type;
    }
}

fn set_tearing(
    state: &mut Compositor,
    _: &tearing::WpTearingControlV1,
    request: tearing::Request,
    surface: &Weak<WlSurface>,
    _: &mut Init<'_>,
) {
    let wants_tearing = matches!(
        request,
        tearing::Request::SetPresentationHint { hint: WEnum::Value(tearing::PresentationHint::Async) }
    );
    if let Some(attributes) = pending_attributes(state, surface) {
        attributes.wants_tearing = wants_tearing;
    }
}
