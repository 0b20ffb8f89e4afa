//! One `xdg_toplevel`: where it lies, and which size and states it should have.

use std::rc::Rc;

use smithay::utils::{Logical, Point, Rectangle, Size};

use super::event::WindowState;
use super::monitors::{Monitor, Monitors};
use super::tree::{SurfaceTree, layer_name};
use crate::config::{Config, Rule};
use crate::display::Display;

/// This many pixels of a floating window stay on its monitor when that shrinks, so that the user can still drag it.
const MIN_VISIBLE: i32 = 32;

/// What a window's client has committed.
#[derive(Clone, Copy, Debug, Default)]
pub struct WindowCommit {
    pub has_buffer: bool,
    /// Its xdg-shell window geometry, which excludes shadows.
    pub geometry: Rectangle<i32, Logical>,
    /// How far `wl_surface.offset` asks for it to be moved.
    pub offset: Point<i32, Logical>,
    /// The states that the client has acked and committed. Layout uses these, not the ones that it has requested.
    pub is_fullscreen: bool,
    pub is_maximized: bool,
    pub has_unacked_configures: bool,
    /// A side of zero is no limit.
    pub min_size: Size<i32, Logical>,
    pub max_size: Size<i32, Logical>,
}

/// The edges that a resize drags. For x and for y: -1 is the left or top edge, 1 the right or bottom one, 0 neither.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Edges(pub [i32; 2]);

#[derive(Default)]
pub struct Window {
    /// If this display is gone, the window is on the first.
    pub display: Option<Display>,
    pub wants_fullscreen: bool,
    pub wants_maximized: bool,
    pub is_modal: bool,
    pub(super) app_id: String,
    pub(super) title: String,
    pub(super) committed: WindowCommit,
    /// It has had its initial configure.
    pub(super) is_configured: bool,
    pub(super) is_mapped: bool,
    /// Where its geometry lies on its monitor while it floats; `None` until it first does.
    pub(super) floating_at: Option<Point<i32, Logical>>,
    /// The size that the user has given it.
    pub(super) floating_size: Option<Size<i32, Logical>>,
    /// The edges and bottom-right corner of the last resize. The corner stays fixed if the left or top edge is dragged.
    pub(super) resize_anchor: Option<(Edges, Point<i32, Logical>)>,
    pub(super) is_resizing: bool,
    pub(super) is_kiosk: bool,
    pub(super) rule: Rule,
    name: Rc<str>,
}

impl Window {
    /// Takes its name and its rule from its app id and title.
    pub(super) fn apply_config(&mut self, config: &Config) {
        self.name = layer_name(if self.app_id.is_empty() { &self.title } else { &self.app_id }, "window");
        self.rule = config.rule(&self.app_id, &self.title);
        self.is_kiosk = config.kiosk && self.rule.rectangle.is_none();
    }

    /// xdg-shell resets a window's state when it is unmapped. We keep its position, so that it reappears where it was.
    pub(super) fn unmap(&mut self) {
        self.is_mapped = false;
        self.is_configured = false;
        self.wants_fullscreen = false;
        self.wants_maximized = false;
        self.floating_size = None;
        self.resize_anchor = None;
        self.is_resizing = false;
    }

    /// Moves a floating window by its commit's `wl_surface.offset`, or to keep `resize_anchor` fixed.
    pub(super) fn follow_commit(&mut self) {
        let WindowCommit { geometry, offset, is_fullscreen, is_maximized, has_unacked_configures, .. } = self.committed;
        if !self.floats() || is_fullscreen || is_maximized {
            return;
        }
        if let Some(at) = &mut self.floating_at {
            *at += offset;
            if let Some((Edges([across, down]), corner)) = self.resize_anchor {
                let moved = corner - geometry.size;
                at.x = if across < 0 { moved.x } else { at.x };
                at.y = if down < 0 { moved.y } else { at.y };
            }
        }
        // The resize is over once the client has drawn for every configure. It may then choose its own size again.
        if !self.is_resizing && !has_unacked_configures {
            self.resize_anchor = None;
            self.floating_size = self.floating_size.map(|_| geometry.size);
        }
    }

    /// Whether the user decides where it is and how large.
    pub(super) fn floats(&self) -> bool {
        !(self.wants_fullscreen || self.wants_maximized || self.is_kiosk || self.rule.rectangle.is_some())
    }

    pub(super) fn covers_monitor(&self) -> bool {
        self.committed.is_fullscreen && self.rule.rectangle.is_none() && self.opacity() == 1.0
    }

    pub(super) fn monitor<'a>(&self, monitors: &'a Monitors) -> Option<&'a Monitor> {
        let is_named = |monitor: &&Monitor| {
            self.rule.output.as_ref().is_some_and(|pattern| pattern.matches_display(&monitor.properties))
        };
        let own = self.display.and_then(|display| monitors.get(display));
        monitors.0.iter().find(is_named).or(own).or(monitors.0.first())
    }

    /// Where its geometry lies on the desktop.
    pub(super) fn area(&self, monitors: &Monitors) -> Rectangle<i32, Logical> {
        let size = self.committed.geometry.size;
        let Some(monitor) = self.monitor(monitors) else { return Rectangle::from_size(size) };
        let whole = monitor.area();
        let corner = match (self.rule_area(monitor), self.floating_at) {
            (Some(area), _) => area.loc,
            _ if self.committed.is_fullscreen => centred(size, whole),
            _ if self.committed.is_maximized => monitor.usable.loc,
            (_, Some(at)) => {
                whole.loc + Point::from((at.x.min(whole.size.w - MIN_VISIBLE), at.y.min(whole.size.h - MIN_VISIBLE)))
            }
            (_, None) => centred(size, monitor.usable),
        };
        Rectangle::new(corner, size)
    }

    pub(super) fn tree<S>(&self, surface: S, monitors: &Monitors) -> SurfaceTree<S> {
        SurfaceTree {
            is_fullscreen: self.committed.is_fullscreen,
            opacity: self.opacity(),
            clip: self.monitor(monitors).and_then(|monitor| self.rule_area(monitor)),
            ..SurfaceTree::new(surface, self.area(monitors).loc - self.committed.geometry.loc, self.name.clone())
        }
    }

    pub(super) fn state(&self, is_activated: bool, monitors: &Monitors) -> WindowState {
        let monitor = self.monitor(monitors);
        let has_rectangle = self.rule.rectangle.is_some();
        let is_fullscreen = (self.wants_fullscreen || self.is_kiosk) && !has_rectangle;
        let size = monitor.and_then(|monitor| match self.rule_area(monitor) {
            Some(area) => Some(area.size),
            None if is_fullscreen => Some(monitor.area().size),
            None if self.wants_maximized => Some(monitor.usable.size),
            None => self.floating_size,
        });
        WindowState {
            bounds: monitor.map(|monitor| monitor.usable.size),
            size,
            is_fullscreen,
            // A rule's rectangle is sent as maximized, the xdg-shell state that makes a client use the exact size.
            is_maximized: self.wants_maximized || has_rectangle,
            is_resizing: self.is_resizing,
            is_activated,
            is_undecorated: has_rectangle || self.is_kiosk,
        }
    }

    fn opacity(&self) -> f32 {
        self.rule.opacity.map_or(1.0, |opacity| opacity.0 as f32)
    }

    /// The rectangle that a rule gives it, on the desktop.
    fn rule_area(&self, monitor: &Monitor) -> Option<Rectangle<i32, Logical>> {
        let [x, y, width, height] = self.rule.rectangle?.0;
        Some(Rectangle::new(monitor.area().loc + Point::from((x, y)), (width, height).into()))
    }
}

/// Centres `size` in `within`. A window that is too large keeps its top-left corner in view.
pub(super) fn centred(size: Size<i32, Logical>, within: Rectangle<i32, Logical>) -> Point<i32, Logical> {
    let margin = |side: i32, room: i32| room.saturating_sub(side).max(0) / 2;
    within.loc + Point::from((margin(size.w, within.size.w), margin(size.h, within.size.h)))
}
