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

#[derive(Default)]
pub struct Monitors {
    /// The outputs that have an area of their own, in their order.
    pub desktop: Vec<Monitor>,
    /// The others, each with the display that it mirrors. Clients do not know of them.
    pub mirrors: Vec<(Monitor, Display)>,
}

impl Monitors {
    /// Lays out displays with modes of these sizes. Those that the config does not place go to the right of the others.
    pub fn new<'a>(displays: impl Iterator<Item = (&'a DisplayProperties, Extent)>, config: &Config) -> Self {
        let displays: Vec<_> = displays.collect();
        let source_of = |own: &DisplayProperties| {
            let pattern = config.output(own).mirror?;
            let source = displays.iter().map(|&(other, _)| other).find(|other| pattern.matches_display(other));
            source.filter(|source| source.display != own.display)
        };
        let mut desktop = Vec::new();
        let mut mirrors = Vec::new();
        for &(properties, extent) in &displays {
            let entry = config.output(properties);
            let transform = entry.transform.map_or(properties.panel_orientation, |named| named.0);
            let mut projection = Projection::new(extent, entry.scale.map_or(1.0, |scale| scale.0), transform);
            if let Some(position) = entry.position {
                projection.area.loc = Point::from((position.0[0], position.0[1]));
            }
            let monitor = Monitor { properties: properties.clone(), projection, usable: projection.area };
            // A chain of mirrors leads to the display at its end. Those in a ring of mirrors are ordinary monitors.
            let chain = std::iter::successors(source_of(properties), |&source| source_of(source));
            match chain.take(displays.len()).find(|&source| source_of(source).is_none()) {
                Some(source) => mirrors.push((monitor, source.display)),
                None => desktop.push((monitor, entry.position.is_some())),
            }
        }
        let placed = desktop.iter().filter(|(_, is_placed)| *is_placed).map(|(monitor, _)| monitor.area());
        let (mut x, y) = placed.map(|area| (area.loc.x + area.size.w, area.loc.y)).max().unwrap_or_default();
        for (monitor, _) in desktop.iter_mut().filter(|(_, is_placed)| !is_placed) {
            monitor.projection.area.loc = Point::from((x, y));
            monitor.usable = monitor.area();
            x += monitor.area().size.w;
        }
        let desktop: Vec<Monitor> = desktop.into_iter().map(|(monitor, _)| monitor).collect();
        for (mirror, source) in &mut mirrors {
            if let Some(source) = desktop.iter().find(|monitor| monitor.display() == *source) {
                mirror.projection.mirror(&source.projection);
            }
        }
        Self { desktop, mirrors }
    }

    /// Those of the desktop, and then the mirrors.
    pub fn all(&self) -> impl Iterator<Item = &Monitor> {
        self.desktop.iter().chain(self.mirrors.iter().map(|(mirror, _)| mirror))
    }

    /// How a display shows the desktop, even if it is a mirror.
    pub fn projection(&self, display: Display) -> Option<Projection> {
        Some(self.all().find(|monitor| monitor.display() == display)?.projection)
    }

    /// The rectangle around the whole desktop.
    pub fn bounds(&self) -> Rectangle<i32, Logical> {
        self.desktop.iter().map(Monitor::area).reduce(Rectangle::merge).unwrap_or_default()
    }

    pub fn get(&self, display: Display) -> Option<&Monitor> {
        self.desktop.iter().find(|monitor| monitor.display() == display)
    }

    pub fn at(&self, point: Point<f64, Logical>) -> Option<&Monitor> {
        self.desktop.iter().find(|monitor| monitor.area().to_f64().contains(point))
    }

    /// The point on a monitor that is nearest to `point`.
    pub fn clamp(&self, point: Point<f64, Logical>) -> Option<Point<f64, Logical>> {
        nearest_point(point, self.desktop.iter().map(Monitor::area), |_| true)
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
