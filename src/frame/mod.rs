//! The repaint loop of every output: schedule, plan, render, present, and report the page flip.
//!
//! It has no timers and no thread. Its caller sleeps until [`Outputs::deadline`] or until a card is readable,
//! then calls [`Outputs::dispatch`], and [`Outputs::repaint`] for each output that is due. An output has at most one
//! frame in flight, and when nothing changes it has no deadline.

mod activity;
mod background;
mod card;
mod composition;
mod damage;
mod displays;
mod late;
mod mode;
mod output;
mod paint_node;
mod plane_buffers;
mod repaint;
mod schedule;
mod screenshot;
mod settings;
mod video;

use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use foldhash::HashSet;
use smallvec::SmallVec;

pub use self::background::Background;
pub use self::card::Card;
pub use self::damage::DamageTracker;
pub use self::late::Repainted;
pub use self::mode::choose_mode;
pub use self::output::{FilmPace, FrameCounts, Output, Presentation};
pub use self::paint_node::{ClientBuffer, ContentType, PaintNode, Picture, SharedDamage};
pub use self::plane_buffers::{Way, access_of};
pub use self::repaint::{planes_for, present_of};
pub use self::screenshot::{PendingScreenshot, Screenshot};
pub use self::settings::{OutputSettings, Policy, ShmMode};
pub use self::video::Playback;
use crate::config::ModeRequest;
use crate::display::{
    Buffer, Clock, ColorSpace, Display, DisplayProperties, Error, Event, Fence, Mode, OutputSpace, Rect,
};
use crate::plan::{Placement, Reason};
use crate::render::LazyRenderer;

const FIRST_RESUME_DELAY: Duration = Duration::from_millis(25);
const LAST_RESUME_DELAY: Duration = Duration::from_secs(10);

/// A card of which we were not yet DRM master at [`Outputs::resume`].
struct LateCard {
    card: Card,
    since: Duration,
    /// How long after `since` it is next tried.
    delay: Duration,
}

impl LateCard {
    fn deadline(&self) -> Duration {
        self.since + self.delay
    }
}

/// What the caller of [`Outputs::dispatch`] must act on.
pub enum OutputEvent {
    /// The output of this display has presented its latest frame.
    Presented(Display, Presentation),
    /// Outputs have been added or removed, or have changed their modes.
    Hotplug,
    /// This card was unplugged, or its driver was removed. Its outputs have gone with it.
    CardRemoved(Card),
}

/// Gives the settings of a display, or `None` if it is to be off.
type SettingsLookup = Box<dyn Fn(&DisplayProperties) -> Option<OutputSettings>>;

/// The outputs of all cards, and the renderer that they share.
pub struct Outputs {
    pub list: Vec<Output>,
    pub cards: Vec<Card>,
    pub clock: Clock,
    pub renderer: LazyRenderer,
    pub policy: Policy,
    /// The mode for every display. It overrides their settings.
    pub forced_mode: Option<ModeRequest>,
    /// The mode for a display whose settings name none, in place of its preferred one.
    pub default_mode: Option<ModeRequest>,
    settings_lookup: SettingsLookup,
    /// The modes whose modeset has kept failing, oldest first. A hotplug clears those of its display.
    refused_modes: Vec<Mode>,
    /// Another session is DRM master.
    pub is_paused: bool,
    /// The displays have been turned off by [`Outputs::sleep`].
    is_asleep: bool,
    /// The displays that stay off even when the others wake.
    powered_off: Vec<Display>,
    is_switching_vt: bool,
    late_cards: Vec<LateCard>,
    has_ever_shown: bool,
    /// A display may be waiting for an output. It gets one only once the other outputs have no clients on planes,
    /// because those planes could make the test commits that choose its mode fail.
    has_pending_display: bool,
    /// All outputs use only their primary planes, to free hardware resources for another output's modeset.
    is_primary_only: bool,
}

impl Outputs {
    /// There are no outputs until [`Outputs::configure`] is called.
    pub fn new(card: Card, renderer: LazyRenderer, policy: Policy) -> Self {
        Self {
            list: Vec::new(),
            clock: card.device.clock().clone(),
            cards: vec![card],
            renderer,
            policy,
            forced_mode: None,
            default_mode: None,
            settings_lookup: Box::new(|_| None),
            refused_modes: Vec::new(),
            is_paused: false,
            is_asleep: false,
            powered_off: Vec::new(),
            is_switching_vt: false,
            late_cards: Vec::new(),
            has_ever_shown: false,
            has_pending_display: false,
            is_primary_only: false,
        }
    }

    pub fn now(&self) -> Duration {
        self.clock.now()
    }

    pub fn get_mut(&mut self, display: Display) -> Option<&mut Output> {
        self.list.iter_mut().find(|output| output.mode.display() == display)
    }

    pub fn get(&self, display: Display) -> Option<&Output> {
        self.list.iter().find(|output| output.mode.display() == display)
    }

    /// Schedules a repaint of every output.
    pub fn damage(&mut self) {
        self.for_each_output(Output::damage);
    }

    /// When the caller must next wake up, if no event comes from the device or a client before then.
    pub fn deadline(&self) -> Option<Duration> {
        let repaints = self.list.iter().filter(|_| !self.is_inactive()).filter_map(Output::deadline);
        let resume = self.late_cards.iter().map(LateCard::deadline);
        repaints.chain(resume).chain(self.cards.iter().filter_map(|card| card.device.deadline())).min()
    }

    /// Handles the page flip and hotplug events of the cards that are due, or for whose index `is_readable` is true, and
    /// finishes the frames that have reached the screen.
    pub fn dispatch(&mut self, is_readable: impl Fn(usize) -> bool) -> Result<SmallVec<[OutputEvent; 2]>> {
        self.resume_late_cards();
        let mut events = SmallVec::new();
        for index in (0..self.cards.len()).rev() {
            let is_due = || self.cards[index].device.deadline().is_some_and(|time| time <= self.now());
            if !is_readable(index) && !is_due() {
                continue;
            }
            match self.cards[index].device.dispatch() {
                Ok(own) => events.extend(own.into_iter().filter_map(|event| self.handle_event(index, event))),
                Err(Error::DeviceLost) => events.push(OutputEvent::CardRemoved(self.remove_card(index))),
                Err(error) => return Err(error.into()),
            }
        }
        if self.drop_refused_modes() {
            events.push(OutputEvent::Hotplug);
        }
        if self.has_pending_display && !self.list.iter().any(Output::has_clients_on_planes) {
            self.has_pending_display = false;
            self.add_displays();
            events.push(OutputEvent::Hotplug);
        }
        let now = self.now();
        for output in &mut self.list {
            // Clients hear of a new mode before the frame callbacks of its first frame.
            if std::mem::take(&mut output.is_unannounced) {
                events.insert(0, OutputEvent::Hotplug);
            }
            if let Some(presentation) = output.finish_unchanged_frame(now) {
                events.push(OutputEvent::Presented(output.mode.display(), presentation));
            }
        }
        if let Some(renderer) = self.renderer.vulkan_mut().filter(|_| !events.is_empty()) {
            let placed =
                self.list.iter().flat_map(|output| output.shown.nodes.iter().zip(&output.shown.plan.placements));
            let composited = placed.filter(|(_, placement)| matches!(placement, Placement::Composited(_)));
            let composited: HashSet<u64> = composited.map(|(node, _)| node.layer.id).collect();
            renderer.free_unused(|layer| composited.contains(&layer));
        }
        Ok(events)
    }

    /// The displays that are to be repainted now.
    pub fn due(&mut self) -> SmallVec<[Display; 2]> {
        // The planes of one output can use up the pipes or memory bandwidth that another needs for its modeset.
        let is_primary_only =
            self.has_pending_display || self.list.len() > 1 && self.list.iter().any(Output::needs_resources);
        if self.is_primary_only != is_primary_only {
            self.is_primary_only = is_primary_only;
            self.for_each_output(Output::replan);
        }
        let mut due = SmallVec::new();
        if self.is_inactive() {
            return due;
        }
        let now = self.now();
        let must_wait = is_primary_only
            && self.list.iter().any(|output| output.has_clients_on_planes() && !output.needs_resources());
        for output in &mut self.list {
            if must_wait && output.needs_resources() {
                output.postpone_repaint();
            } else if output.is_due(now) {
                due.push(output.mode.display());
            }
        }
        due
    }

    /// Draws and presents `nodes`, bottom first. Either [`OutputEvent::Presented`] follows, or the output becomes
    /// due again.
    pub fn repaint(&mut self, display: Display, nodes: Vec<PaintNode>) -> Repainted {
        let mut policy = self.policy;
        policy.no_planes = policy
            .no_planes
            .or(self.is_switching_vt.then_some(Reason::PlanesOff))
            .or(self.is_primary_only.then_some(Reason::NoFreePlane(0)));
        policy.forbids_hdr |= self.is_switching_vt;
        let is_only_output = self.list.len() == 1;
        let Some(output) = self.list.iter_mut().find(|output| output.mode.display() == display) else {
            return Repainted::All;
        };
        output.keeps_splash = false;
        output.repaint(nodes, policy, is_only_output, &mut self.renderer)
    }

    /// Leaves a display that is due as it is, until it is next damaged.
    pub fn skip_repaint(&mut self, display: Display) {
        if let Some(output) = self.get_mut(display) {
            output.skip_repaint();
        }
    }

    /// After `VK_ERROR_DEVICE_LOST`, opens a new Vulkan device and repaints everything with it. Returns whether it did.
    pub fn recover_from_device_loss(&mut self) -> bool {
        let was_lost = self.renderer.reopen_if_lost(&self.clock);
        if was_lost {
            self.for_each_output(Output::handle_device_loss);
        }
        was_lost
    }

    /// Repaints everything with a new renderer, on the GPU that suits this display device.
    pub fn reopen_renderer(&mut self, display_node: Option<u64>) {
        self.for_each_output(Output::handle_device_loss);
        self.renderer.reopen(display_node);
    }

    /// Fails if the renderer could not start, or if no output has ever been able to show a frame. Carrying on would
    /// leave the user with a blank screen.
    pub fn check(&mut self) -> Result<()> {
        self.renderer.check()?;
        self.has_ever_shown |= self.list.iter().any(|output| output.counts.flips > 0);
        let errors: Option<Vec<&str>> = self
            .list
            .iter()
            .map(|output| output.fatal_error.as_deref().filter(|_| !self.may_try_another_mode(output)))
            .collect();
        match errors {
            Some(errors) if !errors.is_empty() && !self.has_ever_shown => bail!(errors.join("; ")),
            _ => Ok(()),
        }
    }

    /// Moves everything to the primary planes until [`Outputs::resume`]. The kernel leaves planes as they are at a VT
    /// switch, so a DRM master that does not use overlays would show ours over its own picture. The
    /// displays leave HDR too, as the console would not turn it off.
    pub fn begin_vt_switch(&mut self) {
        self.is_switching_vt = true;
        self.damage();
    }

    /// Allows overlay and cursor planes again, after a VT switch that did not happen.
    pub fn cancel_vt_switch(&mut self) {
        self.is_switching_vt = false;
        self.damage();
    }

    pub fn is_ready_for_vt_switch(&self) -> bool {
        self.is_switching_vt && !self.list.iter().any(|output| output.has_clients_on_planes() || output.may_be_hdr())
    }

    /// Stops repainting, because another session has become DRM master.
    pub fn pause(&mut self) {
        self.is_paused = true;
        self.late_cards.clear();
        self.for_each_output(Output::reset);
    }

    /// Whether the session is paused or the displays are asleep.
    pub fn is_inactive(&self) -> bool {
        self.is_paused || self.is_asleep
    }

    /// Whether a display is there to show frames.
    pub fn is_showing(&self, display: Display) -> bool {
        !self.is_paused && self.get(display).is_some_and(|output| output.is_powered)
    }

    /// Restarts repainting after [`Outputs::pause`]. Assumes nothing about the KMS state that the other session left.
    pub fn resume(&mut self) {
        self.is_paused = false;
        self.is_switching_vt = false;
        self.is_asleep = false;
        self.late_cards.clear();
        for card in &self.cards {
            match card.device.resume() {
                Ok(()) => {}
                Err(Error::NotMaster) if self.cards.len() > 1 => {
                    self.late_cards.push(LateCard {
                        card: card.clone(),
                        since: self.clock.now(),
                        delay: FIRST_RESUME_DELAY,
                    });
                }
                Err(error) => tracing::warn!("cannot take the display device back: {error}"),
            }
        }
        self.restart_outputs(|_| true);
    }

    /// logind hands the cards back one by one, and libseat reports the session as active at the first.
    fn resume_late_cards(&mut self) {
        let now = self.now();
        for late in self.late_cards.extract_if(.., |late| late.deadline() <= now).collect::<Vec<_>>() {
            let device = &late.card.device;
            if device.resume() != Err(Error::NotMaster) {
                self.restart_outputs(|output| device.has_display(output.mode.display()));
            } else if late.delay < LAST_RESUME_DELAY {
                self.late_cards.push(LateCard { delay: late.delay * 2, ..late });
            } else {
                tracing::warn!("the seat has not given the card of {} back", device.info().driver);
            }
        }
    }

    fn restart_outputs(&mut self, is_resumed: impl Fn(&Output) -> bool) {
        for output in self.list.iter_mut().filter(|output| is_resumed(output)) {
            output.reset();
            // The other session may have turned on a display that we had turned off.
            output.is_powered = true;
        }
        self.remove_outdated();
        self.update_power(true);
        self.check_for_pending_displays();
    }

    /// The place in `list` of the output with this connector, or of the first.
    pub fn index_of(&self, connector: Option<&str>) -> Result<usize> {
        let names = || self.list.iter().map(|output| &*output.properties.connector);
        names()
            .position(|name| connector.is_none_or(|wanted| wanted.eq_ignore_ascii_case(name)))
            .with_context(|| format!("there is no such output; there are {:?}", names().collect::<Vec<_>>()))
    }

    /// Starts a screenshot of the output with this connector, or of the first.
    pub fn screenshot(&mut self, connector: Option<&str>) -> Result<PendingScreenshot> {
        let index = self.index_of(connector)?;
        match &self.list[index].card.controller {
            Some(controller) if !self.list[index].color.is_hdr() => {
                screenshot::of_virtual(&self.list[index], controller)
            }
            _ => screenshot::of_planes(&self.list[index], &mut self.renderer),
        }
    }

    /// Draws `area` of what a display shows into `buffer`. The caller must keep the returned nodes until the fence
    /// signals, or their clients could draw into buffers that the GPU is still reading.
    pub fn copy(
        &mut self,
        display: Display,
        area: Rect<OutputSpace>,
        has_cursor: bool,
        buffer: &Buffer,
    ) -> Result<(Option<Fence>, Vec<PaintNode>)> {
        let mut nodes = self.get(display).context("the output is gone")?.shown.nodes.clone();
        nodes.retain(|node| node.layer.dst.overlaps(area) && (has_cursor || !node.layer.is_cursor));
        let shifted = |rect: Rect<OutputSpace>| {
            Rect::new(rect.x.saturating_sub(area.x), rect.y.saturating_sub(area.y), rect.width, rect.height)
        };
        for PaintNode { layer, color, .. } in &mut nodes {
            layer.color_conversion = color.conversion_to(ColorSpace::default());
            layer.dst = shifted(layer.dst);
            layer.opaque_part = layer.opaque_part.map(shifted);
        }
        let layers = nodes.iter().map(|node| (node.layer, &node.content.source));
        Ok((screenshot::blend(layers, buffer, &mut self.renderer)?, nodes))
    }

    fn handle_event(&mut self, card: usize, event: Event) -> Option<OutputEvent> {
        let (id, outcome) = match event {
            Event::Presented { id, flip, .. } => (id, Ok(flip)),
            Event::Failed { id, error, .. } => (id, Err(Some(error))),
            Event::Discarded { id, .. } => (id, Err(None)),
            Event::Hotplug { display, .. } => {
                self.handle_hotplug(display);
                return Some(OutputEvent::Hotplug);
            }
            _ => return None,
        };
        // Each card numbers its presents by itself.
        let device = &self.cards[card].device;
        let mut own = self.list.iter_mut().filter(|output| device.has_display(output.mode.display()));
        own.find_map(|output| Some(OutputEvent::Presented(output.mode.display(), output.finish_frame(id, &outcome)?)))
    }

    fn for_each_output(&mut self, action: fn(&mut Output)) {
        for output in &mut self.list {
            action(output);
        }
    }
}
