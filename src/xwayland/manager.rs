//! Starts Xwayland, and is its window manager. It decides nothing: it reports windows, and does as the shell says.

use std::io;
use std::os::fd::{AsRawFd as _, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt as _;
use std::process::{self, Child, Stdio};
use std::sync::mpsc::{self, Receiver, Sender};

use anyhow::Result;
use foldhash::{HashMap, HashSet};
use rustix::io::{FdFlags, fcntl_setfd};
use x11rb::connection::Connection as _;
use x11rb::protocol::Event;
use x11rb::protocol::composite::{ConnectionExt as _, Redirect};
use x11rb::protocol::xproto::{
    Atom, AtomEnum, CONFIGURE_NOTIFY_EVENT, ChangeWindowAttributesAux, ClientMessageEvent, ConfigWindow,
    ConfigureNotifyEvent, ConfigureRequestEvent, ConfigureWindowAux, ConnectionExt as _, CreateWindowAux, EventMask,
    InputFocus, PropMode, StackMode, Window, WindowClass,
};
use x11rb::rust_connection::{DefaultStream, RustConnection};
use x11rb::wrapper::ConnectionExt as _;
use x11rb::{CURRENT_TIME, NONE};

use super::atoms::Atoms;
use super::display::X11Display;
use super::messages::{Command, Placement, Properties, Report, Reporter};
use super::properties;

/// ICCCM's values for `WM_STATE`.
const WITHDRAWN: u32 = 0;
const NORMAL: u32 = 1;

struct Manager<'a> {
    connection: &'a RustConnection,
    atoms: Atoms,
    root: Window,
    reporter: &'a Reporter,
    mapped: HashMap<Window, Mapped>,
    /// The windows whose properties must be read again at the end of the batch.
    stale: HashSet<Window>,
}

struct Mapped {
    properties: Properties,
    /// The size that its client has asked for.
    own_size: (u16, u16),
    placement: Placement,
}

/// Runs `command`, which is Xwayland, on a display. Returns its Wayland connection, and the window manager's channel.
pub fn start(
    mut command: process::Command,
    display: &X11Display,
    reporter: Reporter,
) -> io::Result<(UnixStream, Sender<Command>)> {
    let (wayland, their_wayland) = UnixStream::pair()?;
    let (x11, their_x11) = UnixStream::pair()?;
    let mut inherited = vec![their_wayland.as_raw_fd(), their_x11.as_raw_fd()];
    command.arg(format!(":{}", display.number)).args(["-rootless", "-wm", &their_x11.as_raw_fd().to_string()]);
    command.env("WAYLAND_SOCKET", their_wayland.as_raw_fd().to_string()).stdin(Stdio::null()).process_group(0);
    for socket in &display.sockets {
        command.args(["-listenfd", &socket.as_raw_fd().to_string()]);
        inherited.push(socket.as_raw_fd());
    }
    // SAFETY: The descriptors are open until `spawn` returns, and `fcntl` is safe between fork and exec.
    unsafe {
        command.pre_exec(move || {
            Ok(inherited.iter().try_for_each(|&fd| fcntl_setfd(BorrowedFd::borrow_raw(fd), FdFlags::empty()))?)
        });
    }
    let mut child = command.spawn()?;
    let (commands, queue) = mpsc::channel();
    let events = commands.clone();
    std::thread::Builder::new().name("xwm".to_owned()).spawn(move || {
        if let Err(error) = run(x11, &mut child, &reporter, &events, &queue) {
            tracing::warn!("Xwayland cannot be used: {error:#}");
        }
        let _ = child.kill();
        if let Ok(status) = child.wait() {
            tracing::info!("Xwayland has ended ({status})");
        }
    })?;
    Ok((wayland, commands))
}

fn run(
    socket: UnixStream,
    child: &mut Child,
    reporter: &Reporter,
    events: &Sender<Command>,
    queue: &Receiver<Command>,
) -> Result<()> {
    let connection = &RustConnection::connect_to_stream(DefaultStream::from_unix_stream(socket)?.0, 0)?;
    let mut manager = Manager::new(connection, reporter)?;
    std::thread::scope(|scope| {
        std::thread::Builder::new().name("xwm-events".to_owned()).spawn_scoped(scope, || {
            while connection.wait_for_event().is_ok_and(|event| events.send(Command::Handle(event)).is_ok()) {}
            let _ = events.send(Command::Stop);
        })?;
        while let Ok(first) = queue.recv() {
            let batch: Vec<Command> = std::iter::once(first).chain(queue.try_iter()).collect();
            if batch.iter().any(|command| matches!(command, Command::Stop)) || manager.execute_batch(batch).is_err() {
                break;
            }
        }
        // This ends the other thread.
        Ok(child.kill()?)
    })
}

impl<'a> Manager<'a> {
    fn new(connection: &'a RustConnection, reporter: &'a Reporter) -> Result<Self> {
        /// The arrow in X11's built-in font of cursors.
        const LEFT_PTR: u16 = 68;
        let atoms = Atoms::new(connection)?.reply()?;
        let root = connection.setup().roots[0].root;
        let [own, font, cursor] = [connection.generate_id()?, connection.generate_id()?, connection.generate_id()?];
        connection.open_font(font, b"cursor")?;
        connection.create_glyph_cursor(cursor, font, font, LEFT_PTR, LEFT_PTR + 1, 0, 0, 0, !0, !0, !0)?;
        connection.change_window_attributes(root, &ChangeWindowAttributesAux::new().cursor(cursor))?;
        let events = EventMask::SUBSTRUCTURE_REDIRECT | EventMask::SUBSTRUCTURE_NOTIFY;
        connection.change_window_attributes(root, &ChangeWindowAttributesAux::new().event_mask(events))?;
        // Xwayland makes surfaces only for windows that are redirected.
        connection.composite_redirect_subwindows(root, Redirect::MANUAL)?;

        connection.create_window(0, own, root, 0, 0, 1, 1, 0, WindowClass::INPUT_ONLY, 0, &CreateWindowAux::new())?;
        connection.change_property8(PropMode::REPLACE, own, atoms._NET_WM_NAME, atoms.UTF8_STRING, b"Overplane")?;
        let manager = Self { connection, atoms, root, reporter, mapped: HashMap::default(), stale: HashSet::default() };
        for window in [own, root] {
            manager.set(window, atoms._NET_SUPPORTING_WM_CHECK, AtomEnum::WINDOW, &[own])?;
        }
        let supported = [
            atoms._NET_ACTIVE_WINDOW,
            atoms._NET_WM_PING,
            atoms._NET_WM_STATE,
            atoms._NET_WM_STATE_FULLSCREEN,
            atoms._NET_WM_STATE_MAXIMIZED_HORZ,
            atoms._NET_WM_STATE_MAXIMIZED_VERT,
            atoms._NET_WM_STATE_MODAL,
        ];
        manager.set(root, atoms._NET_SUPPORTED, AtomEnum::ATOM, &supported)?;
        // The first tells toolkits that windows may be translucent. Once the second has an owner, Xwayland accepts clients.
        for selection in [atoms._NET_WM_CM_S0, atoms.WM_S0] {
            connection.set_selection_owner(own, selection, CURRENT_TIME)?.check()?;
        }
        reporter.send(Report::Started);
        Ok(manager)
    }

    /// Holds a server grab meanwhile. Other clients then wait, and cannot make events faster than we handle them. A
    /// bounded channel would not do that, as x11rb and Xwayland both queue events without a limit.
    fn execute_batch(&mut self, batch: Vec<Command>) -> Result<()> {
        // A request fails if its window has just been destroyed, of which an event follows.
        let log = |error| tracing::debug!("an X11 request failed: {error:#}");
        self.connection.grab_server()?;
        self.connection.flush()?;
        for command in batch {
            self.execute(command).unwrap_or_else(log);
        }
        for window in std::mem::take(&mut self.stale) {
            self.read_again(window).unwrap_or_else(log);
        }
        self.connection.ungrab_server()?;
        Ok(self.connection.flush()?)
    }

    fn execute(&mut self, command: Command) -> Result<()> {
        let Self { connection, atoms, .. } = *self;
        match command {
            Command::Handle(event) => self.handle(event)?,
            Command::Place(window, placement) => {
                if let Some(mapped) = self.mapped.get_mut(&window) {
                    mapped.placement = placement;
                }
                self.place(window)?;
            }
            Command::Restack(windows) => {
                for window in windows {
                    connection.configure_window(window, &ConfigureWindowAux::new().stack_mode(StackMode::ABOVE))?;
                }
            }
            Command::Focus(window) => {
                let id = window.unwrap_or(NONE);
                connection.set_input_focus(InputFocus::NONE, id, CURRENT_TIME)?;
                self.set(self.root, atoms._NET_ACTIVE_WINDOW, AtomEnum::WINDOW, &[id])?;
                if let Some(window) = window {
                    self.send_protocol(window, atoms.WM_TAKE_FOCUS)?;
                }
            }
            Command::Close(window) if !self.send_protocol(window, atoms.WM_DELETE_WINDOW)? => {
                connection.kill_client(window)?;
            }
            // A client that knows no pings must not count as hung.
            Command::Ping(window) if !self.send_protocol(window, atoms._NET_WM_PING)? => {
                self.reporter.send(Report::Pong(window))
            }
            Command::Close(_) | Command::Ping(_) | Command::Stop => {}
        }
        Ok(())
    }

    fn handle(&mut self, event: Event) -> Result<()> {
        let Self { connection, atoms, .. } = *self;
        match event {
            // Xwayland sends this for each window that has been mapped. Its id is free again only once we have seen the
            // surface destroyed, so it never names an older surface.
            Event::ClientMessage(message) if message.type_ == atoms.WL_SURFACE_ID && !event.sent_event() => {
                self.add(message.window)?;
                self.reporter.send(Report::Surface(message.window, message.data.as_data32()[0]));
            }
            Event::ClientMessage(message) => self.handle_message(&message),
            Event::MapRequest(request) => {
                self.set(request.window, atoms.WM_STATE, atoms.WM_STATE, &[NORMAL, NONE])?;
                connection.configure_window(request.window, &ConfigureWindowAux::new().border_width(0))?;
                connection.map_window(request.window)?;
            }
            Event::UnmapNotify(notice) if !event.sent_event() => {
                if let Some(mapped) = self.mapped.remove(&notice.window) {
                    self.reporter.send(Report::Unmapped(notice.window));
                    if mapped.properties.position.is_none() {
                        self.set(notice.window, atoms.WM_STATE, atoms.WM_STATE, &[WITHDRAWN, NONE])?;
                        connection.delete_property(notice.window, atoms._NET_WM_STATE)?;
                    }
                }
            }
            Event::ConfigureRequest(request) => self.handle_configure_request(&request)?,
            Event::ConfigureNotify(notice) if notice.override_redirect => self.change(notice.window, |own| {
                own.position = own.position.map(|_| (notice.x.into(), notice.y.into()).into());
            }),
            Event::PropertyNotify(notice) if self.mapped.contains_key(&notice.window) => {
                let ours =
                    [AtomEnum::WM_NAME, AtomEnum::WM_CLASS, AtomEnum::WM_TRANSIENT_FOR, AtomEnum::WM_NORMAL_HINTS];
                if notice.atom == atoms._NET_WM_NAME || ours.map(Atom::from).contains(&notice.atom) {
                    self.stale.insert(notice.window);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn add(&mut self, window: Window) -> Result<()> {
        let watch = ChangeWindowAttributesAux::new().event_mask(EventMask::PROPERTY_CHANGE);
        self.connection.change_window_attributes(window, &watch)?;
        let properties = properties::read(self.connection, &self.atoms, window)?;
        let geometry = self.connection.get_geometry(window)?.reply()?;
        self.reporter.send(Report::Window(window, properties.clone()));
        let own_size = (geometry.width, geometry.height);
        self.mapped.entry(window).or_insert(Mapped { properties, own_size, placement: Placement::default() });
        Ok(())
    }

    fn read_again(&mut self, window: Window) -> Result<()> {
        let Some(old) = self.mapped.get(&window) else { return Ok(()) };
        let new = properties::read(self.connection, &self.atoms, window)?;
        let needs_placing = new.position.is_none() && new.min_size != old.properties.min_size;
        // Once a window is mapped, `_NET_WM_STATE` holds our answer, and no longer its wishes.
        self.change(window, |own| {
            *own = Properties { wants_fullscreen: own.wants_fullscreen, wants_maximized: own.wants_maximized, ..new };
        });
        if needs_placing { self.place(window) } else { Ok(()) }
    }

    fn change(&mut self, window: Window, change: impl FnOnce(&mut Properties)) {
        let Some(Mapped { properties, .. }) = self.mapped.get_mut(&window) else { return };
        let before = properties.clone();
        change(properties);
        if *properties != before {
            let report = Report::Window(window, properties.clone());
            self.reporter.send(report);
        }
    }

    fn handle_message(&mut self, message: &ClientMessageEvent) {
        let atoms = self.atoms;
        let [first, second, third, ..] = message.data.as_data32();
        if message.type_ == atoms.WM_PROTOCOLS && first == atoms._NET_WM_PING {
            self.reporter.send(Report::Pong(third));
        } else if message.type_ == atoms._NET_WM_STATE {
            self.change(message.window, |own| {
                for (state, flag) in [
                    (atoms._NET_WM_STATE_FULLSCREEN, &mut own.wants_fullscreen),
                    (atoms._NET_WM_STATE_MAXIMIZED_VERT, &mut own.wants_maximized),
                    (atoms._NET_WM_STATE_MODAL, &mut own.is_modal),
                ] {
                    // The first word is 0 to remove the states, 1 to add them, and 2 to toggle them.
                    if [second, third].contains(&state) {
                        *flag = first == 1 || first == 2 && !*flag;
                    }
                }
            });
        }
    }

    /// A window may choose its size until it is mapped, and afterwards as long as the shell leaves that to it.
    fn handle_configure_request(&mut self, request: &ConfigureRequestEvent) -> Result<()> {
        let Some(Mapped { own_size, .. }) = self.mapped.get_mut(&request.window) else {
            let wanted = ConfigureWindowAux::from_configure_request(request).sibling(None).stack_mode(None);
            self.connection.configure_window(request.window, &wanted)?;
            return Ok(());
        };
        if request.value_mask.contains(ConfigWindow::WIDTH) {
            own_size.0 = request.width;
        }
        if request.value_mask.contains(ConfigWindow::HEIGHT) {
            own_size.1 = request.height;
        }
        self.place(request.window)
    }

    fn place(&self, window: Window) -> Result<()> {
        let Some(Mapped { properties, own_size, placement }) = self.mapped.get(&window) else { return Ok(()) };
        let coordinate = |number: i32| number.clamp(i16::MIN.into(), i16::MAX.into()) as i16;
        let side = |number: i32| coordinate(number).max(1).cast_unsigned();
        let (x, y) = (coordinate(placement.position.x), coordinate(placement.position.y));
        // The shell enlarges a window that is below its minimum. To shrink it again would repeat that for ever.
        let own_size = (own_size.0.max(side(properties.min_size.w)), own_size.1.max(side(properties.min_size.h)));
        let (width, height) = placement.size.map_or(own_size, |size| (side(size.w), side(size.h)));
        let geometry = ConfigureWindowAux::new().x(i32::from(x)).y(i32::from(y));
        self.connection.configure_window(window, &geometry.width(u32::from(width)).height(u32::from(height)))?;
        // ICCCM has the window manager answer every request, even if nothing has changed.
        let response_type = CONFIGURE_NOTIFY_EVENT;
        let notice =
            ConfigureNotifyEvent { response_type, event: window, window, x, y, width, height, ..Default::default() };
        self.connection.send_event(false, window, EventMask::STRUCTURE_NOTIFY, notice)?;
        let states = [
            (self.atoms._NET_WM_STATE_FULLSCREEN, placement.is_fullscreen),
            (self.atoms._NET_WM_STATE_MAXIMIZED_HORZ, placement.is_maximized),
            (self.atoms._NET_WM_STATE_MAXIMIZED_VERT, placement.is_maximized),
            (self.atoms._NET_WM_STATE_MODAL, properties.is_modal),
        ];
        let states: Vec<Atom> = states.into_iter().filter_map(|(state, is_set)| is_set.then_some(state)).collect();
        self.set(window, self.atoms._NET_WM_STATE, AtomEnum::ATOM, &states)
    }

    /// Sends a message of `WM_PROTOCOLS` if the window takes part in that protocol, and returns whether it does.
    fn send_protocol(&self, window: Window, protocol: Atom) -> Result<bool> {
        let takes_part = properties::words(self.connection, window, self.atoms.WM_PROTOCOLS)?.contains(&protocol);
        if takes_part {
            let message =
                ClientMessageEvent::new(32, window, self.atoms.WM_PROTOCOLS, [protocol, CURRENT_TIME, window, 0, 0]);
            self.connection.send_event(false, window, EventMask::NO_EVENT, message)?;
        }
        Ok(takes_part)
    }

    fn set(&self, window: Window, name: Atom, kind: impl Into<Atom>, words: &[u32]) -> Result<()> {
        self.connection.change_property32(PropMode::REPLACE, window, name, kind, words)?;
        Ok(())
    }
}
