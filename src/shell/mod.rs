//! Window management: placement, stacking order and keyboard focus. It holds no Wayland object and sends nothing.
//!
//! A request only changes the [`Shell`]'s stored state. [`Shell::arrange`] then derives sizes, states and the focus
//! from that, so no order of requests can make them inconsistent. What clients must be told comes out as [`Event`]s.
//! From the bottom up, the desktop has:
//!
//! 1. layer surfaces of the background and bottom layers;
//! 2. windows, by their rule's stacking and then by when they were raised, each under its popups;
//! 3. layer surfaces of the top and overlay layers, and then all layer surfaces' popups;
//! 4. unmanaged surfaces, which their owners place: X11's menus and an input method's popup.
//!
//! A fullscreen window hides what is beneath it on its monitor. While the session is locked there is only the lock.

mod event;
mod focus;
mod layer_surfaces;
mod lock;
mod monitors;
mod move_resize;
mod popups;
mod projection;
mod stack;
#[cfg(test)]
mod tests;
mod tree;
mod window;
mod window_requests;
mod windows;

use std::rc::Rc;

use smithay::utils::{Logical, Rectangle};

use self::event::SurfaceId;
pub use self::event::{Event, WindowState};
use self::layer_surfaces::LayerSurface;
pub use self::monitors::{Monitor, Monitors, nearest_point};
pub use self::move_resize::GrabDevice;
use self::move_resize::MoveResize;
use self::popups::Popups;
pub use self::projection::Projection;
pub use self::tree::{SurfaceTree, layer_name};
pub use self::window::{Edges, Window, WindowCommit};
use self::windows::Windows;
use crate::config::Config;
use crate::display::Display;

pub struct Shell<S> {
    /// The caller must drain and send these after each change.
    pub events: Vec<Event<S>>,
    monitors: Monitors,
    config: Rc<Config>,
    windows: Windows<S>,
    layer_surfaces: Vec<LayerSurface<S>>,
    popups: Popups<S>,
    unmanaged: Vec<SurfaceTree<S>>,
    /// Set while the session is locked.
    lock_surfaces: Option<Vec<(Display, S)>>,
    move_resize: Option<(S, MoveResize)>,
    /// The surface that was last activated. It has the keyboard focus as long as it can accept it.
    chosen: Option<S>,
    /// What [`Shell::active`] was at the last arrangement.
    last_active: Option<S>,
    needs_arrange: bool,
}

impl<S: SurfaceId> Default for Shell<S> {
    fn default() -> Self {
        Self {
            events: Vec::new(),
            monitors: Monitors::default(),
            config: Rc::default(),
            windows: Windows::new(),
            layer_surfaces: Vec::new(),
            popups: Popups(Vec::new()),
            unmanaged: Vec::new(),
            lock_surfaces: None,
            move_resize: None,
            chosen: None,
            last_active: None,
            needs_arrange: false,
        }
    }
}

impl<S: SurfaceId> Shell<S> {
    pub fn monitors(&self) -> &Monitors {
        &self.monitors
    }

    pub fn configure(&mut self, monitors: Monitors, config: Rc<Config>) {
        self.windows.apply_config(&config);
        self.monitors = monitors;
        self.config = config;
        self.needs_arrange = true;
    }

    /// Makes the next `arrange` emit the layer surfaces' configures again, because one was withheld.
    pub fn request_arrange(&mut self) {
        self.needs_arrange = true;
    }

    pub fn needs_arrange(&self) -> bool {
        self.needs_arrange
    }

    /// Recomputes sizes and states, and queues configures. It visits only the windows that have changed.
    pub fn arrange(&mut self) {
        self.needs_arrange = false;
        self.arrange_layer_surfaces();
        if let Some(lock_surfaces) = &mut self.lock_surfaces {
            lock_surfaces.retain(|(display, surface)| {
                let Some(monitor) = self.monitors.get(*display) else { return false };
                self.events.push(Event::ConfigureLockSurface(surface.clone(), monitor.area().size));
                true
            });
        }
        let active = self.active().cloned();
        let previous = std::mem::replace(&mut self.last_active, active.clone());
        for surface in [previous, active.clone()].iter().flatten() {
            self.windows.mark_changed(surface);
        }
        for surface in &self.windows.take_changed() {
            self.configure_window(surface, active.as_ref() == Some(surface), false);
        }
    }

    /// Everything that can be seen, bottom first.
    pub fn trees(&self) -> Vec<SurfaceTree<S>> {
        let Some(lock_surfaces) = &self.lock_surfaces else {
            let mut trees =
                stack::unlocked(&self.windows, &self.layer_surfaces, &self.popups, &self.monitors, self.active());
            trees.extend_from_slice(&self.unmanaged);
            return trees;
        };
        let tree = |(display, surface): &(Display, S)| {
            let area = self.monitors.get(*display)?.area();
            Some(SurfaceTree { clip: Some(area), ..SurfaceTree::new(surface.clone(), area.loc, "lock".into()) })
        };
        lock_surfaces.iter().filter_map(tree).collect()
    }

    /// The number of windows, layer surfaces and popups.
    pub fn surface_count(&self) -> usize {
        self.windows.count() + self.layer_surfaces.len() + self.popups.0.len()
    }

    pub fn is_mapped(&self, surface: &S) -> bool {
        let is_mapped = self.windows.get(surface).map(|window| window.is_mapped);
        is_mapped.unwrap_or_else(|| {
            self.popups.get(surface).is_some_and(|popup| popup.is_mapped)
                || self.layer_surface(surface).is_some_and(|own| own.is_mapped)
        })
    }

    /// Updates the geometry of a window or a popup, which its subsurfaces can change without a commit of its own.
    pub fn set_geometry(&mut self, surface: &S, geometry: Rectangle<i32, Logical>) {
        if self.windows.update(surface, |window| window.committed.geometry = geometry).is_none()
            && let Some(popup) = self.popups.get_mut(surface)
        {
            popup.geometry_offset = geometry.loc;
        }
    }

    /// Puts an unmanaged surface on the desktop, or moves it.
    pub fn place_unmanaged(&mut self, tree: SurfaceTree<S>) {
        match self.unmanaged.iter_mut().find(|each| each.root == tree.root) {
            Some(known) => *known = tree,
            None => self.unmanaged.push(tree),
        }
    }

    /// Takes a surface off the desktop, whatever its role, and dismisses its popups.
    pub fn remove(&mut self, surface: &S) {
        let count = |shell: &Self| shell.surface_count() + shell.lock_surfaces.as_ref().map_or(0, Vec::len);
        let before = count(self);
        self.popups.dismiss_children(surface, &mut self.events);
        if !self.windows.remove(surface) {
            self.layer_surfaces.retain(|each| each.surface != *surface);
            self.popups.0.retain(|each| each.surface != *surface);
            self.unmanaged.retain(|each| each.root != *surface);
            if let Some(lock_surfaces) = &mut self.lock_surfaces {
                lock_surfaces.retain(|(_, each)| each != surface);
            }
        }
        self.needs_arrange |= count(self) != before;
    }
}
