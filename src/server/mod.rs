//! The Wayland server: the state type that Smithay needs, its protocol handlers, and the event loop.

mod budget;
mod cards;
mod commit;
pub mod control;
mod flush;
mod handlers;
mod holds;
mod input;
mod listen;
mod notify;
mod output_changes;
mod programs;
mod reload;
mod repaint;
mod session;
mod state;
mod timers;
mod xwayland;

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context as _, Result};
use calloop::{EventLoop, LoopHandle};
use rustix::event::{PollFd, PollFlags, poll};
use smallvec::SmallVec;
use smithay::reexports::wayland_server::{Display, DisplayHandle};

use self::budget::ArrangeBudget;
#[cfg(test)]
pub use self::cards::add_card;
pub use self::cards::handle_output_events;
pub use self::flush::flush_shell;
pub use self::handlers::await_gpu;
pub use self::input::{handle_input, milliseconds};
pub use self::listen::listen;
pub use self::notify::ServiceManager;
use self::programs::Launcher;
pub use self::programs::Supervisor;
pub use self::reload::{apply_config, reload_on_change, start_programs};
use self::session::attach_session;
pub use self::state::Compositor;
use crate::config::{Config, KeyboardConfig};
use crate::frame::Outputs;
use crate::seat::{InputContext, Seat, Session};
use crate::wayland::{DmabufFeedback, Quotas, Surfaces, render_node, wire};

/// The compositor and its event loop. The compositor must drop first, as the event loop owns the libseat connection.
pub struct Server {
    pub compositor: Compositor,
    display: Display<Compositor>,
    event_loop: EventLoop<'static, Compositor>,
}

impl Server {
    pub fn new(outputs: Outputs, config: Config, session: Option<Session>) -> Result<Self> {
        let input = session.as_ref().map(Session::open_input).transpose()?;
        let event_loop = EventLoop::try_new()?;
        let display = Display::<Compositor>::new()?;
        let mut compositor = new_compositor(outputs, display.handle(), event_loop.handle(), &config.keyboard)?;
        compositor.after_fence(compositor.outputs.renderer.done.clone(), await_gpu)?;
        // A client looks for `wp_linux_drm_syncobj_manager_v1` at once, before its use of `zwp_linux_dmabuf_v1` has
        // started Vulkan.
        let display_node = compositor.outputs.cards.first().and_then(|card| card.node);
        let gpu = render_node::for_clients(Path::new(render_node::CLASS), display_node);
        handlers::offer_explicit_sync(&mut compositor, gpu);
        apply_config(&mut compositor, config)?;
        if let Some((input, session)) = input.zip(session) {
            attach_session(&mut compositor, session, input)?;
        }
        Ok(Self { compositor, display, event_loop })
    }

    /// Runs until something sets the exit status.
    pub fn run(&mut self) -> Result<u8> {
        self.dispatch(Some(Duration::ZERO))?;
        loop {
            if let Some(status) = self.compositor.exit_status {
                // With `--renderer vulkan`, a missing driver is reported even if this run never had to composite.
                self.compositor.outputs.renderer.join();
                return self.compositor.outputs.renderer.check().map(|()| status);
            }
            self.dispatch(self.timeout())?;
        }
    }

    /// The time until the next deadline, as the timeout for `poll`.
    pub fn timeout(&self) -> Option<Duration> {
        let state @ Compositor { outputs, seat, config, .. } = &self.compositor;
        let deadlines = [
            outputs.deadline(),
            state.pacing.deadline(&state.surfaces),
            state.timers.deadline(),
            state.holds.deadline(),
            seat.idle.deadline(outputs, config),
            seat.cursor.deadline(&config.pointer),
            state.supervisor.as_ref().and_then(Supervisor::deadline),
            state.service_manager.as_ref().and_then(ServiceManager::deadline),
        ];
        deadlines.into_iter().flatten().min().map(|deadline| deadline.saturating_sub(outputs.now()))
    }

    /// Sleeps for up to `timeout`, then handles page flip events and requests, and repaints the outputs that are due.
    pub fn dispatch(&mut self, timeout: Option<Duration>) -> Result<()> {
        // Clients, the display and the deadline wake us in every frame, so we poll those ourselves and leave the rarer
        // sources to calloop. `docs/performance.md` has the system calls that this saves.
        let cards = self.compositor.outputs.cards.iter().map(|card| card.device.untimed_fd());
        let sources = [self.event_loop.as_fd(), self.display.as_fd()].into_iter().chain(cards);
        let mut sources: SmallVec<[_; 6]> = sources.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
        match poll(&mut sources, timeout.and_then(|timeout| timeout.try_into().ok()).as_ref()) {
            Ok(_) | Err(rustix::io::Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        let ready: SmallVec<[bool; 6]> = sources.into_iter().map(|source| !source.revents().is_empty()).collect();
        let [has_other_events, has_requests] = [ready[0], ready[1]];

        if has_other_events {
            // calloop's own error message is generic. Converting to `io::Error` gives that of the source that failed.
            self.event_loop.dispatch(Duration::ZERO, &mut self.compositor).map_err(io::Error::from)?;
        }
        // Page flips also need a dispatch: `wayland-backend` frees the `wl_callback`s that we have sent `done` only in
        // `dispatch_clients`. Until then it keeps its descriptor readable, which would cost an extra wake-up.
        if handle_output_events(&mut self.compositor, |card| ready.get(2 + card) == Some(&true))? || has_requests {
            self.dispatch_clients()?;
        }
        let state = &mut self.compositor;
        // `Buffers::check` normally runs after each page flip. This covers outputs that are off and have no flips.
        if has_requests && state.quotas.audit() {
            state.buffers.check(&state.quotas);
        }

        let now = state.outputs.now();
        for callback in state.timers.take_due(now) {
            callback(state);
        }
        state.pacing.run_due(&mut state.surfaces, now);
        commit::apply_unblocked(state);
        if state.seat.cursor.deadline(&state.config.pointer).is_some_and(|time| time <= now) {
            input::hide_cursor(state);
        }
        if state.is_damaged {
            state.roles.update_geometries(&state.surfaces, &mut state.shell);
            xwayland::update_windows(state);
            state.input_method.place_popup(&state.surfaces, &mut state.shell);
            state.views.invalidate();
            state.is_damaged = false;
            input::refocus(state);
        }
        repaint::update_idle(state);
        if output_changes::finish_change(state) | std::mem::take(&mut state.are_heads_stale) {
            output_changes::announce_heads::<Compositor>(state);
        }
        state.output_power.announce(&state.outputs);
        state.screencopy.cancel_hopeless(&state.outputs);
        if let Some(supervisor) = &mut state.supervisor {
            state.exit_status = supervisor.update(&state.launcher, now).or(state.exit_status);
        }
        if state.supervisor.as_ref().is_some_and(|own| state.holds.expire(own, &state.outputs, &state.display_handle)) {
            state.damage();
        }
        let has_input = state.exit_status.is_none() && !state.seat.input.as_ref().is_some_and(InputContext::is_opening);
        if let Some(service_manager) = &mut state.service_manager {
            // With no program of our own, the splash waits for those that systemd starts once we are ready.
            let awaits_others = state.config.programs.is_empty() && state.holds.deadline().is_some();
            service_manager.update(&state.outputs, has_input, awaits_others);
            if let Some(cards) = &state.seat.cards {
                service_manager.store_cards(cards, &state.outputs);
            }
        }
        state.session_lock.confirm(&state.outputs);
        if let Some(vt_switch) = state.seat.vt_switch.as_mut().filter(|_| state.outputs.is_ready_for_vt_switch()) {
            vt_switch.proceed();
        }
        if state.outputs.recover_from_device_loss() {
            handlers::announce_formats(state);
        }
        repaint::repaint(state);
        state.outputs.check()?;
        Ok(self.display.flush_clients()?)
    }

    fn dispatch_clients(&mut self) -> io::Result<()> {
        let state = &mut self.compositor;
        state.arrange_budget = ArrangeBudget::for_one_dispatch();
        let result = self.display.dispatch_clients(state);
        state.arrange_budget = ArrangeBudget::default();
        if state.shell.needs_arrange() {
            flush_shell(state);
        }
        result.map(drop)
    }
}

fn new_compositor(
    outputs: Outputs,
    display: DisplayHandle,
    event_loop: LoopHandle<'static, Compositor>,
    keyboard_config: &KeyboardConfig,
) -> Result<Compositor> {
    wire::enforce_errors(&display);
    let display_node = outputs.cards.first().and_then(|card| card.node);
    let main_device = render_node::for_clients(Path::new(render_node::CLASS), display_node).or(display_node);
    let mut protocols = handlers::create_globals(&display, display_node);
    let mut wl_seat = protocols.seat.new_wl_seat(&display, "seat0");
    let keyboard = wl_seat
        .add_keyboard(input::xkb_config(keyboard_config), keyboard_config.repeat_delay.0, keyboard_config.repeat_rate.0)
        .context("cannot load the keyboard layout; check XKB_DEFAULT_LAYOUT, and that xkb-data is installed")?;
    // `apply_config` loads only what differs from this, and so compiles no second keymap.
    let mut config = Config::default();
    config.keyboard = keyboard_config.clone();
    let mut surfaces = Surfaces::default();
    Ok(Compositor {
        dmabuf_feedback: DmabufFeedback::new(&outputs, main_device.unwrap_or(0))?,
        seat: Seat::new(surfaces.new_layer_id(), outputs.now()),
        quotas: Quotas::new(display.clone()),
        pointer: wl_seat.add_pointer(),
        touch: wl_seat.add_touch(),
        launcher: Launcher::new(),
        wl_seat,
        keyboard,
        outputs,
        surfaces,
        display_handle: display,
        protocols,
        event_loop,
        shell: Default::default(),
        views: Default::default(),
        buffers: Default::default(),
        roles: Default::default(),
        pacing: Default::default(),
        transactions: Default::default(),
        output_globals: Default::default(),
        output_power: Default::default(),
        heads: Default::default(),
        pending_change: None,
        background: Default::default(),
        holds: Default::default(),
        input_method: Default::default(),
        selections: Default::default(),
        x11_windows: Default::default(),
        supervisor: None,
        x11_display: None,
        service_manager: None,
        screencopy: Default::default(),
        session_lock: Default::default(),
        virtual_keyboards: Default::default(),
        timers: Default::default(),
        arrange_budget: ArrangeBudget::default(),
        config: Rc::new(config),
        config_error: None,
        on_new_picture: None,
        exit_status: None,
        are_heads_stale: false,
        is_damaged: false,
    })
}
