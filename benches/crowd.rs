//! What a crowd of surfaces costs the compositor, and what a flood of requests costs another client.

use std::os::fd::AsFd as _;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use overplane::internal::{Events, Flag};
use wayland_client::protocol::wl_buffer::WlBuffer;
use wayland_client::protocol::wl_compositor::WlCompositor;
use wayland_client::protocol::wl_registry::WlRegistry;
use wayland_client::protocol::wl_shm::{Format, WlShm};
use wayland_client::protocol::wl_subcompositor::WlSubcompositor;
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_client::{Connection, Dispatch, EventQueue, Proxy};
use wayland_protocols::xdg::shell::client::xdg_wm_base::XdgWmBase;

const SIDE: i32 = 32;
const FRAMES: u32 = 120;

struct Compositor {
    process: Child,
    socket: PathBuf,
    _dir: tempfile::TempDir,
}

impl Compositor {
    fn start(renderer: &str) -> Result<Self> {
        let dir = tempfile::tempdir()?;
        let mut command = Command::new(env!("CARGO_BIN_EXE_overplane"));
        command.args(["--backend", "virtual", "--socket", "crowd", "--renderer", renderer]).stderr(Stdio::null());
        let process = command.envs(["XDG_RUNTIME_DIR", "XDG_CONFIG_HOME"].map(|name| (name, dir.path()))).spawn()?;
        std::thread::sleep(Duration::from_secs(1));
        Ok(Self { process, socket: dir.path().join("crowd"), _dir: dir })
    }

    /// The milliseconds of CPU time that its own thread has had.
    fn milliseconds(&self) -> Result<f64> {
        let times = std::fs::read_to_string(format!("/proc/{}/schedstat", self.process.id()))?;
        Ok(times.split(' ').next().unwrap_or_default().parse::<f64>()? / 1e6)
    }

    fn megabytes(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).context("it has ended")?;
        Ok(line.trim().trim_end_matches(" kB").parse::<f64>()? / 1e3)
    }

    fn time(&self, action: impl FnOnce() -> Result<()>) -> Result<f64> {
        let before = self.milliseconds()?;
        action()?;
        Ok(self.milliseconds()? - before)
    }
}

impl Drop for Compositor {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

struct Client {
    queue: EventQueue<Events>,
    events: Events,
    surfaces: WlCompositor,
    subsurfaces: WlSubcompositor,
    windows: XdgWmBase,
    buffer: WlBuffer,
}

fn bind<I: Proxy + 'static>(registry: &WlRegistry, events: &Events, queue: &EventQueue<Events>) -> Result<I>
where
    Events: Dispatch<I, ()>,
{
    let offered = events.globals.iter().find(|(_, interface, _)| interface == I::interface().name);
    Ok(registry.bind(offered.context("a global is missing")?.0, 1, &queue.handle(), ()))
}

impl Client {
    fn new(socket: &Path) -> Result<Self> {
        let connection = Connection::from_socket(UnixStream::connect(socket)?)?;
        let (mut queue, mut events, file) = (connection.new_event_queue(), Events::default(), tempfile::tempfile()?);
        let (registry, handle) = (connection.display().get_registry(&queue.handle(), ()), queue.handle());
        queue.roundtrip(&mut events)?;
        file.set_len((4 * SIDE * SIDE) as u64)?;
        let pool = bind::<WlShm>(&registry, &events, &queue)?.create_pool(file.as_fd(), 4 * SIDE * SIDE, &handle, ());
        Ok(Self {
            // Translucent, so that none hides another.
            buffer: pool.create_buffer(0, SIDE, SIDE, 4 * SIDE, Format::Argb8888, &handle, Flag::default()),
            surfaces: bind(&registry, &events, &queue)?,
            subsurfaces: bind(&registry, &events, &queue)?,
            windows: bind(&registry, &events, &queue)?,
            queue,
            events,
        })
    }

    fn sync(&mut self) -> Result<()> {
        Ok(self.queue.roundtrip(&mut self.events).map(drop)?)
    }

    fn show(&self, surface: &WlSurface) {
        surface.attach(Some(&self.buffer), 0, 0);
        surface.damage(0, 0, SIDE, SIDE);
        surface.commit();
    }

    fn hide_and_show(&self, surface: &WlSurface) {
        surface.attach(None, 0, 0);
        surface.commit();
        self.show(surface);
    }

    /// A window, or with `parent` its subsurface of this number.
    fn open(&mut self, parent: Option<(&WlSurface, i32)>) -> Result<WlSurface> {
        let handle = self.queue.handle();
        let surface = self.surfaces.create_surface(&handle, ());
        if let Some((parent, number)) = parent {
            let subsurface = self.subsurfaces.get_subsurface(&surface, parent, &handle, ());
            subsurface.set_position((number % 40 - 20) * SIDE, (number / 40 - 12) * SIDE);
        } else {
            self.windows.get_xdg_surface(&surface, &handle, ()).get_toplevel(&handle, ());
            surface.commit();
        }
        self.sync()?;
        self.show(&surface);
        Ok(surface)
    }

    /// Returns the frames per second.
    fn animate(&mut self, window: &WlSurface, frames: u32) -> Result<f64> {
        let start = Instant::now();
        for _ in 0..frames {
            let is_shown = Flag::default();
            window.frame(&self.queue.handle(), is_shown.clone());
            self.show(window);
            while !is_shown.load(Ordering::Relaxed) {
                self.queue.blocking_dispatch(&mut self.events)?;
            }
        }
        Ok(f64::from(frames) / start.elapsed().as_secs_f64())
    }
}

/// Milliseconds to open them all, for a frame and to close them all; and megabytes.
fn crowd(count: i32, are_windows: bool) -> Result<[f64; 4]> {
    let compositor = Compositor::start("cpu")?;
    let mut client = Client::new(&compositor.socket)?;
    let (first, empty) = (client.open(None)?, compositor.megabytes()?);
    let opening = compositor.time(|| {
        (1..count).try_for_each(|number| client.open((!are_windows).then_some((&first, number))).map(drop))?;
        client.animate(&first, 1).map(drop)
    })?;
    client.animate(&first, FRAMES)?;
    let frame = compositor.time(|| client.animate(&first, FRAMES).map(drop))? / f64::from(FRAMES);
    let memory = compositor.megabytes()? - empty;
    let closing = compositor.time(|| {
        drop(client);
        std::thread::sleep(Duration::from_secs(1));
        Ok(())
    })?;
    Ok([opening, frame, closing, memory])
}

type Request = fn(&Client, &WlSurface);

/// The frames per second of one client, while another repeats `request` as fast as it can, if there is one, and has
/// this many further windows.
fn bystander(renderer: &str, request: Option<Request>, windows: i32) -> Result<f64> {
    let (compositor, is_over) = (Compositor::start(renderer)?, AtomicBool::new(false));
    let [mut calm, mut noisy] = [Client::new(&compositor.socket)?, Client::new(&compositor.socket)?];
    (0..windows).try_for_each(|_| noisy.open(None).map(drop))?;
    let (noise, window) = (noisy.open(None)?, calm.open(None)?);
    std::thread::scope(|scope| {
        let flood = scope.spawn(|| {
            while let Some(request) = request.filter(|_| !is_over.load(Ordering::Relaxed)) {
                (0..500).for_each(|_| request(&noisy, &noise));
                noisy.sync()?;
            }
            anyhow::Ok(())
        });
        let rate = calm.animate(&window, 2 * FRAMES);
        is_over.store(true, Ordering::Relaxed);
        flood.join().ok().context("the flood has panicked")?.and(rate)
    })
}

fn main() -> Result<()> {
    println!("{:17} {:>8} {:>8} {:>8} {:>8}", "", "OPEN ms", "FRAME ms", "CLOSE ms", "MB");
    for (name, are_windows) in [("subsurfaces", false), ("windows", true)] {
        for count in [100, 1000] {
            let [opening, frame, closing, memory] = crowd(count, are_windows)?;
            println!("{count:5} {name:11} {opening:8.1} {frame:8.2} {closing:8.1} {memory:8.1}");
        }
    }
    let floods: [(&str, Request, i32); 4] = [
        ("commits", Client::show, 0),
        ("damage", |_, surface| surface.damage(0, 0, 1, 1), 0),
        ("a window's hiding and showing", Client::hide_and_show, 0),
        ("the same among 1,000 windows", Client::hide_and_show, 1000),
    ];
    for (name, request, windows) in floods {
        for renderer in ["cpu", "vulkan"] {
            let share = bystander(renderer, Some(request), windows)? / bystander(renderer, None, windows)?;
            println!("With {renderer}, beside a flood of {name}, a client has {share:.2} of its frame rate.");
        }
    }
    Ok(())
}
