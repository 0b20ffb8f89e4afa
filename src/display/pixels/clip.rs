//! Clips a plane to the screen, because not every driver does: tidss programs a negative position unchanged.

use super::geometry::{BufferSpace, Extent, OutputSpace, Rect};
use super::transform::Transform;

/// The source and destination rectangles of a plane as the driver is given them: `SRC_*` and `CRTC_*`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PlaneRects {
    /// The source's x, y, width and height in 16.16 fixed point, as KMS takes them.
    pub src: [u64; 4],
    pub dst: Rect<OutputSpace>,
}

impl PlaneRects {
    /// The rectangles without clipping. `src` must not start at a negative offset.
    pub fn whole(src: Rect<BufferSpace>, dst: Rect<OutputSpace>) -> Self {
        let src = [src.x.unsigned_abs(), src.y.unsigned_abs(), src.width, src.height];
        Self { src: src.map(|pixels| u64::from(pixels) << 16), dst }
    }

    /// The rectangles clipped to a screen of this size. They are empty if the plane is wholly outside it.
    pub fn clipped(self, transform: Transform, screen: Extent) -> Self {
        let whole = self.dst;
        let Some(dst) = whole.intersection(screen.into()) else {
            return Self { src: [0; 4], dst: Extent::default().into() };
        };
        if dst == whole {
            return self;
        }
        let (left, top) = (dst.x.abs_diff(whole.x), dst.y.abs_diff(whole.y));
        // For each edge, clockwise from the left: the pixels clipped off, and the unclipped width or height.
        let cuts = [
            (left, whole.width),
            (top, whole.height),
            (whole.width - dst.width - left, whole.width),
            (whole.height - dst.height - top, whole.height),
        ];
        let [x, y, width, height] = self.src;
        let [left, top, right, bottom] = [0, 1, 2, 3].map(|edge: u32| {
            let mirrored = if transform.is_mirrored() && edge.is_multiple_of(2) { 2 - edge } else { edge };
            let (cut, length) = cuts[((mirrored + transform.quarter_turns()) % 4) as usize];
            let side = if edge.is_multiple_of(2) { width } else { height };
            (u128::from(side) * u128::from(cut) / u128::from(length)) as u64
        });
        Self { src: [x + left, y + top, width - left - right, height - top - bottom], dst }
    }

    pub fn is_empty(&self) -> bool {
        self.dst.extent().is_empty()
    }

    /// The source as most drivers program it, with the fractions dropped.
    pub fn src_pixels(&self) -> Rect<BufferSpace> {
        let [x, y, width, height] = self.src.map(|fixed| (fixed >> 16) as u32);
        Rect::new(x.cast_signed(), y.cast_signed(), width, height)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCREEN: Extent = Extent::new(100, 100);

    fn source(transform: Transform, dst: Rect<OutputSpace>) -> Option<[f64; 4]> {
        let rects = PlaneRects::whole(Rect::new(10, 20, 40, 40), dst).clipped(transform, SCREEN);
        let rects = Some(rects).filter(|rects| !rects.is_empty());
        assert_eq!(rects.map(|rects| rects.dst), dst.intersection(SCREEN.into()));
        Some(rects?.src.map(|fixed| fixed as f64 / 65536.0))
    }

    #[test]
    fn the_edge_of_the_buffer_that_lands_off_screen_is_cut() {
        // Doubled in size, with 5 pixels off the left of the screen and 2 off its top.
        let dst = Rect::new(-5, -2, 80, 80);
        for (transform, expected) in [
            (Transform::Identity, [12.5, 21.0, 37.5, 39.0]),
            (Transform::Rotate90, [11.0, 20.0, 39.0, 37.5]),
            (Transform::Rotate180, [10.0, 20.0, 37.5, 39.0]),
            (Transform::Rotate270, [10.0, 22.5, 39.0, 37.5]),
            (Transform::Mirror, [10.0, 21.0, 37.5, 39.0]),
            (Transform::MirrorRotate90, [10.0, 20.0, 39.0, 37.5]),
            (Transform::MirrorRotate180, [12.5, 20.0, 37.5, 39.0]),
            (Transform::MirrorRotate270, [11.0, 22.5, 39.0, 37.5]),
        ] {
            assert_eq!(source(transform, dst), Some(expected), "{transform}");
        }
    }

    #[test]
    fn a_plane_may_hang_over_any_edge_by_any_amount() {
        assert_eq!(source(Transform::Identity, Rect::new(90, 70, 40, 40)), Some([10.0, 20.0, 10.0, 30.0]));
        assert_eq!(source(Transform::Identity, Rect::new(100, 0, 40, 40)), None);
        let [_, _, width, height] = source(Transform::Identity, Rect::new(i32::MIN, 0, u32::MAX, u32::MAX)).unwrap();
        assert!(width > 0.0 && width < 0.001 && height > 0.0 && height < 0.001);
    }
}
