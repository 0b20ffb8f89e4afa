//! What passes between the compositor and the window manager's thread.

use smithay::utils::{Logical, Point, Size};
use x11rb::protocol::Event;
use x11rb::protocol::xproto::Window;

/// What an X11 client has said of its window.
#[derive(Clone, Default, PartialEq)]
pub struct Properties {
    pub class: String,
    pub title: String,
    pub is_dialog: bool,
    pub parent: Option<Window>,
    pub is_modal: bool,
    pub wants_fullscreen: bool,
    pub wants_maximized: bool,
    pub min_size: Size<i32, Logical>,
    pub max_size: Size<i32, Logical>,
    /// Set for an override-redirect window, such as a menu, which places itself.
    pub position: Option<Point<i32, Logical>>,
    pub pid: i32,
}

/// From the window manager. Its channel closes when Xwayland has ended.
pub enum Report {
    Started,
    /// A window has been mapped, or has changed since.
    Window(Window, Properties),
    /// The protocol id of a mapped window's `wl_surface`.
    Surface(Window, u32),
    Unmapped(Window),
    Pong(Window),
}

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Placement {
    pub position: Point<i32, Logical>,
    /// `None` leaves the size to the client.
    pub size: Option<Size<i32, Logical>>,
    pub is_fullscreen: bool,
    pub is_maximized: bool,
}

/// To the window manager.
pub enum Command {
    Place(Window, Placement),
    /// The visible windows, bottom first.
    Restack(Vec<Window>),
    Focus(Option<Window>),
    Close(Window),
    Ping(Window),
    /// This one comes from the thread that reads the X11 connection.
    Handle(Event),
    Stop,
}
