//! Files that users write: the config, and scenes.
//!
//! - A file is read whole or refused, with its line and the cause. No key or value is passed over.
//! - A file that a release has read, every later one reads alike. Each format has a `version` for that.

mod file;
mod keys;
mod mode;
mod scene;
mod settings;
mod values;

pub use self::file::ConfigFile;
pub use self::keys::{Action, Chord};
pub use self::mode::{ModeRequest, choose_mode};
pub use self::scene::{Scene, SceneLayer};
pub use self::settings::{Config, KeyboardConfig, PointerConfig, Rule};
