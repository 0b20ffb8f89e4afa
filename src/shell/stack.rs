//! From the shell's windows, panels and popups to trees of surfaces, bottom first.

use std::rc::Rc;

use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point};

use super::panel::Panel;
use super::popup::Popup;
use super::{Shell, Window};
use crate::wayland::{Tree, Wayland};

impl Shell {
    /// Everything that can be seen, bottom first.
    pub fn trees(&self, wayland: &Wayland) -> Vec<Tree> {
        if let Some(lock) = &self.lock {
            return lock.trees(wayland);
        }
        let mut windows: Vec<&Window> = self.windows.iter().filter(|window| window.is_mapped).collect();
        windows.sort_by_key(|window| window.rule.stacking.unwrap_or(0));

        // From the top down: the screens that are covered, and those on which nothing lies over the cover.
        let (mut shown, mut covered, mut seen, mut taken) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for window in windows.into_iter().rev() {
            let display = window.screen(wayland).map(|screen| screen.display);
            if !covered.contains(&display) {
                covered.extend(window.covers_screen().then_some(display));
                // A kiosk keeps its panels, which is where an on-screen keyboard lives.
                taken.extend(
                    (window.covers_screen() && !window.is_kiosk && !seen.contains(&display)).then_some(display),
                );
                seen.extend((!seen.contains(&display)).then_some(display));
                shown.push(window);
            }
        }
        let mut panels: Vec<&Panel> = self.panels.iter().filter(|panel| panel.is_mapped).collect();
        panels.retain(|panel| match panel.height() {
            Panel::OVERLAY => true,
            Panel::TOP => !taken.contains(&Some(panel.display)) || Some(panel.surface()) == self.active(),
            _ => !covered.contains(&Some(panel.display)),
        });
        panels.sort_by_key(|panel| panel.height());
        let (below, above) = panels.split_at(panels.partition_point(|panel| panel.height() < Panel::TOP));

        let popups = self.popups.iter().filter(|popup| popup.is_mapped);
        let popups: Vec<_> = popups.filter_map(|popup| Some((popup.parent()?, popup))).collect();

        let mut trees: Vec<Tree> = below.iter().map(|panel| panel.tree()).collect();
        for window in shown.into_iter().rev() {
            let (tree, corner) = window.tree(wayland);
            trees.push(tree.clone());
            add_popups(&popups, window.surface(), corner, &tree, wayland, &mut trees);
        }
        trees.extend(above.iter().map(|panel| panel.tree()));
        for panel in panels {
            add_popups(&popups, panel.surface(), panel.area.loc, &panel.tree(), wayland, &mut trees);
        }
        trees
    }

    /// The topmost surface that takes input at `point`, and where it lies.
    pub fn surface_at(
        &self,
        point: Point<f64, Logical>,
        wayland: &Wayland,
    ) -> Option<(WlSurface, Point<f64, Logical>)> {
        self.trees(wayland).iter().rev().find_map(|tree| wayland.surface_at(tree, point))
    }
}

/// Adds the popups of `parent`, whose geometry is at `corner`. `owner` is the window or panel beneath them all.
fn add_popups(
    popups: &[(WlSurface, &Popup)],
    parent: &WlSurface,
    corner: Point<i32, Logical>,
    owner: &Tree,
    wayland: &Wayland,
    trees: &mut Vec<Tree>,
) {
    for (_, popup) in popups.iter().filter(|(own_parent, _)| own_parent == parent) {
        let (corner, name): (_, Rc<str>) = (corner + popup.offset(), format!("{} popup", owner.name).into());
        let tree = Tree::new(popup.surface(), corner - wayland.geometry(popup.surface()).loc, name);
        trees.push(Tree { opacity: owner.opacity, ..tree });
        add_popups(popups, popup.surface(), corner, owner, wayland, trees);
    }
}
