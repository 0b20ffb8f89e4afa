//! Panels: the wallpapers, bars, launchers and keyboards of `zwlr_layer_shell_v1`.

use std::rc::Rc;

use crate::display::Display;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Rectangle, Serial};
use smithay::wayland::compositor::with_states;
use smithay::wayland::shell::wlr_layer::{
    Anchor, ExclusiveZone, KeyboardInteractivity, Layer, LayerSurface, LayerSurfaceCachedState, LayerSurfaceData,
};

use super::Shell;
use crate::server::Compositor;
use crate::wayland::{Tree, Wayland, layer_name};

/// Sizes and margins are cut to this, which keeps their sums from overflowing.
const FAR: i32 = 1 << 20;
/// A panel that owes this many answers gets no further configure until it gives one.
const MAX_UNANSWERED: usize = 64;

pub(super) struct Panel {
    handle: LayerSurface,
    pub display: Display,
    pub area: Rectangle<i32, Logical>,
    pub is_mapped: bool,
    /// What it has asked for; `None` until its first commit.
    wish: Option<LayerSurfaceCachedState>,
    name: Rc<str>,
    unanswered: Vec<Serial>,
}

/// A panel's wishes along one axis. Each pair is for the start and the end.
struct Axis {
    is_anchored: [bool; 2],
    margins: [i32; 2],
    size: i32,
}

impl Axis {
    fn both(wish: &LayerSurfaceCachedState) -> [Self; 2] {
        let axis = |edges: [Anchor; 2], margins: [i32; 2], size: i32| Self {
            is_anchored: edges.map(|edge| wish.anchor.contains(edge)),
            margins: [0, 1].map(|end| margins[end].clamp(-FAR, FAR) * i32::from(wish.anchor.contains(edges[end]))),
            size: size.cast_unsigned().min(FAR.cast_unsigned()).cast_signed(),
        };
        [
            axis([Anchor::LEFT, Anchor::RIGHT], [wish.margin.left, wish.margin.right], wish.size.w),
            axis([Anchor::TOP, Anchor::BOTTOM], [wish.margin.top, wish.margin.bottom], wish.size.h),
        ]
    }

    /// The panel's start and length within those of its room.
    fn place(&self, start: i32, length: i32) -> (i32, i32) {
        let (start, length) = (start + self.margins[0], length - self.margins[0] - self.margins[1]);
        let size = if self.size == 0 { length.max(1) } else { self.size };
        match self.is_anchored {
            [true, false] => (start, size),
            [false, true] => (start + length - size, size),
            _ => (start + (length - size) / 2, size),
        }
    }

    /// Whether it clings to one end.
    fn has_side(&self) -> bool {
        self.is_anchored[0] != self.is_anchored[1]
    }

    /// Takes `zone` pixels from the end that it clings to, leaving at least one.
    fn reserve(&self, zone: i32, start: &mut i32, length: &mut i32) {
        let taken = (zone + self.margins[0] + self.margins[1]).min(*length - 1).max(0);
        (*start, *length) = (*start + taken * i32::from(self.is_anchored[0]), *length - taken);
    }
}

impl Panel {
    pub const TOP: u8 = 2;
    pub const OVERLAY: u8 = 3;

    pub fn surface(&self) -> &WlSurface {
        self.handle.wl_surface()
    }

    pub fn height(&self) -> u8 {
        match self.wish.map(|wish| wish.layer) {
            Some(Layer::Overlay) => Self::OVERLAY,
            Some(Layer::Top) => Self::TOP,
            Some(Layer::Bottom) => 1,
            Some(Layer::Background) | None => 0,
        }
    }

    pub fn takes_keyboard(&self) -> bool {
        self.is_mapped && self.wish.is_some_and(|wish| wish.keyboard_interactivity != KeyboardInteractivity::None)
    }

    pub fn insists_on_keyboard(&self) -> bool {
        let is_exclusive =
            self.wish.is_some_and(|wish| wish.keyboard_interactivity == KeyboardInteractivity::Exclusive);
        self.is_mapped && is_exclusive && self.height() >= Self::TOP
    }

    pub fn tree(&self) -> Tree {
        Tree::new(self.surface(), self.area.loc, self.name.clone())
    }

    fn zone(&self) -> Option<i32> {
        match self.wish?.exclusive_zone {
            ExclusiveZone::Exclusive(zone) => Some(zone.min(FAR.cast_unsigned()).cast_signed()),
            _ => None,
        }
    }

    /// Takes its place in what is left of a screen, and keeps its zone out of that.
    fn arrange(&mut self, whole: Rectangle<i32, Logical>, usable: &mut Rectangle<i32, Logical>) {
        let Some(wish) = &self.wish else { return };
        let room = if wish.exclusive_zone == ExclusiveZone::DontCare { whole } else { *usable };
        let [across, down] = Axis::both(wish);
        let ((x, width), (y, height)) = (across.place(room.loc.x, room.size.w), down.place(room.loc.y, room.size.h));
        self.area = Rectangle::new((x, y).into(), (width, height).into());
        match (self.zone().filter(|_| self.is_mapped), across.has_side(), down.has_side()) {
            (Some(zone), true, false) => across.reserve(zone, &mut usable.loc.x, &mut usable.size.w),
            (Some(zone), false, true) => down.reserve(zone, &mut usable.loc.y, &mut usable.size.h),
            _ => {}
        }
        self.handle.with_pending_state(|pending| pending.size = Some(self.area.size));
        if self.unanswered.len() < MAX_UNANSWERED {
            self.unanswered.extend(self.handle.send_pending_configure());
        }
    }
}

impl Shell {
    pub(super) fn panel(&self, surface: &WlSurface) -> Option<&Panel> {
        self.panels.iter().find(|panel| panel.surface() == surface)
    }

    pub fn has_panel(&self, surface: &WlSurface) -> bool {
        self.panel(surface).is_some()
    }

    pub fn add_panel(&mut self, handle: LayerSurface, display: Display, namespace: &str) {
        let name = layer_name(namespace, "panel");
        self.panels.push(Panel {
            handle,
            display,
            area: Rectangle::default(),
            is_mapped: false,
            wish: None,
            name,
            unanswered: Vec::new(),
        });
    }

    /// Places every panel, and works out what each screen has left for windows.
    pub(super) fn arrange_panels(&mut self, wayland: &mut Wayland) {
        let homeless = self.panels.extract_if(.., |panel| wayland.screen(panel.display).is_none());
        for panel in homeless.collect::<Vec<_>>() {
            self.dismiss_popups_of(panel.surface());
            panel.handle.send_close();
        }
        for screen in &mut wayland.screens {
            let mut panels: Vec<&mut Panel> =
                self.panels.iter_mut().filter(|panel| panel.display == screen.display).collect();
            panels.sort_by_key(|panel| (panel.zone().is_none(), std::cmp::Reverse(panel.height())));
            screen.usable = screen.view.area;
            panels.into_iter().for_each(|panel| panel.arrange(screen.view.area, &mut screen.usable));
        }
    }
}

impl Compositor {
    pub fn panel_answered(&mut self, surface: &WlSurface, serial: Serial) {
        let Some(panel) = self.shell.panels.iter_mut().find(|panel| panel.surface() == surface) else { return };
        let was_held_back = panel.unanswered.len() == MAX_UNANSWERED;
        panel.unanswered.retain(|&sent| sent > serial);
        if was_held_back {
            self.rearrange();
        }
    }

    pub(super) fn panel_commit(&mut self, surface: &WlSurface, has_buffer: bool) {
        let Some(panel) = self.shell.panels.iter_mut().find(|panel| panel.surface() == surface) else { return };
        let wish = with_states(surface, |states| *states.cached_state.get::<LayerSurfaceCachedState>().current());
        let essence = |wish: LayerSurfaceCachedState| {
            let margins = [wish.margin.left, wish.margin.right, wish.margin.top, wish.margin.bottom];
            (wish.size, wish.anchor, wish.exclusive_zone, margins, wish.keyboard_interactivity, wish.layer)
        };
        if (panel.is_mapped, panel.wish.map(essence)) == (has_buffer, Some(essence(wish))) {
            return;
        }
        let (had_keyboard, was_mapped) = (panel.takes_keyboard(), panel.is_mapped);
        (panel.is_mapped, panel.wish) = (has_buffer, Some(wish));
        if was_mapped && !has_buffer {
            // It is as new again.
            panel.wish = None;
            with_states(surface, |states| {
                states
                    .data_map
                    .get::<LayerSurfaceData>()?
                    .lock()
                    .map(|mut data| data.initial_configure_sent = false)
                    .ok()
            });
            self.shell.dismiss_popups_of(surface);
        } else if panel.takes_keyboard() && !had_keyboard && self.shell.lock.is_none() {
            self.shell.chosen = Some(surface.clone());
            self.shell.dismiss_menus(|owner| owner != surface);
        }
        self.rearrange();
    }
}
