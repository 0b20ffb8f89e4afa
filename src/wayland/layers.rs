//! From trees of surfaces to layers.

use std::rc::Rc;

use overplane::display::Offset;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, Rectangle};
use smithay::wayland::compositor::get_parent;

use super::Wayland;
use super::view::rect;
use crate::frame::Item;

/// A surface with its subsurfaces, and where the shell has put it.
#[derive(Clone)]
pub struct Tree {
    pub root: WlSurface,
    pub position: Point<i32, Logical>,
    pub name: Rc<str>,
    pub is_fullscreen: bool,
    /// Set for the pointer's image.
    pub hotspot: Option<Offset>,
}

impl Wayland {
    /// Each mapped surface of a tree with its rectangle, bottom first.
    pub fn flatten(
        &self,
        root: &WlSurface,
        position: Point<i32, Logical>,
    ) -> Vec<(WlSurface, Rectangle<i32, Logical>)> {
        let Some((state, size)) = self.surfaces.get(root).and_then(|state| Some((state, state.size()?))) else {
            return Vec::new();
        };
        let mut surfaces = Vec::new();
        for (member, offset) in
            state.stack.0.iter().filter_map(|(member, offset)| Some((member.upgrade().ok()?, *offset)))
        {
            if member == *root {
                surfaces.push((member, Rectangle::new(position, size)));
            } else if get_parent(&member).as_ref() == Some(root) {
                surfaces.extend(self.flatten(&member, position + offset));
            }
        }
        surfaces
    }

    /// The topmost surface of a tree that takes input at `point`, and where it lies.
    pub fn surface_at(&self, tree: &Tree, point: Point<f64, Logical>) -> Option<(WlSurface, Point<f64, Logical>)> {
        let point: Point<i32, Logical> = point.to_i32_floor();
        let takes_input = |(surface, area): &(WlSurface, Rectangle<i32, Logical>)| {
            let region = self.surfaces.get(surface).and_then(|state| state.input_region.as_ref());
            area.contains(point) && region.is_none_or(|region| region.contains(point - area.loc))
        };
        self.flatten(&tree.root, tree.position)
            .into_iter()
            .rfind(takes_input)
            .map(|(surface, area)| (surface, area.loc.to_f64()))
    }

    /// The layers of `trees` for the screen at `index`, bottom first. It takes over the callbacks that wait on them.
    pub fn collect(&mut self, index: usize, trees: &[Tree]) -> Vec<Item> {
        let mut items = Vec::new();
        for tree in trees {
            let mut subsurfaces = 1..;
            for (surface, area) in self.flatten(&tree.root, tree.position) {
                let number = if surface == tree.root { None } else { subsurfaces.next() };
                // A surface keeps the pace of one screen: that with most of it, or the first if it is on none.
                let shares = self
                    .screens
                    .iter()
                    .map(|screen| rect::<_, ()>(screen.area).intersection(rect(area)).map_or(0, |both| both.area()));
                let home = shares.enumerate().rev().max_by_key(|&(_, share)| share).map(|(home, _)| home);
                let (Some(state), screen) = (self.surfaces.get_mut(&surface), &mut self.screens[index]) else {
                    continue;
                };
                let is_on_screen = screen.track(&surface, area);
                if home == Some(index) {
                    screen.adopt_callbacks(&surface, state);
                }
                let Some(picture) = state.picture.as_ref().filter(|_| is_on_screen || home == Some(index)) else {
                    continue;
                };

                let origin = area.loc - screen.area.loc;
                let mut layer = picture.layer;
                layer.dst = rect(Rectangle::new(origin, area.size));
                layer.opaque_part = picture.opaque.map(|opaque| rect(Rectangle::new(origin + opaque.loc, opaque.size)));
                layer.is_cursor = tree.hotspot.is_some() && number.is_none();
                layer.keeps_ten_bits =
                    layer.format.is_10_bit_rgb() && (tree.is_fullscreen || area.contains_rect(screen.area));
                items.push(Item {
                    layer,
                    name: number.map_or(tree.name.clone(), |number: u32| format!("{}/{number}", tree.name).into()),
                    content: picture.buffer.content.clone(),
                    damage: state.damage.clone(),
                    hotspot: tree.hotspot.unwrap_or_default(),
                    _hold: Some(picture.buffer.clone()),
                });
            }
        }
        items
    }
}
