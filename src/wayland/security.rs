//! `wp_security_context_v1`: sockets for sandboxes, whose clients do not see the privileged protocols.
//!
//! Smithay's own lets an error on such a socket end the event loop.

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
use smithay::reexports::wayland_server::{Client, DisplayHandle, Resource as _};

use super::quota::{Charge, Quota};
use super::{ClientState, Init, global, requests};
use crate::server::Compositor;

pub struct Draft {
    /// The socket, and the descriptor whose closing ends it. They are taken by the commit.
    descriptors: Option<(OwnedFd, OwnedFd, Option<Charge>)>,
    /// Whether the engine, the app id and the instance id have been set. Every sandbox is treated alike.
    is_set: [bool; 3],
}

pub fn is_privileged(client: &Client) -> bool {
    client.get_data::<ClientState>().is_some_and(|state| !state.is_sandboxed)
}

pub(super) fn create_global(handle: &DisplayHandle) {
    handle.create_global::<Compositor, Manager, ()>(1, ());
}

global!(privileged Manager);
requests!(Manager: () => create_context);
requests!(Context: Mutex<Draft> => describe_context);

fn create_context(state: &mut Compositor, manager: &Manager, request: manager::Request, (): &(), init: &mut Init<'_>) {
    let manager::Request::CreateListener { id, listen_fd, close_fd } = request else { return };
    if rustix::net::sockopt::socket_acceptconn(&listen_fd) != Ok(true) {
        return manager.post_error(manager::Error::InvalidListenFd, "that is not a listening socket");
    }
    let charge = state.wayland.charge(manager.client(), Quota::Descriptors, 2);
    init.init(id, Mutex::new(Draft { descriptors: Some((listen_fd, close_fd, charge)), is_set: [false; 3] }));
}

fn describe_context(
    state: &mut Compositor,
    context: &Context,
    request: Request,
    draft: &Mutex<Draft>,
    _: &mut Init<'_>,
) {
    let Ok(mut draft) = draft.lock() else { return };
    let field = match request {
        Request::Destroy => return,
        _ if draft.descriptors.is_none() => return context.post_error(Error::AlreadyUsed, "it has been committed"),
        Request::SetSandboxEngine { .. } => 0,
        Request::SetAppId { .. } => 1,
        Request::SetInstanceId { .. } => 2,
        _ => {
            if let Some(Err(error)) =
                draft.descriptors.take().map(|(socket, life, charge)| state.listen_for_sandbox(socket, life, charge))
            {
                tracing::warn!("cannot listen for a sandbox: {error:#}");
            }
            return;
        }
    };
    if std::mem::replace(&mut draft.is_set[field], true) {
        context.post_error(Error::AlreadySet, "that has been set already");
    }
}

impl Compositor {
    fn listen_for_sandbox(&self, socket: OwnedFd, life: OwnedFd, mut charge: Option<Charge>) -> Result<()> {
        let socket = UnixListener::from(socket);
        socket.set_nonblocking(true)?;
        let listening = self
            .listen(socket, |socket, compositor| compositor.wayland.add_client(socket.accept()?.0, true).map(drop))?;
        let end = move |_, _: &mut _, compositor: &mut Self| {
            compositor.event_loop.remove(listening);
            charge.take();
            Ok(PostAction::Remove)
        };
        let watched = self.event_loop.insert_source(Generic::new(life, Interest::READ, Mode::Level), end);
        Ok(watched.map(drop).map_err(|error| error.error).inspect_err(|_| self.event_loop.remove(listening))?)
    }
}
