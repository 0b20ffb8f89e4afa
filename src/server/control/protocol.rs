//! The control socket's path and messages.

use std::os::unix::fs::{DirBuilderExt as _, MetadataExt as _};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::status::Status;
use crate::config::{Recording, env_var};

pub(super) const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
#[serde(tag = "request", rename_all = "snake_case")]
pub(super) enum Request {
    Status,
    Screenshot { output: Option<String> },
    Record { output: Option<String> },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Reply {
    Status(Status),
    Screenshot { width: u32, height: u32 },
    Scene(Recording),
    Error(String),
}

/// The directory for sockets: `XDG_RUNTIME_DIR` or, if that is unset, a private one in the temporary directory.
pub fn runtime_dir() -> Result<PathBuf> {
    if let Some(dir) = env_var("XDG_RUNTIME_DIR") {
        return Ok(dir.into());
    }
    let user = rustix::process::geteuid().as_raw();
    let dir = std::env::temp_dir().join(format!("overplane-{user}"));
    let _ = std::fs::DirBuilder::new().mode(0o700).create(&dir);
    let is_private =
        dir.symlink_metadata().is_ok_and(|found| found.is_dir() && found.uid() == user && found.mode() & 0o077 == 0);
    ensure!(is_private, "XDG_RUNTIME_DIR is not set, and {} is not a private folder of yours", dir.display());
    Ok(dir)
}

/// The control socket that goes with a Wayland socket.
pub fn socket_beside(wayland_socket: &Path) -> PathBuf {
    wayland_socket.with_added_extension("overplane")
}
