//! A surface's place on the desktop.

use std::rc::Rc;

use smithay::utils::{Logical, Point, Rectangle};

/// Longer names are cut, so that no title can flood a table or a log.
const MAX_NAME_LETTERS: usize = 64;

/// A surface with its subsurfaces, and where it has been put.
#[derive(Clone)]
pub struct SurfaceTree<S> {
    pub root: S,
    pub position: Point<i32, Logical>,
    pub name: Rc<str>,
    pub is_fullscreen: bool,
    pub has_plane_first: bool,
    pub opacity: f32,
    /// The tree is clipped to this rectangle.
    pub clip: Option<Rectangle<i32, Logical>>,
    /// Set for the cursor: where its hotspot is on the desktop.
    pub hotspot: Option<Point<f64, Logical>>,
}

impl<S> SurfaceTree<S> {
    pub fn new(root: S, position: Point<i32, Logical>, name: Rc<str>) -> Self {
        Self {
            root,
            position,
            name,
            is_fullscreen: false,
            has_plane_first: false,
            opacity: 1.0,
            clip: None,
            hotspot: None,
        }
    }
}

/// The layer name that `status` shows: `given`, truncated, or `otherwise` if that is empty.
pub fn layer_name(given: &str, otherwise: &str) -> Rc<str> {
    if given.is_empty() { otherwise.into() } else { given.chars().take(MAX_NAME_LETTERS).collect::<String>().into() }
}
