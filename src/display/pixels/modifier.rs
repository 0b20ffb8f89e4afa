//! Memory layouts, by their DRM format modifiers.

use std::fmt;
use std::str::FromStr;

use crate::display::error::Error;

/// A DRM format modifier: how pixels are tiled or compressed in memory.
///
/// It prints and parses as a name where it has one. SAND's column height and AFBC's flags follow the name, as in
/// `SAND128_1632` and `AFBC_16X16_YTR_SPARSE`.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Modifier(pub u64);

const NAMES: [(&str, Modifier); 18] = [
    ("LINEAR", Modifier::LINEAR),
    ("IMPLICIT", Modifier::IMPLICIT),
    ("X_TILED", Modifier(0x0100_0000_0000_0001)),
    ("Y_TILED", Modifier(0x0100_0000_0000_0002)),
    ("YF_TILED", Modifier(0x0100_0000_0000_0003)),
    ("Y_TILED_CCS", Modifier(0x0100_0000_0000_0004)),
    ("Y_TILED_GEN12_RC_CCS", Modifier(0x0100_0000_0000_0006)),
    ("UBWC", Modifier(0x0500_0000_0000_0001)),
    ("T_TILED", Modifier(0x0700_0000_0000_0001)),
    ("SAND32", Modifier(SAND32)),
    ("SAND64", Modifier(SAND32 + 1)),
    ("SAND128", Modifier(SAND32 + 2)),
    ("SAND256", Modifier(SAND32 + 3)),
    ("UIF", Modifier::UIF),
    ("AFBC_16X16", Modifier(AFBC + 1)),
    ("AFBC_32X8", Modifier(AFBC + 2)),
    ("AFBC_64X4", Modifier(AFBC + 3)),
    ("AFBC_32X8_64X4", Modifier(AFBC + 4)),
];

const SAND32: u64 = 0x0700_0000_0000_0002;
const SAND_HEIGHT: u64 = 0x00ff_ffff_ffff_ff00;
const AFBC: u64 = 0x0800_0000_0000_0000;
/// The `AFBC_FORMAT_MOD_*` flags, from bit 4 up.
const AFBC_FLAGS: [&str; 9] = ["YTR", "SPLIT", "SPARSE", "CBR", "TILED", "SC", "DB", "BCH", "USM"];

impl Modifier {
    /// Rows of pixels, one after the other.
    pub const LINEAR: Self = Self(0);
    /// A layout that only the driver knows: `DRM_FORMAT_MOD_INVALID`.
    pub const IMPLICIT: Self = Self(0x00ff_ffff_ffff_ffff);
    /// The tiling of the Raspberry Pi's GPU.
    pub(crate) const UIF: Self = Self(0x0700_0000_0000_0006);

    /// The modifier as `IN_FORMATS` lists it: for Broadcom's SAND, without the column height that a buffer's has.
    pub fn base(self) -> Self {
        if self.sand_columns().is_some() { Self(self.0 & !SAND_HEIGHT) } else { self }
    }

    /// For SAND, the width of a column in bytes and its height in rows.
    pub(in crate::display) fn sand_columns(self) -> Option<(u64, u64)> {
        let doublings = (self.0 & !SAND_HEIGHT).checked_sub(SAND32).filter(|&doublings| doublings < 4)?;
        Some((32 << doublings, (self.0 & SAND_HEIGHT) >> 8))
    }

    fn afbc_flags() -> impl Iterator<Item = (u64, &'static str)> {
        (4..).map(|bit| 1 << bit).zip(AFBC_FLAGS)
    }

    /// Parses an upper-case name, with any AFBC flags or SAND column height after it.
    fn from_name(text: &str) -> Option<Self> {
        if let Some(&(_, modifier)) = NAMES.iter().find(|&&(name, _)| name == text) {
            return Some(modifier);
        }
        let mut name = text;
        let mut flags = 0;
        while let Some((rest, last)) = name.rsplit_once('_')
            && let Some((flag, _)) = Self::afbc_flags().find(|&(_, each)| each == last)
        {
            flags |= flag;
            name = rest;
        }
        let mut height = 0;
        if let Some((rest, digits)) = name.split_once('_').filter(|_| name.starts_with("SAND")) {
            height = digits.parse::<u64>().ok()?.checked_mul(256)?;
            name = rest;
        }
        let (_, base) = NAMES.iter().find(|&&(each, _)| each == name)?;
        Some(Self(base.0 | flags | height)).filter(|modifier| modifier.to_string() == text)
    }
}

impl fmt::Display for Modifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_afbc = self.0 >> 52 == AFBC >> 52;
        let flags: Vec<_> = Self::afbc_flags().filter(|(flag, _)| is_afbc && self.0 & flag != 0).collect();
        let base = flags.iter().fold(self.base().0, |code, (flag, _)| code & !flag);
        let Some((name, _)) = NAMES.iter().find(|(_, modifier)| modifier.0 == base) else {
            return write!(f, "{:#018x}", self.0);
        };
        f.write_str(name)?;
        if let Some((_, height @ 1..)) = self.sand_columns() {
            write!(f, "_{height}")?;
        }
        flags.iter().try_for_each(|(_, flag)| write!(f, "_{flag}"))
    }
}

impl fmt::Debug for Modifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Modifier {
    type Err = Error;

    /// Takes a name such as `LINEAR`, or a number such as `0x0100000000000001`.
    fn from_str(text: &str) -> Result<Self, Error> {
        let capitals = text.trim().to_ascii_uppercase();
        let number = capitals.strip_prefix("0X").and_then(|digits| u64::from_str_radix(digits, 16).ok());
        match number.map(Self).or_else(|| Self::from_name(&capitals)) {
            Some(modifier) => Ok(modifier),
            None => crate::text::one_of("modifier", text, NAMES.map(|(_, modifier)| modifier)).map_err(Error::Parse),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_are_named_and_only_sands_height_is_left_out_of_the_base() {
        for (code, name, base) in [
            (0x0700_0000_0006_6004, "SAND128_1632", 0x0700_0000_0000_0004),
            (0x0700_0000_0000_0003, "SAND64", 0x0700_0000_0000_0003),
            (0x0700_0000_0000_0106, "0x0700000000000106", 0x0700_0000_0000_0106),
            (0x0800_0000_0000_0051, "AFBC_16X16_YTR_SPARSE", 0x0800_0000_0000_0051),
            (0x0800_0000_0000_0104, "AFBC_32X8_64X4_TILED", 0x0800_0000_0000_0104),
            (0x0810_0000_0000_0001, "0x0810000000000001", 0x0810_0000_0000_0001),
            (0x0100_0000_0000_0002, "Y_TILED", 0x0100_0000_0000_0002),
        ] {
            assert_eq!((Modifier(code).to_string().as_str(), Modifier(code).base().0), (name, base));
            assert_eq!(name.to_lowercase().parse::<Modifier>().unwrap().0, code);
        }
        for wrong in ["LINEAR_YTR", "SAND128_SPARSE", "AFBC_16X16_96", "SAND128_999999999999999999"] {
            assert!(wrong.parse::<Modifier>().is_err(), "{wrong}");
        }
    }
}
