//! The window on an X11 desktop.

use std::collections::VecDeque;
use std::os::fd::{AsFd as _, BorrowedFd};

use anyhow::{Result, bail, ensure};
use smithay::backend::input::Axis;
use x11rb::connection::{Connection as _, RequestConnection as _};
use x11rb::properties::WmSizeHints;
use x11rb::protocol::Event;
use x11rb::protocol::xproto::{
    AtomEnum, ConfigureWindowAux, ConnectionExt as _, CreateGCAux, CreateWindowAux, EventMask, ImageFormat, ImageOrder,
    PropMode, WindowClass,
};
use x11rb::rust_connection::RustConnection;
use x11rb::wrapper::ConnectionExt as _;

use super::host::{self, Input, TITLE, pixels};
use crate::display::Extent;
use crate::display::simulated::Picture;
use crate::seat::{BTN_LEFT, BTN_MIDDLE, BTN_RIGHT};

const DEPTH: u8 = 24;

pub(super) struct Host {
    connection: RustConnection,
    window: u32,
    /// The server's copy of the picture. It is the window's background, so we need not handle `Expose` events.
    pixmap: Option<(u32, Extent)>,
    gc: u32,
    delete_atom: u32,
}

impl Host {
    pub fn open() -> Result<Self> {
        let (connection, screen) = x11rb::connect(None)?;
        let screen = &connection.setup().roots[screen];
        ensure!(screen.root_depth == DEPTH, "it has {} bits of colour, not {DEPTH}", screen.root_depth);
        let window = connection.generate_id()?;
        let gc = connection.generate_id()?;
        let empty = connection.generate_id()?;
        let cursor = connection.generate_id()?;

        // Our picture includes the cursor, so the desktop's is hidden. Core X11 does that by a cursor with an empty
        // mask.
        connection.create_pixmap(1, empty, screen.root, 1, 1)?;
        connection.create_gc(gc, empty, &CreateGCAux::new())?;
        connection.poly_point(Default::default(), empty, gc, &[Default::default()])?;
        connection.free_gc(gc)?;
        connection.create_cursor(cursor, empty, empty, 0, 0, 0, 0, 0, 0, 0, 0)?;

        let keys = EventMask::KEY_PRESS | EventMask::KEY_RELEASE | EventMask::FOCUS_CHANGE;
        let pointer = EventMask::BUTTON_PRESS | EventMask::BUTTON_RELEASE | EventMask::POINTER_MOTION;
        let settings = CreateWindowAux::new().event_mask(keys | pointer).cursor(cursor);
        connection.create_window(DEPTH, window, screen.root, 0, 0, 1, 1, 0, WindowClass::INPUT_OUTPUT, 0, &settings)?;
        connection.create_gc(gc, window, &CreateGCAux::new().graphics_exposures(0))?;
        let atom = |name: &[u8]| Ok::<_, anyhow::Error>(connection.intern_atom(false, name)?.reply()?.atom);
        let delete_atom = atom(b"WM_DELETE_WINDOW")?;
        let protocols = atom(b"WM_PROTOCOLS")?;
        connection.change_property32(PropMode::REPLACE, window, protocols, AtomEnum::ATOM, &[delete_atom])?;
        for (property, text) in [(AtomEnum::WM_NAME, TITLE), (AtomEnum::WM_CLASS, "overplane\0Overplane\0")] {
            connection.change_property8(PropMode::REPLACE, window, property, AtomEnum::STRING, text.as_bytes())?;
        }
        Ok(Self { connection, window, pixmap: None, gc, delete_atom })
    }

    /// Gives the window a fixed size, and a pixmap of that size.
    fn resize(&mut self, extent: Extent) -> Result<u32> {
        let connection = &self.connection;
        let size = Some((extent.width.try_into()?, extent.height.try_into()?));
        let pixmap = connection.generate_id()?;
        connection.create_pixmap(DEPTH, pixmap, self.window, extent.width.try_into()?, extent.height.try_into()?)?;
        if let Some((old, _)) = self.pixmap.replace((pixmap, extent)) {
            connection.free_pixmap(old)?;
        }
        WmSizeHints { min_size: size, max_size: size, ..WmSizeHints::new() }
            .set_normal_hints(connection, self.window)?;
        connection
            .configure_window(self.window, &ConfigureWindowAux::new().width(extent.width).height(extent.height))?;
        connection.map_window(self.window)?;
        Ok(pixmap)
    }
}

fn button(number: u8, is_down: bool) -> Option<Input> {
    const BTN_SIDE: u32 = 0x113;
    match number {
        1..=3 => Some(Input::Button([BTN_LEFT, BTN_MIDDLE, BTN_RIGHT][usize::from(number) - 1], is_down)),
        4..=7 => {
            let axis = if number < 6 { Axis::Vertical } else { Axis::Horizontal };
            is_down.then_some(Input::Scroll(axis, if number.is_multiple_of(2) { -1.0 } else { 1.0 }))
        }
        8..=9 => Some(Input::Button(BTN_SIDE + u32::from(number) - 8, is_down)),
        _ => None,
    }
}

impl host::Host for Host {
    fn fd(&self) -> BorrowedFd<'_> {
        self.connection.stream().as_fd()
    }

    fn inputs(&mut self) -> Result<Vec<Input>> {
        self.connection.flush()?;
        let mut events: VecDeque<Event> =
            std::iter::from_fn(|| self.connection.poll_for_event().transpose()).collect::<Result<_, _>>()?;
        let mut inputs = Vec::new();
        // X11 keycodes are evdev codes plus 8.
        let key = |code: u8, is_down: bool| Some(Input::Key(code.checked_sub(8)?.into(), is_down));
        while let Some(event) = events.pop_front() {
            inputs.extend(match (event, events.front()) {
                // X11 sends key repeat as a release and a press with the same time. Both are dropped, because Wayland
                // clients repeat keys themselves.
                (Event::KeyRelease(up), Some(Event::KeyPress(down)))
                    if (up.detail, up.time) == (down.detail, down.time) =>
                {
                    events.pop_front();
                    None
                }
                (Event::KeyPress(event), _) => key(event.detail, true),
                (Event::KeyRelease(event), _) => key(event.detail, false),
                (Event::ButtonPress(event), _) => button(event.detail, true),
                (Event::ButtonRelease(event), _) => button(event.detail, false),
                (Event::MotionNotify(event), _) => Some(Input::Motion(event.event_x.into(), event.event_y.into())),
                (Event::FocusOut(_), _) => Some(Input::FocusLost),
                (Event::ClientMessage(event), _) if event.data.as_data32()[0] == self.delete_atom => Some(Input::Close),
                (Event::Error(error), _) => bail!("the X server refused a request: {error:?}"),
                _ => None,
            });
        }
        Ok(inputs)
    }

    fn is_ready(&self) -> bool {
        true
    }

    fn show(&mut self, picture: &Picture) -> Result<()> {
        const HEADER_BYTES: usize = 32;
        let extent = picture.extent();
        let pixmap =
            self.pixmap.filter(|&(_, size)| size == extent).map_or_else(|| self.resize(extent), |(id, _)| Ok(id))?;
        let connection = &self.connection;
        let stride = extent.width as usize * 4;
        let is_little_endian = connection.setup().image_byte_order == ImageOrder::LSB_FIRST;
        let bytes: Vec<u8> =
            pixels(picture).flat_map(if is_little_endian { u32::to_le_bytes } else { u32::to_be_bytes }).collect();
        let rows = ((connection.maximum_request_bytes() - HEADER_BYTES) / stride).max(1);
        for (top, band) in (0..).step_by(rows).zip(bytes.chunks(rows * stride)) {
            let width = extent.width.try_into()?;
            let height = (band.len() / stride).try_into()?;
            let top = usize::try_into(top)?;
            connection.put_image(ImageFormat::Z_PIXMAP, pixmap, self.gc, width, height, 0, top, 0, DEPTH, band)?;
        }
        let background = x11rb::protocol::xproto::ChangeWindowAttributesAux::new().background_pixmap(pixmap);
        connection.change_window_attributes(self.window, &background)?;
        connection.clear_area(false, self.window, 0, 0, 0, 0)?;
        Ok(())
    }
}
