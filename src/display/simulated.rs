//! The virtual controller: a display device made from a [`Profile`], for running without hardware.
//!
//! As on hardware, the [`Device`] sees what the profile advertises, and learns of its rules only from refused commits.
//! The [`VirtualController`] plays the hardware: it captures the screen, hotplugs displays and injects faults. Planes
//! are blended only by `Capture::blend`.
//!
//! ```
//! use overplane::display::Clock;
//! use overplane::display::simulated::{Profile, VirtualController};
//!
//! let (device, controller) = VirtualController::open(&Profile::load("amd-dcn")?, Clock::manual())?;
//! assert_eq!(device.displays().len(), 1);
//! controller.set_connected("HDMI-A-1", true)?;
//! device.dispatch()?;
//! assert_eq!(device.displays().len(), 2);
//! # Ok::<(), overplane::display::Error>(())
//! ```

use std::sync::{Arc, Mutex};

use super::backend::simulated::Chip;
#[doc(hidden)]
pub use super::backend::simulated::Flaw;
pub use super::backend::simulated::{Capture, Counts, Fault, Picture, Profile};
use super::clock::Clock;
use super::device::Device;
use super::error::Result;
use super::lock;
use super::properties::Display;
use super::signal::Signal;

/// The hardware behind a virtual [`Device`]. Clones are the same controller.
#[derive(Clone, Debug)]
pub struct VirtualController {
    chip: Arc<Mutex<Chip>>,
    device: Device,
}

impl VirtualController {
    /// Makes a device that behaves as `profile` says, with vblanks on `clock`.
    pub fn open(profile: &Profile, clock: Clock) -> Result<(Device, Self)> {
        let (chip, hardware) = Chip::new(profile, clock.clone());
        let chip = Arc::new(Mutex::new(chip));
        let device = Device::new(Box::new(chip.clone()), hardware, clock)?;
        Ok((device.clone(), Self { chip, device }))
    }

    /// What a display shows now. One that is off shows no planes, in its preferred mode.
    pub fn capture(&self, display: Display) -> Result<Capture> {
        let connector =
            self.device.with(|controller| controller.connected(display).map(|head| head.connector.clone()))?;
        self.with_chip(|chip| chip.capture(&connector))
    }

    /// What a display is being told about its pixels, if it is on.
    #[doc(hidden)]
    pub fn signal(&self, display: Display) -> Option<Signal> {
        let connector = self.device.with(|controller| controller.connected(display).map(|head| head.connector.id));
        self.with_chip(|chip| chip.signal(connector.ok()?))
    }

    /// Plugs a display in or out, by the name of its connector.
    #[doc(alias = "hotplug")]
    pub fn set_connected(&self, connector: &str, is_connected: bool) -> Result<()> {
        self.with_chip(|chip| chip.set_connected(connector, is_connected))
    }

    /// Makes the controller misbehave until [`VirtualController::clear_faults`]. Fails only for a bad formula.
    pub fn inject(&self, fault: Fault) -> Result<()> {
        self.with_chip(|chip| chip.inject(fault))
    }

    /// Ends all faults.
    pub fn clear_faults(&self) {
        self.with_chip(Chip::clear_faults);
    }

    /// What it has been asked to do so far.
    pub fn counts(&self) -> Counts {
        self.with_chip(|chip| chip.counts())
    }

    /// Runs `action` under the device's lock, so that the device's descriptor becomes readable for any resulting event.
    fn with_chip<T>(&self, action: impl FnOnce(&mut Chip) -> T) -> T {
        self.device.with(|_| {
            let mut chip = lock(&self.chip);
            chip.catch_up();
            action(&mut chip)
        })
    }
}

#[cfg(feature = "compositor")]
impl Device {
    /// The text of a profile with these planes, for the display of `mode`.
    pub(crate) fn profile_text(
        &self,
        name: &str,
        mode: super::Mode,
        planes: &[super::PlaneCapabilities],
        refused_formats: &[(u32, super::Format)],
        rules: Vec<(String, String)>,
    ) -> Result<String> {
        use super::backend::simulated::save::{Measurements, profile_text};
        let measured = Measurements { name, timings: mode.timings, planes, refused_formats, rules };
        self.with(|controller| {
            Ok(profile_text(&controller.hardware, &controller.connected(mode.display)?.connector, measured))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::display::{Extent, Format, PlaneUpdate, Present, SurfaceCreateInfo};

    /// Left to the kernel, each plane would go in a commit of its own as its framebuffer is removed.
    #[test]
    fn dropping_a_device_takes_its_planes_off_in_one_commit() {
        let (device, controller) = VirtualController::open(&Profile::load("rpi3").unwrap(), Clock::manual()).unwrap();
        let mode = device.modes(device.displays()[0].display).unwrap()[0];
        let tile = |plane| {
            let mut info = SurfaceCreateInfo::new(mode, plane);
            info.image_extent = Extent::new(64, 64);
            let image = device.allocate(info.image_extent, Format::XRGB8888).unwrap();
            let mut update = PlaneUpdate::new(device.create_surface(info).unwrap(), image);
            update.dst = info.image_extent.into();
            update
        };
        device.present(Present::new(mode, (0..4).map(tile))).unwrap();
        device.wait(Duration::from_secs(1)).unwrap();
        // The controller holds the device too, so only the chip is kept.
        let (chip, before) = (Arc::clone(&controller.chip), controller.counts());
        drop((device, controller));
        let after = lock(&chip).counts();
        assert_eq!((before.framebuffers, after.commits - before.commits, after.framebuffers), (4, 1, 0));
    }
}
