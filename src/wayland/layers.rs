//! From trees of surfaces to layers.

use std::rc::Rc;

use crate::display::Offset;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, Rectangle};

use super::view::rect;
use super::{Surface, Wayland};
use crate::frame::PaintNode;
use crate::render::crop;

/// Longer names are cut, so that no title can flood a table or a log.
const MAX_NAME_LETTERS: usize = 64;

/// A surface with its subsurfaces, and where the shell has put it.
#[derive(Clone)]
pub struct Tree {
    pub root: WlSurface,
    pub position: Point<i32, Logical>,
    pub name: Rc<str>,
    pub is_fullscreen: bool,
    pub opacity: f32,
    /// Nothing of it shows outside this.
    pub clip: Option<Rectangle<i32, Logical>>,
    /// Set for the pointer's image: the point on the desktop that it points at.
    pub tip: Option<Point<f64, Logical>>,
}

impl Tree {
    pub fn new(root: &WlSurface, position: Point<i32, Logical>, name: Rc<str>) -> Self {
        Self { root: root.clone(), position, name, is_fullscreen: false, opacity: 1.0, clip: None, tip: None }
    }
}

/// A name for layers from what their client calls them.
pub fn layer_name(given: &str, otherwise: &str) -> Rc<str> {
    if given.is_empty() { otherwise.into() } else { given.chars().take(MAX_NAME_LETTERS).collect::<String>().into() }
}

impl Wayland {
    /// Each mapped surface of a tree with its rectangle, bottom first.
    pub fn flatten(
        &self,
        root: &WlSurface,
        position: Point<i32, Logical>,
    ) -> Vec<(WlSurface, Rectangle<i32, Logical>)> {
        let mut surfaces = Vec::new();
        self.surfaces.get(root).into_iter().for_each(|state| self.flatten_into(&mut surfaces, root, state, position));
        surfaces
    }

    fn flatten_into(
        &self,
        surfaces: &mut Vec<(WlSurface, Rectangle<i32, Logical>)>,
        surface: &WlSurface,
        state: &Surface,
        position: Point<i32, Logical>,
    ) {
        let Some(size) = state.size() else { return };
        for member in &state.stack {
            match member {
                None => surfaces.push((surface.clone(), Rectangle::new(position, size))),
                Some((child, offset)) => {
                    let own = self.surfaces.get(child).filter(|own| own.parent == Some(state.layer_id));
                    own.into_iter().for_each(|own| self.flatten_into(surfaces, child, own, position + *offset));
                }
            }
        }
    }

    /// The topmost surface of a tree that takes input at `point`, and where it lies.
    pub fn surface_at(&self, tree: &Tree, point: Point<f64, Logical>) -> Option<(WlSurface, Point<f64, Logical>)> {
        let point = Some(point.to_i32_floor()).filter(|&point| tree.clip.is_none_or(|clip| clip.contains(point)))?;
        let takes_input = |(surface, area): &(WlSurface, Rectangle<i32, Logical>)| {
            self.surfaces.get(surface).is_some_and(|state| state.takes_input(point - area.loc))
        };
        self.flatten(&tree.root, tree.position)
            .into_iter()
            .rfind(takes_input)
            .map(|(surface, area)| (surface, area.loc.to_f64()))
    }

    /// The layers of `trees` for the screen at `index`, bottom first. It takes over the callbacks that wait on them.
    pub fn collect(&mut self, index: usize, trees: &[Tree]) -> Vec<PaintNode> {
        let (mut items, view) = (Vec::new(), self.screens[index].view);
        for tree in trees {
            let (mut subsurfaces, root_id) = (1.., self.surfaces.get(&tree.root).map_or(0, |root| root.layer_id));
            for (surface, area) in self.flatten(&tree.root, tree.position) {
                let number = if surface == tree.root { None } else { subsurfaces.next() };
                let visible = tree.clip.map_or(Some(area), |clip| area.intersection(clip)).unwrap_or_default();
                // A surface keeps the pace of one screen: that with most of it, or the first if it is on none.
                let shares = self.screens.iter().map(|screen| {
                    rect::<_, ()>(screen.view.area).intersection(rect(visible)).map_or(0, |both| both.area())
                });
                let home = shares.enumerate().rev().max_by_key(|&(_, share)| share).map(|(home, _)| home);
                let (Some(state), screen) = (self.surfaces.get_mut(&surface), &mut self.screens[index]) else {
                    continue;
                };
                let is_on_screen = screen.track(&surface, state, visible);
                let name = number.map_or_else(|| tree.name.clone(), |number| state.name_in(&tree.name, number));
                if home == Some(index) {
                    screen.adopt(&surface, state);
                    state.suit(&surface, view);
                }
                let Some(picture) = state.picture.as_ref().filter(|_| is_on_screen || home == Some(index)) else {
                    continue;
                };

                let mut layer = view.place(picture.layer, area);
                layer.opaque_part = picture.opaque.map(|opaque| view.part(area, opaque));
                layer.alpha *= tree.opacity;
                layer.is_cursor = tree.tip.is_some() && number.is_none();
                layer.keeps_ten_bits =
                    layer.format.is_10_bit_rgb() && (tree.is_fullscreen || area.contains_rect(view.area));
                let Some(layer) = tree.clip.map_or(Some(layer), |clip| crop(layer, view.rect(clip))) else { continue };
                let hotspot = tree.tip.map(|tip| view.pixel(tip));
                items.push(PaintNode {
                    layer,
                    name,
                    root_id,
                    may_tear: state.wants_tearing && tree.is_fullscreen && screen.allows_tearing,
                    content: picture.buffer.content.clone(),
                    damage: state.damage.clone(),
                    hotspot: hotspot.map_or(Offset::default(), |(x, y)| {
                        Offset::new(x.saturating_sub(layer.dst.x), y.saturating_sub(layer.dst.y))
                    }),
                    _buffer_ref: Some(picture.buffer.clone()),
                });
            }
        }
        items
    }
}
