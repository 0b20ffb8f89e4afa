//! Moving and resizing a window with the pointer or a finger.

use smithay::backend::input::TouchSlot;
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::ResizeEdge;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, Rectangle, Size};
use smithay::wayland::compositor::with_states;
use smithay::wayland::shell::xdg::SurfaceCachedState;

use super::Shell;
use crate::server::Compositor;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hand {
    Pointer,
    Finger(TouchSlot),
}

/// Across and down: -1 for the left or top edge, 1 for the right or bottom one, and 0 for neither.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Edges(pub [i32; 2]);

pub(super) struct Drag {
    window: WlSurface,
    hand: Hand,
    /// With none, the whole window moves.
    edges: Edges,
    start: Point<f64, Logical>,
    area: Rectangle<i32, Logical>,
}

impl From<ResizeEdge> for Edges {
    fn from(edges: ResizeEdge) -> Self {
        let has = |edge: ResizeEdge| i32::from(u32::from(edges) & u32::from(edge) != 0);
        Self([has(ResizeEdge::Right) - has(ResizeEdge::Left), has(ResizeEdge::Bottom) - has(ResizeEdge::Top)])
    }
}

impl Edges {
    /// `moved` along the axes on which the left or top edge is dragged, and `at` along the others.
    pub(super) fn hold(self, at: Point<i32, Logical>, moved: Point<i32, Logical>) -> Point<i32, Logical> {
        Point::from((if self.0[0] < 0 { moved.x } else { at.x }, if self.0[1] < 0 { moved.y } else { at.y }))
    }
}

impl Shell {
    pub fn is_dragging(&self, hand: Hand) -> bool {
        self.drag.as_ref().is_some_and(|drag| drag.hand == hand)
    }
}

impl Compositor {
    /// Starts a drag of the window that `surface` is a part of, if it floats. Without `edges`, it is resized by the
    /// corner that is nearest to `start`.
    pub fn start_drag(
        &mut self,
        surface: &WlSurface,
        hand: Hand,
        start: Point<f64, Logical>,
        edges: Option<Edges>,
    ) -> bool {
        let (root, is_idle) = (self.shell.root_of(surface), self.shell.drag.is_none());
        let Some(window) = self.shell.window_mut(&root).filter(|window| is_idle && window.is_mapped && window.floats())
        else {
            return false;
        };
        let Some(screen) = window.screen(&self.wayland) else { return false };
        let area = window.area(&self.wayland);
        let offset = start - area.loc.to_f64() - area.size.to_f64().downscale(2.0);
        let edges = edges.unwrap_or(Edges([offset.x, offset.y].map(|side| side.signum() as i32)));
        let at = area.loc - screen.view.area.loc;
        (window.floating_at, window.is_resizing) = (Some(at), edges != Edges::default());
        window.anchor = window.is_resizing.then_some((edges, at + area.size));
        self.shell.drag = Some(Drag { window: root, hand, edges, start, area });
        true
    }

    pub fn drag_to(&mut self, point: Point<f64, Logical>) {
        let Some(Drag { window: surface, edges, start, area, .. }) = &self.shell.drag else { return };
        let (surface, Edges([across, down]), area, by) =
            (surface.clone(), *edges, *area, (point - *start).to_i32_round::<i32>());
        let Some(window) = self.shell.window_mut(&surface) else { return };
        if window.is_resizing {
            let SurfaceCachedState { min_size, max_size, .. } =
                with_states(&surface, |states| *states.cached_state.get::<SurfaceCachedState>().current());
            let side = |side: i32, by: i32, least: i32, most: i32| {
                side.saturating_add(by).min(if most > 0 { most } else { i32::MAX }).max(least.max(1))
            };
            window.floating_size = Some(Size::from((
                side(area.size.w, across * by.x, min_size.w, max_size.w),
                side(area.size.h, down * by.y, min_size.h, max_size.h),
            )));
            self.rearrange();
        } else {
            window.display = self.wayland.screen_at(point).map(|screen| screen.display).or(window.display);
            self.move_window(&surface, area.loc + by);
        }
    }

    pub fn end_drag(&mut self) {
        let Some(drag) = self.shell.drag.take() else { return };
        self.shell.window_mut(&drag.window).into_iter().for_each(|window| window.is_resizing = false);
        self.rearrange();
    }
}
