//! Files that users write.

mod scene;

pub use self::scene::{Scene, SceneLayer};
