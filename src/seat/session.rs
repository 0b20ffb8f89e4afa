//! The seat: who may use the display and input devices, through seatd or logind.

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::display::Device;
use anyhow::{Context as _, Result, anyhow};
use calloop::channel::{Channel, Event, channel};
use calloop::generic::Generic;
use calloop::{Interest, Mode, PostAction};
use libseat::SeatEvent;
use smithay::backend::libinput::LibinputInputBackend;
use smithay::backend::udev;
use smithay::reexports::input::Libinput;

use super::manager::Manager;
use crate::server::Compositor;

/// How long a switch of console waits for a frame without overlays, and then for itself to happen.
const SWITCH_TIMEOUT: Duration = Duration::from_secs(3);

/// A display manager may start us before its own switch of console has finished.
const ACTIVATION_TIMEOUT: Duration = Duration::from_secs(10);

const ADVICE: &str = "Log in on the active text console, where logind gives one; or start seatd and join its group \
    (`sudo apt install seatd; sudo adduser $USER video`); or use `--backend virtual`";

const LOST: &str = "the connection to seatd or logind has ended";

pub struct Session {
    manager: Manager,
    events: Channel<SeatEvent>,
    /// As of the last event that was taken.
    is_active: bool,
    /// The seat's own descriptor of each card that it has given us.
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
        let (manager, start) = (manager.with_context(|| format!("cannot get a seat. {ADVICE}"))?, Instant::now());
        // The seat hands out no device until our console is the active one.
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

    /// Gives the other cards back. logind would end a pause as soon as any one of them is ours again.
    pub fn keep_only(&mut self, card: &Path) {
        self.cards.extract_if(.., |(path, _)| path != card).for_each(|(_, fd)| self.manager.close(fd));
    }

    /// Starts listening to the seat and its input devices.
    pub fn attach(self, compositor: &mut Compositor) -> Result<()> {
        let (Self { manager, events, is_active, cards }, event_loop) = (self, &compositor.event_loop);
        let (mut libinput, name) = (Libinput::new_with_udev(manager.clone()), manager.seat_name());
        libinput.udev_assign_seat(&name).map_err(|()| anyhow!("libinput cannot use the seat {name}"))?;
        let devices = LibinputInputBackend::new(libinput.clone());
        event_loop
            .insert_source(devices, |event, (), compositor| compositor.handle_input(event))
            .map_err(|error| error.error)?;

        let (socket, listener) = (Generic::new(manager.socket()?, Interest::READ, Mode::Level), manager.clone());
        let on_message = move |_, _: &mut _, _: &mut Compositor| {
            // libseat knows them by their numbers, which must not be used again.
            let _ = &cards;
            listener.dispatch().map_err(|error| io::Error::other(format!("{LOST}: {error}")))?;
            Ok(PostAction::Continue)
        };
        event_loop.insert_source(socket, on_message).map_err(|error| error.error)?;

        if !is_active {
            compositor.outputs.pause();
        }
        compositor.input.session = Some(manager.clone());
        let on_switch = move |event, _: &mut (), compositor: &mut Compositor| match event {
            Event::Msg(SeatEvent::Disable) => {
                libinput.suspend();
                compositor.let_go();
                compositor.release_keys();
                compositor.outputs.pause();
                if let Err(error) = manager.disable() {
                    tracing::warn!("cannot give the seat back: {error}");
                }
            }
            Event::Msg(SeatEvent::Enable) => {
                if libinput.resume().is_err() {
                    tracing::warn!("cannot take the input devices back");
                }
                compositor.outputs.resume();
                compositor.note_input();
            }
            Event::Closed => {}
        };
        event_loop.insert_source(events, on_switch).map_err(|error| error.error)?;
        Ok(())
    }
}

impl Compositor {
    /// Starts a switch of console. It goes ahead once the overlays are clear.
    pub(super) fn ask_for_console(&mut self, number: i32) {
        self.input.wanted_console = Some(number);
        self.outputs.begin_vt_switch();
        // Nothing tells us of a switch that leads nowhere, as to the console that we are on.
        self.after(SWITCH_TIMEOUT, |compositor| {
            compositor.switch_console(true);
            compositor.outputs.cancel_vt_switch();
        });
    }

    /// Goes ahead with a switch that was asked for, if the outputs are ready for it or `at_once` is set.
    pub fn switch_console(&mut self, at_once: bool) {
        let number = self.input.wanted_console.take_if(|_| at_once || self.outputs.is_ready_for_vt_switch());
        if let (Some(number), Some(session)) = (number, &self.input.session)
            && let Err(error) = session.switch_console(number)
        {
            tracing::warn!("cannot switch to console {number}: {error}");
        }
    }
}
