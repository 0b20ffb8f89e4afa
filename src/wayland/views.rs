//! From surface trees to the paint nodes of one output.
//!
//! Where a surface lies changes far less often than what it shows. So that is worked out once, as a *view*, and each
//! repaint only adds the current buffers.

use std::rc::Rc;
use std::time::Duration;

use foldhash::HashMap;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Rectangle};

use super::buffer_mapping::rect;
use super::output::{OutputGlobal, OutputGlobals};
use super::surfaces::Surfaces;
use crate::display::{ColorDescription, Display, Offset};
use crate::frame::{ContentType, Outputs, PaintNode};
use crate::plan::Layer;
use crate::render::crop;
use crate::shell::{Projection, SurfaceTree};

/// The views of each display, bottom first.
#[derive(Default)]
pub struct Views(HashMap<Display, Vec<View>>);

/// A surface's place on one output.
struct View {
    surface: WlSurface,
    /// `None` if it is clipped away.
    layer: Option<Layer>,
    name: Rc<str>,
    root_id: u64,
    hotspot: Offset,
    is_on_output: bool,
    /// This is its primary output.
    is_primary: bool,
    may_tear: bool,
    fills_output: bool,
}

impl Views {
    /// Call this when anything but the pixels of a surface has changed.
    pub fn invalidate(&mut self) {
        self.0.clear();
    }

    pub fn are_valid(&self, display: Display) -> bool {
        self.0.contains_key(&display)
    }

    /// Places `trees` on a display. Unless it is a mirror, this also tells the surfaces which outputs they are on, and
    /// what those prefer.
    pub fn update(
        &mut self,
        (display, projection): (Display, Projection),
        trees: &[SurfaceTree<WlSurface>],
        surfaces: &mut Surfaces,
        globals: &OutputGlobals,
        outputs: &Outputs,
    ) {
        let mut views = Vec::new();
        let global = globals.list.iter().find(|global| global.properties.display == display);
        for tree in trees {
            let root_id = surfaces.get(&tree.root).map_or(0, |root| root.layer_id);
            let mut subsurface_numbers = 1..;
            for (surface, area) in surfaces.flatten(&tree.root, tree.position) {
                let number = if surface == tree.root { None } else { subsurface_numbers.next() };
                let visible = tree.clip.map_or(Some(area), |clip| area.intersection(clip)).unwrap_or_default();
                let is_on_output = !visible.is_empty() && projection.area.overlaps(visible);
                let is_primary = primary_output(&globals.list, outputs, visible) == Some(display);
                let Some(state) = surfaces.get_mut(&surface) else { continue };
                let is_fullscreen = tree.is_fullscreen || visible.contains_rect(projection.area);
                if let Some(global) = global {
                    global.enter_or_leave(&surface, state, is_on_output);
                    if is_primary {
                        state.primary_output = Some(display);
                        state.send_preferred(&surface, projection);
                        // Toolkits draw in whatever we prefer, and their menus alone should not switch a display to HDR.
                        let is_film =
                            state.attributes.color.is_hdr() || state.attributes.content_type == ContentType::Video;
                        let wants_hdr = is_fullscreen && is_film;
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
                let layer = clips.try_fold(layer, |layer, clip| crop(layer, projection.rect(clip)));
                let hotspot = tree.hotspot.zip(layer).map_or(Offset::default(), |(point, layer)| {
                    let (x, y) = projection.pixel(point);
                    Offset::new(x.saturating_sub(layer.dst.x), y.saturating_sub(layer.dst.y))
                });
                let allows_tearing = tree.is_fullscreen && global.is_some_and(|global| global.allows_tearing);
                views.push(View {
                    surface,
                    layer,
                    name: number.map_or_else(|| tree.name.clone(), |number| state.name_in(&tree.name, number)),
                    root_id,
                    hotspot,
                    is_on_output,
                    is_primary,
                    may_tear: state.attributes.wants_tearing && allows_tearing,
                    fills_output: is_fullscreen && is_mostly_covered(projection.area, visible),
                });
            }
        }
        self.0.insert(display, views);
    }

    /// The paint nodes of a display, bottom first. Unless it is a mirror, this also notes the surfaces that its next
    /// frame waits for, and those that wait for this one.
    pub fn paint_nodes(
        &self,
        display: Display,
        surfaces: &Surfaces,
        globals: &mut OutputGlobals,
        now: Duration,
    ) -> Vec<PaintNode> {
        let views = self.0.get(&display).map_or(&[][..], Vec::as_slice);
        let mut global = globals.list.iter_mut().find(|global| global.properties.display == display);
        if let Some(global) = &mut global {
            global.expected.begin_repaint();
        }
        // There is room for the background and the cursor too.
        let mut nodes = Vec::with_capacity(views.len() + 2);
        for view in views {
            let Some(state) = surfaces.get(&view.surface) else { continue };
            if let Some(global) = &mut global {
                if view.is_on_output {
                    global.expected.add(state.layer_id, state.last_commit, now);
                }
                if view.is_primary {
                    global.await_frame(&view.surface, state);
                }
            }
            let (Some(layer), Some(content)) = (view.layer, &state.content) else { continue };
            nodes.push(PaintNode {
                layer,
                name: view.name.clone(),
                root_id: view.root_id,
                group: state.group,
                may_tear: view.may_tear,
                fills_output: view.fills_output,
                content_type: state.attributes.content_type,
                picture: state.picture,
                color: state.attributes.color,
                content: content.buffer.content.clone(),
                damage: state.damage.clone(),
                version: state.damage.borrow().version(),
                hotspot: view.hotspot,
                _buffer_ref: Some(content.buffer.clone()),
            });
        }
        nodes
    }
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
