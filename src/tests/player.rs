//! A video player, and a television for it.

use std::sync::atomic::Ordering;
use std::time::Duration;

use fastrand::Rng;
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_protocols::wp::color_management::v1::client::wp_color_manager_v1::{
    Primaries, RenderIntent, TransferFunction, WpColorManagerV1,
};
use wayland_protocols::wp::commit_timing::v1::client::wp_commit_timing_manager_v1::WpCommitTimingManagerV1;
use wayland_protocols::wp::content_type::v1::client::wp_content_type_manager_v1::WpContentTypeManagerV1;
use wayland_protocols::wp::content_type::v1::client::wp_content_type_v1::{Type, WpContentTypeV1};

use super::fixture::{Fixture, NODE, PLANES};
use super::test_client::Log;
use crate::bench::client::{Client, Flag, SharedBuffer, Window};
use crate::display::{Buffer, Extent, Format};
use crate::render::{RendererKind, Validation};

pub const FILM: f64 = 24_000.0 / 1001.0;

/// The text of a profile with these rates, and further keys for its display.
pub fn television(rates: &[f64], keys: &str) -> String {
    let modes: Vec<_> = rates.iter().map(|rate| format!("320x200@{rate:.3}")).collect();
    format!(
        "name = 'box'
        coherent = true
        display = [{{ connector = 'HDMI-A-1', modes = {modes:?}, deep_color = true {keys} }}]
        plane = [{{ kind = 'primary', formats = ['XRGB8888', 'ARGB8888', 'XRGB2101010', 'P010'], color_encodings = ['bt2020-limited'] }},
                 {{ kind = 'overlay', count = 2, formats = ['XRGB8888', 'ARGB8888'] }}]"
    )
}

impl Fixture {
    /// With the CPU renderer, and these keys for its output.
    pub fn television(profile: &str, keys: &str) -> Self {
        let mut fixture = Self::simulated_with(NODE, (RendererKind::Cpu, Validation::Off), profile, PLANES);
        fixture.configure(&format!("output = [{{ name = '*', {keys} }}]"));
        fixture
    }

    /// Wakes only at the compositor's own deadlines, so it also shows that none is missing.
    pub fn sleep_until(&mut self, end: Duration) {
        loop {
            self.serve();
            let (timeout, now) = (self.time_to_wake(), self.outputs().now());
            if now >= end {
                return;
            }
            self.skip(timeout.unwrap_or(Duration::MAX).max(Duration::from_micros(1)).min(end - now));
        }
    }

    /// On a manual clock, a page flip makes no descriptor readable.
    fn time_to_wake(&mut self) -> Option<Duration> {
        let (timeout, now) = (self.server.timeout(), self.outputs().now());
        let output = &self.outputs().list[0];
        let vblank =
            output.card.device.next_vblank(output.mode.display(), now).filter(|_| !output.has_variable_refresh());
        let flip = vblank.map_or(Duration::from_millis(1), |vblank| vblank.time - now);
        timeout.into_iter().chain(output.has_frame_in_flight().then_some(flip)).min()
    }

    pub fn sleep(&mut self, seconds: f64) {
        let end = self.outputs().now() + Duration::from_secs_f64(seconds);
        self.sleep_until(end);
    }

    /// The first output's rate, to three places.
    pub fn rate(&self) -> String {
        self.status().mode.split_once('@').unwrap().1.to_owned()
    }

    pub fn modesets(&self) -> u64 {
        self.controller().counts().modesets
    }
}

/// Gives a surface a colour space at its next commit. `peak` is its mastering luminance and its MaxCLL.
pub fn describe(client: &Client, surface: &WlSurface, space: (Primaries, TransferFunction), peak: Option<u32>) {
    let manager: WpColorManagerV1 = client.bind(Log::default()).unwrap();
    let creator = manager.create_parametric_creator(&client.handle, Log::default());
    creator.set_primaries_named(space.0);
    creator.set_tf_named(space.1);
    if let Some(peak) = peak {
        creator.set_mastering_luminance(50, peak);
        creator.set_max_cll(peak);
    }
    let description = creator.create(&client.handle, Log::default());
    let managed = manager.get_surface(surface, &client.handle, Log::default());
    managed.set_image_description(&description, RenderIntent::Perceptual);
}

/// As mpv does, it commits each frame at its time, but not before the last one's frame callback, and skips late ones.
pub struct Player {
    pub client: Client,
    pub window: Window,
    pub content_type: WpContentTypeV1,
    /// The most that a commit is late by.
    pub jitter: Duration,
    buffer: SharedBuffer,
    is_due: Option<Flag>,
    rng: Rng,
}

impl Player {
    pub fn new(fixture: &mut Fixture, content_type: Type) -> Self {
        let mut client = fixture.connect();
        let window = Window::open(&mut client, "player", || fixture.serve()).unwrap();
        let manager: WpContentTypeManagerV1 = client.bind(Log::default()).unwrap();
        let tag = manager.get_surface_content_type(&window.surface, &client.handle, Log::default());
        tag.set_content_type(content_type);
        let buffer = client.share(Buffer::in_shared_memory(Extent::new(320, 200), Format::XRGB8888).unwrap(), true);
        let jitter = Duration::from_millis(3);
        Self {
            client,
            window,
            content_type: tag,
            jitter,
            buffer: buffer.unwrap(),
            is_due: None,
            rng: Rng::with_seed(7),
        }
    }

    pub fn show(&mut self, fixture: &mut Fixture) {
        self.buffer.attach_to(&self.window.surface, self.buffer.pixels.extent().into());
        self.is_due = Some(self.window.commit(&self.client));
        self.client.connection.flush().unwrap();
        fixture.serve();
    }

    fn await_callback(&mut self, fixture: &mut Fixture) {
        let is_due = self.is_due.take();
        self.client.dispatch(Duration::ZERO).unwrap();
        while is_due.as_ref().is_some_and(|is_due| !is_due.load(Ordering::Relaxed)) {
            let timeout = fixture.time_to_wake().unwrap();
            fixture.sleep(timeout.as_secs_f64() + 1e-6);
            self.client.dispatch(Duration::ZERO).unwrap();
        }
    }

    pub fn play(&mut self, fixture: &mut Fixture, rate: f64, seconds: f64) {
        let start = fixture.outputs().now();
        let time_of = |frame: u32| start + Duration::from_secs_f64(f64::from(frame) / rate);
        let count = (seconds * rate).round() as u32;
        for frame in 0..count {
            self.await_callback(fixture);
            if fixture.outputs().now() < time_of(frame + 1) {
                fixture.sleep_until(time_of(frame) + self.jitter.mul_f64(self.rng.f64()));
                self.show(fixture);
            }
        }
        fixture.sleep_until(time_of(count));
    }

    /// Commits three frames at a time, each with its timestamp.
    pub fn play_in_bursts(&mut self, fixture: &mut Fixture, rate: f64, seconds: f64) {
        let manager: WpCommitTimingManagerV1 = self.client.bind(Log::default()).unwrap();
        let timer = manager.get_timer(&self.window.surface, &self.client.handle, Log::default());
        let start = fixture.outputs().now();
        let time_of = |frame: u32| start + Duration::from_secs_f64(f64::from(frame) / rate);
        for frame in 0..(seconds * rate) as u32 {
            fixture.sleep_until(time_of(frame / 3 * 3));
            let time = time_of(frame + 1);
            timer.set_timestamp(0, time.as_secs() as u32, time.subsec_nanos());
            self.show(fixture);
            self.client.dispatch(Duration::ZERO).unwrap();
        }
    }
}
