//! An open display device, and the thread that keeps its queues moving.

use std::collections::HashMap;
use std::io::Write as _;
use std::os::fd::AsFd as _;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use ash::vk;
use overplane::display::simulated::VirtualController;
use overplane::display::{self, Device, DisplayProperties, Error, Event, Fence, PlaneUpdate, Signaller};
use rustix::event::{PollFd, PollFlags, poll};

use crate::abi::lock;
use crate::control::Alarms;

pub struct Session {
    pub device: Device,
    pub shared: Arc<Shared>,
    /// What each plane was last given, and through which surface.
    pub planes: Mutex<HashMap<u32, (vk::SurfaceKHR, PlaneUpdate)>>,
    pump: Option<(Signaller, JoinHandle<()>)>,
}

/// What a session has in common with its thread, and with the session that replaces it.
#[derive(Default)]
pub struct Shared {
    pub alarms: Mutex<Alarms>,
    news: (Mutex<()>, Condvar),
}

impl Session {
    /// With `capture`, each new picture of the virtual controller is saved in that folder.
    pub fn new(
        device: Device,
        shared: Arc<Shared>,
        capture: Option<(VirtualController, PathBuf)>,
    ) -> display::Result<Self> {
        let (stop, stopper) = Fence::pending()?;
        let (own_device, own) = (device.clone(), shared.clone());
        let pump = move || {
            let mut last_error = None;
            while !stop.is_signalled() {
                let _ = poll(
                    &mut [own_device.as_fd(), stop.as_fd()].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)),
                    None,
                );
                let events = own_device.dispatch().unwrap_or_else(|error| {
                    if last_error.replace(error.clone()).as_ref() != Some(&error) {
                        eprintln!("overplane layer: {error}");
                    }
                    // It may pass, and must not spin if it does not.
                    std::thread::sleep(Duration::from_millis(250));
                    Default::default()
                });
                let has_flipped = events.iter().any(|event| matches!(event, Event::Presented { .. }));
                if let Some(Err(error)) =
                    capture.as_ref().filter(|_| has_flipped).map(|(controller, dir)| save(&own_device, controller, dir))
                {
                    eprintln!("overplane layer: cannot save a picture: {error}");
                }
                events.iter().for_each(|event| lock(&own.alarms).hear(event, &own_device));
                own.announce();
            }
        };
        let thread = std::thread::Builder::new().name("overplane".to_owned()).spawn(pump);
        let thread = thread.map_err(|error| Error::InitializationFailed(format!("cannot start a thread: {error}")))?;
        Ok(Self { device, shared, planes: Mutex::default(), pump: Some((stopper, thread)) })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let _ = self.pump.take().map(|(stopper, thread)| (drop(stopper), thread.join()));
    }
}

impl Shared {
    /// Wakes those who wait for an image or a present.
    pub fn announce(&self) {
        let _order = lock(&self.news.0);
        self.news.1.notify_all();
    }

    /// Asks `attempt` after each piece of news until it has an answer, or `timeout` has passed.
    pub fn wait_for<T>(&self, timeout: Duration, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
        let mut answer = None;
        let is_unanswered = |(): &mut ()| {
            answer = attempt();
            answer.is_none()
        };
        drop(
            self.news
                .1
                .wait_timeout_while(lock(&self.news.0), timeout, is_unanswered)
                .unwrap_or_else(PoisonError::into_inner),
        );
        answer
    }
}

/// Writes each display's picture as `CONNECTOR-FLIP.ppm`, whole or not at all.
fn save(device: &Device, controller: &VirtualController, dir: &Path) -> Result<(), Box<dyn std::error::Error>> {
    for DisplayProperties { display, connector, .. } in device.displays() {
        let (capture, flips) = (controller.capture(display)?, controller.counts().flips);
        let (picture, part) = (capture.blend(), dir.join(".part"));
        let mut file = std::fs::File::create(&part)?;
        writeln!(file, "P6 {} {} 255", picture.extent().width, picture.extent().height)?;
        file.write_all(&picture.to_rgb8())?;
        std::fs::rename(part, dir.join(format!("{connector}-{flips:06}.ppm")))?;
    }
    Ok(())
}
