//! Converts surface trees to the paint nodes of one output.

use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Rectangle};

use super::buffer_mapping::rect;
use super::output::{OutputGlobal, OutputGlobals};
use super::surfaces::Surfaces;
use crate::display::{Display, Offset};
use crate::frame::PaintNode;
use crate::render::crop;
use crate::shell::SurfaceTree;

/// The paint nodes of `trees` on a display, bottom first. Also sends `wl_surface.enter` and `leave`, and collects the
/// frame feedback of the surfaces whose primary output this is.
pub fn paint_nodes(
    display: Display,
    trees: &[SurfaceTree<WlSurface>],
    surfaces: &mut Surfaces,
    globals: &mut OutputGlobals,
) -> Vec<PaintNode> {
    let mut nodes = Vec::new();
    let Some(index) = globals.list.iter().position(|global| global.properties.display == display) else { return nodes };
    let projection = globals.list[index].projection;
    for tree in trees {
        let root_id = surfaces.get(&tree.root).map_or(0, |root| root.layer_id);
        let mut subsurface_numbers = 1..;
        for (surface, area) in surfaces.flatten(&tree.root, tree.position) {
            let number = if surface == tree.root { None } else { subsurface_numbers.next() };
            let visible = tree.clip.map_or(Some(area), |clip| area.intersection(clip)).unwrap_or_default();
            let is_primary = primary_output(&globals.list, visible) == Some(index);
            let Some(state) = surfaces.get_mut(&surface) else { continue };
            let global = &mut globals.list[index];
            let is_on_output = global.enter_or_leave(&surface, state, visible);
            let name = number.map_or_else(|| tree.name.clone(), |number| state.name_in(&tree.name, number));
            if is_primary {
                global.take_feedback(&surface, state);
                state.send_preferred(&surface, projection);
            }
            let Some(content) = state.content.as_ref().filter(|_| is_on_output || is_primary) else { continue };

            let mut layer = projection.place(content.layer, area);
            layer.opaque_part = content.opaque.map(|opaque| projection.part(area, opaque));
            layer.alpha *= tree.opacity;
            layer.is_cursor = tree.hotspot.is_some() && number.is_none();
            layer.keeps_ten_bits =
                layer.format.is_10_bit_rgb() && (tree.is_fullscreen || area.contains_rect(projection.area));
            let Some(layer) = tree.clip.map_or(Some(layer), |clip| crop(layer, projection.rect(clip))) else {
                continue;
            };
            let hotspot = tree.hotspot.map_or(Offset::default(), |point| {
                let (x, y) = projection.pixel(point);
                Offset::new(x.saturating_sub(layer.dst.x), y.saturating_sub(layer.dst.y))
            });
            nodes.push(PaintNode {
                layer,
                name,
                root_id,
                may_tear: state.wants_tearing && tree.is_fullscreen && global.allows_tearing,
                content: content.buffer.content.clone(),
                damage: state.damage.clone(),
                hotspot,
                _buffer_ref: Some(content.buffer.clone()),
            });
        }
    }
    nodes
}

/// The index of the output whose vblanks pace a surface: the one that it overlaps most, or else the first.
fn primary_output(globals: &[OutputGlobal], area: Rectangle<i32, Logical>) -> Option<usize> {
    let overlap = |global: &OutputGlobal| {
        rect::<_, ()>(global.projection.area).intersection(rect(area)).map_or(0, |both| both.area())
    };
    globals.iter().enumerate().rev().max_by_key(|(_, global)| overlap(global)).map(|(index, _)| index)
}
