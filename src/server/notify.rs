//! systemd's notification protocol, as in `sd_notify(3)`: readiness, the watchdog, and the store of descriptors.
//!
//! The kernel takes a program's framebuffers off the screen when its card is closed, however it ends. So systemd gets a
//! copy of each card's descriptor. Our successor is handed those, and closes them once it shows a picture of its own.

use std::ffi::OsStr;
use std::io::IoSlice;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd as _, BorrowedFd, FromRawFd as _, OwnedFd};
use std::os::linux::net::SocketAddrExt as _;
use std::os::unix::ffi::OsStrExt as _;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use rustix::io::{FdFlags, fcntl_setfd};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};

use crate::config::env_var;
use crate::frame::Outputs;
use crate::seat::Cards;

/// They are meant for us alone, so our programs do not inherit them.
pub const VARIABLES: [&str; 7] =
    ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", "LISTEN_PID", "LISTEN_FDNAMES", "LISTEN_FDS", "FDSTORE"];
const USUAL_START_TIMEOUT: Duration = Duration::from_secs(90);
const FIRST_PASSED_FD: i32 = 3;
const STORE_CARD: &[u8] = b"FDSTORE=1\nFDPOLL=0\nFDNAME=card";
const REMOVE_CARDS: &[u8] = b"FDSTOREREMOVE=1\nFDNAME=card";

pub struct ServiceManager {
    socket: UnixDatagram,
    address: SocketAddr,
    is_ready: bool,
    /// How often the watchdog is fed, and when next.
    watchdog: Option<(Duration, Duration)>,
    /// Whether the unit is known to have a store. systemd says so from version 254.
    has_store: bool,
    /// The cards of our predecessor.
    inherited: Vec<OwnedFd>,
    /// The `dev_t` of each card that we have stored.
    stored: Vec<Option<u64>>,
}

impl ServiceManager {
    /// `None` unless a service manager has started us and listens.
    pub fn from_environment() -> Option<Self> {
        let [path, microseconds, pid, receiver, names, _, capacity] = VARIABLES.map(env_var);
        let address = match path?.as_bytes() {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
            path => SocketAddr::from_pathname(OsStr::from_bytes(path)),
        };
        let socket = UnixDatagram::unbound().ok()?;
        socket.set_nonblocking(true).ok()?;
        let own_pid = std::process::id().to_string();
        let is_ours = pid.is_none_or(|pid| pid == *own_pid);
        let timeout = microseconds.and_then(|text| text.to_str()?.parse().ok()).filter(|&number| number > 0 && is_ours);
        let watchdog = timeout.map(|timeout| (Duration::from_micros(timeout) / 2, Duration::ZERO));
        let names = names.filter(|_| receiver.is_some_and(|pid| pid == *own_pid)).unwrap_or_default();
        let passed = (FIRST_PASSED_FD..).zip(names.as_bytes().split(|&byte| byte == b':'));
        let inherited = passed.filter(|&(_, name)| name == b"card").filter_map(|(fd, _)| adopt(fd)).collect();
        let has_store = capacity.is_some_and(|capacity| capacity != "0");
        let manager = Self {
            socket,
            address: address.ok()?,
            is_ready: false,
            watchdog,
            has_store,
            inherited,
            stored: Vec::new(),
        };
        // From here on only we hold them. If we fail to start, the old picture goes, and cannot stay frozen for good.
        if manager.has_inherited_cards() {
            let _ = manager.socket.send_to_addr(REMOVE_CARDS, &manager.address);
        }
        Some(manager)
    }

    pub fn has_inherited_cards(&self) -> bool {
        !self.inherited.is_empty()
    }

    /// Whether what is on screen can outlast this process.
    pub fn keeps_picture(&self) -> bool {
        self.has_store && !self.stored.is_empty()
    }

    /// Asks for more time until we are ready.
    pub fn delay_start(&self, delay: Duration) {
        let message = format!("EXTEND_TIMEOUT_USEC={}", (delay + USUAL_START_TIMEOUT).as_micros());
        let _ = self.socket.send_to_addr(message.as_bytes(), &self.address);
    }

    /// Keeps the store up to date with `cards`, from when an output shows a picture of ours.
    pub fn store_cards(&mut self, cards: &Cards, outputs: &Outputs) {
        if outputs.list.iter().all(|output| output.is_active || !output.is_powered || output.has_given_up()) {
            self.inherited.clear();
        }
        let nodes = || cards.descriptors().map(|(node, _)| node);
        if nodes().eq(self.stored.iter().copied()) || !outputs.list.iter().any(|output| output.is_active) {
            return;
        }
        if !self.stored.is_empty() {
            let _ = self.socket.send_to_addr(REMOVE_CARDS, &self.address);
        }
        self.stored = nodes().collect();
        if let Err(error) = cards.descriptors().try_for_each(|(_, card)| self.store(card)) {
            tracing::warn!("the picture will not outlast a restart: {error}");
        }
    }

    fn store(&self, card: BorrowedFd<'_>) -> std::io::Result<()> {
        let cards = [card];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&cards));
        let socket = UnixDatagram::unbound()?;
        socket.connect_addr(&self.address)?;
        sendmsg(socket.as_fd(), &[IoSlice::new(STORE_CARD)], &mut control, SendFlags::DONTWAIT)?;
        Ok(())
    }

    pub fn deadline(&self) -> Option<Duration> {
        Some(self.watchdog?.1)
    }

    /// Call this from the event loop, so that the watchdog starves if that hangs.
    /// We are ready once the input devices are open and there has been a frame, which `needs_no_frame` waives.
    pub fn update(&mut self, outputs: &Outputs, has_input: bool, needs_no_frame: bool) {
        // Without a display there will be no frame, and a kiosk whose screen is plugged in later has started too.
        let has_started =
            || outputs.list.is_empty() || outputs.is_paused || outputs.list.iter().any(|own| own.is_active);
        if !self.is_ready && has_input && (needs_no_frame || has_started()) {
            self.is_ready = self.socket.send_to_addr(b"READY=1", &self.address).is_ok();
        }
        let now = outputs.now();
        if let Some((period, next)) = self.watchdog.as_mut().filter(|(_, next)| *next <= now) {
            *next = now + *period;
            let _ = self.socket.send_to_addr(b"WATCHDOG=1", &self.address);
        }
    }
}

fn adopt(number: i32) -> Option<OwnedFd> {
    // SAFETY: systemd has passed this descriptor to us by name, so nothing else in the process owns it.
    let fd = unsafe { OwnedFd::from_raw_fd(number) };
    if fcntl_setfd(&fd, FdFlags::CLOEXEC).is_ok() {
        return Some(fd);
    }
    // It is not open after all, and closing it would be an error.
    std::mem::forget(fd);
    None
}
