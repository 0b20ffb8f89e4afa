//! The window on a Wayland desktop.

use std::ffi::OsString;
use std::os::fd::{AsFd as _, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use anyhow::Result;
use smithay::backend::input::Axis;
use wayland_client::protocol::wl_compositor::WlCompositor;
use wayland_client::protocol::wl_keyboard::{self, KeyState, WlKeyboard};
use wayland_client::protocol::wl_pointer::{self, ButtonState, WlPointer};
use wayland_client::protocol::wl_seat::{self, Capability, WlSeat};
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_client::{WEnum, delegate_noop};
use wayland_protocols::xdg::decoration::zv1::client::zxdg_decoration_manager_v1::ZxdgDecorationManagerV1;
use wayland_protocols::xdg::decoration::zv1::client::zxdg_toplevel_decoration_v1::{Mode, ZxdgToplevelDecorationV1};
use wayland_protocols::xdg::shell::client::xdg_toplevel::XdgToplevel;
use wayland_protocols::xdg::shell::client::xdg_wm_base::XdgWmBase;

use super::host::{self, Input, TITLE, pixels};
use crate::bench::client::{Client, Events, Flag, SharedBuffer, on_event};
use crate::display::simulated::Picture;
use crate::display::{Buffer, Format};
use crate::seat::PIXELS_PER_NOTCH;

pub(super) struct Host {
    client: Client,
    surface: WlSurface,
    toplevel: XdgToplevel,
    buffers: Vec<SharedBuffer>,
    is_due: Flag,
    inputs: Receiver<Input>,
}

/// The user data of the host's `wl_seat`: where to send its input, and which of its devices we have bound.
struct Seat {
    inputs: Sender<Input>,
    has_keyboard: Flag,
    has_pointer: Flag,
}

impl Host {
    pub fn open(socket: OsString) -> Result<Self> {
        let mut client = Client::new(UnixStream::connect(crate::server::control::runtime_dir()?.join(socket))?)?;
        client.roundtrip(|| ())?;
        let handle = &client.handle;
        let surface = client.global::<WlCompositor>()?.create_surface(handle, ());
        let toplevel = client.global::<XdgWmBase>()?.get_xdg_surface(&surface, handle, ()).get_toplevel(handle, ());
        toplevel.set_title(TITLE.to_owned());
        toplevel.set_app_id("overplane".to_owned());
        if let Ok(decorations) = client.global::<ZxdgDecorationManagerV1>() {
            decorations.get_toplevel_decoration(&toplevel, handle, ()).set_mode(Mode::ServerSide);
        }
        let (sender, inputs) = mpsc::channel();
        // The window works without input, so a missing `wl_seat` is no error.
        let seat = Seat { inputs: sender, has_keyboard: Flag::default(), has_pointer: Flag::default() };
        let _ = client.bind::<WlSeat, _>(seat);
        surface.commit();
        client.await_event("a configure", |events| events.is_configured, || ())?;
        Ok(Self { client, surface, toplevel, buffers: Vec::new(), is_due: Flag::new(true.into()), inputs })
    }
}

impl host::Host for Host {
    fn fd(&self) -> BorrowedFd<'_> {
        self.client.connection.as_fd()
    }

    fn inputs(&mut self) -> Result<Vec<Input>> {
        self.client.dispatch(Duration::ZERO)?;
        // `dispatch` flushes before it reads, so a second call is needed to send the pongs and acks that the first
        // queued.
        self.client.dispatch(Duration::ZERO)?;
        Ok(self.inputs.try_iter().chain(self.client.events.is_closed.then_some(Input::Close)).collect())
    }

    fn is_ready(&self) -> bool {
        self.is_due.load(Ordering::Relaxed)
    }

    fn show(&mut self, picture: &Picture) -> Result<()> {
        let extent = picture.extent();
        let mut pixels = pixels(picture);
        for old in self.buffers.extract_if(.., |buffer| buffer.pixels.extent() != extent) {
            old.resource.destroy();
        }
        let buffer = match self.buffers.iter().position(SharedBuffer::is_free) {
            Some(free) => self.buffers.swap_remove(free),
            None => self.client.share(Buffer::in_shared_memory(extent, Format::XRGB8888)?, true)?,
        };
        buffer.pixels.paint(|_, _| pixels.next().unwrap_or(0))?;
        let width = extent.width.try_into()?;
        let height = extent.height.try_into()?;
        self.toplevel.set_min_size(width, height);
        self.toplevel.set_max_size(width, height);
        self.is_due = Flag::default();
        self.surface.frame(&self.client.handle, self.is_due.clone());
        buffer.show_on(&self.surface, extent.into());
        self.buffers.push(buffer);
        Ok(())
    }
}

on_event!(WlSeat, Seat, |_, seat, event, own, handle| {
    let wl_seat::Event::Capabilities { capabilities: WEnum::Value(capabilities) } = event else { return };
    let is_new = |known: &Flag, device: Capability| {
        !known.swap(capabilities.contains(device), Ordering::Relaxed) && capabilities.contains(device)
    };
    if is_new(&own.has_keyboard, Capability::Keyboard) {
        seat.get_keyboard(handle, own.inputs.clone());
    }
    if is_new(&own.has_pointer, Capability::Pointer) {
        seat.get_pointer(handle, own.inputs.clone());
    }
});

on_event!(WlKeyboard, Sender<Input>, |_, _, event, inputs, _| {
    let _ = inputs.send(match event {
        wl_keyboard::Event::Key { key, state: WEnum::Value(KeyState::Pressed), .. } => Input::Key(key, true),
        wl_keyboard::Event::Key { key, state: WEnum::Value(KeyState::Released), .. } => Input::Key(key, false),
        wl_keyboard::Event::Leave { .. } => Input::FocusLost,
        _ => return,
    });
});

on_event!(WlPointer, Sender<Input>, |_, pointer, event, inputs, _| {
    let _ = inputs.send(match event {
        wl_pointer::Event::Enter { serial, surface_x, surface_y, .. } => {
            // Our picture includes the cursor, so the desktop's is hidden.
            pointer.set_cursor(serial, None, 0, 0);
            Input::Motion(surface_x, surface_y)
        }
        wl_pointer::Event::Motion { surface_x, surface_y, .. } => Input::Motion(surface_x, surface_y),
        wl_pointer::Event::Button { button, state, .. } => {
            Input::Button(button, state == WEnum::Value(ButtonState::Pressed))
        }
        wl_pointer::Event::Axis { axis, value, .. } => {
            let is_vertical = axis == WEnum::Value(wl_pointer::Axis::VerticalScroll);
            Input::Scroll(if is_vertical { Axis::Vertical } else { Axis::Horizontal }, value / PIXELS_PER_NOTCH)
        }
        _ => return,
    });
});

delegate_noop!(Events: ZxdgDecorationManagerV1);
delegate_noop!(Events: ignore ZxdgToplevelDecorationV1);
