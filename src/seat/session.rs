//! The session: who may use the display and input devices, through seatd or logind.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use calloop::channel::{Channel, Event, channel};
use calloop::generic::Generic;
use calloop::{Interest, LoopHandle, Mode, PostAction};
use libseat::SeatEvent;

use super::cards::{CardMonitor, Cards};
use super::libinput::InputContext;
use super::manager::{ADVICE, Manager};
use crate::frame::Outputs;

/// A display manager may start us before its own VT switch has finished.
const ACTIVATION_TIMEOUT: Duration = Duration::from_secs(10);

const LOST: &str = "the connection to seatd or logind has ended";

pub enum SessionEvent {
    /// Another session gets the devices, as after a VT switch.
    Pause,
    Resume,
    /// udev has announced a card.
    CardAdded,
}

pub struct Session {
    manager: Manager,
    events: Channel<SeatEvent>,
    /// Whether the seat was enabled while `open` waited for it.
    is_active: bool,
    monitor: CardMonitor,
    pub cards: Cards,
}

impl Session {
    /// It will use the cards that are `named`, or with `None` all of the seat.
    pub fn open(named: Option<Vec<PathBuf>>, monitor: CardMonitor) -> Result<Self> {
        let (sender, events) = channel();
        let manager = Manager::connect(move |event| _ = sender.send(event));
        let manager = manager.with_context(|| format!("cannot get a seat. {ADVICE}"))?;
        let start = Instant::now();
        // seatd and logind give access to devices only once our VT is the active one.
        let is_active = loop {
            match events.try_recv() {
                Ok(SeatEvent::Enable) => break true,
                _ if start.elapsed() > ACTIVATION_TIMEOUT => break false,
                _ => manager.dispatch().context(LOST)?,
            }
        };
        Ok(Self { cards: Cards::new(manager.clone(), named), manager, events, is_active, monitor })
    }

    /// Begins to open the seat's input devices.
    pub fn open_input(&self) -> Result<InputContext> {
        InputContext::open(self.manager.clone())
    }

    /// Starts passing events to `on_event`. If the session is inactive, the first is `Pause`.
    pub fn listen<D: 'static>(
        self,
        event_loop: &LoopHandle<'static, D>,
        data: &mut D,
        on_event: fn(&mut D, SessionEvent),
    ) -> Result<(VtSwitch, Cards)> {
        let Self { manager, events, is_active, monitor, cards } = self;
        let socket = Generic::new(manager.socket()?, Interest::READ, Mode::Level);
        let listener = manager.clone();
        let on_message = move |_, _: &mut _, _: &mut D| {
            listener.dispatch().map_err(|error| io::Error::other(format!("{LOST}: {error}")))?;
            Ok(PostAction::Continue)
        };
        event_loop.insert_source(socket, on_message).map_err(|error| error.error)?;

        monitor.watch(event_loop, move |data| on_event(data, SessionEvent::CardAdded))?;

        if !is_active {
            on_event(data, SessionEvent::Pause);
        }
        let vt_switch = VtSwitch { manager: manager.clone(), pending: None };
        let on_switch = move |event, _: &mut (), data: &mut D| match event {
            Event::Msg(SeatEvent::Disable) => {
                on_event(data, SessionEvent::Pause);
                if let Err(error) = manager.disable() {
                    tracing::warn!("cannot give the seat back: {error}");
                }
            }
            Event::Msg(SeatEvent::Enable) => on_event(data, SessionEvent::Resume),
            Event::Closed => {}
        };
        event_loop.insert_source(events, on_switch).map_err(|error| error.error)?;
        Ok((vt_switch, cards))
    }
}

/// Switches to another VT, once the outputs have disabled their overlay planes.
pub struct VtSwitch {
    manager: Manager,
    pending: Option<i32>,
}

impl VtSwitch {
    /// How long a switch waits for a frame without overlays.
    pub const TIMEOUT: Duration = Duration::from_secs(3);

    pub fn request(&mut self, vt: i32, outputs: &mut Outputs) {
        self.pending = Some(vt);
        outputs.begin_vt_switch();
    }

    /// Makes the switch that was requested, if there is one.
    pub fn proceed(&mut self) {
        if let Some(vt) = self.pending.take()
            && let Err(error) = self.manager.switch_vt(vt)
        {
            tracing::warn!("cannot switch to console {vt}: {error}");
        }
    }
}
