//! The C structs of wlcs's headers. Each of ours starts with the fields that wlcs declares, followed by our own state.
//!
//! wlcs passes back only the pointers that it was given, from one thread, and destroys devices before their server.
//! A panic here ends the suite, which is the right report of a compositor that has died.

use std::collections::HashMap;
use std::ffi::{CString, c_char, c_int, c_void};
use std::os::fd::IntoRawFd as _;
use std::rc::Rc;
use std::sync::atomic::{AtomicU32, Ordering};

use overplane::internal::{Compositor, InputEvent, flush_shell, handle_input, milliseconds};
use smithay::backend::input::{ButtonState, TouchSlot};
use smithay::input::pointer::RelativeMotionEvent;
use smithay::reexports::wayland_server::Client;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point};
use smithay::wayland::compositor::with_states;
use smithay::wayland::shell::wlr_layer::{Anchor, LayerSurfaceCachedState, Margins};

use crate::server_thread::ServerThread;

// These come from the suite's own libwayland-client.
unsafe extern "C" {
    fn wl_display_get_fd(display: *mut c_void) -> c_int;
    fn wl_proxy_get_id(proxy: *mut c_void) -> u32;
}

#[repr(C)]
struct Integration {
    version: u32,
    create_server: extern "C" fn(c_int, *const *const c_char) -> Box<Server>,
    destroy_server: extern "C" fn(Box<Server>),
}

#[repr(C)]
struct Server {
    version: u32,
    start: extern "C" fn(&mut Self),
    stop: extern "C" fn(&mut Self),
    create_client_socket: extern "C" fn(&mut Self) -> c_int,
    position_window_absolute: extern "C" fn(&mut Self, *mut c_void, *mut c_void, c_int, c_int),
    create_pointer: extern "C" fn(&mut Self) -> Box<Pointer>,
    create_touch: extern "C" fn(&mut Self) -> Box<Touch>,
    get_descriptor: extern "C" fn(&Self) -> &Descriptor,
    thread: Rc<ServerThread>,
    /// Keyed by the socket descriptor that wlcs holds for each client.
    clients: HashMap<c_int, Client>,
    descriptor: Descriptor,
    _owned: (Vec<CString>, Vec<Extension>),
}

#[repr(C)]
struct Descriptor {
    version: u32,
    count: usize,
    extensions: *const Extension,
}

#[repr(C)]
struct Extension {
    name: *const c_char,
    version: u32,
}

#[repr(C)]
struct Pointer {
    version: u32,
    move_absolute: extern "C" fn(&Self, i32, i32),
    move_relative: extern "C" fn(&Self, i32, i32),
    button_up: extern "C" fn(&Self, c_int),
    button_down: extern "C" fn(&Self, c_int),
    destroy: extern "C" fn(Box<Self>),
    thread: Rc<ServerThread>,
}

#[repr(C)]
struct Touch {
    version: u32,
    down: extern "C" fn(&Self, i32, i32),
    motion: extern "C" fn(&Self, i32, i32),
    up: extern "C" fn(&Self),
    destroy: extern "C" fn(Box<Self>),
    thread: Rc<ServerThread>,
    slot: TouchSlot,
}

#[unsafe(export_name = "wlcs_server_integration")]
static INTEGRATION: Integration = Integration { version: 1, create_server, destroy_server: destroy };

extern "C" fn destroy<T>(_: Box<T>) {}

extern "C" fn create_server(_: c_int, _: *const *const c_char) -> Box<Server> {
    /// `start` and `stop` do nothing. The compositor runs from creation, as wlcs asks for its globals before `start`.
    extern "C" fn carry_on(_: &mut Server) {}
    extern "C" fn get_descriptor(server: &Server) -> &Descriptor {
        &server.descriptor
    }
    let thread = ServerThread::start().expect("the compositor starts");
    let globals = thread.globals().expect("the compositor lists its globals");
    let names: Vec<CString> =
        globals.iter().map(|global| CString::new(&*global.interface).unwrap_or_default()).collect();
    let extensions: Vec<Extension> = names
        .iter()
        .zip(&globals)
        .map(|(name, global)| Extension { name: name.as_ptr(), version: global.version })
        .collect();
    Box::new(Server {
        version: 2,
        start: carry_on,
        stop: carry_on,
        create_client_socket,
        position_window_absolute,
        create_pointer,
        create_touch,
        get_descriptor,
        thread: Rc::new(thread),
        clients: HashMap::new(),
        descriptor: Descriptor { version: 1, count: extensions.len(), extensions: extensions.as_ptr() },
        _owned: (names, extensions),
    })
}

extern "C" fn create_client_socket(server: &mut Server) -> c_int {
    let Ok((stream, Some(client))) = server.thread.connect() else { return -1 };
    let fd = stream.into_raw_fd();
    server.clients.insert(fd, client);
    fd
}

extern "C" fn position_window_absolute(
    server: &mut Server,
    display: *mut c_void,
    surface: *mut c_void,
    x: c_int,
    y: c_int,
) {
    // SAFETY: wlcs passes a live `wl_display`, and a `wl_surface` of it.
    let (client, id) = unsafe { (server.clients[&wl_display_get_fd(display)].clone(), wl_proxy_get_id(surface)) };
    server.thread.call(move |compositor| {
        let surface: WlSurface =
            client.object_from_protocol_id(&compositor.display_handle, id).expect("it is a surface");
        if compositor.shell.has_layer_surface(&surface) {
            move_layer_surface(compositor, &surface, x, y);
        } else {
            compositor.shell.move_window(&surface, Point::from((x, y)));
        }
        flush_shell(compositor);
    });
}

/// Only its client can position a layer surface, so this fakes a commit with an anchor and margins.
fn move_layer_surface(compositor: &mut Compositor, surface: &WlSurface, left: i32, top: i32) {
    let size = compositor.surfaces.get(surface).and_then(|state| state.size()).unwrap_or_default();
    with_states(surface, |states| {
        let mut state = states.cached_state.get::<LayerSurfaceCachedState>();
        let margin = Margins { left, top, ..Margins::default() };
        *state.pending() =
            LayerSurfaceCachedState { anchor: Anchor::TOP | Anchor::LEFT, margin, size, ..*state.pending() };
        *state.current() = *state.pending();
    });
    compositor.roles.commit(surface, &compositor.surfaces, &mut compositor.shell, &compositor.quotas);
}

fn send(compositor: &mut Compositor, event: InputEvent) {
    handle_input(compositor, event, milliseconds(&compositor.outputs));
}

extern "C" fn create_pointer(server: &mut Server) -> Box<Pointer> {
    fn from_fixed(x: i32, y: i32) -> Point<f64, Logical> {
        Point::from((f64::from(x) / 256.0, f64::from(y) / 256.0))
    }
    extern "C" fn move_absolute(pointer: &Pointer, x: i32, y: i32) {
        pointer.thread.call(move |compositor| send(compositor, InputEvent::PointerMotionAbsolute(from_fixed(x, y))));
    }
    extern "C" fn move_relative(pointer: &Pointer, x: i32, y: i32) {
        pointer.thread.call(move |compositor| {
            let delta = from_fixed(x, y);
            let utime = compositor.outputs.now().as_micros() as u64;
            send(compositor, InputEvent::PointerMotion(RelativeMotionEvent { delta, delta_unaccel: delta, utime }));
        });
    }
    extern "C" fn button<const IS_DOWN: bool>(pointer: &Pointer, button: c_int) {
        let state = if IS_DOWN { ButtonState::Pressed } else { ButtonState::Released };
        pointer
            .thread
            .call(move |compositor| send(compositor, InputEvent::PointerButton(button.cast_unsigned(), state)));
    }
    let thread = server.thread.clone();
    Box::new(Pointer {
        version: 1,
        move_absolute,
        move_relative,
        button_up: button::<false>,
        button_down: button::<true>,
        destroy,
        thread,
    })
}

extern "C" fn create_touch(server: &mut Server) -> Box<Touch> {
    static FINGERS: AtomicU32 = AtomicU32::new(0);
    fn in_a_frame(touch: &Touch, event: InputEvent) {
        touch.thread.call(move |compositor| {
            send(compositor, event);
            send(compositor, InputEvent::TouchFrame);
        });
    }
    // The header says that these are fixed-point numbers, but the suite passes whole pixels.
    extern "C" fn down(touch: &Touch, x: i32, y: i32) {
        in_a_frame(touch, InputEvent::TouchDown(touch.slot, Point::from((x, y)).to_f64()));
    }
    extern "C" fn motion(touch: &Touch, x: i32, y: i32) {
        in_a_frame(touch, InputEvent::TouchMotion(touch.slot, Point::from((x, y)).to_f64()));
    }
    extern "C" fn up(touch: &Touch) {
        in_a_frame(touch, InputEvent::TouchUp(touch.slot));
    }
    let slot = Some(FINGERS.fetch_add(1, Ordering::Relaxed)).into();
    Box::new(Touch { version: 1, down, motion, up, destroy, thread: server.thread.clone(), slot })
}
