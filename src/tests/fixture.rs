//! A compositor, and clients to drive it with.

use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::kernel::Kernel;
use super::process::open_vulkan;
use super::reference::{self, Painting};
use crate::bench::client::{Client, Flag, SceneSurface, SharedBuffer, Window};
use crate::config::Config;
use crate::display::simulated::{Profile, VirtualController};
use crate::display::{Buffer, BufferSpace, Clock, Device, Extent, Format, Rect};
use crate::frame::{Card, Outputs, Policy, ShmMode};
use crate::plan::{Layer, Reason};
use crate::render::{LazyRenderer, RendererKind, Validation, VulkanRenderer};
use crate::server::Server;
use crate::server::control::{OutputStatus, Status};
use crate::server::{add_card, await_gpu, handle_output_events};

pub const SCREEN: Extent = Extent::new(320, 200);
pub const PLANES: Policy =
    Policy { no_planes: None, shm: ShmMode::Auto, is_tinted: false, allows_inexact_colors: false, forbids_hdr: false };
pub const NO_PLANES: Policy = Policy { no_planes: Some(Reason::PlanesOff), ..PLANES };
/// The device number that clients are told of.
pub const NODE: u64 = 0xe200;

pub struct Fixture {
    pub server: Server,
    pub kernel: Option<Kernel>,
    /// Last, so that it also hears of objects that outlive the renderer.
    _validation: ValidationGuard,
}

struct ValidationGuard(Arc<AtomicU32>);

impl Drop for ValidationGuard {
    fn drop(&mut self) {
        assert!(std::thread::panicking() || self.0.load(Ordering::Relaxed) == 0, "the validation layer complained");
    }
}

/// A client with a fullscreen window.
pub struct App {
    pub client: Client,
    pub window: Window,
    pub layers: Vec<TestLayer>,
}

pub struct TestLayer {
    pub painting: Painting,
    pub scene_surface: SceneSurface,
    pub is_shm: bool,
    /// Every buffer that it has had, the latest last.
    pub buffers: Vec<SharedBuffer>,
    /// It seeds the noise, which so does not depend on when frames happen.
    repaints: u64,
}

/// A layer that is shown whole and unscaled.
pub fn layer(id: u64, format: Format, [x, y, width, height]: [i32; 4]) -> Layer {
    let mut layer = Layer::new(id, format, Extent::new(width as u32, height as u32));
    (layer.dst.x, layer.dst.y) = (x, y);
    layer
}

pub fn wallpaper() -> Layer {
    layer(99, Format::XRGB8888, [0, 0, SCREEN.width as i32, SCREEN.height as i32])
}

impl Fixture {
    /// `profile` is a built-in name, or the text of one.
    pub fn simulated(profile: &str, policy: Policy) -> Self {
        Self::simulated_under(Validation::On, profile, policy)
    }

    pub fn kms(policy: Policy) -> Self {
        Self::kms_under(Validation::On, policy)
    }

    pub fn simulated_under(validation: Validation, profile: &str, policy: Policy) -> Self {
        Self::simulated_with(NODE, (RendererKind::Vulkan, validation), profile, policy)
    }

    /// One with the Vulkan renderer, and then one with the CPU's.
    pub fn with_each_renderer(profile: &str, policy: Policy) -> impl Iterator<Item = Self> {
        [RendererKind::Vulkan, RendererKind::Cpu].into_iter().map(move |kind| {
            println!("{kind:?}");
            Self::simulated_with(NODE, (kind, Validation::On), profile, policy)
        })
    }

    /// With the number of a real DRM device.
    pub fn simulated_beside(node: u64, policy: Policy) -> Self {
        Self::simulated_with(node, (RendererKind::Vulkan, Validation::On), "generic", policy)
    }

    pub fn simulated_with(node: u64, renderer: (RendererKind, Validation), profile: &str, policy: Policy) -> Self {
        let profile = profile.parse().or_else(|_| Profile::load(profile)).unwrap();
        let (device, controller) = VirtualController::open(&profile, Clock::manual()).unwrap();
        Self::new(device, Some(controller), None, policy, renderer, node)
    }

    pub fn kms_under(validation: Validation, policy: Policy) -> Self {
        Self::kms_with((RendererKind::Vulkan, validation), policy)
    }

    pub fn kms_with(renderer: (RendererKind, Validation), policy: Policy) -> Self {
        let (device, kernel) = Kernel::open(super::kernel::vkms());
        Self::new(device, None, Some(kernel), policy, renderer, NODE)
    }

    pub fn kms_without_quirks() -> Self {
        let (_, kernel) = Kernel::open(super::kernel::vkms());
        let device = Device::without_quirks(std::os::fd::AsFd::as_fd(&kernel).try_clone_to_owned().unwrap()).unwrap();
        Self::new(device, None, Some(kernel), PLANES, (RendererKind::Cpu, Validation::Off), NODE)
    }

    /// On a board of the lab, in its panel's own mode.
    pub fn on_board() -> Self {
        let (device, kernel) = Kernel::open(super::board::CARD);
        Self::new(device, None, Some(kernel), PLANES, (RendererKind::Cpu, Validation::Off), NODE)
    }

    fn new(
        device: Device,
        controller: Option<VirtualController>,
        kernel: Option<Kernel>,
        policy: Policy,
        (kind, validation): (RendererKind, Validation),
        node: u64,
    ) -> Self {
        let _ = tracing_subscriber::fmt().with_test_writer().with_max_level(tracing::Level::WARN).try_init();
        // It is opened here, because the validation layer's false alarms are filtered for the thread that opened it.
        let opened = Mutex::new((kind != RendererKind::Cpu).then(|| open_vulkan(validation)));
        let open = move |node| opened.lock().unwrap().take().unwrap_or_else(|| VulkanRenderer::new(node, validation));
        let mut renderer = LazyRenderer::new(kind, None, true, open).unwrap();
        renderer.wait().unwrap();
        let guard = ValidationGuard(renderer.vulkan().map(VulkanRenderer::validation_errors).unwrap_or_default());
        let mut outputs = Outputs::new(Card { device, controller, node: Some(node) }, renderer, policy);
        outputs.default_mode = std::env::var_os("BOARD").is_none().then(|| format!("{SCREEN}@60").parse().unwrap());
        let mut fixture = Self {
            server: Server::new(outputs, Config::parse("").unwrap(), None).unwrap(),
            kernel,
            _validation: guard,
        };
        await_gpu(&mut fixture.server.compositor);
        fixture.settle();
        fixture
    }

    /// On the virtual controller, with a renderer that starts only once the sender is dropped.
    pub fn with_slow_gpu(profile: &str) -> (Self, std::sync::mpsc::Sender<()>) {
        let (device, controller) = VirtualController::open(&Profile::load(profile).unwrap(), Clock::manual()).unwrap();
        let (gpu_gate, held) = std::sync::mpsc::channel();
        let held = Mutex::new(held);
        let renderer = LazyRenderer::new(RendererKind::Auto, None, true, move |node| {
            assert_eq!(
                held.lock().unwrap().recv_timeout(Duration::from_secs(60)),
                Err(std::sync::mpsc::RecvTimeoutError::Disconnected)
            );
            VulkanRenderer::new(node, Validation::Off)
        });
        let mut outputs =
            Outputs::new(Card { device, controller: Some(controller), node: Some(NODE) }, renderer.unwrap(), PLANES);
        outputs.default_mode = Some(format!("{SCREEN}@60").parse().unwrap());
        let server = Server::new(outputs, Config::default(), None).unwrap();
        (Self { server, kernel: None, _validation: ValidationGuard(Arc::default()) }, gpu_gate)
    }

    pub fn outputs(&mut self) -> &mut Outputs {
        &mut self.server.compositor.outputs
    }

    pub fn controller(&self) -> &VirtualController {
        self.server.compositor.outputs.cards[0].controller.as_ref().unwrap()
    }

    /// Plugs in another virtual card.
    pub fn add_card(&mut self, profile: &str, node: u64) -> VirtualController {
        let (device, controller) =
            VirtualController::open(&Profile::load(profile).unwrap(), self.outputs().clock.clone()).unwrap();
        add_card(&mut self.server.compositor, Card { device, controller: Some(controller.clone()), node: Some(node) });
        controller
    }

    pub fn full_status(&self) -> Status {
        Status::new(&self.server.compositor)
    }

    pub fn status(&self) -> OutputStatus {
        self.full_status().outputs.remove(0)
    }

    /// For each layer but the window itself: `plane`, `underlay`, or the cause of its having no plane.
    pub fn places(&self) -> Vec<String> {
        let layers = self.status().layers.into_iter().filter(|layer| layer.name.contains('/'));
        layers
            .map(|layer| layer.cause.unwrap_or(if layer.underlay { "underlay" } else { "plane" }.to_owned()))
            .collect()
    }

    /// Lets the compositor do all that is due, without time passing.
    pub fn serve(&mut self) {
        self.server.dispatch(Some(Duration::ZERO)).unwrap();
        if self.kernel.is_none() {
            self.outputs().renderer.vulkan().into_iter().for_each(VulkanRenderer::finish);
            handle_output_events(&mut self.server.compositor, |_| true).unwrap();
            self.server.dispatch(Some(Duration::ZERO)).unwrap();
        }
    }

    /// Lets up to a millisecond pass.
    pub fn step(&mut self) {
        const STEP: Duration = Duration::from_millis(1);
        if self.kernel.is_some() {
            return self.server.dispatch(Some(STEP)).unwrap();
        }
        self.serve();
        let (timeout, outputs) = (self.server.timeout(), self.outputs());
        outputs.clock.advance_to(outputs.now() + timeout.unwrap_or(STEP).min(STEP));
        self.serve();
    }

    /// Lets time pass in which the compositor does nothing.
    pub fn skip(&mut self, duration: Duration) {
        let outputs = self.outputs();
        outputs.clock.advance_to(outputs.now() + duration);
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.outputs().now() + duration;
        while self.outputs().now() < end {
            self.step();
        }
    }

    pub fn run_until(&mut self, mut is_done: impl FnMut(&mut Self) -> bool) {
        let end = self.outputs().now() + Duration::from_secs(if self.kernel.is_some() { 120 } else { 10 });
        while !is_done(self) {
            assert!(self.outputs().now() < end, "it never happened");
            self.step();
        }
    }

    /// Runs until no output has anything more to do.
    pub fn settle(&mut self) {
        self.step();
        self.run_until(|fixture| fixture.outputs().list.iter().all(crate::frame::Output::is_idle));
    }

    pub fn connect(&mut self) -> Client {
        let (ours, theirs) = UnixStream::pair().unwrap();
        self.server.compositor.quotas.add_client(ours, false).unwrap();
        let mut client = Client::new(theirs).unwrap();
        self.roundtrip(&mut client);
        client
    }

    pub fn roundtrip(&mut self, client: &mut Client) {
        client.roundtrip(|| self.serve()).unwrap();
    }

    /// Runs until `client` is disconnected, and returns what it was told.
    pub fn disconnect_reason(&mut self, client: &mut Client) -> String {
        self.run_until(|_| client.dispatch(Duration::ZERO).is_err());
        client.connection.protocol_error().unwrap().message
    }

    /// Runs until `flag` is set by an event for `client`.
    pub fn wait_for(&mut self, client: &mut Client, flag: &Flag) {
        self.run_until(|_| client.dispatch(Duration::ZERO).map(|()| flag.load(Ordering::Relaxed)).unwrap());
    }

    /// Opens a window with these layers, each in shared memory if its flag is set, and settles.
    pub fn open(&mut self, layers: impl IntoIterator<Item = (Layer, bool)>) -> App {
        let mut client = self.connect();
        let window = Window::open(&mut client, "app", || self.serve()).unwrap();
        let mut app = App { client, window, layers: Vec::new() };
        layers.into_iter().for_each(|(layer, is_shm)| self.add(&mut app, layer, is_shm));
        self.frame(&mut app);
        self.settle();
        app
    }

    pub fn add(&mut self, app: &mut App, layer: Layer, is_shm: bool) {
        let scene_surface = SceneSurface::new(&app.client, &app.window).unwrap();
        scene_surface.configure(&app.client, &layer).unwrap();
        app.layers.push(TestLayer {
            painting: Painting::new(layer),
            scene_surface,
            is_shm,
            buffers: Vec::new(),
            repaints: 0,
        });
        self.repaint(app, app.layers.len() - 1, layer.extent.into());
        self.roundtrip(&mut app.client);
    }

    /// Gives a layer new noise in `damage`, in a buffer that is free or else a new one.
    pub fn repaint(&mut self, app: &mut App, index: usize, damage: Rect<BufferSpace>) {
        let TestLayer { painting, repaints, .. } = &mut app.layers[index];
        *repaints += 1;
        painting.repaint(damage, painting.layer.id << 32 | *repaints);
        self.show(app, index, damage);
    }

    /// Commits a layer's painting as it is, in a free buffer.
    pub fn show(&mut self, app: &mut App, index: usize, damage: Rect<BufferSpace>) {
        let TestLayer { painting, scene_surface, is_shm, buffers, .. } = &mut app.layers[index];
        let Layer { extent, format, .. } = painting.layer;
        let buffer =
            buffers.iter().position(SharedBuffer::is_free).map(|free| buffers.remove(free)).unwrap_or_else(|| {
                // A real dma-buf if the device has them. The virtual controller takes a memfd for one.
                let allocated =
                    (!*is_shm).then(|| self.outputs().cards[0].device.allocate(extent, format).ok()).flatten();
                let pixels = allocated
                    .map_or_else(|| Buffer::in_shared_memory(extent, format).unwrap(), |image| image.buffer().clone());
                app.client.share(pixels, *is_shm).unwrap()
            });
        painting.write_to(&buffer.pixels);
        scene_surface.show(&buffer, damage);
        buffers.push(buffer);
    }

    /// Changes how a layer is shown, but not its buffer.
    pub fn change(&mut self, app: &mut App, index: usize, change: impl FnOnce(&mut Layer)) {
        let test_layer = &mut app.layers[index];
        change(&mut test_layer.painting.layer);
        test_layer.scene_surface.configure(&app.client, &test_layer.painting.layer).unwrap();
        test_layer.scene_surface.surface.commit();
    }

    /// Commits the window, and runs until that frame is on screen.
    pub fn frame(&mut self, app: &mut App) {
        let (start, is_shown) = (self.outputs().now(), app.window.commit(&app.client));
        self.wait_for(&mut app.client, &is_shown);
        // On an emulated CPU a frame can take so long that the callback comes for its deadline.
        if self.kernel.is_some() && self.outputs().now() - start >= Duration::from_secs(1) {
            self.settle();
        }
    }

    /// Keeps a layer busy for long enough that the planner believes it.
    pub fn animate(&mut self, app: &mut App, index: usize) {
        for _ in 0..30 {
            self.repaint(app, index, app.layers[index].painting.layer.extent.into());
            self.frame(app);
        }
    }

    /// What the kernel, or else the virtual controller, has on an output.
    pub fn picture(&mut self, output: usize) -> Vec<[u8; 3]> {
        let display = self.outputs().list[output].mode.display();
        match &self.kernel {
            Some(kernel) => kernel.picture(),
            None => self.outputs().list[output]
                .card
                .controller
                .as_ref()
                .unwrap()
                .capture(display)
                .unwrap()
                .blend()
                .to_rgb8()
                .as_chunks()
                .0
                .to_vec(),
        }
    }

    #[track_caller]
    pub fn assert_shows(&mut self, app: &App) {
        self.assert_picture(app.layers.iter().map(|test_layer| &test_layer.painting));
    }

    #[track_caller]
    pub fn assert_picture<'a>(&mut self, paintings: impl IntoIterator<Item = &'a Painting>) {
        if let Err(fault) = reference::compare(&self.picture(0), &reference::screen(paintings, SCREEN), SCREEN.width) {
            panic!("{fault}\n{}", crate::cli::report::status(&self.full_status()));
        }
    }
}
