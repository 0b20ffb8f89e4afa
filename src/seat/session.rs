//! The session: who may use the display and input devices, through seatd or logind.

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow};
use calloop::channel::{Channel, Event, channel};
use calloop::generic::Generic;
use calloop::{Interest, LoopHandle, Mode, PostAction};
use libseat::SeatEvent;
use smithay::backend::libinput::LibinputInputBackend;
use smithay::backend::udev;
use smithay::reexports::input::Libinput;

use super::devices::LibinputEvent;
use super::manager::Manager;
use crate::display::Device;
use crate::frame::Outputs;

/// A display manager may start us before its own VT switch has finished.
const ACTIVATION_TIMEOUT: Duration = Duration::from_secs(10);

const ADVICE: &str = "Log in on the active text console, where logind gives one; or start seatd and join its group \
    (`sudo apt install seatd; sudo adduser $USER video`); or use `--backend virtual`";

const LOST: &str = "the connection to seatd or logind has ended";

pub enum SessionEvent {
    Input(LibinputEvent),
    /// Another session gets the devices, as after a VT switch.
    Pause,
    Resume,
}

pub struct Session {
    manager: Manager,
    events: Channel<SeatEvent>,
    /// Whether the seat was enabled while `open` waited for it.
    is_active: bool,
    /// The descriptor that libseat returned for each card that we have opened.
    cards: Vec<(PathBuf, OwnedFd)>,
}

/// The DRM devices of our seat that have connectors, the one that showed the boot console first.
pub fn display_cards() -> Vec<PathBuf> {
    let seat = &std::env::var("XDG_SEAT").unwrap_or_else(|_| "seat0".to_owned());
    let has_connectors = |card: &PathBuf| {
        let name = card.file_name().unwrap_or_default().to_string_lossy();
        let mut entries = std::fs::read_dir(Path::new("/sys/class/drm").join(&*name)).into_iter().flatten().flatten();
        entries.any(|entry| entry.file_name().to_string_lossy().starts_with(&format!("{name}-")))
    };
    let mut cards: Vec<PathBuf> = udev::all_gpus(seat).unwrap_or_default().into_iter().filter(has_connectors).collect();
    let primary = udev::primary_gpu(seat).ok().flatten();
    cards.sort_by_key(|card| Some(card) != primary.as_ref());
    cards
}

impl Session {
    pub fn open() -> Result<Self> {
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
        Ok(Self { manager, events, is_active, cards: Vec::new() })
    }

    pub fn open_card(&mut self, path: &Path) -> Result<Device> {
        let advice = || format!("the seat does not give us {}. {ADVICE}", path.display());
        let fd = self.manager.open(path).with_context(advice)?;
        let own = fd.try_clone()?;
        self.cards.push((path.to_owned(), fd));
        Device::from_fd(own).with_context(|| format!("cannot use {}", path.display()))
    }

    /// Closes all other cards. With logind, libseat re-enables the seat as soon as any one of our cards has resumed.
    pub fn keep_only(&mut self, card: &Path) {
        for (_, fd) in self.cards.extract_if(.., |(path, _)| path != card) {
            self.manager.close(fd);
        }
    }

    /// Starts passing events to `on_event`. If the session is inactive, the first is `Pause`.
    pub fn listen<D: 'static>(
        self,
        event_loop: &LoopHandle<'static, D>,
        data: &mut D,
        on_event: fn(&mut D, SessionEvent),
    ) -> Result<VtSwitch> {
        let Self { manager, events, is_active, cards } = self;
        let mut libinput = Libinput::new_with_udev(manager.clone());
        let name = manager.seat_name();
        libinput.udev_assign_seat(&name).map_err(|()| anyhow!("libinput cannot use the seat {name}"))?;
        let on_input = move |event, _: &mut (), data: &mut D| on_event(data, SessionEvent::Input(event));
        event_loop.insert_source(LibinputInputBackend::new(libinput.clone()), on_input).map_err(|error| error.error)?;

        let socket = Generic::new(manager.socket()?, Interest::READ, Mode::Level);
        let listener = manager.clone();
        let on_message = move |_, _: &mut _, _: &mut D| {
            // libseat identifies a device by its descriptor number, so this closure keeps the cards' descriptors open.
            let _ = &cards;
            listener.dispatch().map_err(|error| io::Error::other(format!("{LOST}: {error}")))?;
            Ok(PostAction::Continue)
        };
        event_loop.insert_source(socket, on_message).map_err(|error| error.error)?;

        if !is_active {
            on_event(data, SessionEvent::Pause);
        }
        let vt_switch = VtSwitch { manager: manager.clone(), pending: None };
        let on_switch = move |event, _: &mut (), data: &mut D| match event {
            Event::Msg(SeatEvent::Disable) => {
                libinput.suspend();
                on_event(data, SessionEvent::Pause);
                if let Err(error) = manager.disable() {
                    tracing::warn!("cannot give the seat back: {error}");
                }
            }
            Event::Msg(SeatEvent::Enable) => {
                if libinput.resume().is_err() {
                    tracing::warn!("cannot take the input devices back");
                }
                on_event(data, SessionEvent::Resume);
            }
            Event::Closed => {}
        };
        event_loop.insert_source(events, on_switch).map_err(|error| error.error)?;
        Ok(vt_switch)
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
