//! Maps the desktop's logical coordinates to the pixels of one output, which may be scaled and rotated.

use glam::{DAffine2, DVec2};
use smithay::utils::{Logical, Point, Rectangle, Size};

use crate::display::{Extent, OutputSpace, Rect, Transform};
use crate::plan::Layer;
use crate::render::{crop, map_outward, pixel_transform, then, unit_transform};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Projection {
    /// The screen's place on the desktop.
    pub area: Rectangle<i32, Logical>,
    pub scale: f64,
    /// The output transform, applied to the upright picture.
    pub transform: Transform,
    /// The size of the mode.
    pub extent: Extent,
    /// The scale in 120ths. It is a whole number except on a mirror.
    steps: f64,
    /// On a mirror of another shape: the bars to the left of and above the upright picture, in pixels.
    margin: DVec2,
}

impl Projection {
    /// A projection at the desktop's origin. The scale is rounded to 120ths, the unit of `wp_fractional_scale_v1`.
    ///
    /// If the scale does not divide the mode's size, the logical size is chosen so that a fullscreen buffer leaves no
    /// gap. Its last logical pixel may then extend past the screen's edge.
    pub fn new(extent: Extent, scale: f64, transform: Transform) -> Self {
        let steps = (scale * 120.0).round();
        let scale = steps / 120.0;
        let upright = transform.apply(extent);
        let side = |pixels: u32| {
            let nearest = (f64::from(pixels) / scale).round() as i32;
            (nearest + i32::from(scaled(nearest, steps).round() < pixels.into())).max(1)
        };
        Self {
            area: Rectangle::from_size(Size::from((side(upright.width), side(upright.height)))),
            scale,
            transform,
            extent,
            steps,
            margin: DVec2::ZERO,
        }
    }

    /// Makes this screen show what `source` does, as large as fits and in the middle.
    pub fn mirror(&mut self, source: &Self) {
        let upright = |projection: &Self| {
            let Extent { width, height } = projection.transform.apply(projection.extent);
            DVec2::new(width.into(), height.into())
        };
        let zoom = (upright(self) / upright(source)).min_element();
        self.area = source.area;
        self.steps = source.steps * zoom;
        self.scale = self.steps / 120.0;
        self.margin = ((upright(self) - (upright(source) * zoom).round()) / 2.0).floor();
    }

    /// Whether there are bars beside the picture, in which nothing may be drawn.
    pub fn has_margin(&self) -> bool {
        self.margin != DVec2::ZERO
    }

    /// Converts `area` to output pixels. Position and size are rounded separately, as `wp_fractional_scale_v1` tells
    /// clients to round their buffer size, so such a buffer is never resampled, wherever it lies.
    pub fn rect(&self, area: Rectangle<i32, Logical>) -> Rect<OutputSpace> {
        let corner = self.corner(area).as_ivec2();
        let size = self.scaled(area.size.to_point()).round().as_uvec2().max(glam::UVec2::ONE);
        map_outward(Rect::<OutputSpace>::new(corner.x, corner.y, size.x, size.y), 0.0, self.turn())
    }

    /// Puts the layer of a surface at `area` on the screen.
    ///
    /// Rounding must not push a surface inside the output past the screen's edge, which many primary planes refuse. An
    /// unscaled buffer is therefore cropped. Any other is resampled anyway, so it is scaled to fit.
    pub fn place(&self, mut layer: Layer, area: Rectangle<i32, Logical>) -> Layer {
        layer.dst = self.rect(area);
        layer.transform = then(layer.transform, self.transform);
        let within = layer.dst.intersection(self.extent.into()).filter(|_| self.area.contains_rect(area));
        match within {
            Some(dst) if layer.scale() == (1.0, 1.0) => layer = crop(layer, dst).unwrap_or(layer),
            Some(dst) => layer.dst = dst,
            None => {}
        }
        layer
    }

    /// The scale to give Smithay. It reports `round(mode size / scale)` as the logical size in `xdg_output`, and that
    /// must cover all of `area`.
    pub fn xdg_output_scale(&self) -> f64 {
        let upright = self.transform.apply(self.extent);
        let size = self.area.size;
        // Just under a half, so that Smithay rounds up to `side`.
        let most = |pixels: u32, side: i32| f64::from(pixels) / (f64::from(side) - 0.499);
        self.scale.min(most(upright.width, size.w)).min(most(upright.height, size.h))
    }

    /// The output pixels that lie wholly within `part`, a surface-local rectangle of the surface at `area`.
    pub fn part(&self, area: Rectangle<i32, Logical>, part: Rectangle<i32, Logical>) -> Rect<OutputSpace> {
        let corner = self.corner(area);
        let start = (corner + self.scaled(part.loc)).ceil().as_ivec2();
        let end = (corner + self.scaled(part.loc + part.size)).floor().as_ivec2();
        map_outward(Rect::<OutputSpace>::from_edges(start.x, start.y, end.x, end.y), 0.0, self.turn())
    }

    /// The screen's pixel at a point on the desktop.
    pub fn pixel(&self, point: Point<f64, Logical>) -> (i32, i32) {
        let offset = point - self.area.loc.to_f64();
        let middle = (DVec2::new(offset.x, offset.y) * self.scale).floor() + self.margin + 0.5;
        self.turn().transform_point2(middle).floor().as_ivec2().into()
    }

    /// Converts a touchscreen position, from 0 to 1 along the untransformed screen's axes, to a desktop point.
    pub fn point(&self, across: f64, down: f64) -> Point<f64, Logical> {
        let upright = unit_transform(self.transform).inverse().transform_point2(DVec2::new(across, down));
        let extent = self.transform.apply(self.extent);
        let size = self.area.size.to_f64();
        // The far edge is outside the area, so a point stays one step of `wl_fixed_t` short of it.
        let last = 1.0 / 256.0;
        let offset = (upright * DVec2::new(extent.width.into(), extent.height.into()) - self.margin) / self.scale;
        self.area.loc.to_f64() + Point::from((offset.x.clamp(0.0, size.w - last), offset.y.clamp(0.0, size.h - last)))
    }

    /// The top-left corner of `area`, in the pixels of the upright screen.
    fn corner(&self, area: Rectangle<i32, Logical>) -> DVec2 {
        self.scaled(area.loc - self.area.loc).round() + self.margin
    }

    fn scaled(&self, point: Point<i32, Logical>) -> DVec2 {
        DVec2::new(scaled(point.x, self.steps), scaled(point.y, self.steps))
    }

    fn turn(&self) -> DAffine2 {
        pixel_transform(self.transform, self.transform.apply(self.extent))
    }
}

/// Multiplies by the scale in whole 120ths, so that a result of x.5 is exact and rounds as it does in the client.
fn scaled(length: i32, steps: f64) -> f64 {
    f64::from(length) * steps / 120.0
}
