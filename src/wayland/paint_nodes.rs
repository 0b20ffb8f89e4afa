//! Converts surface trees to the paint nodes of one output.

use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Rectangle};

use super::buffer_mapping::rect;
use super::output::{OutputGlobal, OutputGlobals};
use super::surfaces::Surfaces;
use crate::display::{ColorDescription, Display, Offset};
use crate::frame::{ContentType, Outputs, PaintNode};
use crate::render::crop;
use crate::shell::{Projection, SurfaceTree};

/// The paint nodes of `trees` on a display, bottom first. Unless it is a mirror, this also sends `wl_surface.enter` and
/// `leave`, and notes the surfaces whose primary output it is for [`OutputGlobals::latch`].
pub fn paint_nodes(
    display: Display,
    projection: Projection,
    trees: &[SurfaceTree<WlSurface>],
    surfaces: &mut Surfaces,
    globals: &mut OutputGlobals,
    outputs: &Outputs,
) -> Vec<PaintNode> {
    let mut nodes = Vec::new();
    let index = globals.list.iter().position(|global| global.properties.display == display);
    let now = outputs.now();
    if let Some(index) = index {
        globals.list[index].expected.begin_repaint();
    }
    for tree in trees {
        let root_id = surfaces.get(&tree.root).map_or(0, |root| root.layer_id);
        let mut subsurface_numbers = 1..;
        for (surface, area) in surfaces.flatten(&tree.root, tree.position) {
            let number = if surface == tree.root { None } else { subsurface_numbers.next() };
            let visible = tree.clip.map_or(Some(area), |clip| area.intersection(clip)).unwrap_or_default();
            let is_on_output = !visible.is_empty() && projection.area.overlaps(visible);
            let is_primary = primary_output(&globals.list, outputs, visible) == Some(display);
            let Some(state) = surfaces.get_mut(&surface) else { continue };
            let name = number.map_or_else(|| tree.name.clone(), |number| state.name_in(&tree.name, number));
            let mut may_tear = false;
            let is_fullscreen = tree.is_fullscreen || visible.contains_rect(projection.area);
            if let Some(global) = index.map(|index| &mut globals.list[index]) {
                global.enter_or_leave(&surface, state, is_on_output);
                if is_on_output {
                    global.expected.add(state.layer_id, state.last_commit, now);
                }
                may_tear = state.attributes.wants_tearing && tree.is_fullscreen && global.allows_tearing;
                if is_primary {
                    global.become_primary(&surface, state);
                    state.send_preferred(&surface, projection);
                    // Toolkits draw in whatever we prefer, and their menus alone should not switch a display to HDR.
                    let is_hdr = state.attributes.color.is_hdr();
                    let wants_hdr = is_fullscreen && (is_hdr || state.attributes.content_type == ContentType::Video);
                    state.preferred_color.set(if wants_hdr { global.color } else { ColorDescription::default() });
                }
            }
            let Some(content) = state.content.as_ref().filter(|_| is_on_output || is_primary) else { continue };

            let mut layer = projection.place(content.layer, area);
            layer.opaque_part = content.opaque.map(|opaque| projection.part(area, opaque));
            layer.alpha *= tree.opacity;
            layer.is_first = tree.has_plane_first;
            layer.is_cursor = tree.hotspot.is_some() && number.is_none();
            layer.keeps_ten_bits = layer.format.is_10_bit_rgb() && is_fullscreen;
            let mut clips = tree.clip.into_iter().chain(projection.has_margin().then_some(projection.area));
            let Some(layer) = clips.try_fold(layer, |layer, clip| crop(layer, projection.rect(clip))) else { continue };
            let hotspot = tree.hotspot.map_or(Offset::default(), |point| {
                let (x, y) = projection.pixel(point);
                Offset::new(x.saturating_sub(layer.dst.x), y.saturating_sub(layer.dst.y))
            });
            nodes.push(PaintNode {
                layer,
                name,
                root_id,
                group: state.group,
                may_tear,
                fills_output: is_fullscreen && is_mostly_covered(projection.area, visible),
                content_type: state.attributes.content_type,
                picture: state.picture,
                color: state.attributes.color,
                content: content.buffer.content.clone(),
                damage: state.damage.clone(),
                version: state.damage.borrow().version(),
                hotspot,
                _buffer_ref: Some(content.buffer.clone()),
            });
        }
    }
    nodes
}

/// Half is enough, as a letterbox can take nearly that much.
fn is_mostly_covered(screen: Rectangle<i32, Logical>, area: Rectangle<i32, Logical>) -> bool {
    let screen = rect::<_, ()>(screen);
    screen.intersection(rect(area)).is_some_and(|both| 2 * both.area() >= screen.area())
}

/// The display whose vblanks pace a surface. Of those that are on, it is the one that the surface overlaps most, or else
/// the first.
fn primary_output(globals: &[OutputGlobal], outputs: &Outputs, area: Rectangle<i32, Logical>) -> Option<Display> {
    let overlap = |global: &&OutputGlobal| {
        rect::<_, ()>(global.projection.area).intersection(rect(area)).map_or(0, |both| both.area())
    };
    let showing = globals.iter().filter(|global| outputs.is_showing(global.properties.display));
    Some(showing.rev().max_by_key(overlap)?.properties.display)
}
