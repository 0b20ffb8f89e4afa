//! The `window` backend: the virtual controller's picture in a window of another desktop, with its input.
//!
//! The window has a thread of its own. The controller blends its planes on the CPU, which can take longer than a
//! frame, so the window shows the latest picture whenever it is ready for one and never holds up the compositor.

mod host;
mod wayland;
mod x11;

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use anyhow::{Context as _, Result, bail};
use calloop::channel::{Event, Sender};
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use smithay::backend::input::{AxisSource, ButtonState, KeyState, Keycode};
use smithay::input::pointer::AxisFrame;

use self::host::{Host, Input};
use crate::config::env_var;
use crate::display::simulated::VirtualController;
use crate::display::{Display, Extent};
use crate::seat::{InputEvent, PIXELS_PER_NOTCH};
use crate::server::{Compositor, handle_input, milliseconds};

pub struct Window(Box<dyn Host>);

/// Whether we were started inside a Wayland or X11 session.
pub fn has_host() -> bool {
    ["WAYLAND_DISPLAY", "DISPLAY"].into_iter().any(|name| env_var(name).is_some())
}

impl Window {
    /// Connects to the Wayland desktop, or else to the X11 one.
    pub fn open() -> Result<Self> {
        let on_x11 = || x11::Host::open().context("cannot open a window on the X11 desktop that DISPLAY names");
        Ok(Self(match (env_var("WAYLAND_DISPLAY").map(wayland::Host::open), env_var("DISPLAY")) {
            (Some(Ok(host)), _) => Box::new(host),
            (_, Some(_)) => Box::new(on_x11()?),
            (Some(Err(error)), None) => {
                return Err(error.context("cannot open a window on the Wayland desktop that WAYLAND_DISPLAY names"));
            }
            (None, None) => bail!("the window backend needs a desktop, but neither WAYLAND_DISPLAY nor DISPLAY is set"),
        }))
    }

    /// Shows the compositor's first output from now on.
    pub fn attach(self, compositor: &mut Compositor) -> Result<()> {
        let (card, properties) =
            compositor.outputs.displays().into_iter().next().context("the profile has no display")?;
        let controller = card.controller.context("only the virtual controller can be shown")?;
        let display = properties.display;
        let wakeup = Arc::new(eventfd(1, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        let (sender, inputs) = calloop::channel::channel();
        let take = move |event: Event<Input>, _: &mut (), compositor: &mut Compositor| match event {
            Event::Msg(input) => handle_host_input(compositor, input, display),
            Event::Closed => _ = compositor.exit_status.get_or_insert(1),
        };
        compositor.event_loop.insert_source(inputs, take).map_err(|error| error.error)?;
        let own_wakeup = wakeup.clone();
        compositor.on_new_picture = Some(Box::new(move || _ = rustix::io::write(&own_wakeup, &1_u64.to_ne_bytes())));
        std::thread::Builder::new().name("window".to_owned()).spawn(move || {
            if let Err(error) = self.run(&controller, display, &wakeup, &sender) {
                tracing::warn!("the window is gone: {error:#}");
            }
        })?;
        Ok(())
    }

    fn run(
        mut self,
        controller: &VirtualController,
        display: Display,
        wakeup: &OwnedFd,
        sender: &Sender<Input>,
    ) -> Result<()> {
        let mut is_stale = false;
        while self.0.inputs()?.into_iter().all(|input| sender.send(input).is_ok()) {
            is_stale |= rustix::io::read(wakeup, &mut [0; 8]).is_ok();
            if is_stale && self.0.is_ready() {
                is_stale = false;
                // A capture fails while a client's buffer is unreadable, which lasts until that client is disconnected.
                if let Ok(capture) = controller.capture(display) {
                    self.0.show(&capture.blend())?;
                }
            } else {
                let mut sources = [self.0.fd(), wakeup.as_fd()].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
                rustix::io::retry_on_intr(|| poll(&mut sources, None))?;
            }
        }
        Ok(())
    }
}

fn handle_host_input(state: &mut Compositor, input: Input, display: Display) {
    let time = milliseconds(&state.outputs);
    let event = match input {
        // XKB's keycodes are evdev's plus 8.
        Input::Key(key, is_down) => InputEvent::Key(
            Keycode::new(key.saturating_add(8)),
            if is_down { KeyState::Pressed } else { KeyState::Released },
        ),
        Input::Button(button, is_down) => {
            InputEvent::PointerButton(button, if is_down { ButtonState::Pressed } else { ButtonState::Released })
        }
        Input::Motion(x, y) => {
            let Some(projection) = state.shell.monitors().projection(display) else { return };
            let Extent { width, height } = projection.extent;
            InputEvent::PointerMotionAbsolute(projection.point(x / f64::from(width), y / f64::from(height)))
        }
        Input::Scroll(axis, notches) => {
            let frame = AxisFrame::new(time).source(AxisSource::Wheel).value(axis, notches * PIXELS_PER_NOTCH);
            InputEvent::PointerAxis(frame.v120(axis, (notches * 120.0) as i32))
        }
        Input::FocusLost => InputEvent::ReleaseKeys,
        Input::Close => {
            state.exit_status = Some(0);
            return;
        }
    };
    handle_input(state, event, time);
}
