//! Draws a plan as a stack of planes, seen from above and to the side.

use crate::display::{Extent, OutputSpace, Rect};
use crate::plan::{Placement, Plan, Slot};
use crate::server::control::{LayerStatus, explain};
use crate::text::printing::escape;

const PLANE_WIDTH: f64 = 300.0;
/// The oblique projection: a plane's y axis is scaled by `TILT`, and sheared sideways by `LEAN`.
const TILT: f64 = 0.42;
const LEAN: f64 = 0.55;
const MARGIN: f64 = 24.0;
const LINE: f64 = 17.0;
/// At most this many composited layers are listed by name.
const MAX_LINES: usize = 24;

const STYLE: &str = "text{font:13px sans-serif;fill:#222}.title{font-size:16px;font-weight:600}.name{font-weight:600}\
    .why{fill:#666}rect{vector-effect:non-scaling-stroke;stroke-width:1}.screen{fill:#f4f5f7;stroke:#aab}\
    .plane{fill:#2e9e6b;stroke:#17603f}.composited{fill:#e8963a;fill-opacity:.75;stroke:#96560f}\
    .hole{fill:#fff;stroke:#555;stroke-dasharray:4 3}";

pub fn draw(title: &str, layers: &[LayerStatus], plan: &Plan, screen: Extent) -> String {
    let scale = PLANE_WIDTH / f64::from(screen.width.max(screen.height));
    let depth = f64::from(screen.height) * scale * TILT;
    let lean = f64::from(screen.height) * scale * LEAN;
    let text_x = 2.0 * MARGIN + PLANE_WIDTH + lean;
    let mut body = text(MARGIN, MARGIN + 8.0, "title", title);
    let mut y = 2.0 * MARGIN + 8.0;
    let mut longest = 0;
    for slot in plan.stack.iter().rev() {
        let (shapes, lines) = contents(layers, plan, slot);
        let shapes = [("screen", screen.into())].into_iter().chain(shapes);
        let rects: String = shapes.filter_map(|(class, area)| rect(class, area, screen)).collect();
        body += &format!(
            "<g transform=\"matrix({scale} 0 {} {} {} {y})\">{rects}</g>\n",
            -scale * LEAN,
            scale * TILT,
            MARGIN + lean
        );
        for (number, line) in (0_u8..).zip(&lines) {
            body += &text(text_x, y + LINE * f64::from(number + 1), if number == 0 { "name" } else { "why" }, line);
            longest = longest.max(line.chars().count());
        }
        y += depth.max(LINE * lines.len() as f64) + 14.0;
    }
    let width = (text_x + longest as f64 * 6.8 + MARGIN).max(600.0).ceil();
    let height = (y + MARGIN).ceil();
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" viewBox=\"0 0 {width} {height}\">\n\
         <style>{STYLE}</style>\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{body}</svg>\n"
    )
}

/// The rectangles on a plane, each with its class, and the lines that go beside it.
fn contents(layers: &[LayerStatus], plan: &Plan, slot: &Slot) -> (Vec<(&'static str, Rect<OutputSpace>)>, Vec<String>) {
    if let Some(layer) = slot.index.map(|index| &layers[index]) {
        let heading =
            format!("Plane {}: {}{}", slot.plane, layer.name, if layer.underlay { " (underlay)" } else { "" });
        let buffer = format!("{} {}, {} fps", slot.layer.extent, layer.format, layer.fps);
        return (vec![("plane", slot.layer.dst)], vec![heading, buffer]);
    }
    let mut shapes = Vec::new();
    let mut lines = Vec::new();
    for (index, (layer, placement)) in layers.iter().zip(&plan.placements).enumerate() {
        let area = Rect::new(layer.dst.0, layer.dst.1, layer.dst.2, layer.dst.3);
        if let Placement::Composited(reason) = placement {
            shapes.push(("composited", area));
            lines.push(format!("{}: {}", layer.name, explain(*reason)));
        } else if layer.underlay && plan.stack.iter().any(|slot| slot.index == Some(index) && slot.layer.is_opaque()) {
            shapes.push(("hole", area));
        }
    }
    lines.reverse();
    let unnamed = lines.drain(MAX_LINES.min(lines.len())..).count();
    if unnamed > 0 {
        lines.push(format!("and {unnamed} more"));
    }
    lines.insert(0, format!("Plane {}: composited by the GPU", slot.plane));
    (shapes, lines)
}

fn rect(class: &str, area: Rect<OutputSpace>, screen: Extent) -> Option<String> {
    let Rect { x, y, width, height, .. } = area.intersection(screen.into())?;
    Some(format!("<rect class=\"{class}\" x=\"{x}\" y=\"{y}\" width=\"{width}\" height=\"{height}\"/>"))
}

fn text(x: f64, y: f64, class: &str, words: &str) -> String {
    format!("<text class=\"{class}\" x=\"{x:.0}\" y=\"{y:.0}\">{}</text>\n", escape(words))
}
