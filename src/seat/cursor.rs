//! The cursor image and the drag-and-drop icon.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use smithay::input::pointer::{CursorIcon, CursorImageStatus, CursorImageSurfaceData};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{IsAlive, Logical, Point};
use smithay::wayland::compositor::with_states;

use super::padding::copy_padded;
use super::theme::Theme;
use crate::config::PointerConfig;
use crate::display::{Display, Offset, Rect, Transform};
use crate::frame::{ClientBuffer, PaintNode, SharedDamage};
use crate::plan::Layer;
use crate::render::Region;
use crate::shell::{Monitor, Monitors, Projection, SurfaceTree};

/// The cache key of a themed cursor: its icon, and the output's scale (as `f64::to_bits`) and transform.
type ThemeKey = (CursorIcon, u64, Transform);
/// What a padded copy was made from: the client's layer, moved to (0, 0), and the version of its damage log.
type Original = (Layer, u64);

pub struct Cursor {
    pub image: CursorImageStatus,
    pub location: Point<f64, Logical>,
    /// No surface has the pointer focus until the pointer is first used.
    pub has_moved: bool,
    /// When the pointer was last used. `None` while the cursor is hidden.
    last_used: Option<Duration>,
    /// The drag-and-drop icon, and its offset from the pointer or the touch point.
    pub drag_icon: Option<(WlSurface, Point<i32, Logical>)>,
    /// The touch point that moved last, while any is down.
    pub touch: Option<Point<f64, Logical>>,
    layer_id: u64,
    theme: Option<Theme>,
    pictures: HashMap<ThemeKey, (Arc<ClientBuffer>, Offset)>,
    shown: HashMap<Display, ShownCursor>,
}

/// The cursor's picture on one output. Outputs differ in scale and transform, so each has its own.
#[derive(Default)]
struct ShownCursor {
    /// The renderer keeps one texture for each layer id, and compares its version with that of `damage`.
    layer_id: u64,
    picture: Option<Arc<ClientBuffer>>,
    /// Set if `picture` is the padded copy of a client's image.
    original: Option<Original>,
    damage: SharedDamage,
}

fn with_hotspot<T>(surface: &WlSurface, access: impl FnOnce(&mut Point<i32, Logical>) -> T) -> Option<T> {
    with_states(surface, |states| {
        Some(access(&mut states.data_map.get::<CursorImageSurfaceData>()?.lock().ok()?.hotspot))
    })
}

impl Cursor {
    pub fn new(layer_id: u64) -> Self {
        Self {
            image: CursorImageStatus::default_named(),
            location: Point::default(),
            has_moved: false,
            last_used: None,
            drag_icon: None,
            touch: None,
            layer_id,
            theme: None,
            pictures: HashMap::new(),
            shown: HashMap::new(),
        }
    }

    /// The monitor that the pointer is on, or else the first.
    pub fn monitor<'a>(&self, monitors: &'a Monitors) -> Option<&'a Monitor> {
        monitors.at(self.location).filter(|_| self.has_moved).or(monitors.desktop.first())
    }

    /// Forgets the theme, which is read again when it is next needed.
    pub fn reload(&mut self, config: &PointerConfig) {
        self.theme = None;
        self.pictures.clear();
        self.last_used.take_if(|_| !config.visible);
    }

    /// Call this for each motion and click. Returns whether the cursor has appeared.
    pub fn show(&mut self, now: Duration, config: &PointerConfig) -> bool {
        self.has_moved = true;
        std::mem::replace(&mut self.last_used, config.visible.then_some(now)).is_none() && config.visible
    }

    /// Returns whether it was shown.
    pub fn hide(&mut self) -> bool {
        self.last_used.take().is_some()
    }

    /// When it is to be hidden for having rested.
    pub fn deadline(&self, config: &PointerConfig) -> Option<Duration> {
        let seconds = Some(config.hide_after_seconds).filter(|&seconds| seconds > 0)?;
        Some(self.last_used? + Duration::from_secs(seconds.into()))
    }

    /// Removes the drag icon, and resets the cursor image that the dragging client may have set.
    pub fn end_drag_and_drop(&mut self) {
        self.drag_icon = None;
        self.image = CursorImageStatus::default_named();
    }

    /// Applies a commit's `wl_surface.offset`, if the surface is the cursor or the drag icon.
    pub fn shift(&mut self, surface: &WlSurface, by: Point<i32, Logical>) {
        if let Some((_, offset)) = self.drag_icon.as_mut().filter(|(icon, _)| icon == surface) {
            *offset += by;
        }
        if matches!(&self.image, CursorImageStatus::Surface(own) if own == surface) {
            with_hotspot(surface, |hotspot| *hotspot -= by);
        }
    }

    /// The surfaces that clients have put at the pointer, bottom first.
    pub fn trees(&self) -> impl Iterator<Item = SurfaceTree<WlSurface>> {
        let origin = self.touch.unwrap_or(self.location).to_i32_floor();
        let drag_icon = self
            .drag_icon
            .as_ref()
            .map(|(icon, offset)| SurfaceTree::new(icon.clone(), origin + *offset, "drag icon".into()));
        let image = match &self.image {
            CursorImageStatus::Surface(surface) if self.last_used.is_some() => {
                with_hotspot(surface, |hotspot| SurfaceTree {
                    hotspot: Some(self.location),
                    ..SurfaceTree::new(surface.clone(), self.location.to_i32_floor() - *hotspot, "cursor".into())
                })
            }
            _ => None,
        };
        drag_icon.into_iter().chain(image)
    }

    /// The paint node of the themed cursor. `None` if the cursor is hidden, on another output, or a client's surface.
    pub fn themed(&mut self, display: Display, projection: Projection, config: &PointerConfig) -> Option<PaintNode> {
        let icon = match &self.image {
            _ if self.last_used.is_none() || !projection.area.to_f64().contains(self.location) => return None,
            CursorImageStatus::Named(icon) => *icon,
            CursorImageStatus::Surface(surface) if !surface.alive() => CursorIcon::Default,
            _ => return None,
        };
        let key = (icon, projection.scale.to_bits(), projection.transform);
        if !self.pictures.contains_key(&key) {
            let picture = self.theme.get_or_insert_with(|| Theme::new(config)).picture(
                icon,
                projection.scale,
                projection.transform,
            );
            let (buffer, hotspot) = picture.inspect_err(|error| tracing::warn!("no cursor: {error}")).ok()?;
            self.pictures.insert(key, (Arc::new(ClientBuffer::new(buffer, true)), hotspot));
        }
        let (content, hotspot) = self.pictures.get(&key)?.clone();
        let (x, y) = projection.pixel(self.location);
        let shown = self.shown_on(display);
        shown.original = None;
        Some(PaintNode { hotspot, ..shown.node(content, x - hotspot.x, y - hotspot.y) })
    }

    /// Replaces a client's cursor image with a copy that a cursor plane can show, if one can be made.
    pub fn pad(&mut self, display: Display, node: &mut PaintNode) {
        let mut at_corner = node.layer;
        at_corner.dst = node.layer.dst.extent().into();
        at_corner.opaque_part = None;
        let original = Some((at_corner, node.version));
        let shown = self.shown_on(display);
        let copy = || Some(Arc::new(ClientBuffer::new(copy_padded(&at_corner, &node.content.source)?, true)));
        let Some(picture) = shown.picture.clone().filter(|_| shown.original == original).or_else(copy) else { return };
        shown.original = original;
        let padded = shown.node(picture, node.layer.dst.x, node.layer.dst.y);
        *node =
            PaintNode { root_id: node.root_id, group: node.group, hotspot: node.hotspot, color: node.color, ..padded };
    }

    fn shown_on(&mut self, display: Display) -> &mut ShownCursor {
        // Other layers' ids are counted up from 1, and never reach these bits.
        let layer_id = self.layer_id | (self.shown.len() as u64) << 48;
        self.shown.entry(display).or_insert_with(|| ShownCursor { layer_id, ..ShownCursor::default() })
    }
}

impl ShownCursor {
    /// Records full damage if the picture differs from the last one.
    fn node(&mut self, picture: Arc<ClientBuffer>, x: i32, y: i32) -> PaintNode {
        let mut layer = Layer::new(self.layer_id, picture.buffer().format(), picture.buffer().extent());
        if self.picture.replace(picture.clone()).is_none_or(|last| !Arc::ptr_eq(&last, &picture)) {
            self.damage.borrow_mut().record(Region::from_iter([Rect::from(layer.extent)]));
        }
        layer.is_cursor = true;
        layer.dst.x = x;
        layer.dst.y = y;
        PaintNode::new(layer, "cursor".into(), picture, self.damage.clone())
    }
}
