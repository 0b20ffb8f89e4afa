//! The wallpapers, bars, launchers and on-screen keyboards of `zwlr_layer_shell_v1`.

use std::cmp::Reverse;
use std::rc::Rc;

use smithay::utils::{Logical, Rectangle};
use smithay::wayland::shell::wlr_layer::{
    Anchor, ExclusiveZone, KeyboardInteractivity, Layer, LayerSurfaceCachedState,
};

use super::Shell;
use super::event::{Event, SurfaceId};
use super::monitors::Monitor;
use super::tree::{SurfaceTree, layer_name};
use crate::display::Display;

/// Sizes and margins are clamped to this, which keeps their sums from overflowing.
const MAX_LENGTH: i32 = 1 << 20;

/// The protocol's layers, bottom first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Level {
    Background,
    Bottom,
    Top,
    Overlay,
}

pub(super) struct LayerSurface<S> {
    pub surface: S,
    pub display: Display,
    pub area: Rectangle<i32, Logical>,
    pub is_mapped: bool,
    /// `None` until its first commit, and again once it is unmapped.
    pub committed: Option<LayerSurfaceCachedState>,
    name: Rc<str>,
}

/// A layer surface's requested layout along one axis. Each pair is left and right, or top and bottom.
struct Axis {
    is_anchored: [bool; 2],
    margins: [i32; 2],
    size: i32,
}

impl Axis {
    fn both(state: &LayerSurfaceCachedState) -> [Self; 2] {
        let axis = |edges: [Anchor; 2], margins: [i32; 2], size: i32| {
            let is_anchored = edges.map(|edge| state.anchor.contains(edge));
            Self {
                is_anchored,
                margins: [0, 1].map(|end| margins[end].clamp(-MAX_LENGTH, MAX_LENGTH) * i32::from(is_anchored[end])),
                size: clamp_length(size.cast_unsigned()),
            }
        };
        [
            axis([Anchor::LEFT, Anchor::RIGHT], [state.margin.left, state.margin.right], state.size.w),
            axis([Anchor::TOP, Anchor::BOTTOM], [state.margin.top, state.margin.bottom], state.size.h),
        ]
    }

    /// The surface's position and size on this axis, within the span given by `start` and `length`.
    fn place(&self, start: i32, length: i32) -> (i32, i32) {
        let start = start + self.margins[0];
        let length = length - self.margins[0] - self.margins[1];
        let size = if self.size == 0 { length.max(1) } else { self.size };
        match self.is_anchored {
            [true, false] => (start, size),
            [false, true] => (start + length - size, size),
            _ => (start + (length - size) / 2, size),
        }
    }

    fn is_anchored_to_one_end(&self) -> bool {
        self.is_anchored[0] != self.is_anchored[1]
    }

    /// Shrinks the span by an exclusive zone and the margins, at the anchored end. At least one pixel is left.
    fn reserve(&self, zone: i32, start: &mut i32, length: &mut i32) {
        let taken = (zone + self.margins[0] + self.margins[1]).min(*length - 1).max(0);
        *start += taken * i32::from(self.is_anchored[0]);
        *length -= taken;
    }
}

fn clamp_length(length: u32) -> i32 {
    length.min(MAX_LENGTH.cast_unsigned()).cast_signed()
}

impl<S: SurfaceId> LayerSurface<S> {
    pub fn new(surface: S, display: Display, namespace: &str) -> Self {
        let name = layer_name(namespace, "panel");
        Self { surface, display, area: Rectangle::default(), is_mapped: false, committed: None, name }
    }

    /// Applies a commit, and returns whether the surface was mapped or unmapped or its layer-shell state changed.
    pub fn commit(&mut self, has_buffer: bool, state: LayerSurfaceCachedState) -> bool {
        // Smithay's `LayerSurfaceCachedState` does not implement `PartialEq`.
        let fields = |state: LayerSurfaceCachedState| {
            let margins = [state.margin.left, state.margin.right, state.margin.top, state.margin.bottom];
            (state.size, state.anchor, state.exclusive_zone, margins, state.keyboard_interactivity, state.layer)
        };
        let has_changed = self.is_mapped != has_buffer || self.committed.map(fields) != Some(fields(state));
        let is_unmapping = self.is_mapped && !has_buffer;
        self.committed = (!is_unmapping).then_some(state);
        self.is_mapped = has_buffer;
        has_changed
    }

    pub fn level(&self) -> Level {
        match self.committed.map(|state| state.layer) {
            Some(Layer::Overlay) => Level::Overlay,
            Some(Layer::Top) => Level::Top,
            Some(Layer::Bottom) => Level::Bottom,
            Some(Layer::Background) | None => Level::Background,
        }
    }

    pub fn takes_keyboard(&self) -> bool {
        self.keyboard_interactivity() != KeyboardInteractivity::None
    }

    pub fn has_exclusive_keyboard(&self) -> bool {
        self.keyboard_interactivity() == KeyboardInteractivity::Exclusive && self.level() >= Level::Top
    }

    pub fn tree(&self) -> SurfaceTree<S> {
        SurfaceTree::new(self.surface.clone(), self.area.loc, self.name.clone())
    }

    fn keyboard_interactivity(&self) -> KeyboardInteractivity {
        self.committed
            .filter(|_| self.is_mapped)
            .map_or(KeyboardInteractivity::None, |state| state.keyboard_interactivity)
    }

    pub fn exclusive_zone(&self) -> Option<i32> {
        match self.committed?.exclusive_zone {
            ExclusiveZone::Exclusive(zone) => Some(clamp_length(zone)),
            _ => None,
        }
    }
}

/// Places the layer surfaces of a monitor, and works out what their exclusive zones leave of it.
pub(super) fn arrange<S: SurfaceId>(all: &mut [LayerSurface<S>], monitor: &mut Monitor, events: &mut Vec<Event<S>>) {
    let mut own: Vec<_> = all.iter_mut().filter(|each| each.display == monitor.display()).collect();
    own.sort_by_key(|each| (each.exclusive_zone().is_none(), Reverse(each.level())));
    let mut usable = monitor.area();
    for each in own {
        let Some(state) = &each.committed else { continue };
        let bounds = if state.exclusive_zone == ExclusiveZone::DontCare { monitor.area() } else { usable };
        let [across, down] = Axis::both(state);
        let (x, width) = across.place(bounds.loc.x, bounds.size.w);
        let (y, height) = down.place(bounds.loc.y, bounds.size.h);
        each.area = Rectangle::new((x, y).into(), (width, height).into());
        let zone = each.exclusive_zone().filter(|_| each.is_mapped);
        match (zone, across.is_anchored_to_one_end(), down.is_anchored_to_one_end()) {
            (Some(zone), true, false) => across.reserve(zone, &mut usable.loc.x, &mut usable.size.w),
            (Some(zone), false, true) => down.reserve(zone, &mut usable.loc.y, &mut usable.size.h),
            _ => {}
        }
        events.push(Event::ConfigureLayerSurface(each.surface.clone(), each.area.size));
    }
    monitor.usable = usable;
}

impl<S: SurfaceId> Shell<S> {
    pub fn add_layer_surface(&mut self, surface: &S, display: Display, namespace: &str) {
        self.layer_surfaces.push(LayerSurface::new(surface.clone(), display, namespace));
    }

    pub fn has_layer_surface(&self, surface: &S) -> bool {
        self.layer_surface(surface).is_some()
    }

    pub fn commit_layer_surface(&mut self, surface: &S, has_buffer: bool, state: LayerSurfaceCachedState) {
        let Some(own) = self.layer_surfaces.iter_mut().find(|each| each.surface == *surface) else { return };
        let took_keyboard = own.takes_keyboard();
        let was_mapped = own.is_mapped;
        self.needs_arrange |= own.commit(has_buffer, state);
        if was_mapped && !has_buffer {
            self.popups.dismiss_children(surface, &mut self.events);
        } else if own.takes_keyboard() && !took_keyboard && !self.is_locked() {
            self.chosen = Some(surface.clone());
            self.end_popup_grabs(|owner| owner != surface);
        }
    }

    pub(super) fn layer_surface(&self, surface: &S) -> Option<&LayerSurface<S>> {
        self.layer_surfaces.iter().find(|each| each.surface == *surface)
    }

    pub(super) fn layer_surface_takes_keyboard(&self, surface: &S) -> bool {
        self.layer_surface(surface).is_some_and(LayerSurface::takes_keyboard)
    }

    /// Closes the layer surfaces whose monitor has gone, and places the others.
    pub(super) fn arrange_layer_surfaces(&mut self) {
        for closed in self.layer_surfaces.extract_if(.., |each| self.monitors.get(each.display).is_none()) {
            self.popups.dismiss_children(&closed.surface, &mut self.events);
            self.events.push(Event::Close(closed.surface));
        }
        for monitor in &mut self.monitors.desktop {
            let usable = monitor.usable;
            arrange(&mut self.layer_surfaces, monitor, &mut self.events);
            if monitor.usable != usable {
                self.windows.mark_all_changed();
            }
        }
    }
}
