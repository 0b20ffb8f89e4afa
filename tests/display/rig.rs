//! A device of either backend, and a way to look at its screen.

use std::time::Duration;

use overplane::display::simulated::{Profile, VirtualController};
use overplane::display::*;

use super::kernel::{Kernel, vkms};

pub const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Rig {
    pub device: Device,
    pub display: Display,
    pub mode: Mode,
    pub readback: Readback,
}

/// Where a test reads the picture on screen from.
pub enum Readback {
    Controller(VirtualController),
    Kernel(Kernel),
}

impl Rig {
    pub fn simulated(profile: &str) -> Self {
        let profile = profile.parse().or_else(|_| Profile::load(profile)).unwrap();
        let (device, controller) = VirtualController::open(&profile, Clock::manual()).unwrap();
        Self::new(device, Readback::Controller(controller))
    }

    pub fn kms() -> Self {
        let (device, kernel) = Kernel::open(vkms());
        Self::new(device, Readback::Kernel(kernel))
    }

    pub fn new(device: Device, readback: Readback) -> Self {
        let display = device.displays()[0].display;
        let mode = device.create_mode(display, "320x200@60".parse().unwrap()).unwrap();
        Self { device, display, mode, readback }
    }

    pub fn controller(&self) -> &VirtualController {
        let Readback::Controller(controller) = &self.readback else { panic!("not the virtual controller") };
        controller
    }

    /// The colours at some points, as `0xRRGGBB`.
    pub fn colors<const N: usize>(&self, points: [(u32, u32); N]) -> [u32; N] {
        let pixels: Vec<[u8; 3]> = match &self.readback {
            Readback::Controller(controller) => {
                controller.capture(self.display).unwrap().blend().to_rgb8().as_chunks().0.to_vec()
            }
            Readback::Kernel(kernel) => kernel.picture(),
        };
        points
            .map(|(x, y)| pixels[(y * self.mode.extent().width + x) as usize])
            .map(|[r, g, b]| u32::from_be_bytes([0, r, g, b]))
    }

    pub fn color(&self) -> u32 {
        self.colors([(5, 5)])[0]
    }

    pub fn surface(&self, plane: u32, change: impl FnOnce(&mut SurfaceCreateInfo)) -> Result<Surface> {
        let mut info = SurfaceCreateInfo::new(self.mode, plane);
        change(&mut info);
        self.device.create_surface(info)
    }

    /// The index of the display's primary plane.
    pub fn primary(&self) -> u32 {
        let is_primary = |(index, plane): &(u32, PlaneProperties)| {
            plane.features.kind == PlaneKind::Primary && self.device.is_plane_available(*index, self.display)
        };
        (0..).zip(self.device.planes()).find(is_primary).unwrap().0
    }

    /// A full-screen image of one colour for the primary plane.
    pub fn backdrop(&self, color: u32) -> PlaneUpdate {
        self.tile(self.primary(), Format::XRGB8888, self.mode.extent().into(), color, |_| ())
    }

    pub fn tile(
        &self,
        plane: u32,
        format: Format,
        dst: Rect<OutputSpace>,
        pixel: u32,
        change: impl FnOnce(&mut SurfaceCreateInfo),
    ) -> PlaneUpdate {
        let image = self.device.allocate(dst.extent(), format).unwrap();
        image.buffer().paint(|_, _| pixel).unwrap();
        let surface = self.surface(plane, |info| {
            info.image_extent = dst.extent();
            change(info);
        });
        let mut update = PlaneUpdate::new(surface.unwrap(), image);
        update.dst = dst;
        update
    }

    pub fn swapchain(&self, modes: &[PresentMode], images: u32) -> Swapchain {
        let mut info = SwapchainCreateInfo::new(Format::XRGB8888);
        info.present_mode = modes[0];
        info.present_modes = modes.to_vec();
        info.image_count = images;
        Swapchain::new(&self.device, self.surface(0, |_| ()).unwrap(), info).unwrap()
    }

    /// Presents, and waits until that is on screen.
    pub fn show(&self, updates: impl IntoIterator<Item = PlaneUpdate>) -> Flip {
        let id = self.device.present(Present::new(self.mode, updates)).unwrap().id;
        self.outcomes(&[id])[0].expect("it was discarded")
    }

    /// Waits for what becomes of each present: its flip, or `None` if it is discarded.
    pub fn outcomes(&self, ids: &[PresentId]) -> Vec<Option<Flip>> {
        let mut outcomes = std::collections::HashMap::new();
        while !ids.iter().all(|id| outcomes.contains_key(id)) {
            let events = self.device.wait(TIMEOUT).unwrap();
            assert!(!events.is_empty(), "no event for a present");
            for event in events {
                let repeated = match event {
                    Event::Presented { id, flip, .. } => outcomes.insert(id, Some(flip)),
                    Event::Discarded { id, .. } => outcomes.insert(id, None),
                    other => panic!("{other:?}"),
                };
                assert_eq!(repeated, None);
            }
        }
        ids.iter().map(|id| outcomes[id]).collect()
    }

    /// Waits for the one event of a hotplug, and returns its display.
    pub fn hotplug(&self) -> Display {
        let [Event::Hotplug { display, .. }] = self.device.wait(TIMEOUT).unwrap()[..] else {
            panic!("not one hotplug")
        };
        display
    }

    /// Lets some vblanks pass, and returns the other events of that time.
    pub fn idle(&self, vblanks: u32) -> Vec<Event> {
        let mut others = Vec::new();
        for _ in 0..vblanks {
            self.device.register_first_pixel_out(self.display).unwrap();
            let is_vblank = |event: &mut Event| matches!(event, Event::FirstPixelOut { .. });
            while others.extract_if(.., is_vblank).count() == 0 {
                let events = self.device.wait(TIMEOUT).unwrap();
                assert!(!events.is_empty(), "no vblank came");
                others.extend(events);
            }
        }
        others
    }
}

/// Acquires an image and fills it.
pub fn draw(swapchain: &Swapchain, pixel: u32) -> Acquired {
    let acquired = swapchain.acquire(TIMEOUT).unwrap();
    acquired.image.buffer().paint(|_, _| pixel).unwrap();
    acquired
}

#[track_caller]
pub fn assert_breaks<T: std::fmt::Debug>(result: Result<T>, vuid: &str) {
    let error = result.unwrap_err();
    assert!(matches!(&error, Error::InvalidUsage(rule, _) if rule.to_string() == vuid), "{error}");
    assert!(error.to_string().contains(vuid));
}
