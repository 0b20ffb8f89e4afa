//! Plans, test results and composition targets. The planner never calls [`Slot`]'s methods, which use a device.

use super::layer::Layer;
use super::reason::Reason;
use crate::display::{
    AlphaMode, Device, Errno, Error, Extent, Format, Image, Mode, Modifier, PRIMARY_FORMATS, PlaneCapabilities,
    PlaneKind, PlaneUpdate, Result, Surface, SurfaceCreateInfo,
};

/// Where each layer of a scene goes.
#[doc(alias("output_state", "plane_assignment"))]
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Plan {
    /// One for each layer.
    pub placements: Vec<Placement>,
    /// What each plane in use shows, bottom first.
    pub stack: Vec<Slot>,
}

impl Plan {
    /// The composition target, unless every visible layer has a plane.
    pub fn target(&self) -> Option<&Slot> {
        self.stack.iter().find(|slot| slot.index.is_none())
    }
}

/// Where one layer goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Placement {
    /// On the plane with this index, above the target if there is one.
    Plane(u32),
    /// On the plane with this index, beneath the target. If the layer is opaque, the target has a hole for it.
    Underlay(u32),
    /// Drawn into the composition target.
    Composited(Reason),
    /// Not shown, because it would not change the picture.
    Hidden(Reason),
}

impl Placement {
    /// The index of its plane, if it has one.
    pub fn plane(self) -> Option<u32> {
        match self {
            Self::Plane(plane) | Self::Underlay(plane) => Some(plane),
            Self::Composited(_) | Self::Hidden(_) => None,
        }
    }

    /// Why it has no plane, if it has none.
    pub fn reason(self) -> Option<Reason> {
        match self {
            Self::Plane(_) | Self::Underlay(_) => None,
            Self::Composited(reason) | Self::Hidden(reason) => Some(reason),
        }
    }
}

/// What one plane shows.
#[doc(alias = "plane_state")]
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Slot {
    /// The plane's index.
    pub plane: u32,
    /// Its stack index, where planes can be reordered.
    #[doc(alias = "zpos")]
    pub stack_index: Option<u32>,
    /// The layer's index in the scene; `None` for the composition target.
    pub index: Option<usize>,
    /// The layer. For the target, one that covers the screen and is opaque if it is the lowest in the stack.
    pub layer: Layer,
}

impl Slot {
    /// Creates the display surface, as in `VK_KHR_display`, that holds this slot's plane state.
    pub fn surface(&self, device: &Device, mode: Mode) -> Result<Surface> {
        let layer = &self.layer;
        let mut info = SurfaceCreateInfo::new(mode, self.plane);
        info.plane_stack_index = self.stack_index;
        info.transform = layer.transform;
        info.image_extent = layer.extent;
        info.alpha_mode = layer.alpha_mode();
        info.global_alpha = layer.alpha;
        info.per_pixel_scale = layer.alpha;
        device.create_surface(info)
    }

    /// The update that shows `image` in this slot.
    pub fn update(&self, device: &Device, mode: Mode, image: Image) -> Result<PlaneUpdate> {
        let layer = &self.layer;
        let mut update = PlaneUpdate::new(self.surface(device, mode)?, image);
        update.src = layer.src.whole_pixels().unwrap_or(update.src);
        update.dst = layer.dst;
        update.color_encoding = layer.color_encoding;
        update.color_conversion = layer.color_conversion;
        Ok(update)
    }
}

/// The driver's answer to a test commit.
#[doc(alias("test_result", "TEST_ONLY"))]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The driver accepts the configuration.
    Accepted,
    /// The driver refuses it. The planner treats every error number alike.
    Refused(Errno),
    /// No test commit could be made. Nothing is cached, and the search continues in the next frame.
    Unavailable,
}

impl From<Result<()>> for Verdict {
    /// Reads the result of [`Device::test`].
    fn from(result: Result<()>) -> Self {
        match result {
            Ok(()) => Self::Accepted,
            Err(Error::NotMaster | Error::OutOfDate | Error::DeviceLost) => Self::Unavailable,
            Err(Error::Refused(errno) | Error::System(_, errno)) => Self::Refused(errno),
            Err(_) => Self::Refused(Errno::EINVAL),
        }
    }
}

/// The formats and the modifier that the composition target can have.
#[doc(alias = "composition_layer")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Targets {
    /// The usual format. If it has alpha, the target can lie above other planes.
    pub format: Format,
    /// A ten-bit format, for when a layer [keeps ten bits](Layer::keeps_ten_bits).
    pub ten_bit_format: Option<Format>,
    /// The modifier of both.
    pub modifier: Modifier,
}

impl Targets {
    /// The best formats that `planes` offer with `modifier`.
    pub fn new(planes: &[PlaneCapabilities], modifier: Modifier) -> Self {
        let offered = |format: Format, mode: AlphaMode, kinds: &[PlaneKind]| {
            planes
                .iter()
                .any(|plane| kinds.contains(&plane.features.kind) && plane.features.shows(format, modifier, mode))
        };
        let fits_primary = |&format: &Format| offered(format, AlphaMode::Opaque, &[PlaneKind::Primary]);
        let opaque = PRIMARY_FORMATS.into_iter().find(fits_primary).unwrap_or(Format::XRGB8888);
        let blends = |&format: &Format| {
            format.without_alpha() == opaque
                && offered(format, AlphaMode::PerPixelPremultiplied, &[PlaneKind::Primary, PlaneKind::Overlay])
        };
        let format = [Format::ARGB8888, Format::ABGR8888].into_iter().find(blends).unwrap_or(opaque);
        // Some planes have ten bits in one channel order only.
        let ten_bit_format = [Format::XRGB2101010, Format::XBGR2101010].into_iter().find(fits_primary);
        Self { format, ten_bit_format, modifier }
    }

    /// The opaque, blended and ten-bit targets, as far as they exist.
    pub(super) fn layers(&self, screen: Extent) -> [Option<Layer>; 3] {
        let layer = |format: Format, pixel_alpha: AlphaMode| Layer {
            modifier: self.modifier,
            pixel_alpha,
            ..Layer::new(u64::MAX, format, screen)
        };
        [
            Some(layer(self.format, AlphaMode::Opaque)),
            self.format.has_alpha().then(|| layer(self.format, AlphaMode::PerPixelPremultiplied)),
            self.ten_bit_format.map(|format| layer(format, AlphaMode::Opaque)),
        ]
    }
}
