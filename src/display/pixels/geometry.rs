//! Sizes and rectangles. A rectangle carries its coordinate space in its type.

use std::fmt;
use std::marker::PhantomData;

/// The space of a buffer's own pixels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BufferSpace {}

/// The space of a display mode's pixels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum OutputSpace {}

/// A size in pixels, as `VkExtent2D`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Extent {
    /// Pixels across.
    pub width: u32,
    /// Pixels down.
    pub height: u32,
}

impl Extent {
    /// A size of `width` by `height`.
    pub const fn new(width: u32, height: u32) -> Self {
        Self { width, height }
    }

    /// Whether neither side is longer than that of `other`.
    pub fn fits_in(self, other: Self) -> bool {
        self.width <= other.width && self.height <= other.height
    }

    /// Whether either side is zero.
    pub fn is_empty(self) -> bool {
        self.width == 0 || self.height == 0
    }
}

impl fmt::Display for Extent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}x{}", self.width, self.height)
    }
}

/// A position in pixels, as `VkOffset2D`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Offset {
    /// Pixels to the right.
    pub x: i32,
    /// Pixels down.
    pub y: i32,
}

impl Offset {
    /// The position (`x`, `y`).
    pub const fn new(x: i32, y: i32) -> Self {
        Self { x, y }
    }
}

/// A rectangle of whole pixels in the space `S`. Its edges saturate at the range of `i32`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Rect<S> {
    /// The left edge.
    pub x: i32,
    /// The top edge.
    pub y: i32,
    /// Pixels across.
    pub width: u32,
    /// Pixels down.
    pub height: u32,
    space: PhantomData<S>,
}

impl<S: Copy> Rect<S> {
    /// A rectangle from its top-left corner and size.
    pub const fn new(x: i32, y: i32, width: u32, height: u32) -> Self {
        Self { x, y, width, height, space: PhantomData }
    }

    /// A rectangle from its edges; empty if they cross.
    pub fn from_edges(left: i32, top: i32, right: i32, bottom: i32) -> Self {
        Self::new(left, top, right.max(left).abs_diff(left), bottom.max(top).abs_diff(top))
    }

    /// The size.
    pub fn extent(self) -> Extent {
        Extent::new(self.width, self.height)
    }

    /// The first column to the right of the rectangle.
    pub fn right(self) -> i32 {
        self.x.saturating_add_unsigned(self.width)
    }

    /// The first row below the rectangle.
    pub fn bottom(self) -> i32 {
        self.y.saturating_add_unsigned(self.height)
    }

    /// The number of pixels.
    pub fn area(self) -> u64 {
        u64::from(self.width) * u64::from(self.height)
    }

    /// Whether any pixel lies in both rectangles.
    pub fn overlaps(self, other: Self) -> bool {
        self.intersection(other).is_some()
    }

    /// The pixels in both rectangles, if there are any.
    pub fn intersection(self, other: Self) -> Option<Self> {
        let (right, bottom) = (self.right().min(other.right()), self.bottom().min(other.bottom()));
        let both = Self::from_edges(self.x.max(other.x), self.y.max(other.y), right, bottom);
        (!both.extent().is_empty()).then_some(both)
    }

    /// Whether every pixel of `other` lies in this rectangle.
    pub fn contains(self, other: Self) -> bool {
        self.x <= other.x && self.y <= other.y && self.right() >= other.right() && self.bottom() >= other.bottom()
    }

    /// The smallest rectangle around both.
    pub fn union(self, other: Self) -> Self {
        let (right, bottom) = (self.right().max(other.right()), self.bottom().max(other.bottom()));
        Self::from_edges(self.x.min(other.x), self.y.min(other.y), right, bottom)
    }

    /// What is left without `hole`: up to four rectangles that do not overlap.
    pub fn subtract(self, hole: Self) -> impl Iterator<Item = Self> {
        let none = Self::new(0, 0, 0, 0);
        let pieces = self.intersection(hole).map_or([self, none, none, none], |hole| {
            [
                Self::from_edges(self.x, self.y, self.right(), hole.y),
                Self::from_edges(self.x, hole.y, hole.x, hole.bottom()),
                Self::from_edges(hole.right(), hole.y, self.right(), hole.bottom()),
                Self::from_edges(self.x, hole.bottom(), self.right(), self.bottom()),
            ]
        });
        pieces.into_iter().filter(|piece| !piece.extent().is_empty())
    }
}

impl<S: Copy> From<Extent> for Rect<S> {
    fn from(extent: Extent) -> Self {
        Self::new(0, 0, extent.width, extent.height)
    }
}

impl<S> fmt::Display for Rect<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}x{}{:+}{:+}", self.width, self.height, self.x, self.y)
    }
}

impl<S> fmt::Debug for Rect<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type R = Rect<OutputSpace>;

    #[test]
    fn subtraction_keeps_exactly_the_pixels_outside_the_hole() {
        let rect = R::new(0, 0, 4, 4);
        for hole in [R::new(1, 1, 2, 2), R::new(-3, 2, 9, 1), R::new(4, 0, 2, 2), R::new(-1, -1, 9, 9)] {
            for pixel in (0..16).map(|i| R::new(i % 4, i / 4, 1, 1)) {
                let times = rect.subtract(hole).filter(|piece| piece.contains(pixel)).count();
                assert_eq!(times, usize::from(!hole.contains(pixel)), "{pixel} without {hole}");
            }
        }
    }

    #[test]
    fn edges_saturate() {
        let far = R::new(i32::MAX - 1, i32::MIN, u32::MAX, u32::MAX);
        assert_eq!((far.right(), far.bottom()), (i32::MAX, i32::MAX));
        assert_eq!(far.intersection(R::new(0, 0, 100, 100)), None);
    }
}
