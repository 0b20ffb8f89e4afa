//! The backend for a Vulkan driver's own `VK_KHR_display`, where there is no usable GBM.
//!
//! It is the least that can show a compositor: the driver's first display, with one opaque plane. Buffers are in
//! shared memory, and a thread copies each to a swapchain. Vulkan tells nothing of when an image reached the
//! screen, so flips are reported as it takes them, and the stack paces them to the mode.

mod driver;
mod swapchain;

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use ash::vk;
use rustix::event::{EventfdFlags, eventfd};

use self::driver::Driver;
use self::swapchain::Screen;
use crate::display::backend::quirks::Quirks;
use crate::display::backend::{Backend, BackendEvent, Commit, CommitKind, Connector, Framebuffer, Hardware, Plane};
use crate::display::clock::Vblank;
use crate::display::error::{Errno, Error, Result};
use crate::display::mode::{Blanking, Timings};
use crate::display::pixels::{Buffer, Extent, Format, Modifier, Rect, Transform, Usage};
use crate::display::plane::{Blend, PlaneFeatures, PlaneKind};

/// What to show, in which mode, and the serial to report. With nothing to show, the display is let go.
type Order = (Option<(vk::DisplayModeKHR, Buffer)>, Option<u64>);

struct Vulkan {
    connector: Connector,
    modes: Vec<(Timings, vk::DisplayModeKHR)>,
    orders: Option<mpsc::Sender<Order>>,
    flips: mpsc::Receiver<Result<u64>>,
    /// Readable when there are flips.
    bell: Arc<OwnedFd>,
    thread: Option<JoinHandle<()>>,
}

pub(crate) fn open() -> Result<(Box<dyn Backend>, Hardware)> {
    let driver = Driver::open()?;
    // The stack wants timings, of which only the size and the rate mean anything here.
    let timings = |&(parameters, mode)| Some((Timings::cvt(parameters, Blanking::Reduced)?, mode));
    let modes: Vec<_> = driver.modes.iter().filter_map(timings).collect();
    let connector = Connector {
        id: 1,
        name: "Vulkan-1".to_owned(),
        path: Vec::new(),
        is_connected: !modes.is_empty(),
        has_bad_link: false,
        monitor: driver.monitor.clone(),
        millimetres: driver.millimetres,
        modes: modes.iter().map(|&(timings, _)| timings).collect(),
        blanking: Blanking::Reduced,
        possible_crtcs: 1,
        current_crtc: None,
        panel_orientation: Transform::Identity,
        persistent_content: driver.persistent_content,
        variable_refresh: false,
        deep_color: false,
    };
    let features = PlaneFeatures {
        kind: PlaneKind::Primary,
        formats: vec![(Format::XRGB8888, Modifier::LINEAR)],
        transforms: vec![Transform::Identity],
        color_encodings: Vec::new(),
        zpos: 0..=0,
        global_alpha: false,
        blends: vec![Blend::Premultiplied],
        async_flip: false,
    };
    let hardware = Hardware {
        driver: driver.name.clone(),
        crtc_count: 1,
        planes: vec![Plane {
            id: driver.plane,
            possible_crtcs: 1,
            features,
            initial_zpos: None,
            initial_connector: None,
        }],
        min_framebuffer: Extent::new(1, 1),
        max_framebuffer: Extent::new(driver.max_side, driver.max_side),
        cursor: Extent::default(),
        is_coherent: true,
        takes_fences: false,
        quirks: &Quirks::NONE,
    };

    let bell =
        Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).map_err(Error::system("create an event"))?);
    let ((orders, incoming), (done, flips), own_bell) = (mpsc::channel::<Order>(), mpsc::channel(), bell.clone());
    let thread = std::thread::Builder::new().name("vulkan-display".to_owned()).spawn(move || {
        let mut screen = None;
        for (picture, serial) in incoming {
            let shown = Screen::follow(&mut screen, &driver, picture);
            if let Some(news) = shown.map(|()| serial).transpose() {
                let _ = (done.send(news), rustix::io::write(&own_bell, &1_u64.to_ne_bytes()));
            }
        }
    });
    let thread = Some(thread.map_err(Error::system("start a thread"))?);
    Ok((Box::new(Vulkan { connector, modes, orders: Some(orders), flips, bell, thread }), hardware))
}

impl Drop for Vulkan {
    fn drop(&mut self) {
        self.orders = None;
        // While another console is active, Mesa waits for ours for ever. The thread's end closes its channel.
        let mut news = std::iter::repeat_with(|| self.flips.recv_timeout(Duration::from_secs(5)));
        if news.find_map(Result::err) == Some(mpsc::RecvTimeoutError::Disconnected) {
            let _ = self.thread.take().map(JoinHandle::join);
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
        Ok(Framebuffer { id: 0, buffer: buffer.clone(), _registration: Box::new(()) })
    }

    fn commit(&mut self, commit: &Commit<'_>) -> Result<Option<OwnedFd>, Errno> {
        let picture = commit.timings.map(|timings| {
            let &(_, mode) = self.modes.iter().find(|(own, _)| *own == timings)?;
            let [plane] = commit.planes else { return None };
            let (buffer, extent) = (&plane.framebuffer.buffer, timings.extent());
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
        self.orders.as_ref().and_then(|orders| orders.send((picture, serial)).ok()).map(|()| None).ok_or(Errno::ENODEV)
    }

    fn events(&mut self, events: &mut Vec<BackendEvent>) -> Result<()> {
        let _ = rustix::io::read(&self.bell, &mut [0; 8]);
        self.flips.try_iter().try_for_each(|serial| {
            serial.map(|serial| events.push(BackendEvent::Flipped { serial, sequence: 0, time: Duration::ZERO }))
        })
    }

    fn last_vblank(&mut self, _: usize) -> Option<Vblank> {
        None
    }

    fn request_vblank(&mut self, _: usize) -> bool {
        false
    }

    fn take_control(&mut self) -> Result<()> {
        Ok(())
    }

    fn event_fds(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.bell.as_fd()]
    }
}
