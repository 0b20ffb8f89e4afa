//! Values that check themselves as they are read, so that a mistake is reported at its own line and column.

use std::fmt::{self, Display};
use std::str::FromStr;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};
use wildmatch::WildMatch;

use crate::display::DisplayProperties;

/// No position or side may be larger, which keeps sums of them far from overflow.
const MAX_COORDINATE: i32 = 100_000;

/// A glob: `*` matches any text and `?` any one character. Case does not matter.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Pattern(String);

impl Pattern {
    pub fn matches(&self, text: &str) -> bool {
        WildMatch::new_case_insensitive(&self.0).matches(text)
    }

    /// Whether it matches a display's connector or its monitor's name.
    pub fn matches_display(&self, display: &DisplayProperties) -> bool {
        self.matches(&display.connector) || display.name.as_ref().is_some_and(|name| self.matches(name))
    }
}

/// A number from `LEAST / 100` to `MOST / 100`. The limits are in hundredths, as a const generic cannot be a float.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[serde(transparent)]
pub struct Within<T, const LEAST: i32, const MOST: i32>(pub T);

impl<T: Copy + Display + Into<f64>, const LEAST: i32, const MOST: i32> Within<T, LEAST, MOST> {
    pub fn new(value: T) -> Result<Self, String> {
        let [least, most] = [LEAST, MOST].map(|end| f64::from(end) / 100.0);
        let outside = || format!("{value} is not from {least} to {most}");
        (least..=most).contains(&value.into()).then_some(Self(value)).ok_or_else(outside)
    }
}

impl<'de, T, const LEAST: i32, const MOST: i32> Deserialize<'de> for Within<T, LEAST, MOST>
where
    T: Deserialize<'de> + Copy + Display + Into<f64>,
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(T::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}

/// Red, green and blue, written as `#rrggbb`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Color(pub [u8; 3]);

impl Color {
    pub const BLACK: Self = Self([0; 3]);
}

impl FromStr for Color {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let is_hex = |digits: &&str| digits.len() == 6 && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        let number = text.strip_prefix('#').filter(is_hex).and_then(|digits| u32::from_str_radix(digits, 16).ok());
        let [_, red, green, blue] = number.ok_or("a colour is written as \"#rrggbb\"")?.to_be_bytes();
        Ok(Self([red, green, blue]))
    }
}

impl Display for Color {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [red, green, blue] = self.0;
        write!(f, "#{red:02x}{green:02x}{blue:02x}")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<i32>")]
pub struct Position(pub [i32; 2]);

impl TryFrom<Vec<i32>> for Position {
    type Error = String;

    fn try_from(numbers: Vec<i32>) -> Result<Self, String> {
        match numbers[..] {
            [x, y] if are_in_range(&numbers) => Ok(Self([x, y])),
            _ => Err(format!("a position is [x, y], each from -{MAX_COORDINATE} to {MAX_COORDINATE}")),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<i32>")]
pub struct Area(pub [i32; 4]);

impl TryFrom<Vec<i32>> for Area {
    type Error = String;

    fn try_from(numbers: Vec<i32>) -> Result<Self, String> {
        match numbers[..] {
            [x, y, width @ 1..=MAX_COORDINATE, height @ 1..=MAX_COORDINATE] if are_in_range(&numbers) => {
                Ok(Self([x, y, width, height]))
            }
            _ => Err(format!(
                "a rectangle is [x, y, width, height], with sides above zero and nothing beyond {MAX_COORDINATE}"
            )),
        }
    }
}

fn are_in_range(numbers: &[i32]) -> bool {
    numbers.iter().all(|number| (-MAX_COORDINATE..=MAX_COORDINATE).contains(number))
}

/// When a layer gets a plane.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PlanePriority {
    /// If that saves more than it would for another layer.
    Auto,
    First,
}

impl FromStr for PlanePriority {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        crate::text::one_of("value of `plane`", text, [Self::Auto, Self::First])
    }
}

impl Display for PlanePriority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["auto", "first"][*self as usize])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "u32")]
pub struct Version(u32);

impl Default for Version {
    fn default() -> Self {
        Self(1)
    }
}

impl TryFrom<u32> for Version {
    type Error = &'static str;

    fn try_from(number: u32) -> Result<Self, &'static str> {
        Some(Self(number)).filter(|version| *version == Self::default()).ok_or("this release reads only version 1")
    }
}

/// A string that is passed to a C library, which would take a NUL byte for its end.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct NulFreeString(pub String);

impl TryFrom<String> for NulFreeString {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        if text.contains('\0') { Err("this cannot hold a zero byte") } else { Ok(Self(text)) }
    }
}
