//! What one plane shows.

use crate::display::backend::PlaneState;
use crate::display::image::Image;
use crate::display::present_mode::PresentMode;
use crate::display::surface::Surface;

/// An image on a plane.
#[derive(Clone, Debug)]
pub(crate) struct PlaneContent {
    pub surface: Surface,
    pub image: Image,
    pub state: PlaneState,
}

impl PlaneContent {
    /// Its plane, as a bit mask.
    pub fn bit(&self) -> u64 {
        1 << self.state.plane
    }

    pub fn refreshes_continuously(&self) -> bool {
        self.image.swapchain().is_some_and(|chain| chain.mode() == PresentMode::SharedContinuousRefresh)
    }
}
