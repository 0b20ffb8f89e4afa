//! The frame loop of every output: schedule, plan, render, present, and report back.
//!
//! It has no timers and no thread. Its caller sleeps until [`Outputs::deadline`] or until the device is readable,
//! then calls [`Outputs::dispatch`], and [`Outputs::draw`] for each output that is due. An output has at most one
//! frame in flight, and when nothing changes it has no deadline.

mod activity;
mod backoff;
mod composition;
mod displays;
mod output;
mod paint_node;
mod pipeline;
mod scanout;
mod schedule;
mod screenshot;

use std::time::Duration;

use crate::display::simulated::VirtualController;
use crate::display::{Buffer, Device, Display, DisplayProperties, Event, Fence, Mode, OutputSpace, Rect};
use crate::plan::{Placement, Reason};
use anyhow::{Context as _, Result, anyhow};
use foldhash::HashSet;

pub use self::displays::OutputSettings;
pub use self::output::{Output, Presentation};
pub use self::paint_node::{ClientBuffer, PaintNode};
pub use self::pipeline::{planes_for, present_of};
pub use self::scanout::access_of;
pub use self::screenshot::{PendingScreenshot, Screenshot};
use crate::config::ModeRequest;
use crate::render::LazyRenderer;

/// How buffers in shared memory reach the screen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum ShmWay {
    /// The cheapest way that is safe on the driver
    #[default]
    Auto,
    /// On a plane as they are. Most drivers then show stale pixels
    Import,
    /// Their damage is copied to a buffer on a plane
    Copy,
    /// Through the GPU
    Compose,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Policy {
    /// If set, everything is composited, for this reason.
    pub no_planes: Option<Reason>,
    pub shm: ShmWay,
    /// What is composited is tinted.
    pub is_tinted: bool,
    /// Video may use a plane that converts it with another YUV matrix.
    pub allows_inexact_colors: bool,
}

/// What the caller of [`Outputs::dispatch`] must act on.
pub enum OutputEvent {
    /// The output of this display shows its latest frame.
    Presented(Display, Presentation),
    /// Outputs have come or gone.
    Hotplug,
}

type Wishes = Box<dyn Fn(&DisplayProperties) -> Option<OutputSettings>>;

pub struct Outputs {
    pub list: Vec<Output>,
    pub device: Device,
    pub renderer: LazyRenderer,
    /// The hardware behind the device, if it is virtual.
    pub controller: Option<VirtualController>,
    pub policy: Policy,
    /// The mode for every display, whatever is wished.
    pub forced_mode: Option<ModeRequest>,
    /// The mode for a display of which none is wished, in place of its preferred one.
    pub usual_mode: Option<ModeRequest>,
    wishes: Wishes,
    /// The modes that would not light, oldest first, since their displays were plugged in.
    refused_modes: Vec<Mode>,
    is_paused: bool,
    is_asleep: bool,
    is_leaving: bool,
    has_ever_shown: bool,
    /// A display may have been plugged in. Even its mode is chosen only once the others have yielded.
    has_newcomer: bool,
    /// An output needs room, so the others keep to their primary planes.
    is_yielding: bool,
}

impl Outputs {
    /// It has no outputs until [`Outputs::arrange`].
    pub fn new(device: Device, controller: Option<VirtualController>, renderer: LazyRenderer, policy: Policy) -> Self {
        Self {
            list: Vec::new(),
            device,
            renderer,
            controller,
            policy,
            forced_mode: None,
            usual_mode: None,
            wishes: Box::new(|_| None),
            refused_modes: Vec::new(),
            is_paused: false,
            is_asleep: false,
            is_leaving: false,
            has_ever_shown: false,
            has_newcomer: false,
            is_yielding: false,
        }
    }

    pub fn now(&self) -> Duration {
        self.device.clock().now()
    }

    pub fn get(&self, display: Display) -> Option<&Output> {
        self.list.iter().find(|output| output.mode.display() == display)
    }

    /// When there is next something to do, unless the device or a client speaks first.
    pub fn deadline(&self) -> Option<Duration> {
        self.list.iter().filter(|_| !self.is_inactive()).filter_map(Output::deadline).min()
    }

    /// Takes the device's events, and ends the frames that have reached the screen.
    pub fn dispatch(&mut self, is_readable: bool) -> Result<Vec<OutputEvent>> {
        let mut news = Vec::new();
        for event in if is_readable { self.device.dispatch()? } else { Vec::new() } {
            let (id, outcome) = match event {
                Event::Presented { id, flip, .. } => (id, Ok(flip)),
                Event::Failed { id, error, .. } => (id, Err(Some(error))),
                Event::Discarded { id, .. } => (id, Err(None)),
                Event::Hotplug { display, .. } => {
                    self.replug(display);
                    news.push(OutputEvent::Hotplug);
                    continue;
                }
                _ => continue,
            };
            news.extend(
                self.list.iter_mut().find_map(|output| {
                    Some(OutputEvent::Presented(output.mode.display(), output.settle(id, &outcome)?))
                }),
            );
        }
        if self.give_up_refused_modes() {
            news.push(OutputEvent::Hotplug);
        }
        if self.has_newcomer && !self.list.iter().any(Output::holds_planes) {
            self.has_newcomer = false;
            self.add_displays();
            news.push(OutputEvent::Hotplug);
        }
        let now = self.now();
        news.extend(
            self.list
                .iter_mut()
                .filter_map(|output| Some(OutputEvent::Presented(output.mode.display(), output.wake(now)?))),
        );
        if let Some(renderer) = self.renderer.ready_mut().filter(|_| !news.is_empty()) {
            let placed =
                self.list.iter().flat_map(|output| output.shown.items.iter().zip(&output.shown.plan.placements));
            let composited = placed.filter(|(_, placement)| matches!(placement, Placement::Composited(_)));
            let composited: HashSet<u64> = composited.map(|(item, _)| item.layer.id).collect();
            renderer.tidy(|layer| composited.contains(&layer));
        }
        Ok(news)
    }

    /// The displays whose frame is to be drawn now.
    pub fn due(&mut self) -> Vec<Display> {
        // The planes of one output can use up the pipes or bandwidth that another needs to light at all.
        let is_yielding = self.has_newcomer || self.list.len() > 1 && self.list.iter().any(Output::needs_room);
        if std::mem::replace(&mut self.is_yielding, is_yielding) != is_yielding {
            self.list.iter_mut().for_each(Output::reconsider);
        }
        let (now, must_wait) =
            (self.now(), is_yielding && self.list.iter().any(|output| output.holds_planes() && !output.needs_room()));
        let (mut due, is_inactive) = (Vec::new(), self.is_inactive());
        for output in self.list.iter_mut().filter(|_| !is_inactive) {
            if must_wait && output.needs_room() {
                output.hold_back();
            } else if output.is_due(now) {
                due.push(output.mode.display());
            }
        }
        due
    }

    /// Draws and presents `items`, bottom first. [`OutputEvent::Presented`] follows, or else the output falls due again.
    pub fn draw(&mut self, display: Display, items: Vec<PaintNode>) {
        let no_planes = self.policy.no_planes.or(self.is_leaving.then_some(Reason::PlanesOff));
        let no_planes = no_planes.or(self.is_yielding.then_some(Reason::NoFreePlane(0)));
        let (policy, is_alone) = (Policy { no_planes, ..self.policy }, self.list.len() == 1);
        if let Some(output) = self.list.iter_mut().find(|output| output.mode.display() == display) {
            output.draw(items, policy, is_alone, &mut self.renderer);
        }
    }

    /// Draws everything again on a new device, if the GPU has been lost.
    pub fn recover_from_device_loss(&mut self) {
        if self.renderer.revive(self.device.clock()) {
            self.list.iter_mut().for_each(Output::start_over);
        }
    }

    /// Fails without a renderer, or if no output has ever been able to show a frame, which would leave the user with
    /// a dead screen.
    pub fn check(&mut self) -> Result<()> {
        self.renderer.check()?;
        self.has_ever_shown |= self.list.iter().any(|output| output.counts.flips > 0);
        let causes: Option<Vec<&str>> = self
            .list
            .iter()
            .map(|output| output.fatal.as_deref().filter(|_| !self.may_try_another_mode(output)))
            .collect();
        causes
            .filter(|causes| !causes.is_empty() && !self.has_ever_shown)
            .map_or(Ok(()), |causes| Err(anyhow!(causes.join("; "))))
    }

    /// Moves everything to the primary planes until [`Outputs::resume`]. Whoever has the device next may know
    /// nothing of overlays, and would show ours over its own picture.
    pub fn begin_vt_switch(&mut self) {
        self.is_leaving = true;
        self.list.iter_mut().for_each(Output::damage);
    }

    /// Uses planes again, because the device has stayed ours after all.
    pub fn cancel_vt_switch(&mut self) {
        self.is_leaving = false;
        self.list.iter_mut().for_each(Output::damage);
    }

    pub fn is_ready_for_vt_switch(&self) -> bool {
        self.is_leaving && !self.list.iter().any(Output::holds_planes)
    }

    /// Stops drawing, because another program has the device.
    pub fn pause(&mut self) {
        self.is_paused = true;
    }

    /// Whether nothing of ours is on any screen.
    pub fn is_inactive(&self) -> bool {
        self.is_paused || self.is_asleep
    }

    /// Starts again from scratch.
    pub fn resume(&mut self) {
        (self.is_paused, self.is_leaving) = (false, false);
        if let Err(error) = self.device.resume() {
            tracing::warn!("cannot take the display device back: {error}");
        }
        self.list.iter_mut().for_each(Output::reset);
        self.remove_outdated();
        self.look_for_newcomers();
    }

    /// Starts a screenshot of the output with this connector, or of the first.
    pub fn screenshot(&mut self, connector: Option<&str>) -> Result<PendingScreenshot> {
        let names = || self.list.iter().map(|output| &*output.properties.connector);
        let index = names().position(|name| connector.is_none_or(|wanted| wanted.eq_ignore_ascii_case(name)));
        let output = &self.list
            [index.with_context(|| format!("there is no such output; there are {:?}", names().collect::<Vec<_>>()))?];
        match &self.controller {
            Some(controller) => screenshot::of_virtual(output, controller),
            None => screenshot::of_planes(output, self.renderer.wait()?),
        }
    }

    /// Draws `area` of what a display shows into `buffer`. The items must be kept until the fence signals.
    pub fn copy(
        &mut self,
        display: Display,
        area: Rect<OutputSpace>,
        has_cursor: bool,
        buffer: &Buffer,
    ) -> Result<(Fence, Vec<PaintNode>)> {
        let mut items = self.get(display).context("the output is gone")?.shown.items.clone();
        items.retain(|item| item.layer.dst.overlaps(area) && (has_cursor || !item.layer.is_cursor));
        let shifted = |rect: Rect<OutputSpace>| {
            Rect::new(rect.x.saturating_sub(area.x), rect.y.saturating_sub(area.y), rect.width, rect.height)
        };
        for PaintNode { layer, .. } in &mut items {
            (layer.dst, layer.opaque_part) = (shifted(layer.dst), layer.opaque_part.map(shifted));
        }
        let layers = items.iter().map(|item| (item.layer, &item.content.source));
        Ok((screenshot::blend(layers, buffer, self.renderer.wait()?)?, items))
    }
}
