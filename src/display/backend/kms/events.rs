//! Reads page flip and vblank events from the DRM device, and hotplugs from the kernel's uevents.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::netlink::{KOBJECT_UEVENT, SocketAddrNetlink};
use rustix::net::{AddressFamily, SocketFlags, SocketType};

use super::replies::parse_events;
use crate::display::backend::BackendEvent;
use crate::display::error::Errno;
use crate::display::fence::wait_readable;

/// Takes the events that are ready. It polls first: the card's descriptor may be shared with whoever passed it in, so
/// we must not make it non-blocking.
///
/// Fails with `ENODEV` when the card is removed.
pub(super) fn read(card: BorrowedFd<'_>, uevents: Option<&Uevents>, events: &mut Vec<BackendEvent>) -> io::Result<()> {
    let socket = uevents.map_or(card, |uevents| uevents.socket.as_fd());
    let mut sources = [card, socket].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
    rustix::io::retry_on_intr(|| poll(&mut sources, Some(&Timespec::default())))?;
    let [has_flips, has_uevents] = sources.map(|source| !source.revents().is_empty());
    if has_flips {
        read_card(card, events)?;
    }
    if has_uevents && let Some(uevents) = uevents {
        uevents.read(events)?;
    }
    Ok(())
}

/// Blocks unless the card is readable.
fn read_card(card: BorrowedFd<'_>, events: &mut Vec<BackendEvent>) -> io::Result<()> {
    let mut bytes = [0; 1024];
    loop {
        let len = match rustix::io::read(card, &mut bytes) {
            Ok(0) | Err(rustix::io::Errno::AGAIN | rustix::io::Errno::INTR) => break,
            result => result?,
        };
        events.extend(parse_events(&bytes[..len]));
        if len < bytes.len() / 2 || !wait_readable(card, Duration::ZERO) {
            break;
        }
    }
    Ok(())
}

/// A netlink socket for the kernel's uevents, so that hotplug works without a udev daemon.
pub(super) struct Uevents {
    pub socket: OwnedFd,
    minor: String,
}

impl Uevents {
    pub fn new(card: BorrowedFd<'_>) -> io::Result<Self> {
        const KERNEL_GROUP: u32 = 1;
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = rustix::net::socket_with(AddressFamily::NETLINK, SocketType::DGRAM, flags, Some(KOBJECT_UEVENT))?;
        rustix::net::bind(&socket, &SocketAddrNetlink::new(0, KERNEL_GROUP))?;
        Ok(Self { socket, minor: format!("MINOR={}", rustix::fs::minor(rustix::fs::fstat(card)?.st_rdev)) })
    }

    /// Takes all waiting uevents, and adds one hotplug if our card's connectors may have changed.
    fn read(&self, events: &mut Vec<BackendEvent>) -> io::Result<()> {
        let mut message = [0; 2048];
        let mut found = false;
        loop {
            match rustix::io::read(&self.socket, &mut message) {
                Ok(len) => {
                    let has =
                        |field: &str| message[..len].split(|&byte| byte == 0).any(|each| each == field.as_bytes());
                    let is_ours = has("SUBSYSTEM=drm") && has(&self.minor);
                    // Only drivers that support hot-unplug fail their ioctls after removal; for the others this uevent
                    // is the only sign. `SYNTH_UUID` marks one that was faked through sysfs.
                    if is_ours && has("ACTION=remove") && !has("SYNTH_UUID=0") {
                        return Err(Errno::ENODEV.into());
                    }
                    found |= is_ours;
                }
                // The socket's buffer overflowed, so a hotplug may have been lost.
                Err(rustix::io::Errno::NOBUFS) => found = true,
                Err(_) => break,
            }
        }
        if found {
            events.push(BackendEvent::Hotplug);
        }
        Ok(())
    }
}
