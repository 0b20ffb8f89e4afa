//! An X11 display number, with its lock file and its listening sockets.

use std::fs::{self, File, Permissions};
use std::io::{self, Write as _};
use std::os::linux::net::SocketAddrExt as _;
use std::os::unix::fs::{MetadataExt as _, PermissionsExt as _};
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::PathBuf;
use std::rc::Rc;

use anyhow::{Context as _, Result, ensure};
use rustix::process::{Pid, geteuid, test_kill_process};

/// X11 clients look nowhere else.
const FOLDER: &str = "/tmp/.X11-unix";
const MAX_DISPLAYS: u32 = 64;

pub struct X11Display {
    pub number: u32,
    /// libxcb tries the abstract socket before the one in the folder, so we must own both.
    pub sockets: Vec<Rc<UnixListener>>,
    /// They are removed when this drops.
    files: Vec<PathBuf>,
}

impl X11Display {
    /// Takes the first free number.
    pub fn bind() -> Result<Self> {
        if fs::create_dir(FOLDER).is_ok() {
            fs::set_permissions(FOLDER, Permissions::from_mode(0o1777))?;
        }
        let folder = fs::symlink_metadata(FOLDER).with_context(|| format!("cannot make {FOLDER}"))?;
        let is_trusted = folder.is_dir() && [0, geteuid().as_raw()].contains(&folder.uid());
        ensure!(is_trusted, "{FOLDER} belongs to another user, who could replace our socket");
        let last = || Self::bind_number(MAX_DISPLAYS).with_context(|| format!("cannot listen in {FOLDER}"));
        (0..MAX_DISPLAYS).find_map(|number| Self::bind_number(number).ok()).map_or_else(last, Ok)
    }

    fn bind_number(number: u32) -> io::Result<Self> {
        let path = format!("{FOLDER}/X{number}");
        let lock = format!("/tmp/.X{number}-lock");
        let sockets = vec![UnixListener::bind_addr(&SocketAddr::from_abstract_name(&path)?)?.into()];
        let mut display = Self { number, sockets, files: Vec::new() };
        let owner = fs::read_to_string(&lock)
            .ok()
            .and_then(|text| Pid::from_raw(text.trim().parse::<u32>().ok()?.try_into().ok()?));
        if owner.is_some_and(|pid| test_kill_process(pid) == Err(rustix::io::Errno::SRCH)) {
            fs::remove_file(&lock)?;
        }
        let mut file = File::create_new(&lock)?;
        display.files.push(lock.into());
        writeln!(file, "{:10}", std::process::id())?;
        let _ = fs::remove_file(&path);
        display.sockets.push(UnixListener::bind(&path)?.into());
        display.files.push(path.into());
        Ok(display)
    }

    /// Hangs up on the clients that wait, so that an Xwayland that cannot start is not started for ever.
    pub fn refuse_waiting(&self) -> io::Result<()> {
        for socket in &self.sockets {
            socket.set_nonblocking(true)?;
            if let Some(error) = socket.incoming().find_map(Result::err)
                && error.kind() != io::ErrorKind::WouldBlock
            {
                return Err(error);
            }
        }
        Ok(())
    }
}

impl Drop for X11Display {
    fn drop(&mut self) {
        for file in self.files.iter().rev() {
            let _ = fs::remove_file(file);
        }
    }
}
