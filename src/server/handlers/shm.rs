//! `wl_shm`, and `wl_buffer`.

use smithay::reexports::wayland_server::protocol::wl_buffer::WlBuffer;
use smithay::reexports::wayland_server::protocol::wl_shm::{self, Error, WlShm};
use smithay::reexports::wayland_server::protocol::wl_shm_pool::{Request, WlShmPool};
use smithay::reexports::wayland_server::{DisplayHandle, Resource};
use smithay::wayland::buffer::BufferHandler;

use super::macros::{Init, global, requests};
use crate::display::Modifier;
use crate::render::known_formats;
use crate::server::state::Compositor;
use crate::wayland::shm::{Pool, format_code};
use crate::wayland::{BufferData, Quota};

pub(super) fn create_global(handle: &DisplayHandle) {
    handle.create_global::<Compositor, WlShm, _>(2, ());
}

global!(WlShm, (), list_formats, |_| true);
requests!(WlShm: () => create_pool);
requests!(WlShmPool: Pool => use_pool);
requests!(WlBuffer: BufferData);

/// Until the GPU has started, all formats that the renderer knows are offered.
fn list_formats(state: &mut Compositor, shm: &WlShm) {
    let readable = known_formats().filter(|&format| state.dmabuf_feedback.is_readable(format, Modifier::LINEAR));
    for code in readable.filter_map(|format| format_code(format).try_into().ok()) {
        shm.format(code);
    }
}

fn create_pool(state: &mut Compositor, shm: &WlShm, request: wl_shm::Request, (): &(), init: &mut Init<'_>) {
    let wl_shm::Request::CreatePool { id, fd, size } = request else { return };
    let pool = Pool::new(fd, size, state.quotas.charge(shm.client(), Quota::Descriptors, 1));
    let checked = pool.check();
    init.init(id, pool);
    if let Err((error, cause)) = checked {
        shm.post_error(error, cause);
    }
}

fn use_pool(state: &mut Compositor, resource: &WlShmPool, request: Request, pool: &Pool, init: &mut Init<'_>) {
    match request {
        Request::CreateBuffer { id, offset, width, height, stride, format } => {
            let numbers = [offset, width, height, stride];
            let renderer = &mut state.outputs.renderer;
            let mut created = pool.create_buffer(numbers, format.into(), resource.client(), renderer, &state.quotas);
            // wayland-server panics if a `new_id` is left uninitialised, even when the request fails.
            let buffer = init.init(id, created.as_mut().map(std::mem::take).unwrap_or_default());
            match created {
                // wlcs expects this error on the buffer, where libwayland posts it when a read faults.
                Err((Error::InvalidFd, cause)) => buffer.post_error(Error::InvalidFd, cause),
                Err((error, cause)) => resource.post_error(error, cause),
                Ok(_) => {}
            }
        }
        Request::Resize { size } => {
            if let Err((error, cause)) = pool.resize(size) {
                resource.post_error(error, cause);
            }
        }
        _ => {}
    }
}

impl BufferHandler for Compositor {
    /// A destroyed buffer stays on screen until it is replaced, so there is nothing to do.
    fn buffer_destroyed(&mut self, _: &WlBuffer) {}
}
