//! How a surface's buffer maps onto it: transform, scale and viewport.

use glam::{DAffine2, DVec2};
use smithay::reexports::wayland_server::protocol::wl_output;
use smithay::utils::{Logical, Rectangle, Size};
use smithay::wayland::compositor::{Damage, RectangleKind, RegionAttributes};

use crate::display::{BufferSpace, Extent, Rect, Transform};
use crate::plan::Crop;
use crate::render::{map_outward, source_under, spanning, then, unit_transform};

/// Indexed by `wl_output.transform`, which names the transform that the client has applied. Each entry is the inverse.
const TRANSFORMS: [Transform; 8] = [
    Transform::Identity,
    Transform::Rotate90,
    Transform::Rotate180,
    Transform::Rotate270,
    Transform::Mirror,
    Transform::MirrorRotate270,
    Transform::MirrorRotate180,
    Transform::MirrorRotate90,
];

/// What must be done to a buffer with this `wl_output.transform` to show it.
pub fn transform_of(transform: wl_output::Transform) -> Transform {
    TRANSFORMS.get(u32::from(transform) as usize).copied().unwrap_or_default()
}

/// The `wl_output.transform` to advertise for an output. A buffer that is drawn with it needs no further transform.
pub(super) fn output_transform(transform: Transform) -> smithay::utils::Transform {
    let number = TRANSFORMS.iter().position(|&undo| then(undo, transform) == Transform::Identity).unwrap_or(0);
    wl_output::Transform::try_from(number as u32).unwrap_or(wl_output::Transform::Normal).into()
}

/// The inverse of [`output_transform`].
pub fn from_output_transform(advertised: wl_output::Transform) -> Transform {
    let undo = transform_of(advertised);
    Transform::ALL.into_iter().find(|&transform| then(undo, transform) == Transform::Identity).unwrap_or_default()
}

/// What `wp_viewport` sets.
#[derive(Clone, Copy, Default)]
pub struct Viewport {
    pub src: Option<Rectangle<f64, Logical>>,
    pub dst: Option<Size<i32, Logical>>,
}

impl Viewport {
    /// Whether it would give the surface a size that is not whole.
    pub(super) fn is_fractional(&self) -> bool {
        self.dst.is_none() && self.src.is_some_and(|src| src.size.w.fract() != 0.0 || src.size.h.fract() != 0.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct BufferMapping {
    pub size: Size<i32, Logical>,
    pub src: Crop,
    pub transform: Transform,
    to_buffer: DAffine2,
}

impl BufferMapping {
    /// The surface's size before its viewport.
    pub fn natural_size(extent: Extent, transform: Transform, scale: i32) -> Size<i32, Logical> {
        let turned = transform.apply(extent);
        Size::from(((turned.width as i32 / scale).max(1), (turned.height as i32 / scale).max(1)))
    }

    pub fn new(extent: Extent, mut transform: Transform, is_y_inverted: bool, scale: i32, viewport: Viewport) -> Self {
        let natural = Self::natural_size(extent, transform, scale);
        if is_y_inverted {
            transform = then(Transform::MirrorRotate180, transform);
        }
        let whole = DVec2::new(extent.width.into(), extent.height.into());
        let part = viewport.src.unwrap_or(Rectangle::from_size(natural.to_f64()));
        let unit_to_buffer = DAffine2::from_scale(whole)
            * unit_transform(transform).inverse()
            * spanning(0.0, 0.0, natural.w.into(), natural.h.into()).inverse()
            * spanning(part.loc.x, part.loc.y, part.size.w, part.size.h);

        let size = viewport.dst.unwrap_or(Size::from(((part.size.w as i32).max(1), (part.size.h as i32).max(1))));
        let to_buffer = unit_to_buffer * spanning(0.0, 0.0, size.w.into(), size.h.into()).inverse();
        Self { size, src: source_under(unit_to_buffer, extent), transform, to_buffer }
    }

    pub fn damage_in_buffer(&self, damage: &Damage) -> Rect<BufferSpace> {
        match *damage {
            Damage::Buffer(area) => rect(area),
            Damage::Surface(area) => {
                let area = rect::<_, BufferSpace>(area).intersection(rect(Rectangle::from_size(self.size)));
                area.map_or(Rect::new(0, 0, 0, 0), |area| map_outward(area, 0.0, self.to_buffer))
            }
        }
    }

    /// A large rectangle that lies within both an opaque region and the surface.
    pub fn largest_opaque(&self, region: &RegionAttributes) -> Option<Rectangle<i32, Logical>> {
        let mut largest: Option<Rect<BufferSpace>> = None;
        for &(kind, area) in &region.rects {
            let Some(area) = rect(area).intersection(rect(Rectangle::from_size(self.size))) else { continue };
            largest = match kind {
                RectangleKind::Add => largest.into_iter().chain([area]).max_by_key(|each| each.area()),
                RectangleKind::Subtract => {
                    largest.and_then(|each| each.subtract(area).max_by_key(|piece| piece.area()))
                }
            };
        }
        let largest = largest?;
        Some(Rectangle::new((largest.x, largest.y).into(), (largest.width as i32, largest.height as i32).into()))
    }
}

/// A negative size counts as empty.
pub(super) fn rect<From, To: Copy>(area: Rectangle<i32, From>) -> Rect<To> {
    Rect::new(area.loc.x, area.loc.y, area.size.w.max(0).cast_unsigned(), area.size.h.max(0).cast_unsigned())
}
