//! The client's end of the control socket.

use std::io::{BufRead as _, BufReader, Read as _, Write as _};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};

use super::protocol::{Reply, Request, TIMEOUT, runtime_dir, socket_beside};
use super::status::Status;
use crate::config::{Recording, env_var};
use crate::display::Extent;
use crate::frame::Screenshot;

/// A running compositor.
pub struct Remote(PathBuf);

impl Remote {
    pub fn at(wayland_socket: &Path) -> Self {
        Self(socket_beside(wayland_socket))
    }

    /// The one that `WAYLAND_DISPLAY` names or, if that is not set, the only one.
    pub fn find() -> Result<Self> {
        let dir = runtime_dir()?;
        if let Some(name) = env_var("WAYLAND_DISPLAY") {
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

    pub fn record(&self, output: Option<String>) -> Result<Recording> {
        match self.ask(&Request::Record { output })? {
            (Reply::Scene(recording), _) => Ok(recording),
            _ => bail!("the compositor did not answer with a scene"),
        }
    }

    fn ask(&self, request: &Request) -> Result<(Reply, Vec<u8>)> {
        let absent = || format!("no overplane answers on {}; does WAYLAND_DISPLAY name one?", self.0.display());
        let mut stream = UnixStream::connect(&self.0).with_context(absent)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.write_all((serde_json::to_string(request)? + "\n").as_bytes()).with_context(absent)?;
        let mut reader = BufReader::new(stream);
        let mut line = String::new();
        let mut payload = Vec::new();
        reader.read_line(&mut line).and_then(|_| reader.read_to_end(&mut payload)).with_context(absent)?;
        match serde_json::from_str(&line).context("the compositor's answer cannot be read")? {
            Reply::Error(cause) => bail!(cause),
            reply => Ok((reply, payload)),
        }
    }
}
