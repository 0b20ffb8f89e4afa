//! Starts a compositor to measure, and reads the resource usage of its process.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::fs::FileTypeExt as _;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt as _;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process_group, set_parent_process_death_signal, test_kill_process_group};

use super::client::{Client, read_clock};
use crate::config::{ModeRequest, env_var};
use crate::server::control::{Remote, Status, runtime_dir};

const START_TIMEOUT: Duration = Duration::from_secs(60);
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

pub struct CompositorUnderTest {
    pub name: String,
    pub launch: Launch,
}

pub enum Launch {
    /// Overplane itself, started with these arguments and the scene's mode.
    Ours(Vec<OsString>),
    /// A shell command.
    Other(String),
    /// A compositor that is already listening on this socket.
    Running(PathBuf),
}

pub struct Running {
    socket: PathBuf,
    pid: i32,
    _process: Option<Process>,
}

/// A compositor that we have started. Its process group is killed when this is dropped.
struct Process {
    child: Child,
    /// Its `XDG_RUNTIME_DIR`, which also holds its log.
    dir: tempfile::TempDir,
}

/// What a process has used so far.
pub struct Usage {
    pub cpu: Duration,
    pub wakeups: u64,
    pub resident_bytes: u64,
    /// The reply to `overplane status`. `None` for other compositors.
    pub status: Option<Status>,
}

impl CompositorUnderTest {
    pub(super) fn start(&self, mode: Option<ModeRequest>) -> Result<Running> {
        let mut command;
        match &self.launch {
            Launch::Running(socket) => return Running::new(socket.clone(), None),
            Launch::Ours(arguments) => {
                command = Command::new(std::env::current_exe()?);
                command.args(arguments).args(mode.map(|mode| format!("--mode={mode}")));
            }
            Launch::Other(line) => {
                command = Command::new("/bin/sh");
                command.args(["-c", line]).env("BENCH_MODE", mode.map(|mode| mode.to_string()).unwrap_or_default());
            }
        }
        let dir = tempfile::Builder::new().prefix("overplane-bench").tempdir()?;
        fs::set_permissions(&dir, std::os::unix::fs::PermissionsExt::from_mode(0o700))?;
        // It gets its own `XDG_RUNTIME_DIR`, so a nested compositor needs the full path of its desktop's socket.
        if let (Some(name), Ok(runtime_dir)) = (env_var("WAYLAND_DISPLAY"), runtime_dir()) {
            command.env("WAYLAND_DISPLAY", runtime_dir.join(name));
        }
        let log = File::create(dir.path().join("log"))?;
        command.env("XDG_RUNTIME_DIR", dir.path()).process_group(0);
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        // SAFETY: The closure makes only the `prctl` system call, which is safe between fork and exec.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::TERM))?)) };
        let mut process = Process { child: command.spawn()?, dir };
        Running::new(process.await_socket()?, Some(process))
    }
}

impl Process {
    fn await_socket(&mut self) -> Result<PathBuf> {
        let start = Instant::now();
        loop {
            let is_socket = |entry: &fs::DirEntry| entry.file_type().is_ok_and(|kind| kind.is_socket());
            let mut sockets = fs::read_dir(&self.dir)?.flatten().filter(is_socket).map(|entry| entry.path());
            if let Some(socket) = sockets.find(|path| path.extension().is_none() && UnixStream::connect(path).is_ok()) {
                return Ok(socket);
            }
            if let Some(status) = self.child.try_wait()? {
                let log = fs::read_to_string(self.dir.path().join("log")).unwrap_or_default();
                bail!("it ended with {status}: {}", log.lines().last().unwrap_or("it said nothing"));
            }
            ensure!(start.elapsed() < START_TIMEOUT, "it made no socket in XDG_RUNTIME_DIR");
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

impl Drop for Process {
    /// Waits for the whole process group to end, because the next compositor cannot become DRM master before that.
    fn drop(&mut self) {
        let group = Pid::from_child(&self.child);
        let start = Instant::now();
        let _ = kill_process_group(group, Signal::TERM);
        while start.elapsed() < STOP_TIMEOUT
            && (matches!(self.child.try_wait(), Ok(None)) || test_kill_process_group(group).is_ok())
        {
            std::thread::sleep(Duration::from_millis(20));
        }
        let _ = kill_process_group(group, Signal::KILL);
        let _ = self.child.wait();
    }
}

impl Running {
    fn new(socket: PathBuf, process: Option<Process>) -> Result<Self> {
        let stream =
            UnixStream::connect(&socket).with_context(|| format!("no compositor listens on {}", socket.display()))?;
        Ok(Self { pid: rustix::net::sockopt::socket_peercred(stream)?.pid.as_raw_pid(), socket, _process: process })
    }

    pub(super) fn connect(&self) -> Result<UnixStream> {
        Ok(UnixStream::connect(&self.socket)?)
    }

    /// Waits until it answers requests. Some compositors listen before they have opened the card.
    pub(super) fn await_dispatch(&self) -> Result<()> {
        Client::new(self.connect()?)?.roundtrip(|| ())
    }

    /// Runs `action`, and returns the compositor's usage before and after it.
    pub(super) fn watch<T>(&self, action: impl FnOnce() -> Result<T>) -> Result<(T, [Usage; 2])> {
        // A status request costs the compositor CPU time and wake-ups, so both requests are made outside the measured
        // interval. The sleep lets the compositor finish handling the first.
        let status = || Remote::at(&self.socket).status().ok();
        let first = status();
        std::thread::sleep(Duration::from_millis(50));
        let before = Usage { status: first, ..self.usage()? };
        let result = action()?;
        let after = self.usage()?;
        Ok((result, [before, Usage { status: status(), ..after }]))
    }

    fn usage(&self) -> Result<Usage> {
        let number = |path: PathBuf, key: &str| {
            let text = fs::read_to_string(path.join("status")).ok()?;
            text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse::<u64>().ok())
        };
        let process = PathBuf::from(format!("/proc/{}", self.pid));
        let mut clock = 0;
        // SAFETY: The call writes one clock id.
        let has_clock = unsafe { libc::clock_getcpuclockid(self.pid, &mut clock) } == 0;
        let threads = fs::read_dir(process.join("task")).context("it has ended")?.flatten();
        Ok(Usage {
            wakeups: threads.filter_map(|thread| number(thread.path(), "voluntary_ctxt_switches:")).sum(),
            resident_bytes: number(process, "VmRSS:").context("it has ended")? * 1024,
            cpu: read_clock(clock).filter(|_| has_clock).context("its CPU time cannot be read")?,
            status: None,
        })
    }
}
