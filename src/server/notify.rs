//! systemd's notification protocol, as in `sd_notify(3)`: readiness, and the watchdog.

use std::ffi::OsStr;
use std::os::linux::net::SocketAddrExt as _;
use std::os::unix::ffi::OsStrExt as _;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use crate::config::env_var;
use crate::frame::Outputs;

/// They are meant for us alone, so our programs do not inherit them.
pub const VARIABLES: [&str; 3] = ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"];

pub struct ServiceManager {
    socket: UnixDatagram,
    address: SocketAddr,
    is_ready: bool,
    /// How often the watchdog is fed, and when next.
    watchdog: Option<(Duration, Duration)>,
}

impl ServiceManager {
    /// `None` unless a service manager has started us and listens.
    pub fn from_environment() -> Option<Self> {
        let [path, microseconds, pid] = VARIABLES.map(env_var);
        let address = match path?.as_bytes() {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
            path => SocketAddr::from_pathname(OsStr::from_bytes(path)),
        };
        let socket = UnixDatagram::unbound().ok()?;
        socket.set_nonblocking(true).ok()?;
        let is_ours = pid.is_none_or(|pid| pid == *std::process::id().to_string());
        let timeout = microseconds.and_then(|text| text.to_str()?.parse().ok()).filter(|&number| number > 0 && is_ours);
        let watchdog = timeout.map(|timeout| (Duration::from_micros(timeout) / 2, Duration::ZERO));
        Some(Self { socket, address: address.ok()?, is_ready: false, watchdog })
    }

    pub fn deadline(&self) -> Option<Duration> {
        Some(self.watchdog?.1)
    }

    /// Call this from the event loop, so that the watchdog starves if that hangs.
    pub fn update(&mut self, outputs: &Outputs) {
        // Without a display there will be no frame, and a kiosk whose screen is plugged in later has started too.
        let has_started =
            || outputs.list.is_empty() || outputs.is_paused || outputs.list.iter().any(|own| own.is_active);
        if !self.is_ready && has_started() {
            self.is_ready = self.socket.send_to_addr(b"READY=1", &self.address).is_ok();
        }
        let now = outputs.now();
        if let Some((period, next)) = self.watchdog.as_mut().filter(|(_, next)| *next <= now) {
            *next = now + *period;
            let _ = self.socket.send_to_addr(b"WATCHDOG=1", &self.address);
        }
    }
}
