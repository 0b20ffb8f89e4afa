//! Starts Xwayland with the first X11 client, and again with the first after it has ended.

use std::io;

use calloop::ping::make_ping;

use super::flush::flush_shell;
use super::programs::WindowOwner;
use super::state::Compositor;
use crate::config::env_var;
use crate::shell::Monitor;
use crate::xwayland::{self, MAX_REPORTS, Report, Reporter, X11Display};

const PROGRAM: &str = "Xwayland";

/// Opens or closes the X11 display, as the config says.
pub(super) fn configure_x11(state: &mut Compositor) {
    let is_installed = || {
        let path = env_var("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
        std::env::split_paths(&path).any(|folder| folder.join(PROGRAM).is_file())
    };
    if !state.config.x11 {
        stop_listening(state);
        state.x11_display = None;
        state.x11_windows.stop();
    } else if state.x11_display.is_none() && is_installed() {
        match X11Display::bind() {
            Ok(bound) => {
                tracing::info!("X11 programs can use DISPLAY=:{}", bound.number);
                state.x11_display = Some((bound, Vec::new()));
                listen(state);
            }
            Err(error) => tracing::warn!("there is no X11 display: {error:#}"),
        }
    }
    state.launcher.x11_display = state.x11_display.as_ref().map(|(display, _)| display.number);
}

/// Brings the shell and X11's windows into agreement.
pub(super) fn update_windows(state: &mut Compositor) {
    let display = state.seat.cursor.monitor(state.shell.monitors()).map(Monitor::display);
    if state.x11_windows.update_shell(&mut state.shell, &state.surfaces, display, &state.display_handle) {
        flush_shell(state);
        state.x11_windows.follow_shell(&state.shell);
    }
}

/// Waits for a client, unless Xwayland is running. It is Xwayland that accepts the connection.
fn listen(state: &mut Compositor) {
    let Some((display, sources)) = state.x11_display.as_mut().filter(|_| !state.x11_windows.is_connected()) else {
        return;
    };
    for socket in &display.sockets {
        let on_client = |_: &_, state: &mut Compositor| match start(state) {
            // The client waits while we are out of descriptors.
            Err(error) if !matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                tracing::warn!("cannot start {PROGRAM}: {error}");
                refuse_waiting(state)
            }
            result => result,
        };
        sources.extend(super::listen(&state.event_loop, socket.clone(), on_client).ok());
    }
}

fn stop_listening(state: &mut Compositor) {
    for source in state.x11_display.iter_mut().flat_map(|(_, sources)| sources.drain(..)) {
        state.event_loop.remove(source);
    }
}

fn refuse_waiting(state: &Compositor) -> io::Result<()> {
    state.x11_display.as_ref().map_or(Ok(()), |(display, _)| display.refuse_waiting())
}

fn start(state: &mut Compositor) -> io::Result<()> {
    let Some((display, _)) = &state.x11_display else { return Ok(()) };
    // calloop's own channel panics if it gets no descriptor.
    let (ping, pings) = make_ping()?;
    let (reporter, reports) = Reporter::new(ping);
    let (socket, commands) = xwayland::start(state.launcher.command(PROGRAM), display, reporter)?;
    let client = state.quotas.add_client(socket, false)?;
    let mut has_started = false;
    let on_ping = move |(), _: &mut (), state: &mut Compositor| {
        for report in reports.try_iter().take(MAX_REPORTS) {
            match report {
                Report::Started => has_started = true,
                Report::Ended => {
                    state.x11_windows.disconnect(&mut state.shell);
                    if !has_started {
                        // If this fails, `listen` finds the same clients again.
                        let _ = refuse_waiting(state);
                    }
                    listen(state);
                }
                report => {
                    let opened = state.x11_windows.handle(report, &mut state.shell);
                    if let Some(((pid, window), supervisor)) = opened.zip(state.supervisor.as_mut()) {
                        supervisor.window_opened(pid, WindowOwner::X11(window));
                    }
                }
            }
        }
        flush_shell(state);
    };
    state.event_loop.insert_source(pings, on_ping).map_err(|error| error.error)?;
    state.x11_windows.connect(client, commands);
    stop_listening(state);
    Ok(())
}
