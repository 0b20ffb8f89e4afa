//! `zwp_linux_dmabuf_v1`.

use std::sync::{Mutex, PoisonError};

use smithay::reexports::wayland_protocols::wp::linux_dmabuf::zv1::server::{
    zwp_linux_buffer_params_v1::{self as params, Error, Flags, ZwpLinuxBufferParamsV1 as Params},
    zwp_linux_dmabuf_feedback_v1::ZwpLinuxDmabufFeedbackV1 as Feedback,
    zwp_linux_dmabuf_v1::{Request, ZwpLinuxDmabufV1 as Manager},
};
use smithay::reexports::wayland_server::{Client, DisplayHandle, GlobalDispatch, New, Resource as _};

use super::gpu::await_gpu;
use super::macros::{Init, requests};
use crate::display::{Format, Modifier, PlaneLayout};
use crate::server::state::Compositor;
use crate::wayland::dmabuf::{BufferParams, MemoryPlane, ProtocolError, try_import};
use crate::wayland::{BufferData, DmabufBinding, Quota};

/// The user data of a `zwp_linux_buffer_params_v1`. `None` after `create` or `create_immed`.
type ParamsData = Mutex<Option<BufferParams>>;

/// Version 4's feedback must name a main device, but wf-recorder binds that version even if we have none to name.
pub(super) fn create_global(handle: &DisplayHandle) {
    handle.create_global::<Compositor, Manager, _>(5, ());
}

impl GlobalDispatch<Manager, ()> for Compositor {
    fn bind(state: &mut Self, _: &DisplayHandle, _: &Client, new: New<Manager>, (): &(), init: &mut Init<'_>) {
        // The client may draw with the GPU, and only Vulkan knows which modifiers we can read.
        state.outputs.renderer.start();
        let feedback = &state.dmabuf_feedback;
        let manager = init.init(new, feedback.binding());
        for (format, Modifier(modifier)) in feedback.offered() {
            match manager.version() {
                ..3 if modifier == Modifier::LINEAR.0 => manager.format(format.0),
                3 => manager.modifier(format.0, (modifier >> 32) as u32, modifier as u32),
                _ => {}
            }
        }
    }
}

requests!(Manager: DmabufBinding => use_manager);
requests!(Params: ParamsData => use_params);
// The only request of `zwp_linux_dmabuf_feedback_v1` is `destroy`.
requests!(Feedback: () => |state, resource, _, (), _| state.dmabuf_feedback.remove_listener(resource));

fn use_manager(state: &mut Compositor, _: &Manager, request: Request, &binding: &DmabufBinding, init: &mut Init<'_>) {
    let (id, surface) = match request {
        Request::CreateParams { params_id } => {
            init.init(params_id, Mutex::new(Some(BufferParams::default())));
            return;
        }
        Request::GetDefaultFeedback { id } => (id, None),
        Request::GetSurfaceFeedback { id, surface } => (id, Some(surface)),
        _ => return,
    };
    state.dmabuf_feedback.add_listener(init.init(id, ()), surface, binding, &state.surfaces);
}

fn use_params(
    state: &mut Compositor,
    params: &Params,
    request: params::Request,
    data: &ParamsData,
    init: &mut Init<'_>,
) {
    let mut added = data.lock().unwrap_or_else(PoisonError::into_inner);
    let result = match request {
        params::Request::Add { fd, plane_idx, offset, stride, modifier_hi, modifier_lo } => {
            let plane = MemoryPlane {
                fd,
                layout: PlaneLayout { offset, stride },
                modifier: Modifier(u64::from(modifier_hi) << 32 | u64::from(modifier_lo)),
                charge: state.quotas.charge(params.client(), Quota::Descriptors, 1),
            };
            added.as_mut().ok_or_else(already_used).and_then(|added| added.add(plane_idx, plane))
        }
        params::Request::Create { width, height, format, flags } => {
            let created = create(state, params, added.take(), [width, height], Format(format), flags.into());
            answer_create(state, params, created)
        }
        params::Request::CreateImmed { buffer_id, width, height, format, flags } => {
            let mut created = create(state, params, added.take(), [width, height], Format(format), flags.into());
            // wayland-server panics if a `new_id` is left uninitialised, even when the request fails.
            init.init(buffer_id, created.as_mut().map(std::mem::take).unwrap_or_default());
            created.map(drop)
        }
        _ => Ok(()),
    };
    if let Err((error, cause)) = result {
        params.post_error(error, cause);
    }
}

fn already_used() -> ProtocolError {
    (Error::AlreadyUsed, "the parameters have made a buffer already".to_owned())
}

/// Creates the buffer's data. If the GPU cannot import it, the buffer is marked display-only; that is no error.
fn create(
    state: &mut Compositor,
    params: &Params,
    added: Option<BufferParams>,
    size: [i32; 2],
    format: Format,
    flags: u32,
) -> Result<BufferData, ProtocolError> {
    let added = added.ok_or_else(already_used)?;
    if added.needs_gpu(format) {
        await_gpu(state);
    }
    let mut buffer = added.create(size, format, params.client(), &state.dmabuf_feedback, &state.quotas)?;
    buffer.is_y_inverted = flags & Flags::YInvert.bits() != 0;
    if let (Some(content), Some(client)) = (&buffer.content, params.client()) {
        try_import(&content.source, &client, &mut state.outputs.renderer, &state.dmabuf_feedback, &state.surfaces);
    }
    Ok(buffer)
}

/// Replies to `create`. If neither the GPU nor a plane can use the buffer, sends `failed` so the client can fall back.
fn answer_create(
    state: &Compositor,
    params: &Params,
    created: Result<BufferData, ProtocolError>,
) -> Result<(), ProtocolError> {
    let can_show = |data: &BufferData| {
        data.content.as_ref().is_some_and(|content| {
            let buffer = content.buffer();
            !content.source.is_display_only() || state.dmabuf_feedback.is_on_planes(buffer.format(), buffer.modifier())
        })
    };
    let buffer = match created {
        Err((Error::InvalidFormat, _)) => None,
        other => Some(other?).filter(can_show),
    };
    let create = |buffer| params.client()?.create_resource::<_, _, Compositor>(&state.display_handle, 1, buffer).ok();
    match buffer.and_then(create) {
        Some(resource) => params.created(&resource),
        None => params.failed(),
    }
    Ok(())
}
