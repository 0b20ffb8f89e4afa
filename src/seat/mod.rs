//! The seat: its session, and its keyboard, pointer and fingers.
//!
//! Real devices and the nested window both call the same few methods of [`Compositor`]: `key`, `move_pointer`,
//! `button`, `scroll` and `touch_*`. Their places are on the desktop, and their times are in milliseconds.

mod constraint;
mod cursor;
mod devices;
mod idle;
mod keyboard;
mod manager;
mod padding;
mod pointer;
mod session;
mod theme;
mod touch;
mod virtual_keyboard;

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use anyhow::{Context as _, Result};
use smithay::backend::input::{Keycode, TouchSlot};
use smithay::input::keyboard::{KeyboardHandle, LedState, XkbConfig};
use smithay::input::pointer::{CursorImageStatus, PointerHandle};
use smithay::input::touch::TouchHandle;
use smithay::input::{Seat, SeatHandler, SeatState};
use smithay::reexports::input;
use smithay::reexports::wayland_server::Resource as _;
use smithay::reexports::wayland_server::backend::ClientId;
use smithay::reexports::wayland_server::backend::ObjectId;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, SERIAL_COUNTER, Serial};
use smithay::wayland::cursor_shape::CursorShapeManagerState;
use smithay::wayland::pointer_constraints::PointerConstraintsState;
use smithay::wayland::relative_pointer::RelativePointerManagerState;
use smithay::wayland::tablet_manager::TabletSeatHandler;
use smithay::wayland::virtual_keyboard::VirtualKeyboardManagerState;

use self::cursor::Cursor;
use self::idle::Idle;
pub use self::pointer::{BTN_LEFT, BTN_MIDDLE, BTN_RIGHT, PIXELS_PER_NOTCH};
pub use self::session::{Session, display_cards};
use crate::config::KeyboardConfig;
use crate::server::Compositor;
use crate::shell::{Edges, Hand};
use crate::wayland::{Screen, Wayland, is_privileged};

/// A surface, and where it lies on the desktop.
type Target = (WlSurface, Point<f64, Logical>);

pub struct Input {
    pub keyboard: KeyboardHandle<Compositor>,
    pub pointer: PointerHandle<Compositor>,
    pub cursor: Cursor,
    pub idle: Idle,
    /// Whose surface was last clicked or touched, unless a key has been pressed since.
    pub last_pressed: Option<ClientId>,
    touch: TouchHandle<Compositor>,
    /// The fingers that are down: where each is, and what it went down on.
    fingers: HashMap<TouchSlot, (Point<f64, Logical>, Option<WlSurface>)>,
    /// What was beneath the pointer when that was last looked at.
    hovered: Option<Target>,
    /// The surface that has locked or confined the pointer.
    captor: Option<Target>,
    /// Keys whose press was a binding, and whose release is therefore no client's.
    bound_keys: HashSet<Keycode>,
    typing: virtual_keyboard::Typing,
    devices: Vec<input::Device>,
    state: SeatState<Compositor>,
    session: Option<manager::Manager>,
    wanted_console: Option<i32>,
}

impl Input {
    pub fn new(wayland: &mut Wayland, now: Duration) -> Result<Self> {
        let (mut state, handle) = (SeatState::new(), &wayland.handle);
        let usual = KeyboardConfig::default();
        let mut seat = state.new_wl_seat(handle, "seat0");
        let keyboard = seat
            .add_keyboard(XkbConfig::default(), usual.repeat_delay.0, usual.repeat_rate.0)
            .context("cannot load the keyboard layout; check XKB_DEFAULT_LAYOUT, and that xkb-data is installed")?;
        CursorShapeManagerState::new::<Compositor>(handle);
        PointerConstraintsState::new::<Compositor>(handle);
        RelativePointerManagerState::new::<Compositor>(handle);
        VirtualKeyboardManagerState::new::<Compositor, _>(handle, is_privileged);
        Ok(Self {
            keyboard,
            pointer: seat.add_pointer(),
            idle: Idle::new(handle, now),
            cursor: Cursor::new(wayland.new_layer_id()),
            last_pressed: None,
            touch: seat.add_touch(),
            fingers: HashMap::new(),
            hovered: None,
            captor: None,
            bound_keys: HashSet::new(),
            typing: Default::default(),
            devices: Vec::new(),
            state,
            session: None,
            wanted_console: None,
        })
    }
}

impl Compositor {
    /// The screen that the pointer is on, or else the first.
    pub fn current_screen(&self) -> Option<&Screen> {
        let pointed = self.wayland.screen_at(self.input.cursor.location).filter(|_| self.input.cursor.has_moved);
        pointed.or(self.wayland.screens.first())
    }

    /// The time, as input events carry it.
    pub fn milliseconds(&self) -> u32 {
        self.outputs.now().as_millis() as u32
    }

    /// Who made the press with this serial and where, if it is still held and was on the client that has `object`.
    pub fn held_press(&self, object: ObjectId, serial: Serial) -> Option<(Hand, Point<f64, Logical>)> {
        let (pointer, touch) = (&self.input.pointer, &self.input.touch);
        let clicked = pointer.grab_start_data().filter(|_| pointer.has_grab(serial));
        let touched = touch.grab_start_data().filter(|_| touch.has_grab(serial));
        let clicked = clicked.map(|press| (Hand::Pointer, press.focus, press.location));
        let (hand, pressed, at) =
            clicked.or(touched.map(|press| (Hand::Finger(press.slot), press.focus, press.location)))?;
        pressed?.0.id().same_client_as(&object).then_some((hand, at))
    }

    /// Starts a move or a resize that a client has asked for.
    pub fn drag_for(&mut self, window: &WlSurface, serial: Serial, edges: Edges) {
        if let Some((hand, start)) = self.held_press(window.id(), serial)
            && self.start_drag(window, hand, start, Some(edges))
        {
            if hand == Hand::Pointer { self.take_pointer() } else { self.cancel_touches() }
        }
    }

    /// Ends whatever the pointer and the fingers are in the midst of.
    pub fn let_go(&mut self) {
        self.end_drag();
        self.take_pointer();
        self.cancel_touches();
        self.input.touch.clone().unset_grab(self);
        self.input.fingers.clear();
        self.input.cursor.put_down();
        self.input.last_pressed = None;
    }

    /// What every click and touch does first: it closes other clients' menus, and raises and focuses.
    fn press(&mut self, surface: Option<WlSurface>) {
        self.shell.dismiss_menus(|owner| surface.as_ref().is_none_or(|own| !own.id().same_client_as(&owner.id())));
        match &surface {
            Some(surface) => self.activate(surface),
            None => self.rearrange(),
        }
        self.input.last_pressed = surface.and_then(|surface| Some(surface.client()?.id()));
    }
}

fn serial() -> Serial {
    SERIAL_COUNTER.next_serial()
}

impl SeatHandler for Compositor {
    type KeyboardFocus = WlSurface;
    type PointerFocus = WlSurface;
    type TouchFocus = WlSurface;

    fn seat_state(&mut self) -> &mut SeatState<Self> {
        &mut self.input.state
    }

    fn focus_changed(&mut self, seat: &Seat<Self>, focused: Option<&WlSurface>) {
        self.wayland.offer_selections(seat, focused);
    }

    fn cursor_image(&mut self, _: &Seat<Self>, image: CursorImageStatus) {
        self.input.cursor.image = image;
        self.damage();
    }

    fn led_state_changed(&mut self, _: &Seat<Self>, leds: LedState) {
        self.input.devices.iter_mut().for_each(|device| device.led_update(leds.into()));
    }
}

/// Smithay's cursor shapes ask for this. There are no tablets.
impl TabletSeatHandler for Compositor {}

smithay::delegate_seat!(Compositor);
smithay::delegate_cursor_shape!(Compositor);
smithay::delegate_relative_pointer!(Compositor);
