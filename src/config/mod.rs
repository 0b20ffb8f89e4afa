//! Files that users write: the config, and scenes.
//!
//! - A file is read whole or refused, with its line and the cause. No key or value is ignored.
//! - A file that one release accepts means the same to every later one. Each format has a `version` for that.

mod env;
mod file;
mod keys;
mod mode;
mod recording;
mod scene;
mod settings;
mod values;

pub use self::env::env_var;
pub use self::file::ConfigFile;
pub use self::keys::{Action, Chord};
pub use self::mode::ModeRequest;
pub use self::recording::{RecordedLayer, Recording};
pub use self::scene::{Scene, SceneLayer};
pub use self::settings::{
    Config, DEFAULT_HOLD_SECONDS, KeyboardConfig, OutputConfig, PointerConfig, ProgramConfig, Rule,
};
pub use self::values::{Area, Color, Position, Within};
