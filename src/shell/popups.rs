//! The `xdg_popup`s. One with a grab, such as a menu, has the keyboard focus until the user picks another client.

use smithay::utils::{Logical, Point};

use super::event::{Event, SurfaceId};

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
