//! The control socket, through which `status` and `screenshot` reach a running compositor.
//!
//! It lies beside the Wayland socket, with `.overplane` after its name. A connection carries one request and one
//! reply, each a line of JSON; after the reply to a screenshot come its red, green and blue bytes.

mod server;
mod status;

use std::io::{BufRead as _, BufReader, Read as _, Write as _};
use std::os::unix::fs::{DirBuilderExt as _, MetadataExt as _};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::display::Extent;
use anyhow::{Context as _, Result, bail, ensure};
use serde::{Deserialize, Serialize};

pub use self::server::Listener;
pub use self::status::{LayerStatus, OutputStatus, Status, TargetStatus};
use crate::frame::Screenshot;

const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
#[serde(tag = "request", rename_all = "snake_case")]
enum Request {
    Status,
    Screenshot { output: Option<String> },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply {
    Status(Status),
    Screenshot { width: u32, height: u32 },
    Error(String),
}

/// Where sockets go: `XDG_RUNTIME_DIR` or, where nobody has set that up, a private folder of our own.
pub fn runtime_dir() -> Result<PathBuf> {
    if let Some(dir) = std::env::var_os("XDG_RUNTIME_DIR").filter(|dir| !dir.is_empty()) {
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

/// A running compositor.
pub struct Remote(PathBuf);

impl Remote {
    pub fn at(wayland_socket: &Path) -> Self {
        Self(socket_beside(wayland_socket))
    }

    /// The one that `WAYLAND_DISPLAY` names or, if that is not set, the only one.
    pub fn find() -> Result<Self> {
        let dir = runtime_dir()?;
        if let Some(name) = std::env::var_os("WAYLAND_DISPLAY").filter(|name| !name.is_empty()) {
            return Ok(Self::at(&dir.join(name)));
        }
        let files = std::fs::read_dir(&dir).into_iter().flatten().flatten().map(|entry| entry.path());
        let live: Vec<_> = files
            .filter(|path| path.extension().is_some_and(|end| end == "overplane") && UnixStream::connect(path).is_ok())
            .collect();
        match &live[..] {
            [only] => Ok(Self(only.clone())),
            [] => bail!("WAYLAND_DISPLAY is not set, and no overplane is running in {}", dir.display()),
            _ => bail!("several overplanes are running; set WAYLAND_DISPLAY to choose one"),
        }
    }

    pub fn status(&self) -> Result<Status> {
        match self.ask(&Request::Status)? {
            (Reply::Status(status), _) => Ok(status),
            _ => bail!("the compositor did not answer with its status"),
        }
    }

    pub fn screenshot(&self, output: Option<String>) -> Result<Screenshot> {
        match self.ask(&Request::Screenshot { output })? {
            (Reply::Screenshot { width, height }, rgb)
                if rgb.len() as u128 == u128::from(width) * u128::from(height) * 3 =>
            {
                Ok(Screenshot { extent: Extent::new(width, height), rgb })
            }
            _ => bail!("the compositor did not answer with a whole picture"),
        }
    }

    fn ask(&self, request: &Request) -> Result<(Reply, Vec<u8>)> {
        let absent = || format!("no overplane answers on {}; does WAYLAND_DISPLAY name one?", self.0.display());
        let mut stream = UnixStream::connect(&self.0).with_context(absent)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.write_all((serde_json::to_string(request)? + "\n").as_bytes()).with_context(absent)?;
        let (mut reader, mut line, mut payload) = (BufReader::new(stream), String::new(), Vec::new());
        reader.read_line(&mut line).and_then(|_| reader.read_to_end(&mut payload)).with_context(absent)?;
        match serde_json::from_str(&line).context("the compositor's answer cannot be read")? {
            Reply::Error(cause) => bail!(cause),
            reply => Ok((reply, payload)),
        }
    }
}
