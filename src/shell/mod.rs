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
mod layer_surfaces;
mod monitors;
mod move_resize;
mod popups;
mod projection;
mod stack;
#[cfg(test)]
mod tests;
mod tree;
mod window;
mod windows;

use std::rc::Rc;

use smithay::utils::{Logical, Point, Rectangle};
use smithay::wayland::shell::wlr_layer::LayerSurfaceCachedState;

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

/// The desktop as a whole.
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

/// The keyboard focus.
impl<S: SurfaceId> Shell<S> {
    /// The window, layer surface or lock surface that the user is working in.
    pub fn active(&self) -> Option<&S> {
        let chosen = self.chosen.as_ref();
        if let Some(lock_surfaces) = &self.lock_surfaces {
            let mut surfaces = lock_surfaces.iter().map(|(_, surface)| surface);
            return surfaces.clone().find(|&surface| Some(surface) == chosen).or(surfaces.next());
        }
        let exclusive = self.layer_surfaces.iter().filter(|each| each.has_exclusive_keyboard());
        (exclusive.max_by_key(|each| each.level()).map(|each| &each.surface))
            .or(chosen.filter(|&surface| self.is_mapped_window(surface) || self.layer_surface_takes_keyboard(surface)))
            .or(self.windows.stack().next_back().map(|(surface, _)| surface))
    }

    pub fn keyboard_focus(&self) -> Option<&S> {
        self.popups.grab().filter(|_| !self.is_locked()).or(self.active())
    }

    /// Whether `surface` is the active one, or one of its popups.
    pub fn belongs_to_active(&self, surface: &S) -> bool {
        Some(self.popups.owner_of(surface)) == self.active()
    }

    /// Focuses a surface, or a popup's owner, if it accepts keyboard focus. A window is also raised.
    pub fn activate(&mut self, surface: &S) {
        let owner = self.popups.owner_of(surface).clone();
        if self.is_locked() || self.layer_surface_takes_keyboard(&owner) {
            self.chosen = Some(owner);
        } else if self.is_mapped_window(&owner) {
            self.end_popup_grabs(|other| *other != owner);
            self.chosen = Some(self.windows.raise(&owner));
        }
        self.needs_arrange = true;
    }

    /// Activates the least recently activated window, so that repeated calls visit every window.
    pub fn cycle_windows(&mut self) {
        if let Some(next) = self.windows.least_recent().cloned() {
            self.activate(&next);
        }
    }
}

/// Windows.
impl<S: SurfaceId> Shell<S> {
    pub fn add_window(&mut self, surface: &S, display: Option<Display>) {
        self.remove(surface);
        let mut window = Window::default();
        window.display = display;
        window.apply_config(&self.config);
        self.windows.insert(surface.clone(), window);
    }

    pub fn commit_window(&mut self, surface: &S, commit: WindowCommit) {
        let Some((was_configured, was_mapped)) = self.windows.update(surface, |window| {
            self.needs_arrange |= window.commit(commit);
            (std::mem::replace(&mut window.is_configured, true), window.is_mapped)
        }) else {
            return;
        };
        // xdg-shell forbids a buffer in the initial commit, but the clients of wlcs send one, so that maps the window too.
        if !was_configured {
            self.configure_window(surface, false, true);
        }
        match (was_mapped, commit.has_buffer) {
            (false, true) => {
                self.windows.map(surface, &self.monitors);
                if self.is_locked() {
                    self.windows.raise(surface);
                } else {
                    self.activate(surface);
                }
            }
            (true, false) => {
                self.windows.update(surface, Window::unmap);
                self.popups.dismiss_children(surface, &mut self.events);
            }
            (true, true) => _ = self.windows.update(surface, Window::follow_commit),
            (false, false) => {}
        }
        self.needs_arrange |= was_mapped != commit.has_buffer;
    }

    /// Applies a request such as `set_maximized`. xdg-shell requires a configure in reply, even if nothing changes.
    pub fn change_window(&mut self, surface: &S, change: impl FnOnce(&mut Window)) {
        self.windows.update(surface, change);
        self.configure_window(surface, self.active() == Some(surface), true);
    }

    pub fn rename_window(&mut self, surface: &S, app_id: String, title: String) {
        self.windows.update(surface, |window| {
            window.app_id = app_id;
            window.title = title;
            window.apply_config(&self.config);
        });
        self.configure_window(surface, self.active() == Some(surface), false);
    }

    pub fn set_modal(&mut self, surface: &S, is_modal: bool) {
        self.windows.update(surface, |window| window.is_modal = is_modal);
    }

    /// A mapped window that becomes a dialog is put over its parent.
    pub fn set_window_parent(&mut self, surface: &S, parent: Option<S>) {
        self.windows.set_parent(surface, parent);
        self.needs_arrange = true;
        if self.is_mapped_window(surface) {
            self.windows.raise(surface);
        }
    }

    /// Puts the corner of a floating window's geometry at a point on the desktop. Only the wlcs module needs this.
    pub fn move_window(&mut self, surface: &S, to: Point<i32, Logical>) {
        self.windows.update(surface, |window| {
            window.floating_at = window.monitor(&self.monitors).map(|monitor| to - monitor.area().loc);
        });
        self.needs_arrange = true;
    }

    /// Where a window's geometry lies, and the state that it should have.
    pub fn placement_of(&self, surface: &S) -> Option<(Point<i32, Logical>, WindowState)> {
        let window = self.windows.get(surface)?;
        Some((window.area(&self.monitors).loc, window.state(self.active() == Some(surface), &self.monitors)))
    }

    pub fn close_window(&mut self, surface: &S) {
        if self.windows.get(surface).is_some() {
            self.events.push(Event::Close(surface.clone()));
        }
    }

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

    fn is_mapped_window(&self, surface: &S) -> bool {
        self.windows.get(surface).is_some_and(|window| window.is_mapped)
    }

    fn configure_window(&mut self, surface: &S, is_activated: bool, is_reply: bool) {
        if let Some(window) = self.windows.get(surface).filter(|window| window.is_configured) {
            let state = window.state(is_activated, &self.monitors);
            self.events.push(Event::ConfigureWindow { surface: surface.clone(), state, is_reply });
        }
    }
}

/// Popups.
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

/// Layer surfaces and the session lock.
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

    pub fn is_locked(&self) -> bool {
        self.lock_surfaces.is_some()
    }

    pub fn lock(&mut self) {
        self.lock_surfaces = Some(Vec::new());
        self.end_popup_grabs(|_| true);
    }

    pub fn unlock(&mut self) {
        self.lock_surfaces = None;
        self.chosen = None;
        self.needs_arrange = true;
    }

    pub fn add_lock_surface(&mut self, surface: &S, display: Display) {
        if let Some(lock_surfaces) = &mut self.lock_surfaces {
            lock_surfaces.retain(|(other, _)| *other != display);
            lock_surfaces.push((display, surface.clone()));
            self.needs_arrange = true;
        }
    }

    fn layer_surface(&self, surface: &S) -> Option<&LayerSurface<S>> {
        self.layer_surfaces.iter().find(|each| each.surface == *surface)
    }

    fn layer_surface_takes_keyboard(&self, surface: &S) -> bool {
        self.layer_surface(surface).is_some_and(LayerSurface::takes_keyboard)
    }

    /// Closes the layer surfaces whose monitor has gone, and places the others.
    fn arrange_layer_surfaces(&mut self) {
        for closed in self.layer_surfaces.extract_if(.., |each| self.monitors.get(each.display).is_none()) {
            self.popups.dismiss_children(&closed.surface, &mut self.events);
            self.events.push(Event::Close(closed.surface));
        }
        for monitor in &mut self.monitors.desktop {
            let usable = monitor.usable;
            layer_surfaces::arrange(&mut self.layer_surfaces, monitor, &mut self.events);
            if monitor.usable != usable {
                self.windows.mark_all_changed();
            }
        }
    }
}
