//! What passes between the compositor and the window manager's thread.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use calloop::ping::Ping;
use smithay::utils::{Logical, Point, Size};
use x11rb::protocol::Event;
use x11rb::protocol::xproto::Window;

/// The window manager waits while the compositor has this many reports to read.
pub const MAX_REPORTS: usize = 256;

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

/// From the window manager.
pub enum Report {
    Started,
    /// A window has been mapped, or has changed since.
    Window(Window, Properties),
    /// The protocol id of a mapped window's `wl_surface`.
    Surface(Window, u32),
    Unmapped(Window),
    Pong(Window),
    /// Xwayland has ended. This is the last report.
    Ended,
}

/// Sends reports and wakes the event loop. It sends [`Report::Ended`] when it drops.
pub struct Reporter(SyncSender<Report>, Ping);

impl Reporter {
    pub fn new(ping: Ping) -> (Self, Receiver<Report>) {
        let (sender, receiver) = sync_channel(MAX_REPORTS);
        (Self(sender, ping), receiver)
    }

    pub(super) fn send(&self, report: Report) {
        // This fails only when the compositor no longer listens.
        let _ = self.0.send(report);
        self.1.ping();
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        self.send(Report::Ended);
    }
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
