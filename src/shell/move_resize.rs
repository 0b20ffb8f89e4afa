//! Interactive moves and resizes, with the pointer or a finger.

use smithay::backend::input::TouchSlot;
use smithay::utils::{Logical, Point, Rectangle, Size};

use super::Shell;
use super::event::SurfaceId;
use super::monitors::Monitors;
use super::window::{Edges, Window};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum GrabDevice {
    Pointer,
    Touch(TouchSlot),
}

pub(super) struct MoveResize {
    pub device: GrabDevice,
    /// The edges being dragged. With none, this is a move.
    edges: Edges,
    /// Where the device and the window were at the start.
    start: Point<f64, Logical>,
    area: Rectangle<i32, Logical>,
}

impl MoveResize {
    /// `None` unless the window floats. Without `edges`, it is resized by the corner that is nearest to `start`.
    pub fn start(
        window: &mut Window,
        device: GrabDevice,
        start: Point<f64, Logical>,
        edges: Option<Edges>,
        monitors: &Monitors,
    ) -> Option<Self> {
        let monitor = window.monitor(monitors).filter(|_| window.is_mapped && window.floats())?;
        let area = window.area(monitors);
        let from_middle = start - area.loc.to_f64() - area.size.to_f64().downscale(2.0);
        let edges = edges.unwrap_or(Edges([from_middle.x, from_middle.y].map(|side| side.signum() as i32)));
        let position = area.loc - monitor.area().loc;
        window.floating_at = Some(position);
        window.is_resizing = edges != Edges::default();
        window.resize_anchor = window.is_resizing.then_some((edges, position + area.size));
        Some(Self { device, edges, start, area })
    }

    /// Moves or resizes the window for the device's new position.
    pub fn update(&self, window: &mut Window, point: Point<f64, Logical>, monitors: &Monitors) {
        let delta = (point - self.start).to_i32_round::<i32>();
        if window.is_resizing {
            let Edges([across, down]) = self.edges;
            let side = |side: i32, delta: i32, min: i32, max: i32| {
                side.saturating_add(delta).min(if max > 0 { max } else { i32::MAX }).max(min.max(1))
            };
            let limits = window.committed;
            window.floating_size = Some(Size::from((
                side(self.area.size.w, across * delta.x, limits.min_size.w, limits.max_size.w),
                side(self.area.size.h, down * delta.y, limits.min_size.h, limits.max_size.h),
            )));
        } else {
            window.display = monitors.at(point).map(|monitor| monitor.display()).or(window.display);
            window.floating_at = window.monitor(monitors).map(|monitor| self.area.loc + delta - monitor.area().loc);
        }
    }
}

impl<S: SurfaceId> Shell<S> {
    /// Starts to move or resize a window or a popup's owner, and returns whether it could.
    pub fn start_move_resize(
        &mut self,
        surface: &S,
        device: GrabDevice,
        start: Point<f64, Logical>,
        edges: Option<Edges>,
    ) -> bool {
        if self.move_resize.is_some() {
            return false;
        }
        let owner = self.popups.owner_of(surface).clone();
        let grab =
            self.windows.update(&owner, |window| MoveResize::start(window, device, start, edges, &self.monitors));
        self.move_resize = grab.flatten().map(|grab| (owner, grab));
        self.move_resize.is_some()
    }

    /// The device that is moving or resizing a window.
    pub fn move_resize_device(&self) -> Option<GrabDevice> {
        self.move_resize.as_ref().map(|(_, grab)| grab.device)
    }

    pub fn update_move_resize(&mut self, point: Point<f64, Logical>) {
        if let Some((surface, grab)) = &self.move_resize {
            self.windows.update(surface, |window| grab.update(window, point, &self.monitors));
            self.needs_arrange = true;
        }
    }

    pub fn end_move_resize(&mut self) {
        if let Some((surface, _)) = self.move_resize.take() {
            self.windows.update(&surface, |window| window.is_resizing = false);
            self.needs_arrange = true;
        }
    }
}
