//! Checks that a plan gives the picture of full composition, without drawing it.
//!
//! Each layer gets a colour of its own. The edges of the layers cut the screen into cells that are the same all
//! over, so one pixel of each is blended both ways.

use overplane::display::Rect;
use overplane::plan::{Layer, Placement, Plan};

use super::rig::SCREEN;

/// A premultiplied value, and its alpha.
type Color = (f64, f64);

fn over(upper: Color, lower: Color) -> Color {
    (upper.0 + (1.0 - upper.1) * lower.0, upper.1 + (1.0 - upper.1) * lower.1)
}

pub fn assert_right(layers: &[Layer], plan: &Plan) {
    let edges = |edges: fn(&Layer) -> [i32; 2], side: u32| {
        let within = layers.iter().flat_map(edges).chain([0]).filter(|&edge| (0..side as i32).contains(&edge));
        within.collect::<std::collections::BTreeSet<_>>()
    };
    let rows = edges(|layer| [layer.dst.y, layer.dst.bottom()], SCREEN.height);
    for x in edges(|layer| [layer.dst.x, layer.dst.right()], SCREEN.width) {
        for &y in &rows {
            let color = |index: usize| {
                let layer = &layers[index];
                let alpha = f64::from(layer.alpha) * if layer.alpha_mode().is_per_pixel() { 0.6 } else { 1.0 };
                let value = if layer.is_black { 0.0 } else { (index as f64 + 2.0).sqrt() };
                if layer.dst.contains(Rect::new(x, y, 1, 1)) { (value * alpha, alpha) } else { (0.0, 0.0) }
            };
            let mut target = (0.0, 0.0);
            for (index, placement) in plan.placements.iter().enumerate() {
                match placement {
                    Placement::Composited(_) => target = over(color(index), target),
                    Placement::Underlay(_) if color(index).1 == 1.0 => target = (0.0, 0.0),
                    _ => {}
                }
            }
            let planes = plan.stack.iter().map(|slot| match slot.index {
                Some(index) => color(index),
                None => (target.0, if slot.layer.is_opaque() { 1.0 } else { target.1 }),
            });
            let shown = planes.fold((0.0, 1.0), |lower, upper| over(upper, lower)).0;
            let expected = (0..layers.len()).fold((0.0, 1.0), |lower, index| over(color(index), lower)).0;
            assert!((shown - expected).abs() < 1e-9, "wrong at ({x}, {y}): {layers:#?}\n{plan:#?}");
        }
    }
}
