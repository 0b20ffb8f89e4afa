//! A client with plain windows that logs every event, and the fixture's methods for injecting input.

use std::fmt::Debug;
use std::sync::{Arc, Mutex};

use smithay::backend::input::{ButtonState, KeyState, Keycode};
use wayland_client::backend::ObjectData;
use wayland_client::protocol::wl_compositor::WlCompositor;
use wayland_client::protocol::wl_data_offer::WlDataOffer;
use wayland_client::protocol::wl_pointer::WlPointer;
use wayland_client::protocol::wl_seat::WlSeat;
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_client::{Connection, Dispatch, Proxy, QueueHandle};
use wayland_protocols::xdg::shell::client::xdg_surface::XdgSurface;
use wayland_protocols::xdg::shell::client::xdg_toplevel::XdgToplevel;
use wayland_protocols::xdg::shell::client::xdg_wm_base::XdgWmBase;
use wayland_protocols_wlr::output_management::v1::client::zwlr_output_mode_v1::ZwlrOutputModeV1;

use super::fixture::Fixture;
use crate::bench::client::{Client, Events};
use crate::config::Config;
use crate::display::{Buffer, Extent, Format};
use crate::seat::{BTN_LEFT, InputEvent};
use crate::server::{apply_config, flush_shell, handle_input};

pub const SUPER: u32 = 125;
pub const RED: u32 = 0xff_0000;
pub const GREEN: u32 = 0x00_ff00;
pub const BLUE: u32 = 0x00_00ff;

/// Events, each as `interface.Event { field: value, .. }`.
#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<Vec<String>>>);

impl Log {
    pub fn clear(&self) {
        self.0.lock().unwrap().clear();
    }
}

impl<I: Proxy<Event: Debug> + 'static> Dispatch<I, Log> for Events {
    fn event(_: &mut Self, _: &I, event: I::Event, log: &Log, _: &Connection, _: &QueueHandle<Self>) {
        log.0.lock().unwrap().push(format!("{}.{event:?}", I::interface().name));
    }

    /// Of the objects that a compositor makes, these tests meet only these two.
    fn event_created_child(_: u16, handle: &QueueHandle<Self>) -> Arc<dyn ObjectData> {
        match I::interface().name {
            "zwlr_output_head_v1" => handle.make_data::<ZwlrOutputModeV1, _>(Log::default()),
            _ => handle.make_data::<WlDataOffer, _>(Log::default()),
        }
    }
}

pub struct TestClient {
    pub wayland: Client,
    pub log: Log,
    pub handle: QueueHandle<Events>,
    pub seat: WlSeat,
    pub pointer: WlPointer,
}

pub struct TestWindow {
    pub surface: WlSurface,
    pub xdg: XdgSurface,
    pub toplevel: XdgToplevel,
}

impl TestClient {
    pub fn new(fixture: &mut Fixture) -> Self {
        let (client, log) = (fixture.connect(), Log::default());
        let (seat, handle) = (client.bind::<WlSeat, _>(log.clone()).unwrap(), client.handle.clone());
        seat.get_keyboard(&handle, log.clone());
        seat.get_touch(&handle, log.clone());
        Self { pointer: seat.get_pointer(&handle, log.clone()), wayland: client, log, handle, seat }
    }

    /// A client with one window, whose app id is `name`.
    pub fn with_window(fixture: &mut Fixture, name: &str, size: [u32; 2], color: u32) -> (Self, TestWindow) {
        let mut client = Self::new(fixture);
        let window = client.open(fixture, name, size, color, |_| ());
        (client, window)
    }

    pub fn bind<I: Proxy<Event: Debug> + 'static>(&self) -> I {
        self.wayland.bind(self.log.clone()).unwrap()
    }

    pub fn surface(&self) -> WlSurface {
        self.wayland.global::<WlCompositor>().unwrap().create_surface(&self.handle, self.log.clone())
    }

    pub fn xdg_surface(&self) -> (WlSurface, XdgSurface) {
        let surface = self.surface();
        let xdg = self.wayland.global::<XdgWmBase>().unwrap().get_xdg_surface(&surface, &self.handle, ());
        (surface, xdg)
    }

    pub fn open(
        &mut self,
        fixture: &mut Fixture,
        name: &str,
        size: [u32; 2],
        color: u32,
        prepare: impl FnOnce(&XdgToplevel),
    ) -> TestWindow {
        let (surface, xdg) = self.xdg_surface();
        let toplevel = xdg.get_toplevel(&self.handle, self.log.clone());
        toplevel.set_app_id(name.to_owned());
        prepare(&toplevel);
        surface.commit();
        self.fill(fixture, &surface, size, color);
        TestWindow { surface, xdg, toplevel }
    }

    /// Answers any configure, then shows one colour.
    pub fn fill(&mut self, fixture: &mut Fixture, surface: &WlSurface, size: [u32; 2], color: u32) {
        self.paint(fixture, surface, size, |_, _| color);
    }

    pub fn paint(
        &mut self,
        fixture: &mut Fixture,
        surface: &WlSurface,
        [width, height]: [u32; 2],
        pixel: impl FnMut(u32, u32) -> u32,
    ) {
        fixture.roundtrip(&mut self.wayland);
        let pixels = Buffer::in_shared_memory(Extent::new(width, height), Format::XRGB8888).unwrap();
        pixels.paint(pixel).unwrap();
        self.wayland.share(pixels.clone(), true).unwrap().show_on(surface, pixels.extent().into());
        self.sync(fixture);
    }

    /// Draws a window at the size that it was last told.
    pub fn ack_and_draw(&mut self, fixture: &mut Fixture, window: &TestWindow, color: u32) {
        let size = self.fields(fixture, "xdg_toplevel.Configure {", ["width", "height"]);
        self.fill(fixture, &window.surface, size.map(|side| side as u32), color);
    }

    /// Has its requests handled and shown, and hears what came of them.
    pub fn sync(&mut self, fixture: &mut Fixture) {
        fixture.roundtrip(&mut self.wayland);
        fixture.settle();
        fixture.roundtrip(&mut self.wayland);
    }

    /// Takes the events so far that start like this.
    pub fn take_events(&mut self, fixture: &mut Fixture, start: &str) -> Vec<String> {
        fixture.roundtrip(&mut self.wayland);
        fixture.roundtrip(&mut self.wayland);
        self.log.0.lock().unwrap().extract_if(.., |event| event.starts_with(start)).collect()
    }

    /// The names of those events, after their interface.
    pub fn names(&mut self, fixture: &mut Fixture, start: &str) -> Vec<String> {
        let name = |event: &String| event.split(['.', ' ']).nth(1).unwrap().to_owned();
        self.take_events(fixture, start).iter().map(name).filter(|name| name != "Frame").collect()
    }

    /// Numbers from the last of those events.
    #[track_caller]
    pub fn fields<const N: usize>(&mut self, fixture: &mut Fixture, start: &str, names: [&str; N]) -> [f64; N] {
        let event = self.take_events(fixture, start).pop().unwrap_or_else(|| panic!("no {start}"));
        let value = |name: &str| event.split_once(&format!(" {name}: "))?.1.split([',', ' ']).next()?.parse().ok();
        names.map(|name| value(name).unwrap_or_else(|| panic!("no {name} in {event}")))
    }

    pub fn serial(&mut self, fixture: &mut Fixture, start: &str) -> u32 {
        self.fields(fixture, start, ["serial"])[0] as u32
    }

    /// Runs until it is disconnected, and returns what it was told.
    pub fn disconnect_reason(mut self, fixture: &mut Fixture) -> String {
        fixture.disconnect_reason(&mut self.wayland)
    }
}

impl Fixture {
    pub fn configure(&mut self, text: &str) {
        apply_config(&mut self.server.compositor, Config::parse(text).unwrap()).unwrap();
        self.settle();
    }

    pub fn input(&mut self, event: InputEvent) {
        handle_input(&mut self.server.compositor, event, 0);
    }

    pub fn cycle_windows(&mut self) {
        self.server.compositor.shell.cycle_windows();
        flush_shell(&mut self.server.compositor);
    }

    pub fn point(&mut self, x: f64, y: f64) {
        self.input(InputEvent::PointerMotionAbsolute((x, y).into()));
    }

    pub fn button(&mut self, button: u32, is_down: bool) {
        self.input(InputEvent::PointerButton(
            button,
            if is_down { ButtonState::Pressed } else { ButtonState::Released },
        ));
    }

    pub fn click(&mut self, x: f64, y: f64) {
        self.point(x, y);
        [true, false].into_iter().for_each(|is_down| self.button(BTN_LEFT, is_down));
        self.settle();
    }

    /// By its evdev code.
    pub fn key(&mut self, key: u32, is_down: bool) {
        self.input(InputEvent::Key(
            Keycode::new(key + 8),
            if is_down { KeyState::Pressed } else { KeyState::Released },
        ));
    }

    pub fn chord(&mut self, keys: &[u32]) {
        keys.iter().for_each(|&key| self.key(key, true));
        keys.iter().rev().for_each(|&key| self.key(key, false));
        self.settle();
    }

    /// The first output's layers but the cursor, bottom first, each as `name WxH+X+Y`.
    pub fn layout(&mut self) -> Vec<String> {
        self.settle();
        let layers = self.status().layers.into_iter().filter(|layer| layer.name != "cursor");
        layers
            .map(|layer| format!("{} {}x{}{:+}{:+}", layer.name, layer.dst.2, layer.dst.3, layer.dst.0, layer.dst.1))
            .collect()
    }

    pub fn pixel(&mut self, x: usize, y: usize) -> u32 {
        let width = self.outputs().list[0].mode.extent().width as usize;
        let [red, green, blue] = self.picture(0)[y * width + x];
        u32::from_be_bytes([0, red, green, blue])
    }

    /// The name of the window or panel that has the keyboard.
    pub fn focus(&self) -> Option<String> {
        let compositor = &self.server.compositor;
        let focus = compositor.keyboard.current_focus()?;
        compositor.shell.trees().iter().find(|tree| tree.root == focus).map(|tree| tree.name.to_string())
    }
}
