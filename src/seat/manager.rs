//! The connection to seatd or logind. Smithay's `LibSeatSession` panics when the connection ends.

use std::io;
use std::os::fd::{AsFd as _, AsRawFd as _, FromRawFd as _, OwnedFd, RawFd};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;
use libseat::{Seat, SeatEvent};
use smithay::reexports::input::LibinputInterface;

pub(super) const ADVICE: &str = "Log in on the active text console, where logind gives one; or start seatd and join its \
    group (`sudo apt install seatd; sudo adduser $USER video`); or use `--backend virtual`";

#[derive(Clone)]
pub(super) struct Manager(Arc<Mutex<Connection>>);

struct Connection {
    seat: Seat,
    devices: HashMap<RawFd, libseat::Device>,
}

// SAFETY: libseat ties a seat to no thread, and its callback is `Send`. The mutex keeps its calls apart.
unsafe impl Send for Connection {}

impl Manager {
    /// `on_event` may be called from within any of the methods.
    pub fn connect(mut on_event: impl FnMut(SeatEvent) + Send + 'static) -> io::Result<Self> {
        let seat = Seat::open(move |_, event| on_event(event))?;
        Ok(Self(Arc::new(Mutex::new(Connection { seat, devices: HashMap::default() }))))
    }

    fn lock(&self) -> MutexGuard<'_, Connection> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn seat_name(&self) -> String {
        self.lock().seat.name().to_owned()
    }

    /// It is readable when there is something to dispatch.
    pub fn socket(&self) -> io::Result<OwnedFd> {
        self.lock().seat.get_fd()?.try_clone_to_owned()
    }

    pub fn dispatch(&self) -> io::Result<()> {
        // With a timeout of zero, `libseat_dispatch` may miss that seatd has hung up. With a long one, it may go on
        // blocking after it has handled an event.
        const TIMEOUT_MILLISECONDS: i32 = 1;
        match self.lock().seat.dispatch(TIMEOUT_MILLISECONDS) {
            Err(error) if error.0 != libc::EINTR => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// Answers [`SeatEvent::Disable`], once the devices are no longer in use.
    pub fn disable(&self) -> io::Result<()> {
        Ok(self.lock().seat.disable()?)
    }

    pub fn switch_vt(&self, number: i32) -> io::Result<()> {
        Ok(self.lock().seat.switch_session(number)?)
    }

    /// The descriptor must stay open until it is given to [`Self::close`], or the connection ends.
    pub fn open(&self, path: &Path) -> io::Result<OwnedFd> {
        // The `libseat` crate panics at a path that is not UTF-8.
        let path = path.to_str().ok_or(io::ErrorKind::InvalidFilename)?;
        let Connection { seat, devices } = &mut *self.lock();
        let device = seat.open_device(&path)?;
        let fd = device.as_fd().as_raw_fd();
        devices.insert(fd, device);
        // SAFETY: libseat leaves the descriptor for its caller to close.
        Ok(unsafe { OwnedFd::from_raw_fd(fd) })
    }

    pub fn close(&self, fd: OwnedFd) {
        let Connection { seat, devices } = &mut *self.lock();
        // `close_device` fails only if seatd or logind has exited, and then there is nothing left to release.
        if let Some(device) = devices.remove(&fd.as_raw_fd()) {
            let _ = seat.close_device(device);
        }
    }
}

impl LibinputInterface for Manager {
    fn open_restricted(&mut self, path: &Path, _: i32) -> Result<OwnedFd, i32> {
        self.open(path).map_err(|error| error.raw_os_error().unwrap_or(libc::EINVAL))
    }

    fn close_restricted(&mut self, fd: OwnedFd) {
        self.close(fd);
    }
}
