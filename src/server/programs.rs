//! Starts programs as clients of this compositor.

use std::ffi::OsStr;
use std::os::unix::process::CommandExt as _;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub struct Launcher {
    /// The runtime directory, and the path of the Wayland socket.
    pub socket: Option<(PathBuf, PathBuf)>,
    /// The `RLIMIT_NOFILE` that we were started with.
    descriptor_limit: Rlimit,
    children: Vec<Child>,
}

impl Launcher {
    /// Also raises our own limit on descriptors, as every buffer of every client takes one.
    pub fn new() -> Self {
        let descriptor_limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: descriptor_limit.maximum, ..descriptor_limit });
        Self { socket: None, descriptor_limit, children: Vec::new() }
    }

    /// A command whose environment names our Wayland socket. It inherits neither our blocked signals nor our raised
    /// `RLIMIT_NOFILE`, which would break programs that use `select`.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.env("XDG_SESSION_TYPE", "wayland").env("XDG_CURRENT_DESKTOP", "overplane");
        command.env_remove("DISPLAY").env_remove("WAYLAND_SOCKET").env_remove("WAYLAND_DISPLAY");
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

    /// Runs a shell command, and does not wait for it.
    pub fn run(&mut self, line: &str) {
        match self.command("/bin/sh").args(["-c", line]).stdin(Stdio::null()).process_group(0).spawn() {
            Ok(child) => self.children.push(child),
            Err(error) => tracing::warn!("cannot run {line:?}: {error}"),
        }
    }

    pub fn reap(&mut self) {
        self.children.retain_mut(|child| matches!(child.try_wait(), Ok(None)));
    }
}
