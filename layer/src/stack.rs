//! The process's one display device, and the handles that name its displays and modes.

use std::ffi::CString;
use std::os::unix::fs::MetadataExt as _;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};

use ash::vk;
use overplane::display::simulated::{Profile, VirtualController};
use overplane::display::{self, Clock, Device, Display, DisplayProperties, Error, Mode, ModeParameters};

use crate::abi::{lock, new_handle};
use crate::session::Session;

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
