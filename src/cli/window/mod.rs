//! The `window` backend: the virtual controller's picture in a window of another desktop, with its input.
//!
//! The window has a thread of its own. The controller blends its planes on the CPU, which can take longer than a
//! frame, so the window shows the latest picture whenever it is ready for one and never holds up the compositor.

mod wayland;
mod x11;

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use crate::display::simulated::{Picture, VirtualController};
use crate::display::{Display, Extent};
use anyhow::{Context as _, Result, bail};
use calloop::channel::{Event, Sender};
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use smithay::backend::input::{Axis, AxisSource, ButtonState, KeyState, Keycode};
use smithay::input::pointer::AxisFrame;

use crate::seat::PIXELS_PER_NOTCH;
use crate::server::Compositor;

const TITLE: &str = "Overplane";

/// What the user does in the window. Keys and buttons have their evdev codes.
enum Input {
    Key(u32, bool),
    Button(u32, bool),
    /// In the picture's pixels.
    Motion(f64, f64),
    /// In notches.
    Scroll(Axis, f64),
    FocusLost,
    Close,
}

/// A window on the other desktop.
trait Host: Send {
    /// Readable when there may be input.
    fn fd(&self) -> BorrowedFd<'_>;

    /// Takes the input that has come, without blocking.
    fn inputs(&mut self) -> Result<Vec<Input>>;

    /// Whether it can take another picture now.
    fn is_ready(&self) -> bool;

    /// Shows a picture, and takes its size.
    fn show(&mut self, picture: &Picture) -> Result<()>;
}

pub struct Window(Box<dyn Host>);

fn variable(name: &str) -> Option<std::ffi::OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// Whether another session has the screen.
pub fn has_host() -> bool {
    ["WAYLAND_DISPLAY", "DISPLAY"].into_iter().any(|name| variable(name).is_some())
}

impl Window {
    /// Connects to the Wayland desktop, or else to the X11 one.
    pub fn open() -> Result<Self> {
        let on_x11 = || x11::Host::open().context("cannot open a window on the X11 desktop that DISPLAY names");
        Ok(Self(match (variable("WAYLAND_DISPLAY").map(wayland::Host::open), variable("DISPLAY")) {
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
        let controller = compositor.outputs.controller.clone().context("only the virtual controller can be shown")?;
        let display = compositor.outputs.device.displays().first().context("the profile has no display")?.display;
        let (bell, (sender, inputs)) =
            (Arc::new(eventfd(1, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?), calloop::channel::channel());
        let take = move |event: Event<Input>, _: &mut (), compositor: &mut Compositor| match event {
            Event::Msg(input) => compositor.take_input(input, display),
            Event::Closed => _ = compositor.exit_status.get_or_insert(1),
        };
        compositor.event_loop.insert_source(inputs, take).map_err(|error| error.error)?;
        let own_bell = bell.clone();
        compositor.on_new_picture = Some(Box::new(move || _ = rustix::io::write(&own_bell, &1_u64.to_ne_bytes())));
        std::thread::Builder::new().name("window".to_owned()).spawn(move || {
            if let Err(error) = self.run(&controller, display, &bell, &sender) {
                tracing::warn!("the window is gone: {error:#}");
            }
        })?;
        Ok(())
    }

    fn run(
        mut self,
        controller: &VirtualController,
        display: Display,
        bell: &OwnedFd,
        sender: &Sender<Input>,
    ) -> Result<()> {
        let mut is_stale = false;
        while self.0.inputs()?.into_iter().all(|input| sender.send(input).is_ok()) {
            is_stale |= rustix::io::read(bell, &mut [0; 8]).is_ok();
            if is_stale && self.0.is_ready() {
                is_stale = false;
                // A client's buffer may be unreadable for the moment that it takes to disconnect that client.
                controller.capture(display).iter().try_for_each(|capture| self.0.show(&capture.blend()))?;
            } else {
                let mut sources = [self.0.fd(), bell.as_fd()].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
                rustix::io::retry_on_intr(|| poll(&mut sources, None))?;
            }
        }
        Ok(())
    }
}

/// A picture's pixels as XRGB8888, row by row.
fn pixels(picture: &Picture) -> impl Iterator<Item = u32> {
    let Extent { width, height } = picture.extent();
    let word = |[red, green, blue]: [u8; 3]| u32::from_be_bytes([0, red, green, blue]);
    (0..height).flat_map(move |y| (0..width).map(move |x| word(picture.rgb8(x, y))))
}

impl Compositor {
    fn take_input(&mut self, input: Input, display: Display) {
        let time = self.milliseconds();
        match input {
            // Keymaps count from 8.
            Input::Key(key, is_down) => {
                self.key(
                    Keycode::new(key.saturating_add(8)),
                    if is_down { KeyState::Pressed } else { KeyState::Released },
                    time,
                );
            }
            Input::Button(button, is_down) => {
                self.button(button, if is_down { ButtonState::Pressed } else { ButtonState::Released }, time);
            }
            Input::Motion(x, y) => {
                let Some(view) = self.wayland.screen(display).map(|screen| screen.view) else { return };
                self.move_pointer(
                    view.point(x / f64::from(view.extent.width), y / f64::from(view.extent.height)),
                    time,
                );
            }
            Input::Scroll(axis, notches) => {
                let frame = AxisFrame::new(time).source(AxisSource::Wheel).value(axis, notches * PIXELS_PER_NOTCH);
                self.scroll(frame.v120(axis, (notches * 120.0) as i32));
            }
            Input::FocusLost => self.release_keys(),
            Input::Close => self.exit_status = Some(0),
        }
    }
}
