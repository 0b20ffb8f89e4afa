//! `wl_output`, and what clients are told once a frame is on it.

use std::time::Duration;

use crate::display::{Display, DisplayProperties, Extent, Transform};
use crate::plan::{Access, Placement, Reason};
use foldhash::HashMap;
use smithay::output::{Mode, PhysicalProperties, Scale, Subpixel};
use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;
use smithay::reexports::wayland_server::Resource as _;
use smithay::reexports::wayland_server::backend::GlobalId;
use smithay::reexports::wayland_server::protocol::wl_output::WlOutput;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, Rectangle};
use smithay::wayland::output::OutputHandler;
use smithay::wayland::presentation::Refresh;

use super::pacing::Debts;
use super::screencopy::Order;
use super::view::screen_transform;
use super::{Projection, Surface, Wayland};
use crate::config::Config;
use crate::frame::{Output, Outputs, PaintNode, Presentation};
use crate::server::Compositor;

/// How long the global of a screen that has gone can still be bound, by a client that has yet to hear of that.
const GRACE: Duration = Duration::from_secs(10);

/// An output as clients see it.
pub struct Screen {
    pub display: Display,
    pub properties: DisplayProperties,
    pub view: Projection,
    /// What panels leave of it for windows.
    pub usable: Rectangle<i32, Logical>,
    /// Whether the frame that is under way, and the one on screen, were made while the session was locked.
    pub draws_lock: bool,
    pub shows_lock: bool,
    pub(super) allows_tearing: bool,
    pub(super) orders: Vec<Order>,
    output: smithay::output::Output,
    global: GlobalId,
    /// By layer: who waits for the frame that is under way.
    waiting: HashMap<u64, Waiting>,
    /// The layers and placements for which dma-buf feedback was last worked out.
    advised: Vec<(u64, Extent, Transform, Placement)>,
}

struct Waiting {
    surface: WlSurface,
    commit: u64,
    debts: Debts,
}

impl Screen {
    /// Tells clients of its mode and its place, if they have changed.
    fn advertise(&mut self, output: &Output, view: Projection) {
        let (mode, earlier) = (mode(output), self.output.current_mode());
        if (std::mem::replace(&mut self.view, view), earlier) != (view, Some(mode)) {
            earlier.into_iter().for_each(|earlier| self.output.delete_mode(earlier));
            self.output.set_preferred(mode);
            let transform = screen_transform(view.transform);
            let scale = Scale::Custom { advertised_integer: view.scale.ceil() as i32, fractional: view.divisor() };
            self.output.change_current_state(Some(mode), Some(transform), Some(scale), Some(view.area.loc));
        }
    }

    /// Tells a surface when it enters or leaves this screen. Returns whether it is on it.
    pub(super) fn track(&self, surface: &WlSurface, state: &mut Surface, area: Rectangle<i32, Logical>) -> bool {
        let is_on_screen = !area.is_empty() && self.view.area.overlaps(area);
        match (is_on_screen, state.entered.contains(&self.display)) {
            (true, false) => {
                self.output.enter(surface);
                state.entered.push(self.display);
            }
            (false, true) => {
                self.output.leave(surface);
                state.entered.retain(|&display| display != self.display);
            }
            _ => {}
        }
        is_on_screen
    }

    /// Takes on what a surface is owed, to be paid when the frame that is under way has been shown.
    pub(super) fn adopt(&mut self, surface: &WlSurface, state: &mut Surface) {
        state.home = Some(self.display);
        // A dma-buf's client may be due advice on its format.
        let is_shm = state.picture.as_ref().is_none_or(|picture| picture.buffer.content.is_shm);
        if is_shm && state.debts.is_empty() && !self.waiting.contains_key(&state.layer_id) {
            return;
        }
        let new = || Waiting { surface: surface.clone(), commit: state.commits, debts: Debts::default() };
        let waiting = self.waiting.entry(state.layer_id).or_insert_with(new);
        // Left from a frame that failed, for a picture that has been replaced since.
        if std::mem::replace(&mut waiting.commit, state.commits) != state.commits {
            waiting.debts.discard_feedback();
        }
        waiting.debts.take_over(&mut state.debts);
    }
}

impl Wayland {
    pub fn screen(&self, display: Display) -> Option<&Screen> {
        self.screens.iter().find(|screen| screen.display == display)
    }

    pub fn screen_at(&self, point: Point<f64, Logical>) -> Option<&Screen> {
        self.screens.iter().find(|screen| screen.view.area.to_f64().contains(point))
    }

    pub fn screen_of(&self, output: &WlOutput) -> Option<&Screen> {
        self.screens.iter().find(|screen| screen.output.owns(output))
    }

    /// Makes the screens match the outputs. Those that the config does not place go to the right of the others.
    pub fn sync_screens(&mut self, outputs: &Outputs, config: &Config) {
        let (now, mut old) = (outputs.now(), std::mem::take(&mut self.screens));
        let settings: Vec<_> = outputs.list.iter().map(|output| config.output(&output.properties)).collect();
        let mut views: Vec<Projection> = Vec::new();
        for (output, wish) in outputs.list.iter().zip(&settings) {
            let transform = wish.transform.map_or(output.properties.panel_orientation, |named| named.0);
            let mut view = Projection::new(output.mode.extent(), wish.scale.map_or(1.0, |scale| scale.0), transform);
            view.area.loc =
                wish.position.map(|position| Point::from((position.0[0], position.0[1]))).unwrap_or_default();
            views.push(view);
        }
        let placed = views.iter().zip(&settings).filter(|(_, wish)| wish.position.is_some());
        let mut next =
            placed.map(|(view, _)| (view.area.loc.x + view.area.size.w, view.area.loc.y)).max().unwrap_or_default();
        for ((output, wish), mut view) in outputs.list.iter().zip(&settings).zip(views) {
            if wish.position.is_none() {
                (view.area.loc, next.0) = (next.into(), next.0 + view.area.size.w);
            }
            let known = old.iter().position(|screen| screen.properties == output.properties);
            let mut screen = known.map_or_else(|| self.new_screen(output, view), |index| old.remove(index));
            screen.advertise(output, view);
            screen.allows_tearing = wish.tearing == Some(true);
            self.screens.push(screen);
        }

        let expired = self.former_screens.extract_if(.., |(since, _)| *since + GRACE < now);
        expired.for_each(|(_, global)| self.handle.remove_global::<Compositor>(global));
        for screen in old {
            self.surfaces
                .iter_mut()
                .for_each(|(surface, state)| _ = screen.track(surface, state, Rectangle::default()));
            self.handle.disable_global::<Compositor>(screen.global.clone());
            self.former_screens.push((now, screen.global));
            screen.waiting.into_values().for_each(|mut waiting| waiting.debts.pay(now));
            screen.orders.into_iter().for_each(Order::cancel);
        }
    }

    fn new_screen(&self, output: &Output, view: Projection) -> Screen {
        let properties = output.properties.clone();
        let size = (properties.physical_dimensions.width as i32, properties.physical_dimensions.height as i32).into();
        let model = properties.name.clone().unwrap_or_else(|| "Unknown".to_owned());
        let physical = PhysicalProperties { size, subpixel: Subpixel::Unknown, make: "Unknown".to_owned(), model };
        let advertised = smithay::output::Output::new(properties.connector.clone(), physical);
        Screen {
            display: properties.display,
            properties,
            view,
            usable: view.area,
            draws_lock: false,
            shows_lock: false,
            allows_tearing: false,
            orders: Vec::new(),
            global: advertised.create_global::<Compositor>(&self.handle),
            output: advertised,
            waiting: HashMap::default(),
            advised: Vec::new(),
        }
    }

    /// Sends the presentation feedback, dma-buf feedback and frame callbacks of the frame that `output` now shows.
    pub fn frame_shown(&mut self, output: &Output, shown: Presentation) {
        let Some(screen) = self.screens.iter_mut().find(|screen| screen.display == output.mode.display()) else {
            return;
        };
        let (frame, Presentation { vblank, is_exact, is_torn }) = (&output.shown, shown);
        screen.shows_lock = screen.draws_lock;
        let placed = || frame.nodes.iter().zip(&frame.plan.placements);
        let key = |(PaintNode { layer, .. }, &placement): (&PaintNode, &Placement)| {
            (layer.id, layer.dst.extent(), layer.transform, placement)
        };
        let is_new_plan = !placed().map(key).eq(screen.advised.iter().copied());
        if is_new_plan {
            screen.advised = placed().map(key).collect();
            screen.output.cleanup();
        }

        let mut to_tell = Vec::new();
        for (index, (item, &placement)) in placed().enumerate() {
            // A padded cursor is a layer of the seat's, in the root_id of its surface.
            let id = if item.layer.is_cursor { item.root_id } else { item.layer.id };
            let Some(waiting) = screen.waiting.get_mut(&id) else { continue };
            let mut flags = Kind::empty();
            flags.set(Kind::Vsync, !is_torn);
            flags.set(Kind::HwClock | Kind::HwCompletion, is_exact);
            flags.set(
                Kind::ZeroCopy,
                placement.plane().is_some() && item.layer.access != Access::Copy && id == item.layer.id,
            );
            let period = output.mode.period();
            let refresh =
                if output.has_variable_refresh() { Refresh::variable(period) } else { Refresh::fixed(period) };
            if is_in_view(placement) {
                let feedback = waiting.debts.feedback.drain(..);
                feedback.for_each(|each| each.presented(&screen.output, vblank.time, refresh, vblank.sequence, flags));
            } else if waiting.debts.due.is_some()
                && !placed().any(|(other, &placement)| other.root_id == item.root_id && is_in_view(placement))
                && let Some(state) = self.surfaces.get_mut(&waiting.surface)
            {
                // Nothing of its window can be seen, so its client can wait until something can, or until it is due.
                waiting.debts.discard_feedback();
                state.debts.take_over(&mut waiting.debts);
                self.pacing.owed.insert(waiting.surface.clone());
            }
            if let Placement::Composited(reason) = placement
                && is_new_plan
                && !item.content.is_shm
                && let Some(state) = self.surfaces.get_mut(&waiting.surface)
            {
                let winning = self.dmabuf.of_offered(output.winning_formats(index));
                if state.advice.update(reason, winning, item.content.source.is_display_only()) {
                    to_tell.extend(waiting.surface.client());
                }
            }
        }
        // Before the frame callbacks, so that the next buffer can follow it.
        to_tell.iter().for_each(|client| self.dmabuf.send_feedback(client, &self.surfaces));
        screen.waiting.drain().for_each(|(_, mut waiting)| waiting.debts.pay(vblank.time));
    }
}

fn is_in_view(placement: Placement) -> bool {
    !matches!(placement, Placement::Hidden(Reason::OffScreen | Reason::Occluded))
}

fn mode(output: &Output) -> Mode {
    let (extent, refresh) = (output.mode.extent(), output.mode.parameters().refresh_rate);
    Mode { size: (extent.width as i32, extent.height as i32).into(), refresh: refresh.try_into().unwrap_or(i32::MAX) }
}

impl OutputHandler for Compositor {}
smithay::delegate_output!(Compositor);
