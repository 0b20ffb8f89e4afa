//! The backend of the virtual controller: a model of a display controller, described by a [`Profile`].
//!
//! [`crate::display::simulated`] is its public interface.

mod blend;
mod chip;
mod drm_info;
mod flaws;
mod formula;
mod load;
mod profile;
mod profile_file;
mod rules;
#[cfg(feature = "compositor")]
pub(crate) mod save;

pub use self::blend::{Capture, Picture};
pub(crate) use self::chip::Chip;
pub use self::profile::Profile;
use crate::display::error::Errno;

/// A driver failure that the virtual controller can simulate.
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
    /// Another program becomes DRM master, as after a VT switch, and turns every display off.
    RevokeMaster,
    /// No buffer can be allocated, and no framebuffer made.
    OutOfMemory,
    /// New buffers are not zeroed, as can happen with video memory.
    DirtyMemory,
    /// The device is gone.
    Unplug,
    /// It accepts commits as ever, and shows them wrongly.
    #[doc(hidden)]
    Misdraw(Flaw),
}

/// A way in which planes show the wrong picture.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flaw {
    /// XBGR8888 is read as XRGB8888.
    SwappedChannels,
    NoScaling,
    NoTransform,
    NoBlending,
    /// Overlays are stacked by their indices.
    NoZpos,
    /// The source starts at the origin.
    NoOffset,
    /// All YUV is taken for BT.601 in limited range.
    FixedMatrix,
    /// Imported memory is read once, when its framebuffer is made.
    StaleImports,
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
    /// Commits that turned a display on, changed its mode or turned it off.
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
