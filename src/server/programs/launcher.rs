//! Starts programs as clients of this compositor.

use std::ffi::OsStr;
use std::os::unix::process::CommandExt as _;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::server::notify;

pub struct Launcher {
    /// The runtime directory, and the path of the Wayland socket.
    pub socket: Option<(PathBuf, PathBuf)>,
    /// The number of the X11 display.
    pub x11_display: Option<u32>,
    /// The `RLIMIT_NOFILE` that we were started with.
    descriptor_limit: Rlimit,
    children: Vec<Child>,
}

impl Launcher {
    /// Also raises our own limit on descriptors, as every buffer of every client takes one.
    pub fn new() -> Self {
        let descriptor_limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: descriptor_limit.maximum, ..descriptor_limit });
        Self { socket: None, x11_display: None, descriptor_limit, children: Vec::new() }
    }

    /// A command whose environment names our sockets. It inherits neither our blocked signals nor our raised
    /// `RLIMIT_NOFILE`, which would break programs that use `select`.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.env("XDG_SESSION_TYPE", "wayland").env("XDG_CURRENT_DESKTOP", "overplane");
        for name in ["DISPLAY", "WAYLAND_SOCKET", "WAYLAND_DISPLAY"].iter().chain(&notify::VARIABLES) {
            command.env_remove(name);
        }
        command.envs(self.x11_display.map(|number| ("DISPLAY", format!(":{number}"))));
        if let Some((dir, socket)) = &self.socket {
            command.env("XDG_RUNTIME_DIR", dir).env("WAYLAND_DISPLAY", socket.strip_prefix(dir).unwrap_or(socket));
        }
        let descriptor_limit = self.descriptor_limit;
        // SAFETY: These calls are safe between fork and exec, and all zeros is a valid signal set.
        unsafe {
            command.pre_exec(move || {
                let mut none = std::mem::zeroed();
                libc::sigemptyset(&mut none);
                libc::sigprocmask(libc::SIG_SETMASK, &none, std::ptr::null_mut());
                Ok(setrlimit(Resource::Nofile, descriptor_limit)?)
            });
        }
        command
    }

    /// A shell command, detached from our terminal's input and signals.
    pub fn shell(&self, line: &str) -> Command {
        let mut command = self.command("/bin/sh");
        command.args(["-c", line]).stdin(Stdio::null()).process_group(0);
        command
    }

    /// Runs a shell command, and does not wait for it.
    pub fn run(&mut self, line: &str) {
        match self.shell(line).spawn() {
            Ok(child) => self.children.push(child),
            Err(error) => tracing::warn!("cannot run {line:?}: {error}"),
        }
    }

    pub fn reap(&mut self) {
        self.children.retain_mut(|child| matches!(child.try_wait(), Ok(None)));
    }
}
