//! Values that check themselves as they are read, so that a mistake is reported at its own line and column.

use std::fmt::Display;

use crate::display::DisplayProperties;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};
use wildmatch::WildMatch;

/// No position or side may be larger, which keeps sums of them far from overflow.
const FAR: i32 = 100_000;

/// Text in which `*` is anything and `?` is any letter. Case does not matter.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Pattern(String);

impl Pattern {
    pub fn fits(&self, text: &str) -> bool {
        WildMatch::new_case_insensitive(&self.0).matches(text)
    }

    /// Whether it fits a display's connector or its monitor's name.
    pub fn fits_display(&self, display: &DisplayProperties) -> bool {
        self.fits(&display.connector) || display.name.as_ref().is_some_and(|name| self.fits(name))
    }
}

/// A number within limits, which are given in hundredths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[serde(transparent)]
pub struct Within<T, const LEAST: i32, const MOST: i32>(pub T);

impl<'de, T, const LEAST: i32, const MOST: i32> Deserialize<'de> for Within<T, LEAST, MOST>
where
    T: Deserialize<'de> + Copy + Display + Into<f64>,
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (value, [least, most]) = (T::deserialize(deserializer)?, [LEAST, MOST].map(|end| f64::from(end) / 100.0));
        let outside = || D::Error::custom(format!("{value} is not from {least} to {most}"));
        (least..=most).contains(&value.into()).then_some(Self(value)).ok_or_else(outside)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<i32>")]
pub struct Position(pub [i32; 2]);

impl TryFrom<Vec<i32>> for Position {
    type Error = String;

    fn try_from(numbers: Vec<i32>) -> Result<Self, String> {
        match numbers[..] {
            [x, y] if is_near(&numbers) => Ok(Self([x, y])),
            _ => Err(format!("a position is [x, y], each from -{FAR} to {FAR}")),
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
            [x, y, width @ 1..=FAR, height @ 1..=FAR] if is_near(&numbers) => Ok(Self([x, y, width, height])),
            _ => Err(format!("a rectangle is [x, y, width, height], with sides above zero and nothing beyond {FAR}")),
        }
    }
}

fn is_near(numbers: &[i32]) -> bool {
    numbers.iter().all(|number| (-FAR..=FAR).contains(number))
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

/// Text that is handed on to C, which would take a zero byte for its end.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Word(pub String);

impl TryFrom<String> for Word {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        if text.contains('\0') { Err("this cannot hold a zero byte") } else { Ok(Self(text)) }
    }
}
