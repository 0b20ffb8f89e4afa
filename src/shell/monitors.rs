//! Where the outputs lie on the desktop.

use smithay::utils::{Logical, Point, Rectangle};

use super::projection::Projection;
use crate::config::Config;
use crate::display::{Display, DisplayProperties, Extent};

/// An output as a part of the desktop.
pub struct Monitor {
    pub properties: DisplayProperties,
    pub projection: Projection,
    /// What the exclusive zones of layer surfaces leave for windows.
    pub usable: Rectangle<i32, Logical>,
}

impl Monitor {
    pub fn display(&self) -> Display {
        self.properties.display
    }

    pub fn area(&self) -> Rectangle<i32, Logical> {
        self.projection.area
    }
}

/// One for each output, in their order.
#[derive(Default)]
pub struct Monitors(pub Vec<Monitor>);

impl Monitors {
    /// Lays out displays with modes of these sizes. Those that the config does not place go to the right of the others.
    pub fn new<'a>(displays: impl Iterator<Item = (&'a DisplayProperties, Extent)>, config: &Config) -> Self {
        let mut monitors = Vec::new();
        for (properties, extent) in displays {
            let entry = config.output(properties);
            let transform = entry.transform.map_or(properties.panel_orientation, |named| named.0);
            let mut projection = Projection::new(extent, entry.scale.map_or(1.0, |scale| scale.0), transform);
            if let Some(position) = entry.position {
                projection.area.loc = Point::from((position.0[0], position.0[1]));
            }
            let monitor = Monitor { properties: properties.clone(), projection, usable: projection.area };
            monitors.push((monitor, entry.position.is_some()));
        }
        let placed = monitors.iter().filter(|(_, is_placed)| *is_placed).map(|(monitor, _)| monitor.area());
        let (mut x, y) = placed.map(|area| (area.loc.x + area.size.w, area.loc.y)).max().unwrap_or_default();
        for (monitor, _) in monitors.iter_mut().filter(|(_, is_placed)| !is_placed) {
            monitor.projection.area.loc = Point::from((x, y));
            monitor.usable = monitor.area();
            x += monitor.area().size.w;
        }
        Self(monitors.into_iter().map(|(monitor, _)| monitor).collect())
    }

    pub fn get(&self, display: Display) -> Option<&Monitor> {
        self.0.iter().find(|monitor| monitor.display() == display)
    }

    pub fn at(&self, point: Point<f64, Logical>) -> Option<&Monitor> {
        self.0.iter().find(|monitor| monitor.area().to_f64().contains(point))
    }

    /// The point on a monitor that is nearest to `point`.
    pub fn clamp(&self, point: Point<f64, Logical>) -> Option<Point<f64, Logical>> {
        nearest_point(point, self.0.iter().map(Monitor::area), |_| true)
    }
}

/// Takes the point of each of `areas` that is nearest to `to`, and returns the nearest one that `is_allowed` accepts.
pub fn nearest_point(
    to: Point<f64, Logical>,
    areas: impl Iterator<Item = Rectangle<i32, Logical>>,
    is_allowed: impl Fn(&Point<f64, Logical>) -> bool,
) -> Option<Point<f64, Logical>> {
    let within = |area: Rectangle<f64, Logical>| {
        let last = area.loc + area.size - Point::from((1.0, 1.0));
        let clamped = Point::from((to.x.min(last.x).max(area.loc.x), to.y.min(last.y).max(area.loc.y)));
        if area.contains(to) { to } else { clamped }
    };
    let distance = |point: &Point<f64, Logical>| (point.x - to.x).hypot(point.y - to.y);
    areas.map(|area| within(area.to_f64())).filter(is_allowed).min_by(|a, b| distance(a).total_cmp(&distance(b)))
}
