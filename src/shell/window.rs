//! One window: where it lies, and which size and states it should have.

use std::rc::Rc;

use smithay::utils::{Logical, Point, Rectangle, Size};

use super::event::WindowState;
use super::monitors::{Monitor, Monitors};
use super::tree::{SurfaceTree, layer_name};
use crate::config::{Area, Config, Rule};
use crate::display::Display;

/// This many pixels of a floating window stay on its monitor when that shrinks, so that the user can still drag it.
const MIN_VISIBLE: i32 = 32;

/// What a window's client has committed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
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

/// Who decides a window's place and size.
#[derive(Clone, Copy, PartialEq)]
enum Layout {
    /// The user and the client.
    Free,
    /// Fullscreen, within what exclusive zones leave.
    Kiosk,
    /// The client, within what exclusive zones leave. It is centred in its parent's rectangle, if that has one.
    KioskDialog(Option<Area>),
    /// Fullscreen across all monitors.
    Span,
    Rectangle(Area),
}

/// What a window knows of its parent.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Parent {
    #[default]
    None,
    Unframed,
    /// A rule gives the parent this rectangle.
    Framed(Area),
}

#[derive(Default)]
pub struct Window {
    /// If this display is gone, the window is on the first.
    pub display: Option<Display>,
    pub wants_fullscreen: bool,
    pub wants_maximized: bool,
    pub is_modal: bool,
    /// It is a dialog even without a parent, as X11's can be.
    pub is_dialog: bool,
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
    pub(super) parent: Parent,
    /// The last size that its client has chosen freely.
    natural_size: Size<i32, Logical>,
    is_in_kiosk: bool,
    pub(super) rule: Rule,
    name: Rc<str>,
}

impl Window {
    /// Takes its name and its rule from its app id and title.
    pub(super) fn apply_config(&mut self, config: &Config) {
        self.name = layer_name(if self.app_id.is_empty() { &self.title } else { &self.app_id }, "window");
        self.rule = config.rule(&self.app_id, &self.title);
        self.is_in_kiosk = config.kiosk;
    }

    /// Returns whether it may need a configure, because of the size that it has chosen.
    pub(super) fn commit(&mut self, commit: WindowCommit) -> bool {
        let was_too_small = self.size_if_too_small().is_some();
        self.committed = commit;
        let is_free = !commit.is_maximized && !commit.is_fullscreen;
        is_free
            && std::mem::replace(&mut self.natural_size, commit.geometry.size) != commit.geometry.size
            && (was_too_small || self.size_if_too_small().is_some() || matches!(self.layout(), Layout::KioskDialog(_)))
    }

    /// Its minimum size, if it has chosen a smaller one. Qt 6.8 does that when it adds a title bar to a message box,
    /// and squeezes the buttons.
    fn size_if_too_small(&self) -> Option<Size<i32, Logical>> {
        let natural = self.natural_size;
        let enough = Size::from((natural.w.max(self.committed.min_size.w), natural.h.max(self.committed.min_size.h)));
        Some(enough).filter(|&enough| !natural.is_empty() && enough != natural)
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
        !self.wants_fullscreen && !self.wants_maximized && self.layout() == Layout::Free
    }

    /// Whether nothing beneath it is to be seen on its monitors.
    pub(super) fn covers_monitor(&self) -> bool {
        self.committed.is_fullscreen && !matches!(self.layout(), Layout::Rectangle(_)) && self.opacity() == 1.0
    }

    /// Whether it hides bars too. In a kiosk it does not, as an on-screen keyboard is one.
    pub(super) fn covers_bars(&self) -> bool {
        self.covers_monitor() && !self.is_in_kiosk
    }

    /// What its dialogs know of it.
    pub(super) fn as_parent(&self) -> Parent {
        match self.layout() {
            Layout::Rectangle(area) | Layout::KioskDialog(Some(area)) => Parent::Framed(area),
            _ => Parent::Unframed,
        }
    }

    pub(super) fn monitor<'a>(&self, monitors: &'a Monitors) -> Option<&'a Monitor> {
        let is_named = |monitor: &&Monitor| {
            self.rule.output.as_ref().is_some_and(|pattern| pattern.matches_display(&monitor.properties))
        };
        let own = self.display.and_then(|display| monitors.get(display));
        monitors.desktop.iter().find(is_named).or(own).or(monitors.desktop.first())
    }

    /// Its own monitor, or all that it spans.
    pub(super) fn monitors<'a>(&self, monitors: &'a Monitors) -> &'a [Monitor] {
        match self.layout() {
            Layout::Span => &monitors.desktop,
            _ => self.monitor(monitors).map_or(&[], std::slice::from_ref),
        }
    }

    /// Where its geometry lies on the desktop.
    pub(super) fn area(&self, monitors: &Monitors) -> Rectangle<i32, Logical> {
        let size = self.committed.geometry.size;
        let Some(monitor) = self.monitor(monitors) else { return Rectangle::from_size(size) };
        let whole = monitor.area();
        let corner = match (self.layout(), self.floating_at) {
            (Layout::Rectangle(area), _) => on_desktop(area, monitor).loc,
            (Layout::Span, _) => centred(size, monitors.bounds()),
            (Layout::Kiosk | Layout::KioskDialog(None), _) => centred(size, monitor.usable),
            (Layout::KioskDialog(Some(parent)), _) => {
                let Rectangle { loc, size: room } = monitor.usable;
                let parent = on_desktop(parent, monitor);
                let along = |middle: i32, side: i32, start: i32, room: i32| {
                    (middle - side / 2).min((start + room).saturating_sub(side)).max(start)
                };
                let middle = parent.loc + parent.size.downscale(2);
                Point::from((along(middle.x, size.w, loc.x, room.w), along(middle.y, size.h, loc.y, room.h)))
            }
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
        let clip = match self.layout() {
            Layout::Rectangle(area) => self.monitor(monitors).map(|monitor| on_desktop(area, monitor)),
            _ => None,
        };
        SurfaceTree {
            is_fullscreen: self.committed.is_fullscreen,
            has_plane_first: self.rule.has_plane_first(),
            opacity: self.opacity(),
            clip,
            ..SurfaceTree::new(surface, self.area(monitors).loc - self.committed.geometry.loc, self.name.clone())
        }
    }

    pub(super) fn state(&self, is_activated: bool, monitors: &Monitors) -> WindowState {
        let monitor = self.monitor(monitors);
        let layout = self.layout();
        let natural = self.size_if_too_small().unwrap_or(self.natural_size);
        let is_too_large = |room: Size<i32, Logical>| natural.w > room.w || natural.h > room.h;
        let size = monitor.and_then(|monitor @ Monitor { usable, .. }| match layout {
            Layout::Rectangle(area) => Some(on_desktop(area, monitor).size),
            Layout::Span => Some(monitors.bounds().size),
            Layout::Free if self.wants_fullscreen => Some(monitor.area().size),
            _ if layout == Layout::Kiosk || self.wants_fullscreen || self.wants_maximized => Some(usable.size),
            Layout::KioskDialog(_) if is_too_large(usable.size) => {
                Some(Size::from((natural.w.min(usable.size.w), natural.h.min(usable.size.h))))
            }
            Layout::Free => self.floating_size,
            Layout::Kiosk | Layout::KioskDialog(_) => None,
        });
        // Maximized is the xdg-shell state that makes a client use the exact size.
        let (is_fullscreen, is_exact) = match layout {
            Layout::Free => (self.wants_fullscreen, false),
            Layout::KioskDialog(_) => (self.wants_fullscreen, size.is_some() && !self.wants_fullscreen),
            Layout::Kiosk | Layout::Span => (true, false),
            Layout::Rectangle(_) => (false, true),
        };
        WindowState {
            bounds: monitor.map(|monitor| if layout == Layout::Span { monitors.bounds() } else { monitor.usable }.size),
            size: size.or(self.size_if_too_small()),
            is_fullscreen,
            is_maximized: self.wants_maximized || is_exact,
            is_resizing: self.is_resizing,
            is_activated,
            is_undecorated: !matches!(layout, Layout::Free | Layout::KioskDialog(_)),
        }
    }

    fn layout(&self) -> Layout {
        let is_dialog = self.is_dialog || self.parent != Parent::None;
        match (self.rule.rectangle, self.parent) {
            // A dialog has the app id of its parent, so the rule that places the parent fits the dialog too.
            (own, Parent::Framed(frame)) if self.is_in_kiosk && own.is_none_or(|own| own == frame) => {
                Layout::KioskDialog(Some(frame))
            }
            (Some(area), _) => Layout::Rectangle(area),
            _ if is_dialog && self.is_in_kiosk => Layout::KioskDialog(None),
            _ if !is_dialog && self.rule.span == Some(true) => Layout::Span,
            _ if self.is_in_kiosk => Layout::Kiosk,
            _ => Layout::Free,
        }
    }

    fn opacity(&self) -> f32 {
        self.rule.opacity.map_or(1.0, |opacity| opacity.0 as f32)
    }
}

fn on_desktop(Area([x, y, width, height]): Area, monitor: &Monitor) -> Rectangle<i32, Logical> {
    Rectangle::new(monitor.area().loc + Point::from((x, y)), (width, height).into())
}

/// Centres `size` in `within`. A window that is too large keeps its top-left corner in view.
pub(super) fn centred(size: Size<i32, Logical>, within: Rectangle<i32, Logical>) -> Point<i32, Logical> {
    let margin = |side: i32, room: i32| room.saturating_sub(side).max(0) / 2;
    within.loc + Point::from((margin(size.w, within.size.w), margin(size.h, within.size.h)))
}
