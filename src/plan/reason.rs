//! Why a layer is not on a plane.

use std::fmt;

use crate::display::{AlphaMode, ColorEncoding, Errno, Extent, Format, Modifier, Transform};

/// Why a layer is composited or hidden. It prints as a sentence for the user, which names no option of any program.
#[doc(alias = "failure_reason")]
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant explains its fields")]
pub enum Reason {
    /// No plane takes this format with this modifier.
    Format(Format, Modifier),
    /// The plane keeps the format and pitch of the composition target, as a change would take a modeset.
    FixedLayout,
    /// No plane that takes the format converts it in this way.
    ColorEncoding(ColorEncoding),
    /// Its colour space is not the display's, and no plane can convert it. Either of the two may be HDR.
    #[non_exhaustive]
    ColorSpace { is_hdr: bool, is_display_hdr: bool },
    /// No plane that takes the format applies this transform.
    Transform(Transform),
    /// No plane that takes the format blends in the mode, or has the overall opacity that it needs.
    AlphaMode { mode: AlphaMode, lacks_opacity: bool },
    /// It shrinks by a larger factor than planes can.
    Downscale { needed: f32, limit: f32 },
    /// It grows by a larger factor than planes can.
    Upscale { needed: f32, limit: f32 },
    /// It is smaller than planes take.
    TooSmall { size: Extent, limit: Extent },
    /// It is larger than planes take.
    TooLarge { size: Extent, limit: Extent },
    /// The planes that could take it must cover the screen.
    NotFullscreen,
    /// The planes that could take it cannot be placed where it is.
    Position,
    /// Its source rectangle does not lie on whole pixels.
    FractionalCrop,
    /// This many planes could take it, but each saves more memory traffic with what it shows now.
    NoFreePlane(u32),
    /// No free plane has a zpos that keeps its order with the layers that it overlaps.
    Stacking,
    /// The driver refused it in a test commit, together with some other planes or none.
    Refused { errno: Errno, other_planes: u32 },
    /// A commit with it on a plane failed, although its test had passed.
    CommitFailed(Errno),
    /// The display device cannot use its memory.
    Unimportable,
    /// It is in shared memory, which the settings keep off the planes.
    SharedMemory,
    /// Copying it to a plane would move more bytes than compositing what can be seen of it.
    CopyCostsMore,
    /// Planes are turned off.
    PlanesOff,
    /// The search has not finished.
    Searching,
    /// Hidden: it lies outside the screen.
    OffScreen,
    /// Hidden: opaque layers cover it.
    Occluded,
    /// Hidden: its opacity is zero.
    Transparent,
    /// Hidden: it is black with nothing beneath it, and the screen is black there anyway.
    BlackBackground,
}

impl Reason {
    /// A fixed word for the kind of reason, for programs to match on.
    pub fn cause(&self) -> &'static str {
        match self {
            Self::Format(..) | Self::FixedLayout => "format",
            Self::ColorEncoding(_) => "color_encoding",
            Self::ColorSpace { .. } => "color_space",
            Self::Transform(_) => "transform",
            Self::AlphaMode { .. } => "alpha_mode",
            Self::Downscale { .. } | Self::Upscale { .. } => "scale",
            Self::TooSmall { .. } | Self::TooLarge { .. } | Self::NotFullscreen => "size",
            Self::Position | Self::FractionalCrop => "position",
            Self::NoFreePlane(_) => "no_free_plane",
            Self::Stacking => "stacking",
            Self::Refused { .. } => "refused",
            Self::CommitFailed(_) => "commit_failed",
            Self::Unimportable => "unimportable",
            Self::SharedMemory => "shared_memory",
            Self::CopyCostsMore => "copy_costs_more",
            Self::PlanesOff => "planes_off",
            Self::Searching => "searching",
            Self::OffScreen => "off_screen",
            Self::Occluded => "occluded",
            Self::Transparent => "transparent",
            Self::BlackBackground => "black_background",
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Format(format, Modifier::LINEAR) => write!(f, "no plane takes linear {format}"),
            Self::Format(format, modifier) => write!(f, "no plane takes {format} as {modifier}"),
            Self::FixedLayout => write!(
                f,
                "the plane changes its format or pitch only at a modeset; use XRGB8888 of the screen's width, unpadded"
            ),
            Self::ColorEncoding(encoding) if encoding.is_full_range() => {
                write!(f, "no plane converts YUV as {encoding}, so colours would shift; RGB would avoid that")
            }
            Self::ColorEncoding(encoding) => write!(f, "no plane converts YUV as {encoding}, so colours would shift"),
            Self::ColorSpace { is_hdr: true, is_display_hdr: false } => {
                write!(f, "is HDR on a display in SDR, and no plane can tone-map it")
            }
            Self::ColorSpace { is_hdr: false, is_display_hdr: true } => {
                write!(f, "is SDR on a display in HDR, and no plane can convert it")
            }
            Self::ColorSpace { .. } => write!(f, "is not in the display's colour space, and no plane can convert it"),
            Self::Transform(transform) => {
                write!(f, "needs the transform \"{transform}\", which no plane for it has; draw it upright")
            }
            Self::AlphaMode { mode: AlphaMode::Global, .. } | Self::AlphaMode { lacks_opacity: true, .. } => {
                write!(f, "needs an overall opacity, which no plane for it has; put it in the pixels' alpha")
            }
            Self::AlphaMode { mode: AlphaMode::PerPixel, .. } => {
                write!(f, "has straight alpha, which no plane for it blends; premultiply it")
            }
            Self::AlphaMode { mode, .. } => write!(f, "needs the alpha mode {mode}, which no plane for it has"),
            Self::Downscale { needed, limit } => scale(f, "downscale", needed, limit),
            Self::Upscale { needed, limit } => scale(f, "upscale", needed, limit),
            Self::TooSmall { size, limit } => write!(f, "is {size}; no plane accepted less than {limit}"),
            Self::TooLarge { size, limit } => write!(f, "is {size}; no plane takes more than {limit}"),
            Self::NotFullscreen => write!(f, "the planes for it must cover the screen; make it fullscreen"),
            Self::Position => write!(f, "no plane accepted its crop or position; keep it whole and on screen"),
            Self::FractionalCrop => write!(f, "is cropped between pixels; crop it on whole pixels"),
            Self::NoFreePlane(0) => write!(f, "the planes that could take it are in use on another output"),
            Self::NoFreePlane(1) => write!(f, "the one plane that could take it has work that saves more"),
            Self::NoFreePlane(count) => write!(f, "all {count} planes that could take it have work that saves more"),
            Self::Stacking => {
                write!(f, "no free plane is at its height among the layers that it overlaps; less overlap would help")
            }
            Self::Refused { errno, other_planes: 0 } => {
                write!(f, "the driver refused it ({errno}) and does not say why; try even sizes, no scaling, RGB")
            }
            Self::Refused { errno, other_planes: others } => {
                let planes = if others == 1 { "plane" } else { "planes" };
                let guess = "scalers, pipes or bandwidth may be used up";
                write!(
                    f,
                    "the driver refused it beside {others} other {planes} ({errno}) and does not say why; {guess}"
                )
            }
            Self::CommitFailed(errno) => {
                write!(f, "the driver passed its test and then failed the commit ({errno}) and does not say why")
            }
            Self::Unimportable => write!(f, "the display device cannot use its memory; allocate it for scanout"),
            Self::SharedMemory => write!(f, "is in shared memory"),
            Self::CopyCostsMore => write!(f, "so little of it shows that a copy to a plane would cost more"),
            Self::PlanesOff => write!(f, "planes are off"),
            Self::Searching => write!(f, "the search for a plan goes on in the next frame"),
            Self::OffScreen => write!(f, "is off the screen"),
            Self::Occluded => write!(f, "is covered by opaque layers"),
            Self::Transparent => write!(f, "is fully transparent"),
            Self::BlackBackground => write!(f, "is black over nothing, which needs no plane"),
        }
    }
}

fn scale(f: &mut fmt::Formatter<'_>, kind: &str, needed: f32, limit: f32) -> fmt::Result {
    // Enough digits to tell the two apart.
    let digits = (1..4).find(|&digits| format!("{needed:.digits$}") != format!("{limit:.digits$}")).unwrap_or(4);
    write!(f, "needs a {needed:.digits$}x {kind}; ")?;
    if limit > 1.0 {
        write!(f, "no plane accepted more than {limit:.digits$}x")
    } else {
        f.write_str("no plane accepted any")
    }
}
