//! The process's one display device, the handles that name its displays and modes, and the thread that drives it.

use std::collections::HashMap;
use std::ffi::CString;
use std::io::Write as _;
use std::os::fd::AsFd as _;
use std::os::unix::fs::MetadataExt as _;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use ash::vk;
use overplane::display::simulated::{Profile, VirtualController};
use overplane::display::{
    self, Clock, Device, Display, DisplayProperties, Error, Event, Fence, Mode, ModeParameters, PlaneUpdate, Signaller,
};
use rustix::event::{PollFd, PollFlags, poll};

use crate::abi::{lock, new_handle};
use crate::control::Alarms;

pub struct Stack {
    /// A program may replace the device with its own descriptor of the card. So handles stand for connector ids,
    /// which stay the same.
    session: Mutex<Arc<Session>>,
    /// The number of the DRM device, if it is real.
    pub node: Option<u64>,
    displays: Mutex<Vec<(vk::DisplayKHR, u32)>>,
    modes: Mutex<Vec<(vk::DisplayModeKHR, vk::DisplayKHR, ModeParameters)>>,
    /// Programs keep pointers to these for as long as their instance.
    names: Mutex<Vec<CString>>,
}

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

impl Stack {
    pub fn shared() -> Option<Arc<Self>> {
        static CURRENT: Mutex<Weak<Stack>> = Mutex::new(Weak::new());
        let mut current = lock(&CURRENT);
        let stack = current
            .upgrade()
            .or_else(|| Self::open().inspect_err(|error| eprintln!("overplane layer: {error}")).ok().map(Arc::new))?;
        *current = Arc::downgrade(&stack);
        Some(stack)
    }

    fn open() -> display::Result<Self> {
        let (session, node) = if let Some(profile) = std::env::var_os("OVERPLANE_PROFILE") {
            let (device, controller) = VirtualController::open(&Profile::load(profile)?, Clock::monotonic())?;
            (
                Session::new(
                    device,
                    Arc::default(),
                    std::env::var_os("OVERPLANE_CAPTURE").map(|dir| (controller, dir.into())),
                )?,
                None,
            )
        } else {
            let has_displays = |card: &PathBuf| Device::open(card).is_ok_and(|device| !device.displays().is_empty());
            let first = || (0..64).map(|number| PathBuf::from(format!("/dev/dri/card{number}"))).find(has_displays);
            let none = || Error::InitializationFailed("no card in /dev/dri that we may open has a display".to_owned());
            let card = std::env::var_os("OVERPLANE_DEVICE").map(PathBuf::from).or_else(first).ok_or_else(none)?;
            (Session::new(Device::open(&card)?, Arc::default(), None)?, card.metadata().ok().map(|found| found.rdev()))
        };
        let (displays, modes, names) = Default::default();
        Ok(Self { session: Mutex::new(Arc::new(session)), node, displays, modes, names })
    }

    pub fn session(&self) -> Arc<Session> {
        lock(&self.session).clone()
    }

    pub fn device(&self) -> Device {
        self.session().device.clone()
    }

    pub fn replace_device(&self, device: Device) -> display::Result<()> {
        let mut session = lock(&self.session);
        *session = Arc::new(Session::new(device, session.shared.clone(), None)?);
        Ok(())
    }

    pub fn handle(&self, properties: &DisplayProperties) -> vk::DisplayKHR {
        let mut displays = lock(&self.displays);
        let known = displays.iter().find(|&&(_, id)| id == properties.kms_id).map(|&(handle, _)| handle);
        known.unwrap_or_else(|| displays.push_mut((new_handle(), properties.kms_id)).0)
    }

    pub fn handle_of(&self, display: Display) -> Option<vk::DisplayKHR> {
        self.device().displays().iter().find(|each| each.display == display).map(|each| self.handle(each))
    }

    pub fn display(&self, handle: vk::DisplayKHR) -> display::Result<Display> {
        let found = self.device().displays().into_iter().find(|each| self.handle(each) == handle);
        found.map(|each| each.display).ok_or(Error::OutOfDate)
    }

    pub fn mode_handle(&self, display: vk::DisplayKHR, parameters: ModeParameters) -> vk::DisplayModeKHR {
        let mut modes = lock(&self.modes);
        let known = modes.iter().find(|each| (each.1, each.2) == (display, parameters)).map(|each| each.0);
        known.unwrap_or_else(|| modes.push_mut((new_handle(), display, parameters)).0)
    }

    pub fn mode(&self, handle: vk::DisplayModeKHR) -> display::Result<Mode> {
        let (_, display, parameters) =
            lock(&self.modes).iter().copied().find(|each| each.0 == handle).ok_or(Error::OutOfDate)?;
        self.device().create_mode(self.display(display)?, parameters)
    }

    pub fn lasting(&self, name: &str) -> *const std::ffi::c_char {
        let (mut names, name) = (lock(&self.names), CString::new(name).unwrap_or_default());
        names
            .iter()
            .find(|known| **known == name)
            .map(|known| known.as_ptr())
            .unwrap_or_else(|| names.push_mut(name).as_ptr())
    }
}

impl Session {
    /// With `capture`, each new picture of the virtual controller is saved in that folder.
    fn new(
        device: Device,
        shared: Arc<Shared>,
        capture: Option<(VirtualController, PathBuf)>,
    ) -> display::Result<Self> {
        let (stop, stopper) = Fence::pending()?;
        let (own_device, own) = (device.clone(), shared.clone());
        let pump = move || {
            while !stop.is_signalled() {
                let _ = poll(
                    &mut [own_device.as_fd(), stop.as_fd()].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)),
                    None,
                );
                let events = own_device.dispatch().unwrap_or_else(|error| {
                    eprintln!("overplane layer: {error}");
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
