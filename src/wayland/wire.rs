//! The consequences of serving clients through libwayland instead of Smithay's default, pure-Rust backend.
//!
//! The Rust backend reads a client for as long as it keeps sending, keeps any number of stray descriptors, and panics
//! at a null string. libwayland reads 4 KiB from each client in turn. But with the `wayland-backend` crate over it:
//!
//! - The text of a protocol error is used as a `printf` format, so it must contain nothing that a client wrote.
//! - A new global is announced without applying its filter, so one created after start-up must be for every client.
//! - A destroyed object has no client, so Smithay sends no events that concern it.
//! - While libwayland destroys a client, an event to it that names an object aborts the process. Any event caused by
//!   the destruction of that client's objects must wait until after the dispatch.

use std::ffi::{CStr, c_int, c_void};
use std::os::fd::BorrowedFd;

use rustix::net::{RecvFlags, Shutdown, recv, shutdown};
use smithay::reexports::wayland_server::DisplayHandle;
use smithay::reexports::wayland_server::backend::ObjectId;
use wayland_sys::common::{wl_argument, wl_message};
use wayland_sys::server::{
    wl_client, wl_client_for_each_resource, wl_display, wl_resource, wl_resource_get_client, wl_resource_get_id,
};

/// `struct wl_protocol_logger_message`.
#[repr(C)]
struct Message {
    resource: *mut wl_resource,
    opcode: c_int,
    description: *const wl_message,
    count: c_int,
    arguments: *const wl_argument,
}

type Logger = unsafe extern "C" fn(*mut c_void, c_int, *const Message);

unsafe extern "C" {
    fn wl_display_add_protocol_logger(display: *mut wl_display, logger: Logger, data: *mut c_void) -> *mut c_void;
    fn wl_client_get_fd(client: *mut wl_client) -> c_int;
}

/// Logs every protocol error, and disconnects its client at once. libwayland would wait for the client's next request.
pub fn enforce_errors(handle: &DisplayHandle) {
    // SAFETY: The display is live, and the logger needs no data.
    unsafe { wl_display_add_protocol_logger(handle.backend_handle().display_ptr(), on_message, std::ptr::null_mut()) };
}

unsafe extern "C" fn on_message(_: *mut c_void, direction: c_int, message: *const Message) {
    const EVENT: c_int = 1;
    // SAFETY: libwayland passes a valid message. Object 1 is the display, whose first event is `error`, with an
    // object, a code and a text. The socket stays open until its client is destroyed.
    unsafe {
        let Message { resource, opcode, arguments, .. } = *message;
        if (direction, opcode) == (EVENT, 0) && wl_resource_get_id(resource) == 1 {
            tracing::warn!("a client was disconnected: {:?}", CStr::from_ptr((*arguments.add(2)).s));
            let socket = BorrowedFd::borrow_raw(wl_client_get_fd(wl_resource_get_client(resource)));
            let _ = shutdown(socket, Shutdown::Read);
            // Drain the socket. libwayland would serve one more request, and `wayland-backend` aborts on a `bind`.
            while recv(socket, &mut [0; 4096], RecvFlags::DONTWAIT).is_ok_and(|(len, _)| len > 0) {}
        }
    }
}

/// How many objects the owner of `object` has. `wayland-backend` would miss those that libwayland serves itself.
pub(super) fn count_objects(object: &ObjectId) -> u64 {
    unsafe extern "C" fn count(_: *mut wl_resource, total: *mut c_void) -> c_int {
        const CONTINUE: c_int = 1;
        // SAFETY: `total` points to the `u64` that is passed to `wl_client_for_each_resource` below.
        unsafe { *total.cast::<u64>() += 1 };
        CONTINUE
    }
    let mut total = 0_u64;
    if !object.as_ptr().is_null() {
        // SAFETY: The pointer is null unless the object lives, and the counter outlives the call.
        unsafe { wl_client_for_each_resource(wl_resource_get_client(object.as_ptr()), count, (&raw mut total).cast()) };
    }
    total
}
