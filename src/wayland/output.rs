//! The `wl_output`s, and what clients are told once a frame is on one.

use std::time::Duration;

use foldhash::{HashMap, HashSet};
use smithay::output::{Mode, PhysicalProperties, Scale, Subpixel};
use smithay::reexports::wayland_protocols::wp::color_management::v1::server::wp_color_management_output_v1::WpColorManagementOutputV1;
use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::{
    Kind, WpPresentationFeedback,
};
use smithay::reexports::wayland_server::backend::GlobalId;
use smithay::reexports::wayland_server::protocol::wl_output::WlOutput;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{DisplayHandle, GlobalDispatch, Resource as _};
use smithay::wayland::output::WlOutputData;

use super::buffer_mapping::output_transform;
use super::early::ExpectedCommits;
use super::feedback::DmabufFeedback;
use super::surface::Surface;
use super::surfaces::Surfaces;
use crate::config::Config;
use crate::display::{ColorDescription, Display, DisplayProperties, Extent, Transform, Vblank};
use crate::frame::{Output, Outputs, PaintNode, Presentation, Repainted};
use crate::plan::{Access, Placement, Reason};
use crate::shell::{Monitors, Projection};

/// The global of an output that has gone can still be bound for this long. Otherwise libwayland would disconnect a
/// client that binds it before hearing of its removal.
const GRACE_PERIOD: Duration = Duration::from_secs(10);

/// An output as clients see it.
pub(super) struct OutputGlobal {
    pub properties: DisplayProperties,
    pub projection: Projection,
    pub allows_tearing: bool,
    /// The best colours that it can show.
    pub color: ColorDescription,
    color_listeners: HashSet<WpColorManagementOutputV1>,
    pub expected: ExpectedCommits,
    /// The surfaces of the repaint in progress that have feedback to wait for its frame.
    unlatched: Vec<WlSurface>,
    output: smithay::output::Output,
    global: GlobalId,
    /// The surfaces whose feedback is sent when the frame in flight is presented, by layer id.
    waiting: HashMap<u64, WlSurface>,
    /// The layers and placements for which dma-buf feedback was last worked out.
    last_plan: Vec<(u64, Extent, Transform, Placement, bool)>,
}

impl OutputGlobal {
    fn new<D>(properties: DisplayProperties, projection: Projection, handle: &DisplayHandle) -> Self
    where
        D: GlobalDispatch<WlOutput, WlOutputData> + 'static,
    {
        let size = (properties.physical_dimensions.width as i32, properties.physical_dimensions.height as i32).into();
        let model = properties.name.clone().unwrap_or_else(|| "Unknown".to_owned());
        let physical = PhysicalProperties { size, subpixel: Subpixel::Unknown, make: "Unknown".to_owned(), model };
        let output = smithay::output::Output::new(properties.connector.clone(), physical);
        let global = output.create_global::<D>(handle);
        Self {
            properties,
            projection,
            allows_tearing: false,
            color: ColorDescription::default(),
            color_listeners: HashSet::default(),
            expected: ExpectedCommits::default(),
            unlatched: Vec::new(),
            output,
            global,
            waiting: HashMap::default(),
            last_plan: Vec::new(),
        }
    }

    /// Tells clients of its mode and its place, if they have changed.
    fn advertise(&mut self, output: &Output, projection: Projection) {
        let extent = output.mode.extent();
        let refresh = output.mode.parameters().refresh_rate.try_into().unwrap_or(i32::MAX);
        let mode = Mode { size: (extent.width as i32, extent.height as i32).into(), refresh };
        if self.projection == projection && self.output.current_mode() == Some(mode) {
            return;
        }
        self.projection = projection;
        if let Some(previous) = self.output.current_mode() {
            self.output.delete_mode(previous);
        }
        self.output.set_preferred(mode);
        let transform = output_transform(projection.transform);
        let scale = Scale::Custom {
            advertised_integer: projection.scale.ceil() as i32,
            fractional: projection.xdg_output_scale(),
        };
        self.output.change_current_state(Some(mode), Some(transform), Some(scale), Some(projection.area.loc));
    }

    fn advertise_color(&mut self, color: ColorDescription) {
        if std::mem::replace(&mut self.color, color) != color {
            for listener in &self.color_listeners {
                listener.image_description_changed();
            }
            // This sends nothing but `wl_output.done`.
            self.output.change_current_state(None, None, None, None);
        }
    }

    /// Sends `wl_surface.enter` or `leave`, if that is news to the surface.
    pub fn enter_or_leave(&self, surface: &WlSurface, state: &mut Surface, is_on_output: bool) {
        let display = self.properties.display;
        match (is_on_output, state.entered.contains(&display)) {
            (true, false) => {
                self.output.enter(surface);
                state.entered.push(display);
            }
            (false, true) => {
                self.output.leave(surface);
                state.entered.retain(|&other| other != display);
            }
            _ => {}
        }
    }

    /// Has the frame that is being made answer the surface's feedback. This must be its primary output.
    pub fn await_frame(&mut self, surface: &WlSurface, state: &Surface) {
        // A surface with a dma-buf is always listed, as its dma-buf feedback depends on the frame's plan.
        let is_shm = state.content.as_ref().is_none_or(|content| content.buffer.content.is_shm);
        if !(is_shm && state.frame_feedback.is_empty() && state.latched.is_empty()) {
            self.unlatched.push(surface.clone());
        }
    }
}

#[derive(Default)]
pub struct OutputGlobals {
    /// One for each monitor of the desktop, in their order.
    pub(super) list: Vec<OutputGlobal>,
    /// The globals of outputs that have gone, with when they did.
    disabled: Vec<(Duration, GlobalId)>,
}

impl OutputGlobals {
    pub fn display_of(&self, resource: &WlOutput) -> Option<Display> {
        self.list.iter().find(|global| global.output.owns(resource)).map(|global| global.properties.display)
    }

    pub fn add_color_listener(&mut self, output: &WlOutput, listener: WpColorManagementOutputV1) {
        if let Some(global) = self.list.iter_mut().find(|global| global.output.owns(output)) {
            global.color_listeners.insert(listener);
        }
    }

    pub fn remove_color_listener(&mut self, listener: &WpColorManagementOutputV1) {
        for global in &mut self.list {
            global.color_listeners.remove(listener);
        }
    }

    /// The colours of the listener's output, unless that has gone.
    pub fn color_for(&self, listener: &WpColorManagementOutputV1) -> Option<ColorDescription> {
        Some(self.list.iter().find(|global| global.color_listeners.contains(listener))?.color)
    }

    /// Holds the frame feedback of the surfaces that a repaint has taken, until its frame is presented.
    pub fn latch(&mut self, display: Display, repainted: &Repainted, surfaces: &mut Surfaces) {
        let Some(global) = self.list.iter_mut().find(|global| global.properties.display == display) else { return };
        for surface in global.unlatched.drain(..) {
            let Some(state) = surfaces.get_mut(&surface) else { continue };
            if matches!(repainted, Repainted::AllBut(held) if held.contains(&state.group)) {
                continue;
            }
            // What is latched already is from a frame that was never shown. A commit since then has replaced its
            // content.
            if std::mem::replace(&mut state.latched_commit, state.commits) != state.commits {
                state.latched.discard_presentation();
            }
            state.latched.append(&mut state.frame_feedback);
            global.waiting.insert(state.layer_id, surface);
        }
    }

    /// Lets the outputs for which this commit was the last that they expect repaint at once, unless `is_user_active`.
    /// Input can change the picture at any time.
    pub fn commit_applied(&mut self, state: &mut Surface, is_user_active: bool, outputs: &mut Outputs) {
        let now = outputs.now();
        let previous = state.last_commit.replace(now);
        for global in self.list.iter_mut().filter(|global| state.entered.contains(&global.properties.display)) {
            let Some(output) = outputs.get_mut(global.properties.display) else { continue };
            let is_last = global.expected.commit(state.layer_id, previous, output.has_frame_in_flight(), now);
            output.note_commit(state.layer_id);
            output.may_repaint_early |= is_last && !is_user_active;
        }
    }

    /// Makes the globals match the monitors.
    pub fn sync<D: GlobalDispatch<WlOutput, WlOutputData> + 'static>(
        &mut self,
        outputs: &Outputs,
        monitors: &Monitors,
        config: &Config,
        surfaces: &mut Surfaces,
        handle: &DisplayHandle,
    ) {
        let now = outputs.now();
        let mut old = std::mem::take(&mut self.list);
        for monitor in &monitors.desktop {
            let Some(output) = outputs.get(monitor.display()) else { continue };
            let mut global = match old.iter().position(|global| global.properties == output.properties) {
                Some(index) => old.remove(index),
                None => OutputGlobal::new::<D>(output.properties.clone(), monitor.projection, handle),
            };
            global.advertise(output, monitor.projection);
            global.advertise_color(output.best_color());
            global.allows_tearing = config.output(&output.properties).tearing == Some(true);
            self.list.push(global);
        }

        for (_, global) in self.disabled.extract_if(.., |(since, _)| *since + GRACE_PERIOD < now) {
            handle.remove_global::<D>(global);
        }
        for global in &mut old {
            for (surface, state) in &mut surfaces.all {
                global.enter_or_leave(surface, state, false);
            }
            handle.disable_global::<D>(global.global.clone());
            self.disabled.push((now, global.global.clone()));
        }
    }

    /// Sends the presentation feedback, dma-buf feedback and frame callbacks of the frame that `output` now shows.
    pub fn frame_presented(
        &mut self,
        output: &Output,
        Presentation { vblank, is_exact, is_torn }: Presentation,
        surfaces: &mut Surfaces,
        dmabuf_feedback: &DmabufFeedback,
    ) {
        let Some(global) = self.list.iter_mut().find(|global| global.properties.display == output.mode.display())
        else {
            return;
        };
        let frame = &output.shown;
        let placed = || frame.nodes.iter().zip(&frame.plan.placements);
        let key = |(PaintNode { layer, .. }, &placement): (&PaintNode, &Placement)| {
            (layer.id, layer.dst.extent(), layer.transform, placement, frame.may_use_planes)
        };
        let is_new_plan = !placed().map(key).eq(global.last_plan.iter().copied());
        if is_new_plan {
            global.last_plan = placed().map(key).collect();
            global.output.cleanup();
        }

        // A surface may have moved to another output since this frame was drawn.
        let display = Some(global.properties.display);
        global.waiting.retain(|_, surface| surfaces.get(surface).is_some_and(|state| state.primary_output == display));
        let is_held = |group: u64| frame.held.as_ref().is_some_and(|held| held.contains(&group));
        let mut feedback_changed = Vec::new();
        for (index, (node, &placement)) in placed().enumerate() {
            // A padded copy of a client's cursor has the seat's layer id, so look its surface up by `root_id`.
            let id = if node.layer.is_cursor { node.root_id } else { node.layer.id };
            let Some(surface) = global.waiting.get(&id) else { continue };
            let Some(state) = surfaces.get_mut(surface).filter(|state| !is_held(state.group)) else { continue };
            if is_in_view(placement) {
                let is_zero_copy =
                    placement.plane().is_some() && node.layer.access != Access::Copy && id == node.layer.id;
                let mut flags = Kind::empty();
                flags.set(Kind::Vsync, !is_torn);
                flags.set(Kind::HwClock | Kind::HwCompletion, is_exact);
                flags.set(Kind::ZeroCopy, is_zero_copy);
                for feedback in state.latched.presentation.drain(..) {
                    for resource in state.client.iter().flat_map(|client| global.output.client_outputs(client)) {
                        feedback.sync_output(&resource);
                    }
                    send_presented(&feedback, output, vblank, flags);
                }
            } else if !state.latched.is_empty()
                && !placed().any(|(other, &placement)| other.root_id == node.root_id && is_in_view(placement))
            {
                // Its whole window is hidden, so hold its frame callbacks until it is visible or their deadline comes.
                state.latched.discard_presentation();
                state.frame_feedback.append(&mut state.latched);
            }
            if node.content.is_shm {
                continue;
            }
            let mut has_changed = dmabuf_feedback.move_to_card(&mut state.dmabuf_feedback, output.card.node);
            if let Placement::Composited(reason) = placement
                && is_new_plan
                && frame.may_use_planes
            {
                let winning = dmabuf_feedback.only_offered(output.winning_formats(index));
                has_changed |= state.dmabuf_feedback.update(reason, winning, node.content.source.is_display_only());
            }
            feedback_changed.extend(has_changed.then(|| surface.client()).flatten());
        }
        // Dma-buf feedback goes before the frame callbacks, so that a client's next buffer can follow it.
        for client in &feedback_changed {
            dmabuf_feedback.send_feedback(client, surfaces);
        }
        global.waiting.retain(|_, surface| {
            let Some(state) = surfaces.get_mut(surface) else { return false };
            if !is_held(state.group) {
                state.latched.send(vblank.time);
            }
            is_held(state.group)
        });
    }
}

fn send_presented(feedback: &WpPresentationFeedback, output: &Output, Vblank { sequence, time }: Vblank, flags: Kind) {
    // With variable refresh, version 1 of the protocol wants zero, and later ones the shortest period.
    let is_unknown = output.has_variable_refresh() && feedback.version() < 2;
    let refresh = if is_unknown { 0 } else { output.mode.period().as_nanos() as u32 };
    let [seconds, count] = [time.as_secs(), sequence].map(|number| [(number >> 32) as u32, number as u32]);
    feedback.presented(seconds[0], seconds[1], time.subsec_nanos(), refresh, count[0], count[1], flags);
}

/// A layer that is transparent, or a black background, needs no drawing but still counts as presented.
fn is_in_view(placement: Placement) -> bool {
    !matches!(placement, Placement::Hidden(Reason::OffScreen | Reason::Occluded))
}
