//! The one card, real or virtual, that a process drives, and the Vulkan handles of its displays and modes.

use std::ffi::CString;
use std::os::unix::fs::MetadataExt as _;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};

use ash::vk;
use overplane::display::simulated::{Profile, VirtualController};
use overplane::display::{self, Clock, Device, Display, DisplayProperties, Error, Mode, ModeParameters};

use crate::abi::{lock, new_handle, upgrade_or_create};
use crate::display_device::DisplayDevice;

pub struct Card {
    /// `vkAcquireDrmDisplayEXT` may replace it with one on the program's own descriptor of the card.
    device: Mutex<Arc<DisplayDevice>>,
    /// The device number of the card's node. A virtual controller has none.
    pub rdev: Option<u64>,
    /// Each handle maps to a KMS connector id, which stays the same when `device` is replaced.
    displays: Mutex<Vec<(vk::DisplayKHR, u32)>>,
    modes: Mutex<Vec<(vk::DisplayModeKHR, vk::DisplayKHR, ModeParameters)>>,
    /// Vulkan lets a program keep a pointer to a display's name until its instance is destroyed.
    names: Mutex<Vec<CString>>,
}

impl Card {
    pub fn shared() -> Option<Arc<Self>> {
        static CURRENT: Mutex<Weak<Card>> = Mutex::new(Weak::new());
        upgrade_or_create(&CURRENT, Self::open).inspect_err(|error| eprintln!("overplane layer: {error}")).ok()
    }

    fn open() -> display::Result<Self> {
        let (device, rdev) = if let Some(profile) = std::env::var_os("OVERPLANE_PROFILE") {
            let (device, controller) = VirtualController::open(&Profile::load(profile)?, Clock::monotonic())?;
            let capture = std::env::var_os("OVERPLANE_CAPTURE").map(|dir| (controller, dir.into()));
            (DisplayDevice::new(device, Arc::default(), capture)?, None)
        } else {
            let has_displays = |path: &PathBuf| Device::open(path).is_ok_and(|device| !device.displays().is_empty());
            let first = || (0..64).map(|number| PathBuf::from(format!("/dev/dri/card{number}"))).find(has_displays);
            let none = || Error::InitializationFailed("no card in /dev/dri that we may open has a display".to_owned());
            let path = std::env::var_os("OVERPLANE_DEVICE").map(PathBuf::from).or_else(first).ok_or_else(none)?;
            let device = DisplayDevice::new(Device::open(&path)?, Arc::default(), None)?;
            (device, path.metadata().ok().map(|found| found.rdev()))
        };
        let (displays, modes, names) = Default::default();
        Ok(Self { device: Mutex::new(Arc::new(device)), rdev, displays, modes, names })
    }

    pub fn display_device(&self) -> Arc<DisplayDevice> {
        lock(&self.device).clone()
    }

    pub fn device(&self) -> Device {
        self.display_device().inner.clone()
    }

    pub fn replace_device(&self, device: Device) -> display::Result<()> {
        let mut current = lock(&self.device);
        *current = Arc::new(DisplayDevice::new(device, current.events.clone(), None)?);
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

    /// `name` as a C string that lives as long as the card.
    pub fn intern(&self, name: &str) -> *const std::ffi::c_char {
        let name = CString::new(name).unwrap_or_default();
        let mut names = lock(&self.names);
        let known = names.iter().find(|known| **known == name).map(|known| known.as_ptr());
        known.unwrap_or_else(|| names.push_mut(name).as_ptr())
    }
}
