//! `wp_security_context_v1`: sockets for sandboxes, whose clients do not see the privileged protocols.
//!
//! Smithay's handler is not used, as it lets an error on such a socket end the event loop.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::sync::Mutex;

use anyhow::Result;
use calloop::generic::Generic;
use calloop::{Interest, Mode, PostAction};
use smithay::reexports::wayland_protocols::wp::security_context::v1::server::wp_security_context_manager_v1::{
    self as manager, WpSecurityContextManagerV1 as Manager,
};
use smithay::reexports::wayland_protocols::wp::security_context::v1::server::wp_security_context_v1::{
    Error, Request, WpSecurityContextV1 as Context,
};
use smithay::reexports::wayland_server::{DisplayHandle, Resource as _};

use super::macros::{Init, global, requests};
use crate::server::listen::listen;
use crate::server::state::Compositor;
use crate::wayland::{Charge, Quota};

pub struct ContextData {
    /// `listen_fd`, `close_fd` and their quota charge. `None` after the `commit` request.
    descriptors: Option<(OwnedFd, OwnedFd, Option<Charge>)>,
    /// Whether the engine, the app id and the instance id have been set. Every sandbox is treated alike.
    is_set: [bool; 3],
}

pub(super) fn create_global(handle: &DisplayHandle) {
    handle.create_global::<Compositor, Manager, ()>(1, ());
}

global!(privileged Manager);
requests!(Manager: () => create_context);
requests!(Context: Mutex<ContextData> => describe_context);

fn create_context(state: &mut Compositor, manager: &Manager, request: manager::Request, (): &(), init: &mut Init<'_>) {
    let manager::Request::CreateListener { id, listen_fd, close_fd } = request else { return };
    if rustix::net::sockopt::socket_acceptconn(&listen_fd) != Ok(true) {
        return manager.post_error(manager::Error::InvalidListenFd, "that is not a listening socket");
    }
    let charge = state.quotas.charge(manager.client(), Quota::Descriptors, 2);
    init.init(id, Mutex::new(ContextData { descriptors: Some((listen_fd, close_fd, charge)), is_set: [false; 3] }));
}

fn describe_context(
    state: &mut Compositor,
    context: &Context,
    request: Request,
    data: &Mutex<ContextData>,
    _: &mut Init<'_>,
) {
    let Ok(mut data) = data.lock() else { return };
    let field = match request {
        Request::Destroy => return,
        _ if data.descriptors.is_none() => return context.post_error(Error::AlreadyUsed, "it has been committed"),
        Request::SetSandboxEngine { .. } => 0,
        Request::SetAppId { .. } => 1,
        Request::SetInstanceId { .. } => 2,
        _ => {
            if let Some((socket, close_fd, charge)) = data.descriptors.take()
                && let Err(error) = listen_for_sandbox(state, socket, close_fd, charge)
            {
                tracing::warn!("cannot listen for a sandbox: {error:#}");
            }
            return;
        }
    };
    if std::mem::replace(&mut data.is_set[field], true) {
        context.post_error(Error::AlreadySet, "that has been set already");
    }
}

/// Accepts sandboxed clients on `socket`, until `close_fd` is hung up.
fn listen_for_sandbox(
    state: &Compositor,
    socket: OwnedFd,
    close_fd: OwnedFd,
    mut charge: Option<Charge>,
) -> Result<()> {
    let socket = UnixListener::from(socket);
    socket.set_nonblocking(true)?;
    let event_loop = &state.event_loop;
    let listening =
        listen(event_loop, socket, |socket, state| state.quotas.add_client(socket.accept()?.0, true).map(drop))?;
    let on_close = move |_, _: &mut _, state: &mut Compositor| {
        state.event_loop.remove(listening);
        charge.take();
        Ok(PostAction::Remove)
    };
    let inserted = event_loop.insert_source(Generic::new(close_fd, Interest::READ, Mode::Level), on_close);
    inserted.map_err(|error| error.error).inspect_err(|_| event_loop.remove(listening))?;
    Ok(())
}
