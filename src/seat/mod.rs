//! The seat: its session, its keyboard and its pointer.
//!
//! Ctrl+Alt+Fn switches the console and Ctrl+Alt+Backspace quits; every other key goes to the focused window. The
//! layout comes from the `XKB_DEFAULT_*` variables.

mod cursor;
mod keyboard;
mod pointer;
mod session;

use anyhow::{Context as _, Result};
use smithay::backend::input::{
    AbsolutePositionEvent, Event, InputBackend, InputEvent, KeyboardKeyEvent, PointerButtonEvent, PointerMotionEvent,
};
use smithay::backend::session::libseat::LibSeatSession;
use smithay::input::keyboard::{KeyboardHandle, XkbConfig};
use smithay::input::pointer::{CursorImageStatus, PointerHandle};
use smithay::input::{Seat, SeatHandler, SeatState};
use smithay::reexports::wayland_server::Resource;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::Rectangle;
use smithay::wayland::selection::data_device::set_data_device_focus;

use self::cursor::Cursor;
pub use self::session::{Session, display_cards};
use crate::compositor::Compositor;
use crate::wayland::Wayland;

const REPEAT_DELAY_MS: i32 = 400;
const REPEATS_PER_SECOND: i32 = 30;

pub struct Input {
    pub seat: Seat<Compositor>,
    pub keyboard: KeyboardHandle<Compositor>,
    pub pointer: PointerHandle<Compositor>,
    pub cursor: Cursor,
    state: SeatState<Compositor>,
    session: Option<LibSeatSession>,
    wanted_console: Option<i32>,
}

impl Input {
    pub fn new(wayland: &mut Wayland) -> Result<Self> {
        let mut state = SeatState::new();
        let mut seat = state.new_wl_seat(&wayland.handle, "seat0");
        let keyboard = seat
            .add_keyboard(XkbConfig::default(), REPEAT_DELAY_MS, REPEATS_PER_SECOND)
            .context("cannot load the keyboard layout; check XKB_DEFAULT_LAYOUT, and that xkb-data is installed")?;
        Ok(Self {
            keyboard,
            pointer: seat.add_pointer(),
            seat,
            cursor: Cursor::new(wayland.new_layer_id())?,
            state,
            session: None,
            wanted_console: None,
        })
    }
}

impl Compositor {
    fn handle_input<B: InputBackend>(&mut self, event: InputEvent<B>) {
        match event {
            InputEvent::Keyboard { event } => self.key(event.key_code(), event.state(), event.time_msec()),
            InputEvent::PointerMotion { event } => {
                self.move_pointer(self.input.pointer.current_location() + event.delta(), event.time_msec());
            }
            InputEvent::PointerMotionAbsolute { event } => {
                let desktop =
                    self.wayland.screens.iter().map(|screen| screen.area).reduce(Rectangle::merge).unwrap_or_default();
                self.move_pointer(desktop.loc.to_f64() + event.position_transformed(desktop.size), event.time_msec());
            }
            InputEvent::PointerButton { event } => self.button(event.button_code(), event.state(), event.time_msec()),
            InputEvent::PointerAxis { event } => self.scroll(&event),
            _ => {}
        }
    }
}

impl SeatHandler for Compositor {
    type KeyboardFocus = WlSurface;
    type PointerFocus = WlSurface;
    type TouchFocus = WlSurface;

    fn seat_state(&mut self) -> &mut SeatState<Self> {
        &mut self.input.state
    }

    fn focus_changed(&mut self, seat: &Seat<Self>, focused: Option<&WlSurface>) {
        set_data_device_focus(&self.wayland.handle, seat, focused.and_then(Resource::client));
    }

    fn cursor_image(&mut self, _: &Seat<Self>, image: CursorImageStatus) {
        self.input.cursor.image = image;
        self.damage();
    }
}

smithay::delegate_seat!(Compositor);
