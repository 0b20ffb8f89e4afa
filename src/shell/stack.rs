//! Merges windows, layer surfaces and popups into one list of visible surface trees, bottom first.

use smallvec::SmallVec;
use smithay::utils::{Logical, Point};

use super::event::SurfaceId;
use super::layer_surfaces::{LayerSurface, Level};
use super::monitors::{Monitor, Monitors};
use super::popups::Popups;
use super::tree::SurfaceTree;
use super::window::Window;
use super::windows::Windows;

/// `active` is the window or layer surface that has the keyboard.
pub(super) fn unlocked<S: SurfaceId>(
    windows: &Windows<S>,
    layer_surfaces: &[LayerSurface<S>],
    popups: &Popups<S>,
    monitors: &Monitors,
    active: Option<&S>,
) -> Vec<SurfaceTree<S>> {
    let mut windows: SmallVec<[(&S, &Window); 8]> = windows.stack().collect();
    windows.sort_by_key(|(_, window)| window.rule.stacking.unwrap_or(0));

    // Walk the windows from the top down, until a fullscreen one covers the monitor. If that is the topmost window, it
    // may also hide layer-shell's top layer.
    let mut visible = SmallVec::<[_; 8]>::new();
    let mut has_windows = SmallVec::<[_; 4]>::new();
    let mut covered = SmallVec::<[_; 4]>::new();
    let mut hides_bars = SmallVec::<[_; 4]>::new();
    let mut keeps_bars = SmallVec::<[_; 4]>::new();
    for (surface, window) in windows.into_iter().rev() {
        let own = window.monitors(monitors);
        let mut is_visible = own.is_empty();
        for display in own.iter().map(Monitor::display) {
            if covered.contains(&display) {
                continue;
            }
            is_visible = true;
            let is_topmost = !has_windows.contains(&display);
            if is_topmost {
                has_windows.push(display);
            }
            if window.covers_monitor() {
                covered.push(display);
                if !window.covers_bars() {
                    keeps_bars.push(display);
                } else if is_topmost {
                    hides_bars.push(display);
                }
            }
        }
        if is_visible {
            visible.push((surface, window));
        }
    }
    let mut layer_surfaces: Vec<&LayerSurface<S>> = layer_surfaces.iter().filter(|each| each.is_mapped).collect();
    layer_surfaces.retain(|each| match each.level() {
        Level::Overlay => true,
        Level::Top => !hides_bars.contains(&each.display) || Some(&each.surface) == active,
        _ if keeps_bars.contains(&each.display) => each.exclusive_zone().is_some(),
        Level::Bottom | Level::Background => !covered.contains(&each.display),
    });
    layer_surfaces.sort_by_key(|each| each.level());
    let (below, above) = layer_surfaces.split_at(layer_surfaces.partition_point(|each| each.level() < Level::Top));

    let mut trees: Vec<SurfaceTree<S>> = below.iter().map(|each| each.tree()).collect();
    for (surface, window) in visible.into_iter().rev() {
        let tree = window.tree(surface.clone(), monitors);
        trees.push(tree.clone());
        add_popups(popups, surface, tree.position + window.committed.geometry.loc, &tree, &mut trees);
    }
    trees.extend(above.iter().map(|each| each.tree()));
    for each in layer_surfaces {
        add_popups(popups, &each.surface, each.area.loc, &each.tree(), &mut trees);
    }
    trees
}

/// Adds the popups of `parent`, whose geometry is at `corner`. `owner` is the window or layer surface beneath them all.
fn add_popups<S: SurfaceId>(
    popups: &Popups<S>,
    parent: &S,
    corner: Point<i32, Logical>,
    owner: &SurfaceTree<S>,
    trees: &mut Vec<SurfaceTree<S>>,
) {
    for popup in popups.0.iter().filter(|popup| popup.is_mapped && popup.parent.as_ref() == Some(parent)) {
        let corner = corner + popup.position;
        let name = format!("{} popup", owner.name).into();
        let tree = SurfaceTree::new(popup.surface.clone(), corner - popup.geometry_offset, name);
        trees.push(SurfaceTree { opacity: owner.opacity, ..tree });
        add_popups(popups, &popup.surface, corner, owner, trees);
    }
}
