//! The libinput context. Reading its quirks and opening the devices takes longer than all the rest of start-up, so a
//! thread does that while we show the first frames.

use std::panic::resume_unwind;
use std::thread::{Builder, JoinHandle};

use anyhow::{Context as _, Result, anyhow};
use smithay::reexports::input::Libinput;

use super::manager::Manager;
use crate::display::Fence;

pub struct InputContext {
    /// Signals when [`InputContext::finish_opening`] would no longer block.
    pub opened: Fence,
    opening: Option<JoinHandle<Result<Handover>>>,
    libinput: Option<Libinput>,
}

struct Handover(Libinput);

// SAFETY: It is the only handle to its context, and the thread that made it ends by returning it. libinput keeps nothing
// in thread-local storage, and the `Manager` within is `Send`.
unsafe impl Send for Handover {}

impl InputContext {
    pub(super) fn open(manager: Manager) -> Result<Self> {
        let (opened, signaller) = Fence::pending()?;
        let open = move || {
            let _signaller = signaller;
            let seat = manager.seat_name();
            let mut libinput = Libinput::new_with_udev(manager);
            libinput.udev_assign_seat(&seat).map_err(|()| anyhow!("libinput cannot use the seat {seat}"))?;
            Ok(Handover(libinput))
        };
        let thread = Builder::new().name("input-start".to_owned()).spawn(open).context("cannot start a thread")?;
        Ok(Self { opened, opening: Some(thread), libinput: None })
    }

    pub fn is_opening(&self) -> bool {
        self.opening.is_some()
    }

    /// Blocks until the devices are open. The first call returns the context, whose events must then be read.
    pub fn finish_opening(&mut self) -> Option<Result<Libinput>> {
        let opened = self.opening.take()?.join().unwrap_or_else(|panic| resume_unwind(panic));
        Some(opened.map(|Handover(libinput)| self.libinput.insert(libinput).clone()))
    }

    /// Closes the devices.
    pub fn suspend(&self) {
        if let Some(libinput) = &self.libinput {
            libinput.suspend();
        }
    }

    pub fn resume(&mut self) {
        if self.libinput.as_mut().is_some_and(|libinput| libinput.resume().is_err()) {
            tracing::warn!("cannot take the input devices back");
        }
    }
}

impl Drop for InputContext {
    /// The thread holds the seat, which gives the console back only when it is closed.
    fn drop(&mut self) {
        if let Some(thread) = self.opening.take() {
            let _ = thread.join();
        }
    }
}
