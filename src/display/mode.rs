//! Display modes and their timings.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use super::error::{Error, Result, Vuid};
use super::pixels::Extent;
use super::properties::Display;

/// The size and rate of a mode, as `VkDisplayModeParametersKHR`. It prints and parses as `1920x1080@59.94`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ModeParameters {
    /// The size of the picture.
    pub visible_region: Extent,
    /// Refreshes per second, times 1000.
    pub refresh_rate: u32,
}

impl ModeParameters {
    pub(super) fn validate(self) -> Result<()> {
        Vuid::ModeWidth.require(self.visible_region.width > 0, || "a mode's width must be above zero".into())?;
        Vuid::ModeHeight.require(self.visible_region.height > 0, || "a mode's height must be above zero".into())?;
        Vuid::ModeRefreshRate.require(self.refresh_rate > 0, || "a mode's refresh rate must be above zero".into())
    }
}

impl fmt::Display for ModeParameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.visible_region, f64::from(self.refresh_rate) / 1000.0)
    }
}

impl FromStr for ModeParameters {
    type Err = Error;

    /// Takes `WxH`, `WxH@RATE` or `WxH@RATEHz`, in any letter case. The rate is 60 if absent.
    fn from_str(text: &str) -> Result<Self> {
        let parse = |text: &str| {
            let (size, rate) = text.split_once('@').unwrap_or((text, "60"));
            let (width, height) = size.split_once(['x', '×'])?;
            let hertz: f64 = rate.trim().trim_end_matches("hz").trim().parse().ok()?;
            let visible_region = Extent::new(width.trim().parse().ok()?, height.trim().parse().ok()?);
            (0.0..4e6).contains(&hertz).then(|| Self { visible_region, refresh_rate: (hertz * 1e3).round() as u32 })
        };
        let parameters = parse(&text.to_ascii_lowercase())
            .ok_or_else(|| Error::Parse(format!("{text:?} is not a mode; write it as 1920x1080 or 1920x1080@59.94")))?;
        parameters.validate().map(|()| parameters)
    }
}

/// A mode of one display, as `VkDisplayModeKHR`. It stays valid as long as its device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mode {
    pub(super) display: Display,
    pub(super) timings: Timings,
}

impl Mode {
    /// The display that this is a mode of.
    pub fn display(&self) -> Display {
        self.display
    }

    /// The size, and the rate to the nearest millihertz.
    pub fn parameters(&self) -> ModeParameters {
        self.timings.parameters()
    }

    /// The size of the picture.
    pub fn extent(&self) -> Extent {
        self.timings.extent()
    }

    /// The time from one vblank to the next.
    pub fn period(&self) -> Duration {
        self.timings.period()
    }

    #[cfg(feature = "compositor")]
    pub(crate) fn is_interlaced(&self) -> bool {
        self.timings.flags & drm_ffi::DRM_MODE_FLAG_INTERLACE != 0
    }
}

/// A modeline. Each axis is in KMS's order: display, sync start, sync end, total.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Timings {
    pub pixels_per_second: u64,
    pub horizontal: [u16; 4],
    pub vertical: [u16; 4],
    pub hskew: u16,
    pub vscan: u16,
    /// `DRM_MODE_FLAG_*`.
    pub flags: u32,
}

/// The two blanking styles of the VESA Coordinated Video Timings.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Blanking {
    /// Long enough for a cathode-ray tube.
    Standard,
    #[default]
    Reduced,
}

impl Timings {
    pub fn extent(&self) -> Extent {
        Extent::new(self.horizontal[0].into(), self.vertical[0].into())
    }

    pub fn parameters(&self) -> ModeParameters {
        ModeParameters { visible_region: self.extent(), refresh_rate: (self.hertz() * 1e3).round() as u32 }
    }

    pub fn period(&self) -> Duration {
        // Each frame asks for this several times, and `round` is a call into libm on x86.
        Duration::from_nanos((1e9 / self.hertz().clamp(1e-3, 1e6) + 0.5) as u64)
    }

    pub fn hertz(&self) -> f64 {
        let fields = if self.flags & drm_ffi::DRM_MODE_FLAG_INTERLACE == 0 { 1.0 } else { 2.0 };
        let scans = if self.flags & drm_ffi::DRM_MODE_FLAG_DBLSCAN == 0 { 1.0 } else { 2.0 };
        let pixels = f64::from(self.horizontal[3]) * f64::from(self.vertical[3]) * f64::from(self.vscan.max(1));
        self.pixels_per_second as f64 * fields / (pixels.max(1.0) * scans)
    }

    /// CVT timings, or `None` where they overflow a modeline.
    ///
    /// CVT rounds the pixel clock down to 250 kHz, which turns 60 Hz into 59.93. This keeps its blanking and sets
    /// the clock for the rate that was asked for.
    pub fn cvt(parameters: ModeParameters, blanking: Blanking) -> Option<Self> {
        const FRONT_PORCH_LINES: f64 = 3.0;
        const LEAST_BACK_PORCH_LINES: f64 = 6.0;
        let Extent { width, height } = parameters.visible_region;
        let (width, height) = (f64::from(width), f64::from(height));
        let hertz = f64::from(parameters.refresh_rate) / 1e3;
        // The length of the vertical sync pulse tells the monitor the aspect ratio.
        let sync_lines = [(4.0, 3.0, 4.0), (16.0, 9.0, 5.0), (16.0, 10.0, 6.0), (5.0, 4.0, 7.0), (15.0, 9.0, 7.0)]
            .into_iter()
            .find_map(|(across, down, lines)| (width * down == height * across).then_some(lines))
            .unwrap_or(10.0);
        let least_lines = sync_lines + LEAST_BACK_PORCH_LINES;
        let (blank, back_porch, sync, blank_lines, flags);
        match blanking {
            Blanking::Reduced => {
                let line_micros = Some((1e6 / hertz - 460.0) / height).filter(|&micros| micros > 0.0)?;
                blank_lines = ((460.0 / line_micros).floor() + 1.0).max(FRONT_PORCH_LINES + least_lines);
                blank = 160.0;
                back_porch = 80.0;
                sync = 32.0;
                flags = drm_ffi::DRM_MODE_FLAG_PHSYNC | drm_ffi::DRM_MODE_FLAG_NVSYNC;
            }
            Blanking::Standard => {
                let line_micros = Some((1e6 / hertz - 550.0) / (height + FRONT_PORCH_LINES)).filter(|&us| us > 0.0)?;
                blank_lines = ((550.0 / line_micros).floor() + 1.0).max(least_lines) + FRONT_PORCH_LINES;
                let duty = (30.0 - 0.3 * line_micros).max(20.0);
                blank = (width * duty / (100.0 - duty) / 16.0).floor() * 16.0;
                back_porch = blank / 2.0;
                sync = ((width + blank) * 0.01).floor() * 8.0;
                flags = drm_ffi::DRM_MODE_FLAG_NHSYNC | drm_ffi::DRM_MODE_FLAG_PVSYNC;
            }
        }
        let total = width + blank;
        let lines = height + blank_lines;
        let sync_line = height + FRONT_PORCH_LINES;
        (total.max(lines) <= f64::from(u16::MAX)).then(|| Self {
            pixels_per_second: (total * lines * hertz).round() as u64,
            horizontal: [width, total - back_porch - sync, total - back_porch, total].map(|pixels| pixels as u16),
            vertical: [height, sync_line, sync_line + sync_lines, lines].map(|lines| lines as u16),
            hskew: 0,
            vscan: 0,
            flags,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cvt_blanking_matches_the_published_modelines() {
        for (mode, blanking, horizontal, vertical) in [
            ("1920x1080", Blanking::Reduced, [1920, 1968, 2000, 2080], [1080, 1083, 1088, 1111]),
            ("1920x1080", Blanking::Standard, [1920, 2048, 2248, 2576], [1080, 1083, 1088, 1120]),
            ("2560x1600", Blanking::Reduced, [2560, 2608, 2640, 2720], [1600, 1603, 1609, 1646]),
            ("1024x768", Blanking::Standard, [1024, 1072, 1176, 1328], [768, 771, 775, 798]),
        ] {
            let timings = Timings::cvt(mode.parse().unwrap(), blanking).unwrap();
            assert_eq!((timings.horizontal, timings.vertical), (horizontal, vertical), "{mode} {blanking:?}");
            assert_eq!(timings.parameters().refresh_rate, 60_000);
        }
    }

    #[test]
    fn rates_are_exact_to_the_millihertz() {
        let (horizontal, vertical) = ([1920, 2008, 2052, 2200], [1080, 1084, 1089, 1125]);
        let ntsc = Timings { pixels_per_second: 148_352_000, horizontal, vertical, hskew: 0, vscan: 0, flags: 0 };
        let interlaced = Timings { pixels_per_second: 74_250_000, flags: drm_ffi::DRM_MODE_FLAG_INTERLACE, ..ntsc };
        assert_eq!([ntsc, interlaced].map(|timings| timings.parameters().refresh_rate), [59_940, 60_000]);
    }

    #[test]
    fn modes_parse_as_people_write_them() {
        for text in ["1920x1080@59.94", "1920X1080@59.94Hz", " 1920 x 1080 @ 59.940 hz"] {
            assert_eq!(text.parse::<ModeParameters>().unwrap().to_string(), "1920x1080@59.94");
        }
        for text in ["1920", "1920x1080@", "-1x5", "8x8@nan", "8x8@1e99", "0x8", "8x8@0", "8x8@59,94"] {
            assert!(text.parse::<ModeParameters>().is_err(), "{text}");
        }
    }
}
