//! The compositor's state, and one turn of its event loop.

pub mod control;
mod programs;
mod reload;
mod timers;

use std::cell::OnceCell;
use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use calloop::generic::Generic;
use calloop::{EventLoop, Interest, LoopHandle, Mode, PostAction, RegistrationToken};
use rustix::event::{PollFd, PollFlags, poll};
use smithay::reexports::wayland_server::Display;

use crate::config::Config;
use crate::frame::{Output, OutputEvent, Outputs};
use crate::seat::Input;
use crate::server::programs::Launcher;
use crate::server::timers::Timers;
use crate::shell::Shell;
use crate::wayland::Wayland;

pub struct Compositor {
    pub outputs: Outputs,
    pub wayland: Wayland,
    pub shell: Shell,
    pub input: Input,
    pub launcher: Launcher,
    pub timers: Timers,
    pub config: Rc<Config>,
    /// Why the config's file is not in effect, if it is not.
    pub config_error: Option<String>,
    /// Called when a screen has changed.
    pub on_new_picture: Option<Box<dyn Fn()>>,
    pub event_loop: LoopHandle<'static, Self>,
    /// Set to end the compositor.
    pub exit_status: Option<u8>,
    has_changed: bool,
}

/// The compositor with what drives it. The fields drop in order, so the display is let go before the seat is.
pub struct Server {
    pub compositor: Compositor,
    display: Display<Compositor>,
    event_loop: EventLoop<'static, Compositor>,
}

impl Server {
    /// `display_node` is the number of the display's DRM device, if it has one.
    pub fn new(outputs: Outputs, display_node: Option<u64>, config: Config) -> Result<Self> {
        let (event_loop, display) = (EventLoop::try_new()?, Display::<Compositor>::new()?);
        let gpu = Generic::new(outputs.renderer.done.clone(), Interest::READ, Mode::Level);
        let on_start = |_, _: &mut _, compositor: &mut Compositor| {
            compositor.await_gpu();
            Ok(PostAction::Remove)
        };
        event_loop.handle().insert_source(gpu, on_start).map_err(|error| error.error)?;

        let mut wayland = Wayland::new(&display.handle(), &outputs, display_node)?;
        let mut compositor = Compositor {
            input: Input::new(&mut wayland, outputs.now())?,
            outputs,
            wayland,
            shell: Shell::default(),
            launcher: Launcher::new(),
            timers: Timers::default(),
            config: Rc::default(),
            config_error: None,
            on_new_picture: None,
            event_loop: event_loop.handle(),
            exit_status: None,
            has_changed: false,
        };
        compositor.configure(config)?;
        Ok(Self { compositor, display, event_loop })
    }

    /// Runs until something sets the exit status.
    pub fn run(&mut self) -> Result<u8> {
        self.dispatch(Some(Duration::ZERO))?;
        loop {
            if let Some(status) = self.compositor.exit_status {
                // A missing driver is an error also of a run that happened not to need it.
                return self.compositor.outputs.renderer.wait().map(|_| status);
            }
            self.dispatch(self.timeout())?;
        }
    }

    /// How long there is nothing to do, unless a client or a device speaks.
    pub fn timeout(&self) -> Option<Duration> {
        let Compositor { outputs, wayland, timers, .. } = &self.compositor;
        let deadline = [outputs.deadline(), wayland.deadline(), timers.deadline(), self.compositor.idle_deadline()]
            .into_iter()
            .flatten()
            .min();
        deadline.map(|deadline| deadline.saturating_sub(outputs.now()))
    }

    /// Sleeps for up to `timeout`, then ends the frames that are on screen, takes requests and draws the frames due.
    pub fn dispatch(&mut self, timeout: Option<Duration>) -> Result<()> {
        // Clients, the display and the time wake us for every frame. Through calloop, each would cost several more
        // system calls.
        let sources = [self.event_loop.as_fd(), self.display.as_fd(), self.compositor.outputs.device.as_fd()];
        let mut sources = sources.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
        match poll(&mut sources, timeout.and_then(|timeout| timeout.try_into().ok()).as_ref()) {
            Ok(_) | Err(rustix::io::Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        let [has_others, has_requests, has_display_events] = sources.map(|source| !source.revents().is_empty());

        let compositor = &mut self.compositor;
        if has_others {
            // The conversion leaves the source's own words.
            self.event_loop.dispatch(Duration::ZERO, compositor).map_err(io::Error::from)?;
        }
        // Spent callbacks are freed by the next dispatch. Without one, the binding would wake us for that alone.
        if compositor.end_frames(has_display_events)? || has_requests {
            compositor.in_one_batch(|compositor| self.display.dispatch_clients(compositor))?;
        }
        if has_requests {
            compositor.wayland.take_census();
        }

        let now = compositor.outputs.now();
        compositor.run_errands(now);
        compositor.wayland.keep_pace(now);
        compositor.resume_commits();
        if std::mem::take(&mut compositor.has_changed) {
            compositor.follow_scene();
        }
        compositor.check_idle();
        compositor.confirm_lock();
        compositor.switch_console(false);
        compositor.outputs.recover_from_device_loss();
        compositor.draw_frames();
        compositor.outputs.check()?;
        Ok(self.display.flush_clients()?)
    }
}

impl Compositor {
    /// Notes that something to be seen may have changed. A frame that turns out the same is not committed.
    pub fn damage(&mut self) {
        self.has_changed = true;
        self.outputs.list.iter_mut().for_each(Output::damage);
    }

    /// Calls `accept` whenever someone connects to `socket`.
    pub fn listen<S: AsFd + 'static>(
        &self,
        socket: S,
        mut accept: impl FnMut(&S, &mut Self) -> io::Result<()> + 'static,
    ) -> Result<RegistrationToken> {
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
                compositor.after(RETRY_DELAY, move |compositor| _ = compositor.event_loop.enable(&token));
                Ok(PostAction::Disable)
            },
        );
        let source = source.map_err(|error| error.error)?;
        Ok(*token.get_or_init(|| source))
    }

    /// Returns whether there was any news.
    pub fn end_frames(&mut self, has_display_events: bool) -> Result<bool> {
        let mut has_news = false;
        for news in self.outputs.dispatch(has_display_events)? {
            has_news = true;
            match news {
                OutputEvent::Presented(display, shown) => {
                    self.outputs.get(display).into_iter().for_each(|output| self.wayland.frame_shown(output, shown));
                    self.wayland.tidy_buffers();
                    self.copy_screen(display, shown.vblank.time);
                    self.announce_picture();
                }
                OutputEvent::Hotplug => self.follow_outputs(),
            }
        }
        Ok(has_news)
    }

    fn draw_frames(&mut self) {
        for display in self.outputs.due() {
            let Some(index) = self.wayland.screens.iter().position(|screen| screen.display == display) else {
                continue;
            };
            let mut trees = self.shell.trees(&self.wayland);
            trees.extend(self.input.cursor.trees());
            let mut items = self.wayland.collect(index, &trees);
            items.iter_mut().filter(|item| item.layer.is_cursor).for_each(|item| self.input.cursor.pad(item));
            let screen = &mut self.wayland.screens[index];
            items.extend(self.input.cursor.themed(screen.view, &self.config.pointer));
            screen.draws_lock = self.shell.is_locked();
            self.outputs.repaint(display, items);
            if self.outputs.get(display).is_some_and(Output::is_failing) {
                self.wayland.tidy_buffers();
            }
        }
    }

    /// Makes the desktop match the outputs.
    pub fn follow_outputs(&mut self) {
        self.wayland.sync_screens(&self.outputs, &self.config);
        self.rearrange();
    }

    pub fn announce_picture(&self) {
        self.on_new_picture.iter().for_each(|announce| announce());
    }
}
