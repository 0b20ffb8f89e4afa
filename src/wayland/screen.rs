//! `wl_output`, and what clients are told once a frame is on it.

use std::collections::HashMap;

use overplane::display::Display;
use overplane::plan::{Access, Placement, Reason};
use smithay::output::{Mode, PhysicalProperties, Scale, Subpixel};
use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;
use smithay::reexports::wayland_server::backend::GlobalId;
use smithay::reexports::wayland_server::protocol::wl_callback::WlCallback;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Rectangle, Transform};
use smithay::wayland::output::OutputHandler;
use smithay::wayland::presentation::{PresentationFeedbackCallback, Refresh};

use super::{Surface, Wayland};
use crate::compositor::Compositor;
use crate::frame::{Output, Outputs, Shown};

/// An output as clients see it.
pub struct Screen {
    pub display: Display,
    /// Its place on the desktop.
    pub area: Rectangle<i32, Logical>,
    pub output: smithay::output::Output,
    global: GlobalId,
    /// By layer: who waits for the frame that is under way.
    waiting: HashMap<u64, Waiting>,
    /// The placements for which dma-buf feedback was last worked out.
    advised: Vec<(u64, Placement)>,
}

struct Waiting {
    surface: WlSurface,
    commit: u64,
    callbacks: Vec<WlCallback>,
    feedback: Vec<PresentationFeedbackCallback>,
}

impl Screen {
    /// Tells a surface when it enters or leaves this screen. Returns whether it is on it.
    pub(super) fn track(&self, surface: &WlSurface, area: Rectangle<i32, Logical>) -> bool {
        let is_on_screen = self.area.overlaps(area);
        if is_on_screen {
            self.output.enter(surface)
        } else {
            self.output.leave(surface)
        }
        is_on_screen
    }

    pub(super) fn adopt_callbacks(&mut self, surface: &WlSurface, state: &mut Surface) {
        let new =
            || Waiting { surface: surface.clone(), commit: state.commits, callbacks: Vec::new(), feedback: Vec::new() };
        let waiting = self.waiting.entry(state.layer_id).or_insert_with(new);
        // Left from a frame that failed, for a picture that has been replaced since.
        if std::mem::replace(&mut waiting.commit, state.commits) != state.commits {
            waiting.feedback.drain(..).for_each(PresentationFeedbackCallback::discarded);
        }
        waiting.callbacks.append(&mut state.frame_callbacks);
        waiting.feedback.append(&mut state.feedback);
    }
}

impl Waiting {
    fn finish(self, milliseconds: u32) {
        self.feedback.into_iter().for_each(PresentationFeedbackCallback::discarded);
        self.callbacks.iter().for_each(|callback| callback.done(milliseconds));
    }
}

impl Wayland {
    /// Makes the screens match the outputs, side by side from the left.
    pub fn sync_screens(&mut self, outputs: &Outputs) {
        let is_gone = |screen: &mut Screen| {
            outputs.get(screen.display).is_none_or(|output| Some(mode(output)) != screen.output.current_mode())
        };
        for screen in self.screens.extract_if(.., is_gone) {
            self.surfaces.keys().for_each(|surface| screen.output.leave(surface));
            // Disabled and not removed, for a client that is about to bind it must not be disconnected.
            self.handle.disable_global::<Compositor>(screen.global);
            screen.waiting.into_values().for_each(|waiting| waiting.finish(outputs.now().as_millis() as u32));
        }
        for output in &outputs.list {
            if self.screens.iter().all(|screen| screen.display != output.mode.display()) {
                self.screens.push(self.new_screen(output));
            }
        }
        let mut left = 0;
        for screen in &mut self.screens {
            screen.area.loc.x = left;
            screen.output.change_current_state(None, None, None, Some(screen.area.loc));
            left += screen.area.size.w;
        }
    }

    fn new_screen(&self, output: &Output) -> Screen {
        let (properties, mode) = (&output.properties, mode(output));
        let size = (properties.physical_dimensions.width as i32, properties.physical_dimensions.height as i32).into();
        let model = properties.name.clone().unwrap_or_else(|| "Unknown".to_owned());
        let physical = PhysicalProperties { size, subpixel: Subpixel::Unknown, make: "Unknown".to_owned(), model };
        let advertised = smithay::output::Output::new(properties.connector.clone(), physical);
        advertised.change_current_state(Some(mode), Some(Transform::Normal), Some(Scale::Integer(1)), None);
        advertised.set_preferred(mode);
        Screen {
            display: output.mode.display(),
            area: Rectangle::from_size(mode.size.to_logical(1)),
            global: advertised.create_global::<Compositor>(&self.handle),
            output: advertised,
            waiting: HashMap::new(),
            advised: Vec::new(),
        }
    }

    /// Sends the presentation feedback, dma-buf feedback and frame callbacks of the frame that `output` now shows.
    pub fn frame_shown(&mut self, output: &Output, shown: Shown) {
        let Some(screen) = self.screens.iter_mut().find(|screen| screen.display == output.mode.display()) else {
            return;
        };
        let (frame, Shown { vblank, is_exact }) = (&output.shown, shown);
        let placed = || frame.items.iter().zip(&frame.plan.placements);
        let is_new_plan =
            !placed().map(|(item, &placement)| (item.layer.id, placement)).eq(screen.advised.iter().copied());
        if is_new_plan {
            screen.advised = placed().map(|(item, &placement)| (item.layer.id, placement)).collect();
            screen.output.cleanup();
        }

        for (index, (item, &placement)) in placed().enumerate() {
            let Some(waiting) = screen.waiting.get_mut(&item.layer.id) else { continue };
            let mut flags = Kind::Vsync;
            flags.set(Kind::HwClock | Kind::HwCompletion, is_exact);
            flags.set(Kind::ZeroCopy, placement.plane().is_some() && item.layer.access != Access::Copy);
            if !matches!(placement, Placement::Hidden(Reason::OffScreen | Reason::Occluded)) {
                let refresh = Refresh::fixed(output.mode.period());
                waiting
                    .feedback
                    .drain(..)
                    .for_each(|each| each.presented(&screen.output, vblank.time, refresh, vblank.sequence, flags));
            }
            // An offer stands once the client has taken it up, or it would go back to the format that lost.
            let is_decided = !matches!(
                placement.reason(),
                None | Some(Reason::Searching | Reason::Refused(..) | Reason::CommitFailed(_))
            );
            if is_new_plan && is_decided && !item.content.is_shm {
                self.dmabuf.offer(&waiting.surface, output.winning_formats(index));
            }
        }
        screen.waiting.drain().for_each(|(_, waiting)| waiting.finish(vblank.time.as_millis() as u32));
    }
}

fn mode(output: &Output) -> Mode {
    let (extent, refresh) = (output.mode.extent(), output.mode.parameters().refresh_rate);
    Mode { size: (extent.width as i32, extent.height as i32).into(), refresh: refresh.try_into().unwrap_or(i32::MAX) }
}

impl OutputHandler for Compositor {}
smithay::delegate_output!(Compositor);
