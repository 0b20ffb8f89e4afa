//! The state behind a [`Device`](crate::display::Device): its backend, displays and planes.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use super::line_memory::LineMemory;
use super::pipe::{Context, DisplayPipe};
use crate::display::backend::{Backend, BackendEvent, Connector, Hardware, Plane};
use crate::display::clock::Clock;
use crate::display::error::{Error, Result, Vuid};
use crate::display::image::Image;
use crate::display::mode::Mode;
use crate::display::pixels::{Buffer, Extent, Format, Modifier, Transform, Usage};
use crate::display::plane::{PlaneCapabilities, PlaneKind};
use crate::display::present::Event;
use crate::display::properties::{Display, DisplayProperties};

/// Events are dropped, oldest first, beyond this many. A program that only acquires and presents never reads them.
const MAX_EVENTS: usize = 1024;

/// A connector, with the CRTC that drives it. It is never removed, so that a [`Display`] stays valid after an unplug.
pub(crate) struct Head {
    pub display: Display,
    pub connector: Connector,
    /// The CRTC that it has, or will be given when acquired.
    pub crtc: Option<usize>,
    /// Present while the display is acquired.
    pub pipe: Option<DisplayPipe>,
    /// We have committed to it at some time, so no plane on it is left over from the previous DRM master.
    was_ours: bool,
}

impl Head {
    /// Whether it is still as the previous DRM master left it.
    pub fn is_untouched(&self) -> bool {
        !self.was_ours && self.pipe.as_ref().is_none_or(|pipe| pipe.is_powered && pipe.state.mode.is_none())
    }

    /// Whether `plane` can be attached to its CRTC.
    pub fn can_use(&self, plane: &Plane) -> bool {
        self.crtc.is_some_and(|crtc| plane.supports_crtc(crtc))
    }
}

pub(crate) struct Controller {
    pub id: u32,
    pub clock: Clock,
    pub hardware: Hardware,
    /// The current stack index of each plane.
    pub stack_indices: Vec<u32>,
    pub heads: Vec<Head>,
    /// The results of probing with test commits, by mode and plane index.
    pub capabilities: HashMap<(Mode, u32), PlaneCapabilities>,
    pub events: VecDeque<Event>,
    /// How many presents there have been, which is the id of the next.
    pub presents: u64,
    commits: u64,
    line_memory: LineMemory,
    pub backend: Box<dyn Backend>,
}

impl Controller {
    pub fn new(backend: Box<dyn Backend>, mut hardware: Hardware, clock: Clock) -> Result<Self> {
        static DEVICES: AtomicU32 = AtomicU32::new(0);
        let mut controller = Self {
            id: DEVICES.fetch_add(1, Ordering::Relaxed),
            clock,
            stack_indices: hardware.normalize(),
            hardware,
            heads: Vec::new(),
            capabilities: HashMap::new(),
            events: VecDeque::new(),
            presents: 0,
            commits: 0,
            line_memory: LineMemory::default(),
            backend,
        };
        controller.rescan()?;
        controller.events.clear();
        Ok(controller)
    }

    pub fn head(&self, display: Display) -> Result<&Head> {
        self.heads.get(display.index).filter(|head| head.display == display).ok_or(Error::OutOfDate)
    }

    pub fn connected(&self, display: Display) -> Result<&Head> {
        self.head(display).and_then(|head| if head.connector.is_connected { Ok(head) } else { Err(Error::OutOfDate) })
    }

    pub fn plane(&self, index: u32, rule: Vuid) -> Result<&Plane> {
        let planes = &self.hardware.planes;
        let missing =
            || Error::InvalidUsage(rule, format!("there is no plane {index}; the device has {}", planes.len()));
        planes.get(index as usize).ok_or_else(missing)
    }

    pub fn planes_of<'a>(&'a self, head: &'a Head) -> impl Iterator<Item = (u32, &'a Plane)> {
        (0..).zip(&self.hardware.planes).filter(|(_, plane)| head.can_use(plane))
    }

    pub fn check_can_use(&self, index: u32, head: &Head) -> Result<()> {
        if head.can_use(self.plane(index, Vuid::QueriedPlaneIndex)?) {
            return Ok(());
        }
        Err(Error::Unsupported(format!("plane {index} cannot be used with {}", head.connector.name)))
    }

    pub fn display_properties(&self, head: &Head) -> DisplayProperties {
        let connector = &head.connector;
        let mut features = self.planes_of(head).map(|(_, plane)| &plane.features);
        let primary = features.find(|features| features.kind == PlaneKind::Primary);
        DisplayProperties {
            display: head.display,
            name: connector.monitor.clone(),
            connector: connector.name.clone(),
            kms_id: connector.id,
            physical_dimensions: connector.millimetres,
            physical_resolution: connector.modes.first().map(|timings| timings.extent()).unwrap_or_default(),
            supported_transforms: primary.map_or(vec![Transform::Identity], |features| features.transforms.clone()),
            panel_orientation: connector.panel_orientation,
            plane_reorder_possible: self.can_reorder(head),
            persistent_content: connector.persistent_content,
            variable_refresh: connector.variable_refresh,
            signals: connector.signals.clone(),
        }
    }

    pub fn can_reorder(&self, head: &Head) -> bool {
        self.planes_of(head).any(|(_, plane)| plane.can_move())
    }

    /// The head that a plane is on: by one of our presents, or as the previous DRM master left it.
    pub fn user_of(&self, plane: u32) -> Option<&Head> {
        let is_ours = |head: &&Head| head.pipe.as_ref().is_some_and(|pipe| pipe.planes_in_use() >> plane & 1 == 1);
        let is_inherited = |head: &&Head| {
            head.is_untouched() && self.hardware.planes[plane as usize].initial_connector == Some(head.connector.id)
        };
        self.heads.iter().find(is_ours).or_else(|| self.heads.iter().find(is_inherited))
    }

    /// The head, other than `head`, that has a plane on its CRTC. KMS cannot move a plane between CRTCs in one commit.
    pub fn other_user_of(&self, plane: u32, head: &Head) -> Option<&Head> {
        let crtc = |of: &Head| of.pipe.as_ref().map(|pipe| pipe.crtc).or(of.connector.current_crtc);
        self.user_of(plane).filter(|user| user.display != head.display && crtc(user) != head.crtc)
    }

    /// Allocates an image, and zeroes it if it is for the CPU. Some drivers hand out video memory with another
    /// program's old picture in it.
    pub fn allocate(&mut self, extent: Extent, format: Format, modifiers: &[Modifier], usage: Usage) -> Result<Image> {
        let image = self.allocate_uncleared(extent, format, modifiers, usage)?;
        // A device with coherent scanout allocates ordinary pages, which the kernel has already zeroed.
        if usage == Usage::Cpu && !self.hardware.is_coherent && image.buffer().modifier() == Modifier::LINEAR {
            for memory in image.buffer().memories() {
                memory.write(|bytes| bytes.fill(0))?;
            }
        }
        Ok(image)
    }

    /// Allocates an image without clearing it. That is enough for a test commit, which reads no pixels.
    pub fn allocate_uncleared(
        &mut self,
        extent: Extent,
        format: Format,
        modifiers: &[Modifier],
        usage: Usage,
    ) -> Result<Image> {
        self.check_framebuffer(extent, format, modifiers)?;
        let buffer = self.backend.allocate(extent, format, modifiers, usage)?;
        self.import(buffer)
    }

    pub fn import(&mut self, buffer: Buffer) -> Result<Image> {
        let format = self.check_framebuffer(buffer.extent(), buffer.format(), &[buffer.modifier()])?;
        let image = Image::new(self.id, buffer);
        image.framebuffer(format, &mut *self.backend)?;
        Ok(image)
    }

    /// Checks a buffer's size and format. Returns the format for its framebuffer: its own if some plane lists that, or
    /// else the variant without alpha.
    fn check_framebuffer(&self, extent: Extent, format: Format, modifiers: &[Modifier]) -> Result<Format> {
        let Hardware { min_framebuffer: min, max_framebuffer: max, planes, driver, .. } = &self.hardware;
        if !(min.fits_in(extent) && extent.fits_in(*max)) {
            return Err(Error::Unsupported(format!("{driver} takes buffers from {min} to {max}, not {extent}")));
        }
        let is_listed = |&format: &Format| {
            planes.iter().any(|plane| modifiers.iter().any(|&modifier| plane.features.lists(format, modifier)))
        };
        let unlisted = || Error::FormatNotSupported(format!("no plane of {driver} takes {format} as {modifiers:?}"));
        [format, format.without_alpha()].into_iter().find(is_listed).ok_or_else(unlisted)
    }

    /// Gives a display its CRTC until it is released. This changes nothing on screen.
    pub fn acquire(&mut self, display: Display) -> Result<()> {
        let head = self.connected(display)?;
        if head.pipe.is_some() {
            return Ok(());
        }
        let pipe = self.new_pipe(head)?;
        if self.heads.iter().all(|head| head.pipe.is_none()) {
            self.backend.become_master()?;
        }
        self.heads[display.index].pipe = Some(pipe);
        self.assign_crtcs();
        Ok(())
    }

    fn new_pipe(&self, head: &Head) -> Result<DisplayPipe> {
        let name = &head.connector.name;
        let no_crtc = || Error::InitializationFailed(format!("every CRTC that can drive {name} is in use"));
        Ok(DisplayPipe::new(head.display, &head.connector, head.crtc.ok_or_else(no_crtc)?))
    }

    /// Turns a display off and frees its CRTC and planes. They are freed even if the driver refuses the commit.
    pub fn release(&mut self, display: Display) -> Result<()> {
        self.head(display)?;
        let Some(mut pipe) = self.heads[display.index].pipe.take() else { return Ok(()) };
        // A display that we never presented to keeps the picture of the previous DRM master.
        let has_presented = pipe.state.mode.is_some();
        let (_, mut cx) = self.split();
        let result = if has_presented && pipe.is_powered { pipe.power_off(&mut cx) } else { Ok(()) };
        pipe.invalidate_state(&mut cx);
        pipe.discard_queue(&mut cx);
        self.heads[display.index].was_ours |= has_presented || !pipe.is_powered;
        self.assign_crtcs();
        result
    }

    /// Calls `action` with a display's pipe, or with a temporary one if it has not been acquired.
    pub fn with_pipe<T>(
        &mut self,
        display: Display,
        action: impl FnOnce(&mut DisplayPipe, &mut Context<'_>) -> Result<T>,
    ) -> Result<T> {
        let head = self.connected(display)?;
        let mut temporary = head.pipe.is_none().then(|| self.new_pipe(head)).transpose()?;
        let (heads, mut cx) = self.split();
        action(heads[display.index].pipe.as_mut().or(temporary.as_mut()).ok_or(Error::OutOfDate)?, &mut cx)
    }

    pub fn for_each_pipe(&mut self, mut action: impl FnMut(&mut DisplayPipe, &mut Context<'_>)) {
        let (heads, mut cx) = self.split();
        for pipe in heads.iter_mut().filter_map(|head| head.pipe.as_mut()) {
            action(pipe, &mut cx);
        }
    }

    /// Handles the backend's events, and commits whatever is due on each pipe.
    pub fn process_events(&mut self) -> Result<()> {
        let mut events = Vec::new();
        self.backend.events(&mut events)?;
        for event in events {
            match event {
                BackendEvent::PageFlip { serial, sequence, time } => {
                    self.for_each_pipe(|pipe, cx| pipe.handle_page_flip(serial, sequence, time, cx));
                }
                BackendEvent::Vblank { crtc, vblank } => {
                    let heads =
                        self.heads.iter().filter(|head| head.pipe.as_ref().is_some_and(|pipe| pipe.crtc == crtc));
                    self.events.extend(heads.map(|head| Event::FirstPixelOut { display: head.display, vblank }));
                }
                BackendEvent::Hotplug => match self.rescan() {
                    Err(error) if error != Error::DeviceLost => tracing::warn!("a hotplug was missed: {error}"),
                    result => result?,
                },
            }
        }
        self.for_each_pipe(DisplayPipe::advance);
        for _ in MAX_EVENTS..self.events.len() {
            let oldest = self.events.iter().position(|event| !matches!(event, Event::Hotplug { .. }));
            self.events.remove(oldest.unwrap_or(0));
        }
        Ok(())
    }

    /// When [`Controller::process_events`] must next be called even if no file descriptor becomes readable.
    pub fn deadline(&self) -> Option<Duration> {
        self.heads.iter().filter_map(|head| head.pipe.as_ref()?.deadline()).chain(self.backend.deadline()).min()
    }

    /// Reads the connectors again, and reports those that changed.
    pub fn rescan(&mut self) -> Result<()> {
        let mut found = self.backend.connectors()?;
        // The kernel removes the connectors behind a DisplayPort MST hub when that is unplugged.
        for Head { connector, .. } in &self.heads {
            if found.iter().all(|now| !now.is_same_socket(connector)) {
                found.push(Connector { is_connected: false, has_bad_link: false, ..connector.clone() });
            }
        }
        for connector in found {
            let known = self.heads.iter().position(|head| head.connector.is_same_socket(&connector));
            let index = known.unwrap_or(self.heads.len());
            let display = Display { device: self.id, index };
            let identity = |of: &Connector| {
                of.is_connected.then(|| (of.id, of.monitor.clone(), of.modes.clone(), of.signals.clone()))
            };
            if self.heads.get(index).and_then(|head| identity(&head.connector)) != identity(&connector)
                || connector.has_bad_link
            {
                self.capabilities.retain(|(mode, _), _| mode.display != display);
                self.events.push_back(Event::Hotplug { display });
            }
            if connector.has_bad_link {
                // KMS asks for a modeset when `link-status` is bad, to train the link again. If that fails, the next
                // present reports the error.
                let _ = self.with_pipe(display, |pipe, cx| {
                    pipe.invalidate_state(cx);
                    if pipe.is_powered { pipe.power_on(cx) } else { Ok(()) }
                });
            }
            if self.heads.get(index).is_some_and(|head| !connector.is_connected || head.connector.id != connector.id) {
                // This fails if we are not DRM master, and then the CRTC is not ours to turn off.
                let _ = self.release(display);
            }
            match self.heads.get_mut(index) {
                Some(head) => head.connector = connector,
                None => self.heads.push(Head { display, connector, crtc: None, pipe: None, was_ours: false }),
            }
        }
        self.assign_crtcs();
        Ok(())
    }

    /// Picks a CRTC for each display that has not been acquired. Where there are too few, displays get the same one,
    /// and the display that is acquired first keeps it.
    fn assign_crtcs(&mut self) {
        let acquired =
            self.heads.iter().filter_map(|head| head.pipe.as_ref()).fold(0, |all, pipe| all | 1 << pipe.crtc);
        let mut taken: u32 = acquired;
        let mut waiting: Vec<&mut Head> = self.heads.iter_mut().filter(|head| head.pipe.is_none()).collect();
        // A display that is already on keeps its CRTC, as a change would make it flicker. Of the others, those with the
        // fewest possible CRTCs choose first.
        waiting.sort_by_key(|head| {
            let Connector { is_connected, current_crtc, possible_crtcs, .. } = head.connector;
            (!is_connected, head.crtc.or(current_crtc).is_none(), possible_crtcs.count_ones())
        });
        for head in waiting {
            let Connector { is_connected, current_crtc, possible_crtcs, .. } = head.connector;
            let choices = head.crtc.into_iter().chain(current_crtc).chain(0..self.hardware.crtc_count);
            let first_outside = |busy: u32| choices.clone().find(|crtc| (possible_crtcs & !busy) >> crtc & 1 == 1);
            let crtc = first_outside(taken).or_else(|| first_outside(acquired)).filter(|_| is_connected);
            if crtc != head.crtc {
                self.capabilities.retain(|(mode, _), _| mode.display != head.display);
            }
            head.crtc = crtc;
            taken |= crtc.map_or(0, |crtc| 1 << crtc);
        }
    }

    fn split(&mut self) -> (&mut [Head], Context<'_>) {
        let Self { heads, backend, hardware, events, commits, line_memory, clock, .. } = self;
        (heads, Context { backend: &mut **backend, hardware, events, serial: commits, line_memory, now: clock.now() })
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        self.for_each_pipe(DisplayPipe::disable_planes);
    }
}
