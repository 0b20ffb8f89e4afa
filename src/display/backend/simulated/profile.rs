//! Profiles: what a display controller advertises and what it refuses, as data.

use super::rules::Rule;
use crate::display::backend::{Connector, Hardware};
use crate::display::mode::Timings;
use crate::display::pixels::Extent;
use crate::display::plane::PlaneKind;

/// Far more than any chip has. Without these limits, a small file could ask for a great deal of memory and time.
const MAX_DISPLAYS: usize = 256;
pub(super) const MAX_FORMATS: usize = 1 << 14;

/// A model of a display controller. `docs/profiles.md` describes the file format.
#[derive(Clone, Debug)]
pub struct Profile {
    pub(super) about: String,
    pub(super) hardware: Hardware,
    pub(super) connectors: Vec<Connector>,
    /// By plane index, the group name by which rules can refer to the plane.
    pub(super) groups: Vec<String>,
    pub(super) row_alignment: u32,
    pub(super) rules: Vec<Rule>,
}

impl Profile {
    /// The profile's name.
    pub fn name(&self) -> &str {
        &self.hardware.driver
    }

    /// Where the profile comes from, and what it leaves out.
    pub fn about(&self) -> &str {
        self.about.trim()
    }

    pub(super) fn check(&self) -> Result<(), String> {
        let Hardware { planes, crtc_count, min_framebuffer: min, max_framebuffer: max, cursor, .. } = &self.hardware;
        let has_primary = |crtc: usize| {
            planes.iter().any(|plane| plane.features.kind == PlaneKind::Primary && plane.supports_crtc(crtc))
        };
        let largest = Extent::new(1 << 16, 1 << 16);
        let mut names = self.connectors.iter().map(|connector| &connector.name).chain([&self.hardware.driver]);
        let mut sizes = self.connectors.iter().flat_map(|connector| &connector.modes).map(Timings::extent);
        let mut duplicates = self.connectors.iter().enumerate().filter(|&(index, own)| {
            self.connectors[..index].iter().any(|other| other.name.eq_ignore_ascii_case(&own.name))
        });
        if let Some(crtc) = (0..*crtc_count).find(|&crtc| !has_primary(crtc)) {
            Err(format!("CRTC {crtc} has no primary plane"))
        } else if !(1..=MAX_DISPLAYS).contains(&self.connectors.len()) {
            Err(format!("there must be from 1 to {MAX_DISPLAYS} displays"))
        } else if let Some(name) = names.find(|name| name.is_empty() || name.contains(char::is_control)) {
            Err(format!("{name:?} cannot be a name"))
        } else if let Some((_, duplicate)) = duplicates.next() {
            Err(format!("two displays have the connector {}", duplicate.name))
        } else if min.is_empty() || !min.fits_in(*max) || !max.fits_in(largest) {
            Err(format!("framebuffers from {min} to {max} are not a range within 1x1 to {largest}"))
        } else if let Some(size) = sizes.find(|size| !size.fits_in(*max)) {
            Err(format!("the mode {size} is larger than the largest framebuffer, {max}"))
        } else if cursor.is_empty() || !cursor.fits_in(*max) {
            Err(format!("the cursor size {cursor} is not from 1x1 to {max}"))
        } else {
            Ok(())
        }
    }
}
