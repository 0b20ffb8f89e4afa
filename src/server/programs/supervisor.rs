//! Keeps the config's programs running, and watches the command after `--`.

use std::io;
use std::os::unix::process::CommandExt as _;
use std::process::Command;
use std::time::Duration;

use rustix::process::{Signal, set_parent_process_death_signal};
use serde::{Deserialize, Serialize};

use super::launcher::Launcher;
use super::process_tree::{POLL_INTERVAL, ProcessTree, WindowOwner};
use crate::config::ProgramConfig;

/// The delay before a restart doubles from the first of these to the second. A run as long as the second resets it.
const MIN_DELAY: Duration = Duration::from_millis(250);
const MAX_DELAY: Duration = Duration::from_secs(30);
/// From `SIGTERM` to `SIGKILL`.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
/// How long we wait after `SIGKILL`. A process that is stuck in the kernel must not keep others from starting.
const KILL_TIMEOUT: Duration = Duration::from_secs(1);
/// A program has hung when this many pings in a row find the last one unanswered. Pings are counted, and not time, so
/// that a program is not blamed when we or the whole machine have stood still.
const PINGS_PER_HANG: u32 = 4;

#[derive(Default)]
pub struct Supervisor {
    main: Option<ProcessTree>,
    programs: Vec<Program>,
    stopping: Vec<Stopping>,
    last_id: u64,
}

/// One run of one of the config's programs.
#[derive(Clone, Copy, PartialEq)]
pub struct RunId {
    pub program: u64,
    restarts: u64,
}

/// A run that has had `SIGTERM`.
struct Stopping {
    tree: ProcessTree,
    kill_time: Duration,
    /// `None` once we no longer wait for its end.
    next_poll: Option<Duration>,
}

struct Program {
    id: u64,
    config: ProgramConfig,
    state: State,
    status: ProgramStatus,
    delay: Duration,
}

enum State {
    Waiting { until: Duration },
    Running(Run),
    Ended,
}

struct Run {
    tree: ProcessTree,
    started: Duration,
    last_ping: Duration,
    missed_pings: u32,
}

/// A program's entry in `status`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ProgramStatus {
    pub command: String,
    /// The id of its first process, while it runs.
    pub pid: Option<u32>,
    pub restarts: u64,
    /// As a shell reports it: 128 plus the number for a signal.
    pub last_exit: Option<u8>,
    /// That exit was our doing, as it had hung.
    pub hung: bool,
    /// Its last picture is being held on screen.
    #[serde(default)]
    pub held: bool,
}

impl Supervisor {
    /// Starts the command with whose end the compositor ends.
    pub fn run_main(&mut self, command: &mut Command) -> io::Result<()> {
        self.main = Some(ProcessTree::spawn(command)?);
        Ok(())
    }

    /// Stops the programs whose command is no longer in the list. New ones start in [`Supervisor::update`].
    pub fn configure(&mut self, configs: &[ProgramConfig], now: Duration) {
        let mut old = std::mem::take(&mut self.programs);
        for config in configs {
            let known = old.iter().position(|program| program.config.command == config.command);
            self.last_id += 1;
            let mut program = known.map_or_else(|| Program::new(self.last_id, config), |index| old.remove(index));
            if matches!(program.state, State::Ended) && config.restart {
                program.state = State::Waiting { until: now };
            }
            program.config = config.clone();
            self.programs.push(program);
        }
        for program in old {
            if let State::Running(run) = program.state {
                self.stopping.push(Stopping::new(run.tree, now));
            }
        }
    }

    pub fn window_opened(&mut self, pid: i32, owner: WindowOwner) {
        if let Some(tree) = self.trees().find(|tree| tree.contains(pid)) {
            tree.add_owner(owner);
        }
    }

    /// Call this after each `SIGCHLD`.
    pub fn reap(&mut self) {
        for tree in self.trees() {
            tree.reap();
        }
    }

    /// `is_held` is asked about each [`RunId::program`].
    pub fn status(&self, is_held: impl Fn(u64) -> bool) -> Vec<ProgramStatus> {
        self.programs
            .iter()
            .map(|program| ProgramStatus { held: is_held(program.id), ..program.status.clone() })
            .collect()
    }

    pub fn has_programs(&self) -> bool {
        !self.programs.is_empty()
    }

    /// The run that a process belongs to.
    pub fn run_of(&self, pid: i32) -> Option<RunId> {
        let has_it = |program: &&Program| matches!(&program.state, State::Running(run) if run.tree.contains(pid));
        self.programs.iter().find(has_it).map(Program::latest_run)
    }

    pub fn is_running(&self, run: RunId) -> bool {
        self.programs.iter().any(|program| program.latest_run() == run && matches!(program.state, State::Running(_)))
    }

    /// How long a program's last picture may be held. `None` if not at all, as when it will have no successor.
    pub fn hold_of(&self, program: u64) -> Option<Duration> {
        let config = &self.programs.iter().find(|each| each.id == program)?.config;
        (config.restart && config.hold_seconds > 0).then(|| Duration::from_secs(config.hold_seconds.into()))
    }

    /// When [`Supervisor::update`] next has something to do.
    pub fn deadline(&self) -> Option<Duration> {
        let programs = self.programs.iter().filter_map(|program| program.deadline(self.may_start()));
        let polls = self.stopping.iter().filter_map(|stopping| stopping.next_poll);
        programs.chain(polls).chain(self.main.as_ref().and_then(ProcessTree::deadline)).min()
    }

    /// Starts, pings and stops what is due. Returns the main command's status, once that has ended.
    pub fn update(&mut self, launcher: &Launcher, now: Duration) -> Option<u8> {
        self.stopping.retain_mut(|stopping| stopping.update(now));
        let may_start = self.may_start();
        for program in &mut self.programs {
            let leftovers = program.update(launcher, may_start, now);
            self.stopping.extend(leftovers.map(|tree| Stopping::new(tree, now)));
        }
        self.main.as_mut()?.exit_status(now)
    }

    /// A run that is still stopping may hold a lock or a port that its successor needs.
    fn may_start(&self) -> bool {
        self.stopping.iter().all(|stopping| stopping.next_poll.is_none())
    }

    fn trees(&mut self) -> impl Iterator<Item = &mut ProcessTree> {
        let running = self.programs.iter_mut().filter_map(|program| match &mut program.state {
            State::Running(run) => Some(&mut run.tree),
            _ => None,
        });
        running.chain(&mut self.main).chain(self.stopping.iter_mut().map(|stopping| &mut stopping.tree))
    }
}

impl Drop for Supervisor {
    /// The main command's daemons are left alone, as a shell would leave them.
    fn drop(&mut self) {
        if let Some(main) = self.main.take() {
            main.signal_first(Signal::TERM);
        }
        for tree in self.trees() {
            tree.signal_all(Signal::TERM);
        }
    }
}

impl Stopping {
    fn new(tree: ProcessTree, now: Duration) -> Self {
        tree.signal_all(Signal::TERM);
        Self { tree, kill_time: now + STOP_TIMEOUT, next_poll: Some(now) }
    }

    /// Returns whether it must be kept.
    fn update(&mut self, now: Duration) -> bool {
        if self.next_poll.is_some_and(|time| time <= now) {
            let is_gone = self.tree.is_gone();
            if !is_gone && self.kill_time <= now {
                self.tree.signal_all(Signal::KILL);
            }
            self.next_poll = (!is_gone && now < self.kill_time + KILL_TIMEOUT).then_some(now + POLL_INTERVAL);
        }
        self.next_poll.is_some() || !self.tree.is_reaped()
    }
}

impl Program {
    fn new(id: u64, config: &ProgramConfig) -> Self {
        let status = ProgramStatus { command: config.command.0.clone(), ..ProgramStatus::default() };
        Self { id, config: config.clone(), state: State::Waiting { until: Duration::ZERO }, status, delay: MIN_DELAY }
    }

    fn latest_run(&self) -> RunId {
        RunId { program: self.id, restarts: self.status.restarts }
    }

    fn ping_interval(&self) -> Option<Duration> {
        (self.config.hang_seconds > 0).then(|| Duration::from_secs(self.config.hang_seconds.into()) / PINGS_PER_HANG)
    }

    fn deadline(&self, may_start: bool) -> Option<Duration> {
        match &self.state {
            State::Waiting { until } => may_start.then_some(*until),
            State::Running(run) => {
                let ping = self.ping_interval().map(|interval| run.last_ping + interval);
                ping.into_iter().chain(run.tree.deadline()).min()
            }
            State::Ended => None,
        }
    }

    /// Returns what is left of a run that has ended.
    fn update(&mut self, launcher: &Launcher, may_start: bool, now: Duration) -> Option<ProcessTree> {
        if may_start && matches!(self.state, State::Waiting { until } if until <= now) {
            self.start(launcher, now);
        }
        let interval = self.ping_interval();
        let State::Running(run) = &mut self.state else { return None };
        if interval.is_some_and(|interval| run.last_ping + interval <= now) {
            run.last_ping = now;
            if run.missed_pings < PINGS_PER_HANG {
                run.missed_pings = if run.tree.ping() { 0 } else { run.missed_pings + 1 };
            }
            if run.missed_pings == PINGS_PER_HANG {
                run.tree.signal_all(Signal::KILL);
            }
        }
        let status = run.tree.exit_status(now)?;
        self.status.hung = run.missed_pings == PINGS_PER_HANG;
        if now >= run.started + MAX_DELAY {
            self.delay = MIN_DELAY;
        }
        let how =
            if self.status.hung { "has hung, and was killed".to_owned() } else { format!("has ended with {status}") };
        tracing::warn!("{:?} {how}", self.status.command);
        match self.end(status, now) {
            State::Running(run) => Some(run.tree),
            _ => None,
        }
    }

    fn start(&mut self, launcher: &Launcher, now: Duration) {
        /// What a shell reports for a command that it cannot run.
        const CANNOT_RUN: u8 = 126;
        let mut command = launcher.shell(&self.config.command.0);
        // If we crash and are restarted, a program that is no client would otherwise run twice.
        // SAFETY: The closure makes one system call, which is safe between fork and exec.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::TERM))?)) };
        self.status.restarts += u64::from(self.status.last_exit.is_some());
        match ProcessTree::spawn(&mut command) {
            Ok(tree) => {
                self.status.pid = Some(tree.id());
                self.state = State::Running(Run { tree, started: now, last_ping: now, missed_pings: 0 });
            }
            Err(error) => {
                tracing::warn!("cannot run {:?}: {error}", self.status.command);
                self.end(CANNOT_RUN, now);
            }
        }
    }

    /// Returns the state that it had.
    fn end(&mut self, status: u8, now: Duration) -> State {
        self.status.pid = None;
        self.status.last_exit = Some(status);
        let next = if self.config.restart { State::Waiting { until: now + self.delay } } else { State::Ended };
        self.delay = (self.delay * 2).min(MAX_DELAY);
        std::mem::replace(&mut self.state, next)
    }
}
