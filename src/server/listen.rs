//! Listening sockets.

use std::cell::OnceCell;
use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use calloop::generic::Generic;
use calloop::{Interest, LoopHandle, Mode, PostAction, RegistrationToken};

use super::state::Compositor;

/// When `accept` fails because we are out of descriptors, the socket stays readable. We stop polling it for this long,
/// or the event loop would spin.
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// Calls `accept` whenever someone connects to `socket`.
pub fn listen<S: AsFd + 'static>(
    event_loop: &LoopHandle<'static, Compositor>,
    socket: S,
    mut accept: impl FnMut(&S, &mut Compositor) -> io::Result<()> + 'static,
) -> Result<RegistrationToken> {
    let token = Rc::new(OnceCell::new());
    let own_token = token.clone();
    let source =
        event_loop.insert_source(Generic::new(socket, Interest::READ, Mode::Level), move |_, socket, state| {
            let (Err(error), Some(&token)) = (accept(socket, state), own_token.get()) else {
                return Ok(PostAction::Continue);
            };
            tracing::warn!("cannot accept a connection: {error}");
            state.after(RETRY_DELAY, move |state| _ = state.event_loop.enable(&token));
            Ok(PostAction::Disable)
        });
    let source = source.map_err(|error| error.error)?;
    Ok(*token.get_or_init(|| source))
}
