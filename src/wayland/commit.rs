//! The double-buffered state of a `wl_surface` and its extensions.
//!
//! ```text
//! requests -> pending -- wl_surface.commit --> cached -- its group's commit --> [queued] -> applied
//! ```
//!
//! Smithay keeps only the state of roles and pointer constraints, which *role requests* change. It hears of a commit
//! only after one of those, because its cache of a boxed type for each extension would be a fifth of a frame's cost.

use std::rc::Rc;
use std::time::Duration;

use smithay::reexports::wayland_protocols::wp::viewporter::server::wp_viewport::WpViewport;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, Rectangle};
use smithay::wayland::compositor::{Damage, RegionAttributes};

use super::blocker::{BlockerGuard, CommitBlocker};
use super::buffer::BufferRef;
use super::buffer_mapping::Viewport;
use super::frame_feedback::FrameFeedback;
use super::quota::Charge;
use crate::display::{ColorDescription, ColorEncoding, Transform};
use crate::frame::ContentType;

/// Beyond this many damage rectangles in one commit, we treat the whole surface as damaged.
const MAX_DAMAGE_RECTANGLES: usize = 256;

/// What one commit changes. Merging or applying it leaves it empty, with its lists' memory kept for the next.
#[derive(Default)]
pub struct Commit {
    /// Set by every `wl_surface.commit`. Attributes that have not changed are the same `Rc`.
    pub(super) attributes: Option<Rc<Attributes>>,
    /// `Some(None)` removes the buffer.
    pub(super) buffer: Option<Option<Rc<BufferRef>>>,
    pub(super) damage: Vec<Damage>,
    /// Its `wl_surface.offset`.
    pub offset: Point<i32, Logical>,
    pub feedback: FrameFeedback,
    /// The surface and its children, bottom first, if their order or their positions have changed.
    pub(super) stack: Option<Vec<StackEntry>>,
    /// It waits until these are released.
    pub(super) blockers: Vec<CommitBlocker>,
    /// Holds back Smithay's part of it.
    pub smithay_blocker: Option<BlockerGuard>,
    /// If we hold it back: the time that its client meant it for.
    pub(super) intended_time: Option<Duration>,
    /// It waits for a `wp_fifo_v1` barrier.
    pub(super) is_fifo: bool,
}

/// A child and its position, or `None` for the surface itself.
pub(super) type StackEntry = Option<(WlSurface, Point<i32, Logical>)>;

/// The state that stays from one commit to the next.
#[derive(Clone)]
pub struct Attributes {
    pub scale: i32,
    /// What must be done to the buffer to show it.
    pub transform: Transform,
    pub viewport: Viewport,
    /// The object to blame if `viewport` does not suit the buffer.
    pub viewport_resource: Option<WpViewport>,
    pub opaque_region: Option<Rc<SurfaceRegion>>,
    pub input_region: Option<Rc<SurfaceRegion>>,
    pub alpha: f32,
    pub has_straight_alpha: bool,
    pub color_encoding: Option<ColorEncoding>,
    pub color: ColorDescription,
    pub wants_tearing: bool,
    pub content_type: ContentType,
}

/// A surface's copy of a `wl_region`.
pub struct SurfaceRegion {
    pub region: RegionAttributes,
    pub _charge: Option<Charge>,
}

/// What `wp_fifo_v1` and `wp_commit_timer_v1` ask of the next commit.
#[derive(Default)]
pub struct PendingTiming {
    pub sets_barrier: bool,
    pub waits_for_barrier: bool,
    pub not_before: Option<Duration>,
}

impl Default for Attributes {
    fn default() -> Self {
        Self {
            scale: 1,
            transform: Transform::Identity,
            viewport: Viewport::default(),
            viewport_resource: None,
            opaque_region: None,
            input_region: None,
            alpha: 1.0,
            has_straight_alpha: false,
            color_encoding: None,
            color: ColorDescription::default(),
            wants_tearing: false,
            content_type: ContentType::Unknown,
        }
    }
}

impl Commit {
    pub fn add_damage(&mut self, damage: Damage) {
        if self.damage.len() >= MAX_DAMAGE_RECTANGLES {
            self.damage = vec![Damage::Buffer(Rectangle::from_size((i32::MAX, i32::MAX).into()))];
        }
        self.damage.push(damage);
    }

    pub fn removes_buffer(&self) -> bool {
        matches!(self.buffer, Some(None))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.attributes.is_none()
    }

    pub(super) fn is_blocked(&self) -> bool {
        self.blockers.iter().any(|blocker| !blocker.is_released())
    }

    /// Whether it ends the wait of earlier commits' presentation feedback.
    pub(super) fn supersedes(&self) -> bool {
        self.buffer.is_some() || !self.feedback.presentation.is_empty()
    }

    /// Takes over a later commit.
    pub(super) fn merge(&mut self, later: &mut Self) {
        if later.supersedes() {
            self.feedback.discard_presentation();
        }
        self.feedback.append(&mut later.feedback);
        self.attributes = later.attributes.take();
        self.buffer = later.buffer.take().or(self.buffer.take());
        for damage in later.damage.drain(..) {
            self.add_damage(damage);
        }
        self.offset += std::mem::take(&mut later.offset);
        self.stack = later.stack.take().or(self.stack.take());
        self.blockers.retain(|blocker| !blocker.is_released());
        self.blockers.append(&mut later.blockers);
        self.smithay_blocker = later.smithay_blocker.take().or(self.smithay_blocker.take());
        self.intended_time = later.intended_time.take();
        self.is_fifo = std::mem::take(&mut later.is_fifo);
    }
}
