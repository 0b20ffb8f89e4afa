//! What the stack asks of a display controller. The words are those of atomic KMS.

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
    Buffer, BufferSpace, ColorEncoding, Extent, Format, Modifier, Offset, OutputSpace, Rect, Transform, Usage, Visible,
};
use crate::display::plane::{Blend, PlaneFeatures, PlaneKind};

/// Sets of planes are bit masks. The kernel's own are no wider.
pub(crate) const MAX_PLANES: usize = 64;

/// The formats that a display is lit with, best first.
pub(crate) const PRIMARY_FORMATS: [Format; 3] = [Format::XRGB8888, Format::XBGR8888, Format::RGB565];

pub(crate) trait Backend: Send {
    /// The connectors as they are now.
    fn connectors(&mut self) -> Result<Vec<Connector>>;

    /// Memory that the controller can scan out, in one of `modifiers`. It may hold anything.
    fn allocate(&mut self, extent: Extent, format: Format, modifiers: &[Modifier], usage: Usage) -> Result<Buffer>;

    fn import(&mut self, buffer: &Buffer) -> Result<Framebuffer>;

    /// Tests or applies the whole state of one CRTC. Returns the out-fence, if one was asked for and is to be had.
    fn commit(&mut self, commit: &Commit<'_>) -> Result<Option<OwnedFd>, Errno>;

    /// Takes the events that are ready, without blocking.
    fn events(&mut self, events: &mut Vec<BackendEvent>) -> Result<()>;

    /// The latest vblank of a lit CRTC, if the driver counts them.
    fn last_vblank(&mut self, crtc: usize) -> Option<Vblank>;

    /// Asks for a [`BackendEvent::Vblank`] at the next vblank. Returns whether there will be one.
    fn request_vblank(&mut self, crtc: usize) -> bool;

    /// Takes control of the device if that is allowed, and forgets what the hardware was last told.
    fn take_control(&mut self) -> Result<()>;

    /// Descriptors that are readable when there are events.
    fn event_fds(&self) -> Vec<BorrowedFd<'_>>;

    /// When there will be an event that no descriptor announces.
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
    /// Scanout sees what the CPU has cached.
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
    /// The connector that another program left it showing something on.
    pub initial_connector: Option<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Connector {
    pub id: u32,
    /// Such as `HDMI-A-1`.
    pub name: String,
    /// Where it is behind DisplayPort hubs; empty if it is on the card.
    pub path: Vec<u8>,
    pub is_connected: bool,
    /// The link has failed since the mode was set.
    pub has_bad_link: bool,
    pub monitor: Option<String>,
    pub millimetres: Extent,
    /// The preferred mode comes first.
    pub modes: Vec<Timings>,
    pub blanking: Blanking,
    pub possible_crtcs: u32,
    pub current_crtc: Option<usize>,
    pub panel_orientation: Transform,
    pub persistent_content: bool,
    pub variable_refresh: bool,
    /// Its link can carry more than eight bits for each colour.
    pub deep_color: bool,
}

/// A buffer that the controller has accepted. It is removed when dropped.
#[derive(Debug)]
pub(crate) struct Framebuffer {
    pub id: u32,
    pub buffer: Buffer,
    pub _registration: Box<dyn Any + Send + Sync>,
}

#[derive(Clone, Debug)]
pub(crate) struct PlaneState {
    pub plane: usize,
    pub framebuffer: Arc<Framebuffer>,
    pub settings: PlaneSettings,
    /// The rectangles of `settings` as the driver is given them.
    pub visible: Visible,
    /// The picture is new, even if the framebuffer is not.
    pub is_updated: bool,
    /// Empty for everything.
    pub damage: Vec<Rect<BufferSpace>>,
    pub in_fence: Option<Fence>,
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
    pub hotspot: Offset,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Commit<'a> {
    pub crtc: usize,
    pub connector: u32,
    /// `None` turns the CRTC off.
    pub timings: Option<Timings>,
    /// Bottom first. The CRTC's other planes go off.
    pub planes: &'a [PlaneState],
    pub allow_modeset: bool,
    /// It changes only with a modeset.
    pub variable_refresh: bool,
    /// Whether a modeset allows the link ten bits, for a later flip to such a format.
    pub deep_color: bool,
    pub kind: CommitKind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum CommitKind {
    Test,
    /// Returns once it is on screen, and sends no event.
    Blocking,
    /// Returns at once. A [`BackendEvent::Flipped`] with the same `serial` follows.
    Flip {
        serial: u64,
        is_async: bool,
        out_fence: bool,
    },
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum BackendEvent {
    /// `sequence` is the low half of the vblank counter, or zero from a driver that has none.
    Flipped {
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
    /// Puts what drivers leave open in one form: sorted formats, a `zpos` range for every plane, and its true encodings.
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
            // The RK3588's primary plane lists only AFBC, and yet shows the console's linear XRGB8888.
            let is_plain = |&(format, modifier): &(Format, Modifier)| {
                modifier == Modifier::LINEAR && PRIMARY_FORMATS.contains(&format.without_alpha())
            };
            if features.kind == PlaneKind::Primary && !features.formats.iter().any(is_plain) {
                features.formats.extend([Format::XRGB8888, Format::ARGB8888].map(|format| (format, Modifier::LINEAR)));
            }
            if let (Some(fixed), [only]) = (self.quirks.fixed_encoding, &mut features.color_encodings[..]) {
                *only = fixed;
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
    /// A connector behind a hub gets a new id each time that the hub is plugged in.
    pub fn is_same_socket(&self, other: &Self) -> bool {
        self.path == other.path && (self.id == other.id || !self.path.is_empty())
    }
}

impl Plane {
    pub fn can_move(&self) -> bool {
        self.features.zpos.start() < self.features.zpos.end()
    }
}
