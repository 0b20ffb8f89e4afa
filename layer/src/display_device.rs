//! An open display device, and the thread that dispatches its events.

use std::collections::HashMap;
use std::io::Write as _;
use std::os::fd::AsFd as _;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use ash::vk;
use overplane::display::simulated::VirtualController;
use overplane::display::{self, Device, DisplayProperties, Error, Event, Fence, PlaneUpdate, Signaller};
use rustix::event::{PollFd, PollFlags, poll};

use crate::events::Events;

/// A virtual controller, and the folder in which each of its new pictures is saved.
type Capture = (VirtualController, PathBuf);

pub struct DisplayDevice {
    pub inner: Device,
    /// Shared with the event thread, and with any device that replaces this one.
    pub events: Arc<Events>,
    /// By plane index, the last update and the surface that it came from.
    pub planes: Mutex<HashMap<u32, (vk::SurfaceKHR, PlaneUpdate)>>,
    /// Dropping the signaller stops the thread.
    event_thread: Option<(Signaller, JoinHandle<()>)>,
}

impl DisplayDevice {
    pub fn new(inner: Device, events: Arc<Events>, capture: Option<Capture>) -> display::Result<Self> {
        let (stop, signaller) = Fence::pending()?;
        let thread = std::thread::Builder::new().name("overplane".to_owned()).spawn({
            let device = inner.clone();
            let events = events.clone();
            move || dispatch_until(&stop, &device, &events, capture.as_ref())
        });
        let thread = thread.map_err(|error| Error::InitializationFailed(format!("cannot start a thread: {error}")))?;
        Ok(Self { inner, events, planes: Mutex::default(), event_thread: Some((signaller, thread)) })
    }
}

impl Drop for DisplayDevice {
    fn drop(&mut self) {
        if let Some((signaller, thread)) = self.event_thread.take() {
            drop(signaller);
            let _ = thread.join();
        }
    }
}

fn dispatch_until(stop: &Fence, device: &Device, events: &Events, capture: Option<&Capture>) {
    let mut last_error = None;
    while !stop.is_signalled() {
        let _ = poll(&mut [device.as_fd(), stop.as_fd()].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)), None);
        let received = device.dispatch().unwrap_or_else(|error| {
            if last_error.replace(error.clone()).as_ref() != Some(&error) {
                eprintln!("overplane layer: {error}");
            }
            // The error may be temporary, so the loop goes on. Without this sleep it would spin on a lasting one.
            std::thread::sleep(Duration::from_millis(250));
            Default::default()
        });
        if let Some((controller, dir)) = capture
            && received.iter().any(|event| matches!(event, Event::Presented { .. }))
            && let Err(error) = save(device, controller, dir)
        {
            eprintln!("overplane layer: cannot save a picture: {error}");
        }
        for event in received.iter() {
            events.handle(event, device);
        }
        events.notify_all();
    }
}

/// Writes each display's picture as `CONNECTOR-FLIP.ppm`. It is renamed into place, so no reader sees half a file.
fn save(device: &Device, controller: &VirtualController, dir: &Path) -> Result<(), Box<dyn std::error::Error>> {
    for DisplayProperties { display, connector, .. } in device.displays() {
        let capture = controller.capture(display)?;
        let flips = controller.counts().flips;
        let picture = capture.blend();
        let part = dir.join(".part");
        let mut file = std::fs::File::create(&part)?;
        writeln!(file, "P6 {} {} 255", picture.extent().width, picture.extent().height)?;
        file.write_all(&picture.to_rgb8())?;
        std::fs::rename(part, dir.join(format!("{connector}-{flips:06}.ppm")))?;
    }
    Ok(())
}
