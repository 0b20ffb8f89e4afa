//! The trait that KMS, the virtual controller and Vulkan implement, and its types. The terms are atomic KMS's.

pub(super) mod kms;
pub(super) mod quirks;
pub(super) mod simulated;
#[cfg(feature = "vulkan")]
pub(super) mod vulkan;

use std::any::Any;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use self::quirks::Quirks;
use crate::display::clock::Vblank;
use crate::display::error::{Errno, Result};
use crate::display::fence::Fence;
use crate::display::mode::{Blanking, Timings};
use crate::display::pixels::{
    Buffer, BufferSpace, ColorConversion, ColorEncoding, Extent, Format, Modifier, Offset, OutputSpace, PlaneRects,
    Rect, Transform, Usage,
};
use crate::display::plane::{Blend, PlaneFeatures, PlaneKind};
use crate::display::signal::{Signal, SignalSupport};

/// Sets of planes are held in a `u64`. The kernel's own plane masks are no wider.
pub(crate) const MAX_PLANES: usize = 64;

/// The formats to try on a primary plane, best first.
pub(crate) const PRIMARY_FORMATS: [Format; 3] = [Format::XRGB8888, Format::XBGR8888, Format::RGB565];

/// A display controller. It has no policy: `display::commit` decides what to commit, and when.
pub(crate) trait Backend: Send {
    /// The connectors as they are now.
    fn connectors(&mut self) -> Result<Vec<Connector>>;

    /// Allocates memory that the controller can scan out, in one of `modifiers`. It is not cleared.
    fn allocate(&mut self, extent: Extent, format: Format, modifiers: &[Modifier], usage: Usage) -> Result<Buffer>;

    /// Makes a framebuffer of a buffer, as `drmModeAddFB2`.
    fn import(&mut self, buffer: &Buffer) -> Result<Framebuffer>;

    /// Tests or applies the whole state of one CRTC. Returns the out-fence, if one was asked for and the backend has
    /// them.
    fn commit(&mut self, commit: &Commit<'_>) -> Result<Option<OwnedFd>, Errno>;

    /// Takes the events that are ready, without blocking.
    fn events(&mut self, events: &mut Vec<BackendEvent>) -> Result<()>;

    /// The latest vblank of an active CRTC, if the driver counts them.
    fn last_vblank(&mut self, _crtc: usize) -> Option<Vblank> {
        None
    }

    /// Asks for a [`BackendEvent::Vblank`] at the next vblank. Returns whether there will be one.
    fn request_vblank(&mut self, _crtc: usize) -> bool {
        false
    }

    /// Becomes DRM master if that is allowed, and drops all cached hardware state.
    fn become_master(&mut self) -> Result<()>;

    /// Descriptors that are readable when there are events.
    fn event_fds(&self) -> Vec<BorrowedFd<'_>>;

    /// When `events` must next be called even if none of `event_fds` becomes readable.
    fn deadline(&self) -> Option<Duration> {
        None
    }
}

/// What never changes about a controller.
#[derive(Clone, Debug)]
pub(crate) struct Hardware {
    pub driver: String,
    pub crtc_count: usize,
    pub planes: Vec<Plane>,
    pub min_framebuffer: Extent,
    pub max_framebuffer: Extent,
    pub cursor: Extent,
    /// Scanout is coherent with the CPU's caches, so CPU writes need no flush.
    pub is_coherent: bool,
    /// A commit can carry `sync_file`s for the controller to wait on.
    pub takes_fences: bool,
    pub quirks: &'static Quirks,
}

#[derive(Clone, Debug)]
pub(crate) struct Plane {
    pub id: u32,
    pub possible_crtcs: u32,
    pub features: PlaneFeatures,
    /// The `zpos` property as it was found, if there is one.
    pub initial_zpos: Option<u32>,
    /// The connector that the plane was enabled on when we opened the device, as the previous DRM master left it.
    pub initial_connector: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Connector {
    pub id: u32,
    /// Such as `HDMI-A-1`.
    pub name: String,
    /// The `PATH` property: where it is behind DisplayPort MST hubs. Empty if it is on the card.
    pub path: Vec<u8>,
    pub is_connected: bool,
    /// The `link-status` property is bad: the link has failed since the last modeset.
    pub has_bad_link: bool,
    /// The monitor's name, from its EDID.
    pub monitor: Option<String>,
    pub millimetres: Extent,
    /// The preferred mode comes first.
    pub modes: Vec<Timings>,
    pub blanking: Blanking,
    pub possible_crtcs: u32,
    pub current_crtc: Option<usize>,
    /// The mode of that CRTC, if it is active.
    pub current_timings: Option<Timings>,
    pub panel_orientation: Transform,
    pub persistent_content: bool,
    pub variable_refresh: bool,
    /// `max bpc` can be set above 8.
    pub deep_color: bool,
    pub signals: SignalSupport,
}

/// A KMS framebuffer, or another backend's equivalent. It is removed when dropped.
#[derive(Debug)]
pub(crate) struct Framebuffer {
    pub id: u32,
    pub buffer: Buffer,
    /// Whatever the backend needs to drop when the framebuffer is removed.
    pub _guard: Box<dyn Any + Send + Sync>,
}

#[derive(Clone, Debug)]
pub(crate) struct PlaneState {
    /// Its index in [`Hardware::planes`].
    pub plane: usize,
    pub framebuffer: Arc<Framebuffer>,
    pub settings: PlaneSettings,
    /// `SRC_*` and `CRTC_*`: the rectangles of `settings`, clipped to the screen unless this is a cursor plane.
    pub rects: PlaneRects,
    /// The pixels have changed, even if the framebuffer is the same.
    pub is_updated: bool,
    /// Empty means the whole framebuffer.
    pub damage: Vec<Rect<BufferSpace>>,
    pub in_fence: Option<Fence>,
}

impl PlaneState {
    pub fn format(&self) -> Format {
        self.framebuffer.buffer.format()
    }
}

/// The properties of a plane that an asynchronous flip may not change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PlaneSettings {
    pub src: Rect<BufferSpace>,
    pub dst: Rect<OutputSpace>,
    pub zpos: u32,
    pub transform: Transform,
    pub alpha: u16,
    pub blend: Blend,
    pub color_encoding: ColorEncoding,
    pub color_conversion: Option<ColorConversion>,
    pub hotspot: Offset,
}

/// An atomic commit: the whole state of one CRTC.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Commit<'a> {
    pub crtc: usize,
    pub connector: u32,
    /// `None` turns the CRTC off.
    pub timings: Option<Timings>,
    /// Bottom first. The CRTC's other planes go off.
    pub planes: &'a [PlaneState],
    pub allow_modeset: bool,
    /// `VRR_ENABLED`. It is applied only at a modeset.
    pub variable_refresh: bool,
    /// Whether a modeset raises `max bpc` to ten, so that a later page flip can switch to a ten-bit format.
    pub deep_color: bool,
    /// It is applied only at a modeset.
    pub signal: Signal,
    pub kind: CommitKind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum CommitKind {
    Test,
    /// Sends no event, and takes effect before any later commit. On KMS it returns once it is on screen.
    Blocking,
    /// Returns at once. A [`BackendEvent::PageFlip`] with the same `serial` follows.
    Flip {
        serial: u64,
        is_async: bool,
        out_fence: bool,
    },
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum BackendEvent {
    /// `sequence` is the low 32 bits of the vblank counter, or zero from a driver that has none.
    PageFlip {
        serial: u64,
        sequence: u32,
        time: Duration,
    },
    Vblank {
        crtc: usize,
        vblank: Vblank,
    },
    Hotplug,
}

impl Hardware {
    /// Hides differences in how drivers describe their planes: formats are sorted, every plane gets a `zpos` range, and
    /// a fixed colour encoding is taken from the quirks.
    ///
    /// Returns the stack index of each plane. Without `zpos`, the order is primary, overlays by id, cursor.
    pub fn normalize(&mut self) -> Vec<u32> {
        self.planes.truncate(MAX_PLANES);
        let mut order: Vec<usize> = (0..self.planes.len()).collect();
        order.sort_by_key(|&index| {
            let plane = &self.planes[index];
            (plane.initial_zpos, plane.features.kind, plane.id)
        });
        let can_reorder = self.planes.iter().any(Plane::can_move);
        let mut stack_indices = vec![0; order.len()];
        for (rank, index) in (0..).zip(order) {
            stack_indices[index] = rank;
            let features = &mut self.planes[index].features;
            // The RK3588's primary plane lists only AFBC modifiers, but does scan out linear XRGB8888, as for fbcon.
            let is_plain = |&(format, modifier): &(Format, Modifier)| {
                modifier == Modifier::LINEAR && PRIMARY_FORMATS.contains(&format.without_alpha())
            };
            if features.kind == PlaneKind::Primary && !features.formats.iter().any(is_plain) {
                features.formats.extend([Format::XRGB8888, Format::ARGB8888].map(|format| (format, Modifier::LINEAR)));
            }
            if let (Some(fixed), [only]) = (self.quirks.fixed_encoding, &mut features.color_encodings[..]) {
                *only = fixed;
            }
            if self.quirks.wraps_colors {
                features.pipeline_curves.clear();
            }
            features.formats.sort_unstable();
            features.formats.dedup();
            if !can_reorder {
                features.zpos = rank..=rank;
            }
        }
        stack_indices
    }
}

impl Connector {
    /// Whether both are the same physical port. Ids alone cannot tell: the kernel gives a connector behind an MST hub a
    /// new one each time that the hub is plugged in.
    pub fn is_same_socket(&self, other: &Self) -> bool {
        self.path == other.path && (self.id == other.id || !self.path.is_empty())
    }
}

impl Plane {
    pub fn supports_crtc(&self, crtc: usize) -> bool {
        self.possible_crtcs >> crtc & 1 == 1
    }

    /// Whether its `zpos` can change.
    pub fn can_move(&self) -> bool {
        self.features.zpos.start() < self.features.zpos.end()
    }
}
