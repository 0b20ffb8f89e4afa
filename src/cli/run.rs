//! Runs the compositor.

use std::ffi::OsString;
use std::os::unix::process::{CommandExt as _, ExitStatusExt as _};
use std::path::PathBuf;
use std::process::{Child, Command};

use anyhow::{Context as _, Result};

use calloop::signals::{Signal, Signals};

use overplane::plan::Reason;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use smithay::reexports::wayland_server::ListeningSocket;

use super::backend::{DeviceArgs, Purpose};
use crate::compositor::Server;
use crate::control;
use crate::frame::{Outputs, Policy, ShmWay};
use crate::render::{Renderer, Scrutiny};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Planes {
    /// Put on planes whatever fits and saves most
    #[default]
    Auto,
    /// Composite everything
    Off,
}

#[derive(Clone, Debug, clap::Args)]
pub struct RunArgs {
    #[command(flatten)]
    pub device: DeviceArgs,
    /// The name of the Wayland socket [default: the first free wayland-N]
    #[arg(long, value_name = "NAME")]
    pub socket: Option<PathBuf>,
    /// Whether clients go on hardware planes
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    pub planes: Planes,
    /// How buffers in shared memory reach the screen
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    pub shm: ShmWay,
}

/// A compositor that is listening, and has yet to run.
pub struct Started {
    pub server: Server,
    pub socket: PathBuf,
    signals: Signals,
    /// The limit on descriptors that we were started with.
    descriptor_limit: Rlimit,
    _control: control::Listener,
}

pub fn run(args: &RunArgs, command: &[OsString]) -> Result<u8> {
    let started = start(args)?;
    let child = command.split_first().map(|(program, arguments)| started.spawn(program, arguments)).transpose()?;
    started.run(child)
}

pub fn start(args: &RunArgs) -> Result<Started> {
    // First of all, because threads inherit the mask that this sets.
    let signals = Signals::new(&[Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGCHLD])?;
    // Every buffer of every client takes a descriptor.
    let descriptor_limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: descriptor_limit.maximum, ..descriptor_limit });
    let (listening, socket) = listen(args.socket.as_ref())?;
    let opened = args.device.open(Purpose::Driving)?;
    let validates = std::env::var_os("OVERPLANE_VALIDATE").is_some_and(|value| value == "1");
    let renderer = Renderer::new(opened.node, if validates { Scrutiny::Validated } else { Scrutiny::None })?;
    let policy = Policy { no_planes: (args.planes == Planes::Off).then_some(Reason::PlanesOff), shm: args.shm };
    let controller = opened.controller.map(|(controller, _)| controller);
    let mut server =
        Server::new(Outputs::new(opened.device, controller, renderer, policy, args.device.mode)?, opened.node)?;

    let compositor = &mut server.compositor;
    opened.session.map(|session| session.attach(compositor)).transpose()?;
    compositor.listen(listening, |listening, compositor| {
        listening.accept().map(|stream| stream.into_iter().for_each(|stream| compositor.wayland.add_client(stream)))
    })?;
    let control = control::Listener::bind(control::socket_beside(&socket), compositor)?;
    tracing::info!("listening on {}", socket.display());
    Ok(Started { server, socket, signals, descriptor_limit, _control: control })
}

fn listen(name: Option<&PathBuf>) -> Result<(ListeningSocket, PathBuf)> {
    let dir = control::runtime_dir()?;
    let bind = |path: PathBuf| {
        let socket = ListeningSocket::bind_absolute(path.clone())
            .with_context(|| format!("cannot listen on {}", path.display()));
        socket.map(|socket| (socket, path))
    };
    // Not wayland-0, which programs outside this session would find by default.
    let numbered = |number: u32| bind(dir.join(format!("wayland-{number}")));
    name.map_or_else(
        || (1..64).find_map(|number| numbered(number).ok()).map_or_else(|| numbered(64), Ok),
        |name| bind(dir.join(name)),
    )
}

impl Started {
    fn spawn(&self, program: &OsString, arguments: &[OsString]) -> Result<Child> {
        let dir = control::runtime_dir()?;
        let mut command = Command::new(program);
        command.args(arguments).env("WAYLAND_DISPLAY", self.socket.strip_prefix(&dir).unwrap_or(&self.socket));
        command
            .env("XDG_RUNTIME_DIR", dir)
            .env("XDG_SESSION_TYPE", "wayland")
            .env_remove("DISPLAY")
            .env_remove("WAYLAND_SOCKET");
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
        command.spawn().with_context(|| format!("cannot run {}", program.display()))
    }

    /// Runs until a signal or the exit of `child`, whose status is then ours.
    pub fn run(mut self, child: Option<Child>) -> Result<u8> {
        let mut child = child.map(Companion);
        let inserted = self.server.compositor.event_loop.insert_source(self.signals, move |event, (), compositor| {
            let ended = child.as_mut().and_then(|child| child.0.try_wait().ok()?);
            compositor.exit_status = match (ended, event.signal()) {
                (Some(status), _) => {
                    Some(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8)
                }
                (None, Signal::SIGCHLD) => compositor.exit_status,
                (None, _) => Some(0),
            };
        });
        inserted.map_err(|error| error.error)?;
        self.server.run()
    }
}

/// The command that the compositor was started with. It is asked to end when the compositor does.
struct Companion(Child);

impl Drop for Companion {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            let _ =
                rustix::process::kill_process(rustix::process::Pid::from_child(&self.0), rustix::process::Signal::TERM);
        }
    }
}
