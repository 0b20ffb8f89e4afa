//! The virtual controller: a display device made from a [`Profile`], for running without hardware.
//!
//! The [`Device`] sees what the profile advertises, and meets its hidden rules only as refused commits, as on
//! hardware. The [`VirtualController`] is the other side: it looks at the screen, plugs cables and injects faults.
//! Planes are blended only when someone looks.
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

mod blend;
mod chip;
mod drm_info;
mod formula;
mod profile;
mod rules;

use std::sync::{Arc, Mutex};

pub use self::blend::{Capture, Picture};
use self::chip::{Chip, Crtc, Faults};
pub use self::profile::Profile;
use self::rules::Rule;
use super::backend::BackendEvent;
use super::{Clock, Device, Display, Errno, Error, Result, lock};

/// The hardware behind a virtual [`Device`]. Clones are the same controller.
#[derive(Clone, Debug)]
pub struct VirtualController {
    chip: Arc<Mutex<Chip>>,
    device: Device,
}

/// A way in which drivers misbehave.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Fault {
    /// Refuses commits for which a formula holds, like one more rule in the profile. With `not test` in the
    /// formula, test commits pass and real ones fail.
    Refuse(String, Errno),
    /// The next flip happens, but its event never arrives.
    LoseFlipEvent,
    /// Flips complete at once, and there is no vblank counter.
    InstantFlips,
    /// Another program has the device. It turns every display off.
    RevokeMaster,
    /// No buffer can be allocated, and no framebuffer made.
    OutOfMemory,
    /// New memory holds an old picture, as video memory can.
    DirtyMemory,
    /// The device is gone.
    Unplug,
}

/// What a virtual controller has been asked to do so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Test commits, passed or not.
    pub test_commits: u64,
    /// Real commits that were accepted.
    pub commits: u64,
    /// Real commits that were refused.
    pub refused_commits: u64,
    /// Commits that lit a display, changed its mode or turned it off.
    pub modesets: u64,
    /// Commits that have reached the screen.
    pub flips: u64,
    /// Those of them that did not wait for a vblank.
    pub torn_flips: u64,
    /// Buffers allocated.
    pub allocations: u64,
    /// Framebuffers that exist now.
    pub framebuffers: u64,
}

impl VirtualController {
    /// Makes a device that behaves as `profile` says, with vblanks on `clock`.
    pub fn open(profile: &Profile, clock: Clock) -> Result<(Device, Self)> {
        let mut profile = profile.clone();
        let hardware = profile.hardware.clone();
        profile.hardware.normalize();
        let chip = Arc::new(Mutex::new(Chip {
            crtcs: (0..hardware.crtc_count).map(|_| Crtc::default()).collect(),
            profile,
            clock: clock.clone(),
            faults: Faults::default(),
            counts: Counts::default(),
            events: Vec::new(),
            framebuffers: Arc::new(()),
        }));
        let device = Device::new(Box::new(chip.clone()), hardware, clock)?;
        Ok((device.clone(), Self { chip, device }))
    }

    /// What a display shows now. One that is not lit shows no planes, in its preferred mode.
    pub fn capture(&self, display: Display) -> Result<Capture> {
        let connector =
            self.device.with(|controller| controller.connected(display).map(|port| port.connector.clone()))?;
        self.change(|chip| {
            match chip.crtcs.iter().flat_map(|crtc| &crtc.shown).find(|lit| lit.connector == connector.id) {
                Some(lit) => Capture::new(lit.timings.extent(), &lit.planes),
                None => Capture::new(connector.modes[0].extent(), &[]),
            }
        })
    }

    /// Plugs a display in or out, by the name of its connector.
    pub fn set_connected(&self, connector: &str, is_connected: bool) -> Result<()> {
        self.change(|chip| {
            let mut usable = chip.profile.connectors.iter_mut().filter(|each| !each.modes.is_empty());
            let missing = || Error::Unsupported(format!("the profile has no connector {connector} with modes"));
            usable.find(|each| each.name == connector).ok_or_else(missing)?.is_connected = is_connected;
            chip.events.push(BackendEvent::Hotplug);
            Ok(())
        })
    }

    /// Makes the controller misbehave until [`VirtualController::clear_faults`]. Fails only for a bad formula.
    pub fn inject(&self, fault: Fault) -> Result<()> {
        self.change(|chip| {
            match fault {
                Fault::Refuse(formula, errno) => {
                    let rule = Rule::new(&formula, errno, "an injected fault".to_owned(), false, &chip.profile.groups);
                    chip.faults.rules.push(rule.map_err(Error::Parse)?);
                }
                Fault::LoseFlipEvent => chip.faults.lost_flips += 1,
                Fault::InstantFlips => chip.faults.instant_flips = true,
                Fault::OutOfMemory => chip.faults.out_of_memory = true,
                Fault::DirtyMemory => chip.faults.dirty_memory = true,
                Fault::Unplug => {
                    chip.faults.unplugged = true;
                    chip.events.push(BackendEvent::Hotplug);
                }
                Fault::RevokeMaster => {
                    chip.faults.master_revoked = true;
                    chip.crtcs.iter_mut().for_each(|crtc| crtc.reset(chip.clock.now()));
                }
            }
            Ok(())
        })
    }

    /// Ends all faults.
    pub fn clear_faults(&self) {
        self.change(|chip| chip.faults = Faults::default());
    }

    /// What it has been asked to do so far.
    pub fn counts(&self) -> Counts {
        self.change(|chip| Counts { framebuffers: Arc::strong_count(&chip.framebuffers) as u64 - 1, ..chip.counts })
    }

    /// Goes through the device, so that its descriptor announces any event that results.
    fn change<T>(&self, change: impl FnOnce(&mut Chip) -> T) -> T {
        self.device.with(|_| {
            let mut chip = lock(&self.chip);
            chip.catch_up();
            change(&mut chip)
        })
    }
}
