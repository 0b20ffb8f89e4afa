//! Runs the compositor.

use std::ffi::OsString;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use calloop::signals::{Signal, Signals};
use smithay::reexports::wayland_server::ListeningSocket;

use super::backend::{DeviceArgs, Purpose};
use crate::config::{ConfigFile, DEFAULT_HOLD_SECONDS};
use crate::frame::{Card, Outputs, Policy, ShmMode};
use crate::plan::Reason;
use crate::render::{LazyRenderer, RendererKind, Validation, VulkanRenderer};
use crate::server::control;
use crate::server::{self, Compositor, Server, ServiceManager, Supervisor};
use crate::wayland::render_node;

/// The default mode of the `window` backend, small enough to fit on the host desktop.
const WINDOW_MODE: &str = "1280x720";
/// The exit status after `SIGUSR1`, which announces a restart. It is `EX_TEMPFAIL`.
const RESTARTING: u8 = 75;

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
    /// The settings [default: ~/.config/overplane/config.toml]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The name of the Wayland socket [default: the first free wayland-N]
    #[arg(long, value_name = "NAME")]
    pub socket: Option<PathBuf>,
    /// Whether clients go on hardware planes
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    pub planes: Planes,
    /// How buffers in shared memory reach the screen
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    pub shm: ShmMode,
    /// What composites the layers that are not on planes
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    pub renderer: RendererKind,
}

/// A compositor whose sockets are bound, but whose event loop has not started.
pub struct Started {
    pub server: Server,
    pub socket: PathBuf,
    signals: Signals,
    _control: control::Listener,
}

pub fn run(args: &RunArgs, command: &[OsString]) -> Result<u8> {
    let service_manager = ServiceManager::from_environment();
    let mut started = start(args)?;
    let compositor = &mut started.server.compositor;
    let config = &compositor.config;
    // A desktop with no program to wait for shows its background at once.
    if config.kiosk || !config.programs.is_empty() || !command.is_empty() {
        let holds = config.programs.iter().map(|program| program.hold_seconds);
        // What our predecessor left has every program's frozen picture in it. A boot splash misleads nobody.
        let is_restart = service_manager.as_ref().is_some_and(ServiceManager::has_inherited_cards);
        let seconds = if is_restart { holds.min() } else { holds.max() };
        let hold = Duration::from_secs(seconds.unwrap_or(DEFAULT_HOLD_SECONDS).into());
        compositor.holds.keep_splashes(&mut compositor.outputs, hold);
        if let Some(service_manager) = service_manager.as_ref().filter(|_| compositor.holds.deadline().is_some()) {
            service_manager.delay_start(hold);
        }
    }
    compositor.service_manager = service_manager;
    compositor.supervisor = Some(Supervisor::default());
    server::start_programs(compositor);
    let Compositor { config, launcher, supervisor, .. } = compositor;
    for line in &config.autostart {
        launcher.run(&line.0);
    }
    if let Some(((program, arguments), supervisor)) = command.split_first().zip(supervisor.as_mut()) {
        let spawned = supervisor.run_main(launcher.command(program).args(arguments));
        spawned.with_context(|| format!("cannot run {}", program.display()))?;
    }
    started.run()
}

pub fn start(args: &RunArgs) -> Result<Started> {
    // This blocks the signals for a signalfd. It must run before any thread starts, because threads inherit the mask,
    // and a signal delivered to a thread that has not blocked it would kill the process.
    let mut signals = Signals::new(&[Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGCHLD])?;
    let file = ConfigFile::new(args.config.as_deref());
    let config = file.load()?;
    // Our socket is made after this, or the `window` backend could connect to it through a stale WAYLAND_DISPLAY.
    let opened = args.device.open(Purpose::Drive)?;
    // For root, libseat has just forked a seatd of its own. Had that inherited a blocked SIGUSR1, by which the kernel asks
    // for a VT switch, every switch would hang.
    signals.add_signals(&[Signal::SIGUSR1])?;
    let (listening, socket) = bind_socket(args.socket.as_ref())?;
    let renderer = choose_renderer(args.renderer, &opened.card)?;
    let no_planes = (args.planes == Planes::Off).then_some(Reason::PlanesOff);
    let policy = Policy { no_planes, shm: args.shm, ..Policy::default() };
    let mut outputs = Outputs::new(opened.card, renderer, policy);
    outputs.cards.extend(opened.others);
    outputs.forced_mode = args.device.mode;
    outputs.default_mode = opened.window.is_some().then(|| WINDOW_MODE.parse()).transpose()?;
    let mut server = Server::new(outputs, config, opened.session)?;

    let compositor = &mut server.compositor;
    compositor.launcher.socket = Some((control::runtime_dir()?, socket.clone()));
    if let Some(window) = opened.window {
        window.attach(compositor)?;
    }
    if let Err(error) = server::reload_on_change(compositor, file) {
        tracing::warn!("{error:#}");
    }
    server::listen(&compositor.event_loop, listening, |listening, compositor| {
        listening.accept()?.map_or(Ok(()), |stream| compositor.quotas.add_client(stream, false).map(drop))
    })?;
    let control = control::Listener::bind(control::socket_beside(&socket), compositor)?;
    tracing::info!("listening on {}", socket.display());
    Ok(Started { server, socket, signals, _control: control })
}

fn choose_renderer(kind: RendererKind, card: &Card) -> Result<LazyRenderer> {
    let validates = std::env::var_os("OVERPLANE_VALIDATE").is_some_and(|value| value == "1");
    let validation = if validates { Validation::On } else { Validation::Off };
    // The other backends model a board that has a GPU, and a software driver can stand in for that.
    let is_kms = card.node.is_some();
    LazyRenderer::new(kind, card.node, !is_kms || render_node::has_vulkan_gpu(), move |display_node| {
        let vulkan = VulkanRenderer::new(display_node, validation)?;
        let is_too_slow = kind == RendererKind::Auto && is_kms && vulkan.is_software();
        ensure!(!is_too_slow, "Vulkan has no driver for a GPU here, and {} is slower", vulkan.name());
        Ok(vulkan)
    })
}

fn bind_socket(name: Option<&PathBuf>) -> Result<(ListeningSocket, PathBuf)> {
    let dir = control::runtime_dir()?;
    let bind = |path: PathBuf| {
        let socket = ListeningSocket::bind_absolute(path.clone())
            .with_context(|| format!("cannot listen on {}", path.display()));
        socket.map(|socket| (socket, path))
    };
    // We skip wayland-0: libwayland's clients outside this session connect to it if WAYLAND_DISPLAY is unset.
    let numbered = |number: u32| bind(dir.join(format!("wayland-{number}")));
    name.map_or_else(
        || (1..64).find_map(|number| numbered(number).ok()).map_or_else(|| numbered(64), Ok),
        |name| bind(dir.join(name)),
    )
}

impl Started {
    /// Runs until a signal arrives or the main command ends. Returns that command's exit status, or 0 after a signal.
    pub fn run(mut self) -> Result<u8> {
        let inserted = self.server.compositor.event_loop.insert_source(self.signals, |event, (), compositor| {
            compositor.launcher.reap();
            if let Some(supervisor) = &mut compositor.supervisor {
                supervisor.reap();
            }
            match event.signal() {
                Signal::SIGCHLD => {}
                Signal::SIGUSR1 => compositor.exit_status = Some(RESTARTING),
                _ => compositor.exit_status = Some(0),
            }
        });
        inserted.map_err(|error| error.error)?;
        let outcome = catch_unwind(AssertUnwindSafe(|| self.server.run()));
        let compositor = &self.server.compositor;
        let is_stop = matches!(outcome, Ok(Ok(status)) if status != RESTARTING);
        if !is_stop && compositor.service_manager.as_ref().is_some_and(ServiceManager::keeps_picture) {
            // A device takes its picture off the screen when its last handle is dropped.
            std::mem::forget(compositor.outputs.cards.clone());
        }
        outcome.unwrap_or_else(|panic| resume_unwind(panic))
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser as _;

    use crate::tests::kernel::{console_is_usable, vkms};

    #[test]
    #[ignore = "needs the lab"]
    fn a_panic_gives_the_console_back() {
        let session = std::thread::spawn(|| {
            let mut started =
                super::start(&crate::cli::Args::parse_from(["overplane", "--device", &vkms()]).run).unwrap();
            started.server.compositor.after(std::time::Duration::ZERO, |_| std::panic::panic_any(console_is_usable()));
            started.run()
        });
        assert_eq!(session.join().unwrap_err().downcast_ref(), Some(&false));
        // seatd restores the console some time after we have gone.
        let mut looks = (0..600).inspect(|_| std::thread::sleep(std::time::Duration::from_millis(100)));
        assert!(looks.any(|_| console_is_usable()));
    }
}
