//! Files that users write: the config, and scenes.

mod file;
mod keys;
mod scene;
mod settings;
mod values;

pub use self::file::ConfigFile;
pub use self::keys::{Action, Chord};
pub use self::scene::{Scene, SceneLayer};
pub use self::settings::{Config, KeyboardConfig, PointerConfig, Rule};
