//! The state behind a [`Device`](crate::display::Device): its backend, displays and planes.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use super::line_memory::LineMemory;
use super::pipe::{Context, Scanout};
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

/// A connector that the device has had at some time. These are never removed, so handles outlive a hotplug.
pub(crate) struct Port {
    pub display: Display,
    pub connector: Connector,
    /// The CRTC that it has, or will be given when acquired.
    pub crtc: Option<usize>,
    pub scanout: Option<Scanout>,
    /// Its planes have been ours at some time, so none is left as another program had it.
    was_ours: bool,
}

impl Port {
    pub fn reaches(&self, plane: &Plane) -> bool {
        self.crtc.is_some_and(|crtc| plane.possible_crtcs >> crtc & 1 == 1)
    }
}

pub(crate) struct Controller {
    pub id: u32,
    pub clock: Clock,
    pub hardware: Hardware,
    pub stack_indices: Vec<u32>,
    pub ports: Vec<Port>,
    pub capabilities: HashMap<(Mode, u32), PlaneCapabilities>,
    pub events: VecDeque<Event>,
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
            ports: Vec::new(),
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

    pub fn port(&self, display: Display) -> Result<&Port> {
        self.ports.get(display.index).filter(|port| port.display == display).ok_or(Error::OutOfDate)
    }

    pub fn connected(&self, display: Display) -> Result<&Port> {
        self.port(display).and_then(|port| if port.connector.is_connected { Ok(port) } else { Err(Error::OutOfDate) })
    }

    pub fn plane(&self, index: u32, rule: Vuid) -> Result<&Plane> {
        let planes = &self.hardware.planes;
        let missing =
            || Error::InvalidUsage(rule, format!("there is no plane {index}; the device has {}", planes.len()));
        planes.get(index as usize).ok_or_else(missing)
    }

    pub fn planes_of<'a>(&'a self, port: &'a Port) -> impl Iterator<Item = (u32, &'a Plane)> {
        (0..).zip(&self.hardware.planes).filter(|(_, plane)| port.reaches(plane))
    }

    pub fn check_reaches(&self, index: u32, port: &Port) -> Result<()> {
        if port.reaches(self.plane(index, Vuid::QueriedPlaneIndex)?) {
            return Ok(());
        }
        Err(Error::Unsupported(format!("plane {index} cannot be used with {}", port.connector.name)))
    }

    pub fn display_properties(&self, port: &Port) -> DisplayProperties {
        let connector = &port.connector;
        let mut features = self.planes_of(port).map(|(_, plane)| &plane.features);
        let primary = features.find(|features| features.kind == PlaneKind::Primary);
        DisplayProperties {
            display: port.display,
            name: connector.monitor.clone(),
            connector: connector.name.clone(),
            kms_id: connector.id,
            physical_dimensions: connector.millimetres,
            physical_resolution: connector.modes.first().map(|timings| timings.extent()).unwrap_or_default(),
            supported_transforms: primary.map_or(vec![Transform::Identity], |features| features.transforms.clone()),
            panel_orientation: connector.panel_orientation,
            plane_reorder_possible: self.can_reorder(port),
            persistent_content: connector.persistent_content,
            variable_refresh: connector.variable_refresh,
        }
    }

    pub fn can_reorder(&self, port: &Port) -> bool {
        self.planes_of(port).any(|(_, plane)| plane.can_move())
    }

    /// The display that a plane is on: by one of our presents, or as another program left it.
    pub fn user_of(&self, plane: u32) -> Option<&Port> {
        let is_ours = |port: &&Port| port.scanout.as_ref().is_some_and(|own| own.planes_in_use() >> plane & 1 == 1);
        let is_inherited = |port: &&Port| {
            let is_untouched =
                !port.was_ours && port.scanout.as_ref().is_none_or(|own| own.is_powered && own.screen.mode.is_none());
            is_untouched && self.hardware.planes[plane as usize].initial_connector == Some(port.connector.id)
        };
        self.ports.iter().find(is_ours).or_else(|| self.ports.iter().find(is_inherited))
    }

    /// The other display that keeps a plane from `port`. KMS cannot move a plane between CRTCs in one commit.
    pub fn rival_for(&self, plane: u32, port: &Port) -> Option<&Port> {
        let crtc = |of: &Port| of.scanout.as_ref().map(|own| own.crtc).or(of.connector.current_crtc);
        self.user_of(plane).filter(|user| user.display != port.display && crtc(user) != port.crtc)
    }

    /// For the CPU, it is zeroed. Some drivers hand out video memory with another program's old picture in it.
    pub fn allocate(&mut self, extent: Extent, format: Format, modifiers: &[Modifier], usage: Usage) -> Result<Image> {
        let image = self.allocate_unseen(extent, format, modifiers, usage)?;
        // What is coherent is ordinary pages, which the kernel has cleared.
        if usage == Usage::Cpu && !self.hardware.is_coherent && image.buffer().modifier() == Modifier::LINEAR {
            image.buffer().memories().try_for_each(|memory| memory.write(|bytes| bytes.fill(0)))?;
        }
        Ok(image)
    }

    /// For test commits alone.
    pub fn allocate_unseen(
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

    /// Returns the format, or that without alpha, that some plane lists.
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

    /// Gives a display its CRTC for good. This changes nothing on screen.
    pub fn acquire(&mut self, display: Display) -> Result<()> {
        let port = self.connected(display)?;
        if port.scanout.is_some() {
            return Ok(());
        }
        let scanout = self.new_scanout(port)?;
        if self.ports.iter().all(|port| port.scanout.is_none()) {
            self.backend.take_control()?;
        }
        self.ports[display.index].scanout = Some(scanout);
        self.share_out_crtcs();
        Ok(())
    }

    fn new_scanout(&self, port: &Port) -> Result<Scanout> {
        let name = &port.connector.name;
        let no_crtc = || Error::InitializationFailed(format!("every CRTC that can drive {name} is in use"));
        Ok(Scanout::new(port.display, &port.connector, port.crtc.ok_or_else(no_crtc)?))
    }

    /// Turns a display off and frees its CRTC and planes, whatever the driver says to that.
    pub fn release(&mut self, display: Display) -> Result<()> {
        self.port(display)?;
        let Some(mut scanout) = self.ports[display.index].scanout.take() else { return Ok(()) };
        // One that never showed anything of ours keeps what it has.
        let has_shown = scanout.screen.mode.is_some();
        let (_, mut cx) = self.split();
        let result = if has_shown && scanout.is_powered { scanout.power_off(&mut cx) } else { Ok(()) };
        scanout.forget_hardware(&mut cx);
        scanout.discard_queue(&mut cx);
        self.ports[display.index].was_ours |= has_shown || !scanout.is_powered;
        self.share_out_crtcs();
        result
    }

    /// Calls `action` with a display's scanout, or with a blank one if it has not been acquired.
    pub fn with_scanout<T>(
        &mut self,
        display: Display,
        action: impl FnOnce(&mut Scanout, &mut Context<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut blank = self.new_scanout(self.connected(display)?)?;
        let (ports, mut cx) = self.split();
        action(ports[display.index].scanout.as_mut().unwrap_or(&mut blank), &mut cx)
    }

    pub fn for_each_scanout(&mut self, mut action: impl FnMut(&mut Scanout, &mut Context<'_>)) {
        let (ports, mut cx) = self.split();
        ports.iter_mut().filter_map(|port| port.scanout.as_mut()).for_each(|scanout| action(scanout, &mut cx));
    }

    /// Takes the backend's events, and moves every queue along.
    pub fn pump(&mut self) -> Result<()> {
        let mut events = Vec::new();
        self.backend.events(&mut events)?;
        for event in events {
            match event {
                BackendEvent::Flipped { serial, sequence, time } => {
                    self.for_each_scanout(|scanout, cx| scanout.flipped(serial, sequence, time, cx));
                }
                BackendEvent::Vblank { crtc, vblank } => {
                    let lit =
                        self.ports.iter().filter(|port| port.scanout.as_ref().is_some_and(|own| own.crtc == crtc));
                    self.events.extend(lit.map(|port| Event::FirstPixelOut { display: port.display, vblank }));
                }
                BackendEvent::Hotplug => match self.rescan() {
                    Err(error) if error != Error::DeviceLost => tracing::warn!("a hotplug was missed: {error}"),
                    result => result?,
                },
            }
        }
        self.for_each_scanout(Scanout::advance);
        for _ in MAX_EVENTS..self.events.len() {
            let oldest = self.events.iter().position(|event| !matches!(event, Event::Hotplug { .. }));
            self.events.remove(oldest.unwrap_or(0));
        }
        Ok(())
    }

    /// When [`Controller::pump`] next has something to do that no descriptor announces.
    pub fn deadline(&self) -> Option<Duration> {
        self.ports.iter().filter_map(|port| port.scanout.as_ref()?.deadline()).chain(self.backend.deadline()).min()
    }

    /// Reads the connectors again, and reports those that changed.
    pub fn rescan(&mut self) -> Result<()> {
        let mut found = self.backend.connectors()?;
        // Connectors behind a DisplayPort hub vanish when unplugged.
        let vanished = self.ports.iter().filter(|port| found.iter().all(|now| !now.is_same_socket(&port.connector)));
        found.extend(
            vanished
                .map(|port| Connector { is_connected: false, has_bad_link: false, ..port.connector.clone() })
                .collect::<Vec<_>>(),
        );
        for connector in found {
            let index = self
                .ports
                .iter()
                .position(|port| port.connector.is_same_socket(&connector))
                .unwrap_or(self.ports.len());
            let display = Display { device: self.id, index };
            let picture = |of: &Connector| of.is_connected.then(|| (of.id, of.monitor.clone(), of.modes.clone()));
            if self.ports.get(index).and_then(|port| picture(&port.connector)) != picture(&connector)
                || connector.has_bad_link
            {
                self.capabilities.retain(|(mode, _), _| mode.display != display);
                self.events.push_back(Event::Hotplug { display });
            }
            if connector.has_bad_link {
                // The link trains again only at a modeset. If that fails too, the next present says so.
                let _ = self.with_scanout(display, |scanout, cx| {
                    scanout.forget_hardware(cx);
                    if scanout.is_powered { scanout.power_on(cx) } else { Ok(()) }
                });
            }
            if self.ports.get(index).is_some_and(|port| !connector.is_connected || port.connector.id != connector.id) {
                // Without control of the device this fails, and then the CRTC is not ours to turn off.
                let _ = self.release(display);
            }
            match self.ports.get_mut(index) {
                Some(port) => port.connector = connector,
                None => self.ports.push(Port { display, connector, crtc: None, scanout: None, was_ours: false }),
            }
        }
        self.share_out_crtcs();
        Ok(())
    }

    /// Proposes a CRTC for each display that has not been acquired. Where there are too few, proposals overlap,
    /// and the display that is acquired first wins.
    fn share_out_crtcs(&mut self) {
        let acquired =
            self.ports.iter().filter_map(|port| port.scanout.as_ref()).fold(0, |all, own| all | 1 << own.crtc);
        let mut taken: u32 = acquired;
        let mut waiting: Vec<&mut Port> = self.ports.iter_mut().filter(|port| port.scanout.is_none()).collect();
        // A display that is already lit keeps its CRTC, which spares it a flicker. Then the choosiest go first.
        waiting.sort_by_key(|port| {
            let Connector { is_connected, current_crtc, possible_crtcs, .. } = port.connector;
            (!is_connected, port.crtc.or(current_crtc).is_none(), possible_crtcs.count_ones())
        });
        for port in waiting {
            let Connector { is_connected, current_crtc, possible_crtcs, .. } = port.connector;
            let choices = port.crtc.into_iter().chain(current_crtc).chain(0..self.hardware.crtc_count);
            let first_outside = |busy: u32| choices.clone().find(|crtc| (possible_crtcs & !busy) >> crtc & 1 == 1);
            let crtc = first_outside(taken).or_else(|| first_outside(acquired)).filter(|_| is_connected);
            if crtc != port.crtc {
                self.capabilities.retain(|(mode, _), _| mode.display != port.display);
            }
            port.crtc = crtc;
            taken |= crtc.map_or(0, |crtc| 1 << crtc);
        }
    }

    fn split(&mut self) -> (&mut [Port], Context<'_>) {
        let Self { ports, backend, hardware, events, commits, line_memory, clock, .. } = self;
        (ports, Context { backend: &mut **backend, hardware, events, serial: commits, line_memory, now: clock.now() })
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        self.for_each_scanout(Scanout::clear);
    }
}
