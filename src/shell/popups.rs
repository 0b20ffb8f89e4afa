//! The `xdg_popup`s. One with a grab, such as a menu, has the keyboard focus until the user picks another client.

use smithay::utils::{Logical, Point, Rectangle};

use super::Shell;
use super::event::{Event, SurfaceId};
use super::monitors::Monitor;

pub(super) struct Popup<S> {
    pub surface: S,
    /// A layer surface's popup has none until `zwlr_layer_surface_v1.get_popup`.
    pub parent: Option<S>,
    pub is_mapped: bool,
    pub has_grab: bool,
    /// The offset of its window geometry from its parent's.
    pub position: Point<i32, Logical>,
    /// The offset of its window geometry within its surface.
    pub geometry_offset: Point<i32, Logical>,
}

/// Parents come before their children, so there are no loops.
pub(super) struct Popups<S>(pub Vec<Popup<S>>);

impl<S: SurfaceId> Popups<S> {
    pub fn get(&self, surface: &S) -> Option<&Popup<S>> {
        self.0.iter().find(|popup| popup.surface == *surface)
    }

    pub fn get_mut(&mut self, surface: &S) -> Option<&mut Popup<S>> {
        self.0.iter_mut().find(|popup| popup.surface == *surface)
    }

    pub fn push(&mut self, surface: S, parent: Option<S>) {
        let origin = Point::default();
        self.0.push(Popup {
            surface,
            parent,
            is_mapped: false,
            has_grab: false,
            position: origin,
            geometry_offset: origin,
        });
    }

    /// The window or layer surface at the root of a chain of popups. For any other surface, that surface itself.
    pub fn owner_of<'a>(&'a self, surface: &'a S) -> &'a S {
        std::iter::successors(Some(surface), |&child| self.get(child)?.parent.as_ref()).last().unwrap_or(surface)
    }

    /// The topmost popup that is mapped and has a grab.
    pub fn grab(&self) -> Option<&S> {
        self.0.iter().rfind(|popup| popup.has_grab && popup.is_mapped).map(|popup| &popup.surface)
    }

    /// Dismisses each grabbing popup for whose owner `should_end` returns true.
    pub fn end_grabs(&mut self, should_end: impl Fn(&S) -> bool, events: &mut Vec<Event<S>>) {
        let ended = self.0.iter().filter(|popup| popup.has_grab && should_end(self.owner_of(&popup.surface)));
        for surface in ended.map(|popup| popup.surface.clone()).collect::<Vec<_>>() {
            self.dismiss(&surface, events);
        }
    }

    pub fn dismiss_children(&mut self, parent: &S, events: &mut Vec<Event<S>>) {
        while let Some(child) = self.0.iter().rfind(|popup| popup.parent.as_ref() == Some(parent)) {
            self.dismiss(&child.surface.clone(), events);
        }
    }

    /// Dismisses a popup's children and then the popup, as xdg-shell requires popups to be destroyed topmost first.
    pub fn dismiss(&mut self, surface: &S, events: &mut Vec<Event<S>>) {
        if let Some(index) = self.0.iter().position(|popup| popup.surface == *surface) {
            self.0.remove(index);
            self.dismiss_children(surface, events);
            events.push(Event::Close(surface.clone()));
        }
    }
}

impl<S: SurfaceId> Shell<S> {
    /// A popup whose parent is not a known window or popup is dismissed at once, so parents always precede children.
    pub fn add_popup(&mut self, surface: &S, parent: Option<S>) {
        self.remove(surface);
        if parent.as_ref().is_none_or(|parent| self.windows.get(parent).is_some() || self.has_popup(parent)) {
            self.popups.push(surface.clone(), parent);
        } else {
            self.events.push(Event::Close(surface.clone()));
        }
    }

    pub fn has_popup(&self, surface: &S) -> bool {
        self.popups.get(surface).is_some()
    }

    pub fn mapped_popups(&self) -> Vec<S> {
        self.popups.0.iter().filter(|popup| popup.is_mapped).map(|popup| popup.surface.clone()).collect()
    }

    pub fn give_popup_to_layer_surface(&mut self, surface: &S, layer_surface: S) {
        if let Some(popup) = self.popups.get_mut(surface) {
            popup.parent = Some(layer_surface);
        }
    }

    /// `position` is relative to the parent's window geometry.
    pub fn move_popup(&mut self, surface: &S, position: Point<i32, Logical>) {
        if let Some(popup) = self.popups.get_mut(surface) {
            popup.position = position;
        }
    }

    pub fn commit_popup(&mut self, surface: &S, has_buffer: bool) {
        let Some(popup) = self.popups.get_mut(surface) else { return };
        let was_mapped = std::mem::replace(&mut popup.is_mapped, has_buffer);
        if was_mapped && !has_buffer {
            self.popups.dismiss_children(surface, &mut self.events);
        }
        self.needs_arrange |= was_mapped != has_buffer;
    }

    /// Handles `xdg_popup.grab`. Unless `is_allowed`, the popup is dismissed, as xdg-shell requires for a denied grab.
    pub fn grab_popup(&mut self, surface: &S, is_allowed: bool) {
        match self.popups.get_mut(surface) {
            Some(popup) if is_allowed => {
                popup.has_grab = true;
                self.activate(surface);
            }
            _ => self.popups.dismiss(surface, &mut self.events),
        }
    }

    /// Dismisses each grabbing popup for whose window or layer surface `should_end` returns true.
    pub fn end_popup_grabs(&mut self, should_end: impl Fn(&S) -> bool) {
        self.popups.end_grabs(should_end, &mut self.events);
        self.needs_arrange = true;
    }

    /// The area to which the popups of `parent` are constrained, relative to its window geometry.
    pub fn popup_bounds(&self, parent: &S) -> Option<Rectangle<i32, Logical>> {
        let (bounds, corner) = if let Some(window) = self.windows.get(parent) {
            // Outside the usable area, a bar would lie over the popup, unless the window hides the bars.
            let room = |monitor: &Monitor| if window.covers_bars() { monitor.area() } else { monitor.usable };
            (
                window.monitors(&self.monitors).iter().map(room).reduce(Rectangle::merge)?,
                window.area(&self.monitors).loc,
            )
        } else if let Some(layer_surface) = self.layer_surface(parent) {
            (self.monitors.get(layer_surface.display)?.area(), layer_surface.area.loc)
        } else {
            let popup = self.popups.get(parent)?;
            (self.popup_bounds(popup.parent.as_ref()?)?, popup.position)
        };
        Some(Rectangle::new(bounds.loc - corner, bounds.size))
    }
}
