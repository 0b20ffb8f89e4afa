//! The backend for a Vulkan driver's own `VK_KHR_display`, where there is no usable GBM.
//!
//! It exposes the driver's first display as one connector, one CRTC and one opaque plane. Buffers are in shared memory,
//! and a thread copies each committed one into a swapchain image. Vulkan gives no presentation time here, so the page
//! flip event is sent once `vkQueuePresentKHR` has returned, and `commit/events.rs` paces it to the mode.

mod driver;
mod swapchain;

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use ash::vk;
use rustix::event::{EventfdFlags, eventfd};

use self::driver::Driver;
use self::swapchain::DisplaySwapchain;
use crate::display::backend::quirks::Quirks;
use crate::display::backend::{Backend, BackendEvent, Commit, CommitKind, Connector, Framebuffer, Hardware, Plane};
use crate::display::error::{Errno, Error, Result};
use crate::display::mode::Timings;
use crate::display::pixels::{Buffer, Extent, Format, Modifier, Rect, Transform, Usage};
use crate::display::plane::{Blend, PlaneFeatures, PlaneKind};

/// A commit, as it is sent to the thread that presents.
struct Request {
    /// The mode and the buffer to present. `None` turns the CRTC off, which destroys the swapchain.
    picture: Option<(vk::DisplayModeKHR, Buffer)>,
    /// The serial for the page flip event. `None` for a blocking commit, which gets no event.
    serial: Option<u64>,
}

struct Vulkan {
    connector: Connector,
    modes: Vec<(Timings, vk::DisplayModeKHR)>,
    requests: Option<mpsc::Sender<Request>>,
    flips: mpsc::Receiver<Result<u64>>,
    /// Readable when the thread has sent a serial or an error to `flips`, so that the event loop wakes.
    flip_eventfd: Arc<OwnedFd>,
    thread: Option<JoinHandle<()>>,
}

/// Opens the first display that a Vulkan driver offers.
pub(crate) fn open() -> Result<(Box<dyn Backend>, Hardware)> {
    let driver = Driver::open()?;
    let connector = driver.connector.clone();
    let modes = driver.modes.clone();
    let features = PlaneFeatures {
        kind: PlaneKind::Primary,
        formats: vec![(Format::XRGB8888, Modifier::LINEAR)],
        transforms: vec![Transform::Identity],
        color_encodings: Vec::new(),
        zpos: 0..=0,
        global_alpha: false,
        blends: vec![Blend::Premultiplied],
        async_flip: false,
        pipeline_curves: Vec::new(),
    };
    let plane = Plane { id: driver.plane, possible_crtcs: 1, features, initial_zpos: None, initial_connector: None };
    let hardware = Hardware {
        driver: driver.name.clone(),
        crtc_count: 1,
        planes: vec![plane],
        min_framebuffer: Extent::new(1, 1),
        max_framebuffer: Extent::new(driver.max_side, driver.max_side),
        cursor: Extent::default(),
        is_coherent: true,
        takes_fences: false,
        quirks: &Quirks::NONE,
    };

    let flip_eventfd =
        Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).map_err(Error::system("create an event"))?);
    let (requests, incoming) = mpsc::channel();
    let (done, flips) = mpsc::channel();
    let thread_eventfd = flip_eventfd.clone();
    let thread = std::thread::Builder::new().name("vulkan-display".to_owned()).spawn(move || {
        let mut swapchain = None;
        for Request { picture, serial } in incoming {
            let presented = DisplaySwapchain::update(&mut swapchain, &driver, picture);
            if let Some(flip) = presented.map(|()| serial).transpose() {
                let _ = done.send(flip);
                let _ = rustix::io::write(&thread_eventfd, &1_u64.to_ne_bytes());
            }
        }
    });
    let thread = Some(thread.map_err(Error::system("start a thread"))?);
    Ok((Box::new(Vulkan { connector, modes, requests: Some(requests), flips, flip_eventfd, thread }), hardware))
}

/// The index of a memory type that `allowed_bits`, the resource's `memoryTypeBits`, permits. Each of `preferences` is a
/// set of flags that the type must have; they are tried in order.
#[doc(hidden)]
pub fn find_memory_type(
    types: &[vk::MemoryType],
    allowed_bits: u32,
    preferences: &[vk::MemoryPropertyFlags],
) -> Option<u32> {
    let allowed = (0..u32::BITS).zip(types).filter(|(index, _)| allowed_bits >> index & 1 == 1);
    let found =
        preferences.iter().find_map(|&flags| allowed.clone().find(|(_, each)| each.property_flags.contains(flags)));
    found.map(|(index, _)| index)
}

impl Drop for Vulkan {
    fn drop(&mut self) {
        self.requests = None;
        // Closing `requests` ends the thread, which disconnects `flips`. Mesa blocks the thread while another VT is
        // active, so we join it only if it ends within the timeout. Otherwise `drop` would hang until a VT switch.
        let mut replies = std::iter::repeat_with(|| self.flips.recv_timeout(Duration::from_secs(5)));
        if replies.find_map(Result::err) == Some(mpsc::RecvTimeoutError::Disconnected)
            && let Some(thread) = self.thread.take()
        {
            let _ = thread.join();
        }
    }
}

impl Backend for Vulkan {
    fn connectors(&mut self) -> Result<Vec<Connector>> {
        Ok(vec![self.connector.clone()])
    }

    fn allocate(&mut self, extent: Extent, format: Format, _: &[Modifier], _: Usage) -> Result<Buffer> {
        Buffer::in_shared_memory(extent, format)
    }

    fn import(&mut self, buffer: &Buffer) -> Result<Framebuffer> {
        buffer
            .host_pages(0)
            .ok_or_else(|| Error::InvalidBuffer("it must be linear, and unable to shrink".to_owned()))?;
        Ok(Framebuffer { id: 0, buffer: buffer.clone(), _guard: Box::new(()) })
    }

    fn commit(&mut self, commit: &Commit<'_>) -> Result<Option<OwnedFd>, Errno> {
        let picture = commit.timings.map(|timings| {
            let &(_, mode) = self.modes.iter().find(|(own, _)| *own == timings)?;
            let [plane] = commit.planes else { return None };
            let buffer = &plane.framebuffer.buffer;
            let extent = timings.extent();
            let is_whole = (buffer.extent(), plane.settings.src, plane.settings.dst)
                == (extent, Rect::from(extent), Rect::from(extent));
            is_whole.then(|| (mode, buffer.clone()))
        });
        let picture = picture.map(|picture| picture.ok_or(Errno::EINVAL)).transpose()?;
        let serial = match commit.kind {
            CommitKind::Test => return Ok(None),
            CommitKind::Blocking => None,
            CommitKind::Flip { serial, .. } => Some(serial),
        };
        let requests = self.requests.as_ref().ok_or(Errno::ENODEV)?;
        requests.send(Request { picture, serial }).map_err(|_| Errno::ENODEV)?;
        Ok(None)
    }

    fn events(&mut self, events: &mut Vec<BackendEvent>) -> Result<()> {
        let _ = rustix::io::read(&self.flip_eventfd, &mut [0; 8]);
        for serial in self.flips.try_iter() {
            events.push(BackendEvent::PageFlip { serial: serial?, sequence: 0, time: Duration::ZERO });
        }
        Ok(())
    }

    fn become_master(&mut self) -> Result<()> {
        Ok(())
    }

    fn event_fds(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.flip_eventfd.as_fd()]
    }
}
