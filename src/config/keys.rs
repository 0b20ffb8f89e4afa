//! Key bindings as people write them: `"Super+Shift+q" = "close"`.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::de::{self, DeserializeSeed, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use xkbcommon::xkb::{self, Keysym};

use crate::text::{self, Named};

/// Whether each of Super, Ctrl, Alt and Shift is held.
type Modifiers = [bool; 4];

/// The accepted names of each modifier. The first is the one that is printed.
const MODIFIERS: [&[&str]; 4] = [&["Super", "Logo", "Win", "Mod4"], &["Ctrl", "Control"], &["Alt", "Mod1"], &["Shift"]];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Chord {
    pub modifiers: Modifiers,
    /// The keysym of the key with no modifier held.
    pub key: Keysym,
}

impl FromStr for Chord {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut words = text.rsplit('+').map(str::trim);
        let mut modifiers = Modifiers::default();
        let name = words.next().unwrap_or_default();
        for word in words {
            let index = MODIFIERS.iter().position(|names| names.iter().any(|name| name.eq_ignore_ascii_case(word)));
            let index =
                index.ok_or_else(|| format!("unknown modifier {word:?}; expected Super, Ctrl, Alt or Shift"))?;
            modifiers[index] = true;
        }
        let key = match (&*name.to_lowercase(), name.to_lowercase().parse::<char>()) {
            (_, Ok(letter)) if !letter.is_control() => Keysym::from_char(letter),
            ("enter", _) => Keysym::Return,
            ("esc", _) => Keysym::Escape,
            _ if name.contains('\0') => Keysym::NoSymbol,
            _ => xkb::keysym_from_name(name, xkb::KEYSYM_CASE_INSENSITIVE),
        };
        let unknown =
            || format!("unknown key {name:?}; keys have their xkbcommon names, such as a, F1, Return or plus");
        (key != Keysym::NoSymbol).then_some(Self { modifiers, key }).ok_or_else(unknown)
    }
}

impl fmt::Display for Chord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (names, _) in MODIFIERS.iter().zip(self.modifiers).filter(|&(_, is_held)| is_held) {
            write!(f, "{}+", names[0])?;
        }
        f.write_str(&xkb::keysym_get_name(self.key))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// A shell command.
    Run(String),
    Close,
    Cycle,
    Fullscreen,
    Maximize,
    Tint,
    Quit,
    None,
}

impl FromStr for Action {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().split_once(char::is_whitespace) {
            Some((verb, command)) if verb.eq_ignore_ascii_case("run") => Ok(Self::Run(command.trim().to_owned())),
            _ => {
                let plain =
                    [Self::Close, Self::Cycle, Self::Fullscreen, Self::Maximize, Self::Tint, Self::Quit, Self::None];
                text::one_of("action", text, plain).map_err(|cause| cause + ", or run COMMAND")
            }
        }
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Run(command) => return write!(f, "run {command}"),
            Self::Close => "close",
            Self::Cycle => "cycle",
            Self::Fullscreen => "fullscreen",
            Self::Maximize => "maximize",
            Self::Tint => "tint",
            Self::Quit => "quit",
            Self::None => "none",
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Bindings(pub BTreeMap<Chord, Action>);

impl Serialize for Bindings {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(chord, action)| (Named(chord), Named(action))))
    }
}

impl<'de> Deserialize<'de> for Bindings {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Bindings {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table of keys and their actions")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(chord) = map.next_key_seed(UnboundChord(&self))? {
            self.0.insert(chord, map.next_value::<Named<Action>>()?.0);
        }
        Ok(self)
    }
}

/// Reads a chord, and refuses one that is already bound. TOML does not catch that, as it sees `Super+Q` and `super+q`
/// as different keys.
struct UnboundChord<'a>(&'a Bindings);

impl<'de> DeserializeSeed<'de> for UnboundChord<'_> {
    type Value = Chord;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Chord, D::Error> {
        let Named(chord) = Named::deserialize(deserializer)?;
        if self.0.0.contains_key(&chord) {
            Err(de::Error::custom(format!("{chord} is bound twice")))
        } else {
            Ok(chord)
        }
    }
}
