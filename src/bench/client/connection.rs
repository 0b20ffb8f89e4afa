//! The connection to a compositor: dispatching, globals and buffers.

use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use rustix::event::{PollFd, PollFlags, poll};
use wayland_client::backend::WaylandError;
use wayland_client::protocol::wl_buffer::WlBuffer;
use wayland_client::protocol::wl_registry::WlRegistry;
use wayland_client::protocol::wl_shm::{self, WlShm};
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_client::{Connection, Dispatch, EventQueue, Proxy, QueueHandle};
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_buffer_params_v1::Flags;
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_dmabuf_v1::ZwpLinuxDmabufV1;

use super::events::{Events, Flag};
use crate::display::{Buffer, BufferSpace, Format, Rect};

/// How long a compositor may take to answer.
const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Client {
    pub connection: Connection,
    pub events: Events,
    pub handle: QueueHandle<Events>,
    queue: EventQueue<Events>,
    registry: WlRegistry,
    bound: std::cell::RefCell<Vec<Box<dyn std::any::Any + Send>>>,
}

/// A `wl_buffer` with its memory.
pub struct SharedBuffer {
    pub pixels: Buffer,
    pub resource: WlBuffer,
    is_free: Flag,
}

impl SharedBuffer {
    /// Whether the compositor has released it since it was last attached.
    pub fn is_free(&self) -> bool {
        self.is_free.load(Ordering::Relaxed)
    }

    pub fn show_on(&self, surface: &WlSurface, damage: Rect<BufferSpace>) {
        self.attach_to(surface, damage);
        surface.commit();
    }

    pub fn attach_to(&self, surface: &WlSurface, damage: Rect<BufferSpace>) {
        self.is_free.store(false, Ordering::Relaxed);
        surface.attach(Some(&self.resource), 0, 0);
        surface.damage_buffer(damage.x, damage.y, damage.width as i32, damage.height as i32);
    }
}

impl Client {
    /// Globals are known after the first [`Client::roundtrip`].
    pub fn new(stream: UnixStream) -> Result<Self> {
        let connection = Connection::from_socket(stream)?;
        let queue = connection.new_event_queue();
        let handle = queue.handle();
        let registry = connection.display().get_registry(&handle, ());
        Ok(Self { connection, events: Events::default(), handle, queue, registry, bound: Default::default() })
    }

    /// Sends requests, and handles the events that come within `timeout`.
    pub fn dispatch(&mut self, timeout: Duration) -> Result<()> {
        let ignore_would_block = |result: Result<(), WaylandError>| match result {
            Err(WaylandError::Io(error)) if error.kind() == std::io::ErrorKind::WouldBlock => Ok(()),
            other => other,
        };
        // If the flush fails because the compositor has disconnected us, its protocol error is still there to read, and
        // says more. So the flush's error is returned last.
        let sent = ignore_would_block(self.queue.flush());
        if let Some(reader) = self.queue.prepare_read() {
            let timeout = timeout.try_into().ok();
            rustix::io::retry_on_intr(|| {
                poll(&mut [PollFd::new(&reader.connection_fd(), PollFlags::IN)], timeout.as_ref())
            })?;
            ignore_would_block(reader.read().map(drop))?;
        }
        self.queue.dispatch_pending(&mut self.events)?;
        Ok(sent?)
    }

    /// Returns once the compositor has handled every request so far. `serve` is called between dispatches, to run a
    /// compositor that is in the same thread.
    pub fn roundtrip(&mut self, mut serve: impl FnMut()) -> Result<()> {
        let is_done = Flag::default();
        let start = Instant::now();
        self.connection.display().sync(&self.handle, is_done.clone());
        while !is_done.load(Ordering::Relaxed) {
            ensure!(start.elapsed() < TIMEOUT, "the compositor does not answer");
            self.dispatch(Duration::ZERO)?;
            serve();
            self.dispatch(if is_done.load(Ordering::Relaxed) { Duration::ZERO } else { Duration::from_millis(1) })?;
        }
        Ok(())
    }

    /// Makes round trips until `is_there` returns true. `what` names the awaited event in the timeout error.
    pub fn await_event(&mut self, what: &str, is_there: fn(&Events) -> bool, mut serve: impl FnMut()) -> Result<()> {
        let start = Instant::now();
        while !is_there(&self.events) {
            ensure!(start.elapsed() < TIMEOUT, "the compositor does not send {what}");
            self.roundtrip(&mut serve)?;
        }
        Ok(())
    }

    /// The global with this interface, bound when first asked for.
    pub fn global<I: Proxy + Send + 'static>(&self) -> Result<I>
    where
        Events: Dispatch<I, ()>,
    {
        let mut bound = self.bound.borrow_mut();
        if let Some(known) = bound.iter().find_map(|each| each.downcast_ref::<I>()) {
            return Ok(known.clone());
        }
        let global: I = self.bind(())?;
        bound.push(Box::new(global.clone()));
        Ok(global)
    }

    /// Binds the first global with this interface, bypassing the cache. `data` is the new object's user data.
    pub fn bind<I: Proxy + 'static, U: Send + Sync + 'static>(&self, data: U) -> Result<I>
    where
        Events: Dispatch<I, U>,
    {
        let wanted = I::interface();
        let offered = self.events.globals.iter().find(|(_, interface, _)| interface == wanted.name);
        let &(name, _, version) = offered.with_context(|| format!("the compositor lacks {}", wanted.name))?;
        Ok(self.registry.bind(name, version.min(wanted.version), &self.handle, data))
    }

    /// Creates a `wl_buffer` for `pixels`: through `wl_shm` if `is_shm`, and otherwise through linux-dmabuf.
    pub fn share(&self, pixels: Buffer, is_shm: bool) -> Result<SharedBuffer> {
        let handle = &self.handle;
        let is_free = Flag::new(true.into());
        let format = pixels.format();
        let width = pixels.extent().width.try_into()?;
        let height = pixels.extent().height.try_into()?;
        let resource = if is_shm {
            let (fd, layout) = pixels.planes().next().context("a buffer without planes")?;
            let code = match format {
                Format::ARGB8888 => wl_shm::Format::Argb8888,
                Format::XRGB8888 => wl_shm::Format::Xrgb8888,
                other => other.0.try_into().ok().with_context(|| format!("wl_shm has no {format}"))?,
            };
            let pool = self.global::<WlShm>()?.create_pool(fd, rustix::fs::fstat(fd)?.st_size.try_into()?, handle, ());
            let offset = layout.offset.try_into()?;
            let stride = layout.stride.try_into()?;
            let buffer = pool.create_buffer(offset, width, height, stride, code, handle, is_free.clone());
            pool.destroy();
            buffer
        } else {
            let parameters = self.global::<ZwpLinuxDmabufV1>()?.create_params(handle, ());
            let modifier = pixels.modifier().0;
            for (plane, (fd, layout)) in (0..).zip(pixels.planes()) {
                parameters.add(fd, plane, layout.offset, layout.stride, (modifier >> 32) as u32, modifier as u32);
            }
            let buffer = parameters.create_immed(width, height, format.0, Flags::empty(), handle, is_free.clone());
            parameters.destroy();
            buffer
        };
        Ok(SharedBuffer { pixels, resource, is_free })
    }
}
