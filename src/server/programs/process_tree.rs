//! A command with all its descendants.
//!
//! Launchers and self-updaters start a child and exit. So a command has ended only when its first process has exited
//! and none of its processes is a client that has opened a window. A helper daemon opens none, and so does not count.
//!
//! Descendants are recognised by their `RLIMIT_LOCKS`, which we set to the first process's id. The kernel does not
//! enforce that limit, and every process inherits it. Parents and process groups are lost when a child detaches,
//! Chromium overwrites its environment, and cgroups need privileges.

use std::fs;
use std::io;
use std::os::unix::process::{CommandExt as _, ExitStatusExt as _};
use std::process::{Child, Command, ExitStatus};
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, Signal, getpid, getrlimit, kill_process, setrlimit};
use smithay::utils::SERIAL_COUNTER;
use smithay::wayland::shell::xdg::ShellClient;

use crate::xwayland::X11Window;

/// A child needs time to open its window. It is given up on once all that is left has slept for `IDLE_TIMEOUT`, or
/// after `START_TIMEOUT` however busy it is.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);
const START_TIMEOUT: Duration = Duration::from_secs(30);
pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// A client that has opened a window.
#[derive(PartialEq)]
pub enum WindowOwner {
    Wayland(ShellClient),
    X11(X11Window),
}

pub(super) struct ProcessTree {
    first: Child,
    /// Set once the first process has exited.
    status: Option<ExitStatus>,
    owners: Vec<WindowOwner>,
    hand_over: Option<HandOver>,
}

/// The wait for a child's window.
struct HandOver {
    started: Duration,
    last_busy: Duration,
    next_poll: Duration,
}

impl WindowOwner {
    fn is_alive(&self) -> bool {
        match self {
            Self::Wayland(client) => client.alive(),
            Self::X11(window) => window.is_alive(),
        }
    }

    /// Sends a ping, unless the last one is unanswered. Returns whether it did.
    fn ping(&self) -> bool {
        match self {
            Self::Wayland(client) => client.send_ping(SERIAL_COUNTER.next_serial()).is_ok(),
            Self::X11(window) => window.ping(),
        }
    }
}

impl ProcessTree {
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        let mark = || {
            let current = Some(getpid().as_raw_pid().unsigned_abs().into());
            // Under a low hard limit this fails, and only the first process is known.
            let _ = setrlimit(Resource::Locks, Rlimit { current, ..getrlimit(Resource::Locks) });
            Ok(())
        };
        // SAFETY: The closure makes only system calls, which is safe between fork and exec.
        let first = unsafe { command.pre_exec(mark) }.spawn()?;
        Ok(Self { first, status: None, owners: Vec::new(), hand_over: None })
    }

    /// The id of the first process.
    pub fn id(&self) -> u32 {
        self.first.id()
    }

    pub fn contains(&self, pid: i32) -> bool {
        let mut limit = libc::rlimit64 { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: With a null pointer for the new limit, the call only writes the old one.
        let is_read =
            pid > 0 && unsafe { libc::prlimit64(pid, libc::RLIMIT_LOCKS, std::ptr::null(), &raw mut limit) } == 0;
        is_read && limit.rlim_cur == u64::from(self.id()) || self.status.is_none() && pid.cast_unsigned() == self.id()
    }

    pub fn add_owner(&mut self, owner: WindowOwner) {
        self.owners.retain(|known| known.is_alive() && *known != owner);
        self.owners.push(owner);
    }

    /// Pings its clients, and returns whether all of them have answered the last time.
    pub fn ping(&self) -> bool {
        self.owners.iter().filter(|owner| owner.is_alive() && !owner.ping()).count() == 0
    }

    /// Call this after each `SIGCHLD`.
    pub fn reap(&mut self) {
        self.status = self.status.or_else(|| self.first.try_wait().ok().flatten());
    }

    pub fn is_reaped(&self) -> bool {
        self.status.is_some()
    }

    /// Whether all its processes are known to have ended.
    pub fn is_gone(&self) -> bool {
        self.is_reaped() && self.thread_states().is_ok_and(|states| states.is_empty())
    }

    pub fn signal_first(&self, signal: Signal) {
        if self.status.is_none() {
            let _ = kill_process(Pid::from_child(&self.first), signal);
        }
    }

    /// If `/proc` cannot be read, as when we have no descriptors, this reaches only the first process.
    pub fn signal_all(&self, signal: Signal) {
        self.signal_first(signal);
        let others = self.members().into_iter().flatten().filter(|pid| pid.cast_unsigned() != self.id());
        for pid in others.filter_map(Pid::from_raw) {
            let _ = kill_process(pid, signal);
        }
    }

    /// When [`ProcessTree::exit_status`] must be asked again, if nothing happens before then.
    pub fn deadline(&self) -> Option<Duration> {
        Some(self.hand_over.as_ref()?.next_poll)
    }

    /// Once the command has ended: the status of its first process, as a shell reports it.
    pub fn exit_status(&mut self, now: Duration) -> Option<u8> {
        let status = self.status?;
        if self.owners.iter().any(WindowOwner::is_alive) {
            self.hand_over = None;
            return None;
        }
        let Some(code) = status.code() else { return Some((128 + status.signal().unwrap_or(0)) as u8) };
        let HandOver { started, mut last_busy, next_poll } =
            *self.hand_over.get_or_insert(HandOver { started: now, last_busy: now, next_poll: now });
        if now < next_poll {
            return None;
        }
        let states = self.thread_states().ok();
        // `R` is running, and `D` is waiting for the disk. What cannot be read may be busy too.
        if states.as_ref().is_none_or(|states| states.contains(&b'R') || states.contains(&b'D')) {
            last_busy = now;
        }
        self.hand_over = Some(HandOver { started, last_busy, next_poll: now + POLL_INTERVAL });
        let is_gone = states.is_some_and(|states| states.is_empty());
        (is_gone || now >= last_busy + IDLE_TIMEOUT || now >= started + START_TIMEOUT).then_some(code as u8)
    }

    fn members(&self) -> io::Result<Vec<i32>> {
        Ok(ids_in("/proc")?.into_iter().filter(|&pid| self.contains(pid)).collect())
    }

    /// The state of each of its threads that is no zombie, as a letter of `proc_pid_stat(5)`.
    fn thread_states(&self) -> io::Result<Vec<u8>> {
        let mut states = Vec::new();
        for pid in self.members()? {
            for thread in ids_in(&format!("/proc/{pid}/task"))? {
                let stat = empty_if_gone(fs::read(format!("/proc/{pid}/task/{thread}/stat")))?;
                // The state follows the name, which is in brackets and may hold any byte.
                let state = stat.rsplit(|&byte| byte == b')').next().and_then(|rest| rest.get(1));
                states.extend(state.filter(|&&state| state != b'Z'));
            }
        }
        Ok(states)
    }
}

/// The processes or threads that a folder of `/proc` lists.
fn ids_in(folder: &str) -> io::Result<Vec<i32>> {
    let entries: Vec<_> = empty_if_gone(fs::read_dir(folder).and_then(Iterator::collect))?;
    Ok(entries.iter().filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect())
}

/// A process may end while we read of it.
fn empty_if_gone<T>(result: io::Result<Vec<T>>) -> io::Result<Vec<T>> {
    match result {
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ESRCH)) => Ok(Vec::new()),
        other => other,
    }
}
