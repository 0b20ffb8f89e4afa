//! The compositor's state, and one turn of its event loop.

use std::cell::OnceCell;
use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use calloop::generic::Generic;
use calloop::timer::{TimeoutAction, Timer};
use calloop::{EventLoop, Interest, LoopHandle, Mode, PostAction};
use smithay::reexports::wayland_server::Display;

use crate::frame::{News, Output, Outputs};
use crate::seat::Input;
use crate::shell::Shell;
use crate::wayland::Wayland;

pub struct Compositor {
    pub outputs: Outputs,
    pub wayland: Wayland,
    pub shell: Shell,
    pub input: Input,
    pub event_loop: LoopHandle<'static, Self>,
    /// Set to end the compositor.
    pub exit_status: Option<u8>,
    has_requests: bool,
    has_display_events: bool,
}

/// The compositor with what drives it. The fields drop in order, so the display is let go before the seat is.
pub struct Server {
    pub compositor: Compositor,
    display: Display<Compositor>,
    event_loop: EventLoop<'static, Compositor>,
}

impl Server {
    /// `display_node` is the number of the display's DRM device, if it has one.
    pub fn new(outputs: Outputs, display_node: Option<u64>) -> Result<Self> {
        let (event_loop, display) = (EventLoop::try_new()?, Display::<Compositor>::new()?);
        let watch = |fd: std::os::fd::BorrowedFd<'_>, flag: fn(&mut Compositor) -> &mut bool| -> Result<()> {
            let source = Generic::new(fd.try_clone_to_owned()?, Interest::READ, Mode::Level);
            let raise = move |_, _: &mut _, compositor: &mut Compositor| {
                *flag(compositor) = true;
                Ok(PostAction::Continue)
            };
            Ok(event_loop.handle().insert_source(source, raise).map(drop).map_err(|error| error.error)?)
        };
        watch(display.as_fd(), |compositor| &mut compositor.has_requests)?;
        watch(outputs.device.as_fd(), |compositor| &mut compositor.has_display_events)?;

        let mut wayland = Wayland::new(&display.handle(), &outputs, display_node)?;
        wayland.sync_screens(&outputs);
        let compositor = Compositor {
            input: Input::new(&mut wayland)?,
            outputs,
            wayland,
            shell: Shell::default(),
            event_loop: event_loop.handle(),
            exit_status: None,
            has_requests: false,
            has_display_events: false,
        };
        Ok(Self { compositor, display, event_loop })
    }

    /// Runs until something sets the exit status.
    pub fn run(&mut self) -> Result<u8> {
        let mut timeout = Some(Duration::ZERO);
        loop {
            self.turn(timeout)?;
            if let Some(status) = self.compositor.exit_status {
                return Ok(status);
            }
            let outputs = &self.compositor.outputs;
            timeout = outputs.deadline().map(|deadline| deadline.saturating_sub(outputs.now()));
        }
    }

    /// Sleeps for up to `timeout`, then takes requests, ends the frames that are on screen and draws those due.
    pub fn turn(&mut self, timeout: Option<Duration>) -> Result<()> {
        let compositor = &mut self.compositor;
        self.event_loop.dispatch(timeout, compositor)?;
        if std::mem::take(&mut compositor.has_requests) {
            self.display.dispatch_clients(compositor)?;
        }
        let has_display_events = std::mem::take(&mut compositor.has_display_events);
        compositor.end_frames(has_display_events)?;
        compositor.switch_console(false);
        compositor.draw_frames();
        compositor.outputs.check()?;
        Ok(self.display.flush_clients()?)
    }
}

impl Compositor {
    /// Notes that something to be seen may have changed. A frame that turns out the same is not committed.
    pub fn damage(&mut self) {
        self.outputs.list.iter_mut().for_each(Output::damage);
    }

    /// Calls `accept` whenever someone connects to `socket`.
    pub fn listen<S: AsFd + 'static>(
        &self,
        socket: S,
        mut accept: impl FnMut(&S, &mut Self) -> io::Result<()> + 'static,
    ) -> Result<()> {
        /// For want of a descriptor, a connection stays waiting and the socket readable.
        const RETRY_DELAY: Duration = Duration::from_secs(1);
        let token = Rc::new(OnceCell::new());
        let own_token = token.clone();
        let source = self.event_loop.insert_source(
            Generic::new(socket, Interest::READ, Mode::Level),
            move |_, socket, compositor| {
                let (Err(error), Some(&token)) = (accept(socket, compositor), own_token.get()) else {
                    return Ok(PostAction::Continue);
                };
                tracing::warn!("cannot accept a connection: {error}");
                let retry =
                    compositor.event_loop.insert_source(Timer::from_duration(RETRY_DELAY), move |_, (), compositor| {
                        let _ = compositor.event_loop.enable(&token);
                        TimeoutAction::Drop
                    });
                Ok(if retry.is_ok() { PostAction::Disable } else { PostAction::Continue })
            },
        );
        let _ = token.set(source.map_err(|error| error.error)?);
        Ok(())
    }

    pub fn end_frames(&mut self, has_display_events: bool) -> Result<()> {
        for news in self.outputs.dispatch(has_display_events)? {
            match news {
                News::Shown(display, shown) => {
                    self.outputs.get(display).into_iter().for_each(|output| self.wayland.frame_shown(output, shown));
                    self.wayland.tidy_buffers();
                }
                News::Hotplug => {
                    self.wayland.sync_screens(&self.outputs);
                    self.rearrange();
                }
            }
        }
        Ok(())
    }

    fn draw_frames(&mut self) {
        for display in self.outputs.due() {
            let Some(index) = self.wayland.screens.iter().position(|screen| screen.display == display) else {
                continue;
            };
            let (cursor, pointer) = (&self.input.cursor, self.input.pointer.current_location().to_i32_floor());
            let mut trees = self.shell.trees(&self.wayland);
            trees.extend(cursor.tree(pointer));
            let mut items = self.wayland.collect(index, &trees);
            items.extend(cursor.arrow(pointer, self.wayland.screens[index].area));
            self.outputs.draw(display, items);
        }
    }
}
