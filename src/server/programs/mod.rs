//! The programs that we start: how they are launched, when they count as ended, and their restarts.

mod launcher;
mod process_tree;
mod supervisor;

pub use self::launcher::Launcher;
pub use self::process_tree::WindowOwner;
pub use self::supervisor::{ProgramStatus, RunId, Supervisor};
