//! The state of a surface, and how a commit changes it.

use std::rc::Rc;
use std::time::Duration;

use calloop::RegistrationToken;
use smithay::reexports::wayland_protocols::wp::viewporter::server::wp_viewport;
use smithay::reexports::wayland_server::protocol::wl_buffer::WlBuffer;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Client, Resource as _};
use smithay::utils::{Logical, Point, Rectangle, Size};
use smithay::wayland::compositor::{Damage, send_surface_state, with_states};
use smithay::wayland::fractional_scale::with_fractional_scale;

use super::blocker::CommitBlocker;
use super::buffer::Buffers;
use super::buffer_mapping::output_transform;
use super::commit::{Attributes, Commit, PendingTiming, StackEntry};
use super::content::SurfaceContent;
use super::frame_feedback::FrameFeedback;
use super::preferred_color::PreferredColor;
use super::quota::{Charge, Quota, Quotas, amount, bytes_of};
use super::surface_feedback::SurfaceFeedback;
use super::syncobj::PendingPoints;
use crate::display::{BufferSpace, Display, Rect, Transform};
use crate::frame::{Picture, SharedDamage};
use crate::render::Region;
use crate::shell::Projection;

/// A `wl_surface`.
#[derive(Default)]
pub struct Surface {
    pub layer_id: u64,
    /// `None` if it was being disconnected when it made the surface.
    pub client: Option<Client>,

    /// What requests have set for the next `wl_surface.commit`. The fields down to `cached` join it then.
    pub pending: Commit,
    pending_attributes: Rc<Attributes>,
    /// `Some(None)` removes the buffer.
    pub attached: Option<Option<WlBuffer>>,
    pub timing: PendingTiming,
    pub sync_points: PendingPoints,
    /// What has been committed, and waits for its group's commit.
    pub cached: Commit,
    /// How many of its commits wait in [`Transactions`](super::Transactions).
    pub queued: u32,
    /// The client's count of role requests when Smithay last heard of a commit of this surface.
    pub seen_role_requests: u64,

    pub(super) subsurface: Option<Subsurface>,
    /// Its subsurfaces and, as `None`, itself, bottom first, as they are pending. Empty if it has never had any.
    pub(super) children: Vec<Option<WlSurface>>,
    /// Their order or positions have changed since its last commit.
    pub(super) is_restacked: bool,

    pub(super) attributes: Rc<Attributes>,
    pub(super) content: Option<SurfaceContent>,
    pub(super) damage: SharedDamage,
    pub(super) stack: Vec<StackEntry>,
    /// The `wl_surface.offset` of its latest commit.
    pub offset: Point<i32, Logical>,
    pub(super) commits: u64,
    /// When it last led a commit group's commit.
    pub(super) last_commit: Option<Duration>,
    /// See [`PaintNode::group`](crate::frame::PaintNode::group).
    pub(super) group: u64,
    pub(super) picture: Picture,

    /// The displays for which it has had `wl_surface.enter`.
    pub(super) entered: Vec<Display>,
    /// The display whose vblanks pace it.
    pub(super) primary_output: Option<Display>,
    /// What waits for a frame to include the surface.
    pub(super) frame_feedback: FrameFeedback,
    /// What waits for the page flip of such a frame, and the value of `commits` that the frame shows.
    pub(super) latched: FrameFeedback,
    pub(super) latched_commit: u64,
    pub(super) dmabuf_feedback: SurfaceFeedback,
    pub preferred_color: PreferredColor,
    /// The last `wp_fifo_v1` barrier that it has set.
    pub(super) fifo_barrier: Option<CommitBlocker>,
    pub(super) fence_waits: Vec<FenceWait>,
    /// The vblank at which its last frame was released, while it is a film that we pace.
    pub(super) last_release: Option<Duration>,
    /// The cache of `name_in`: the tree's name, the subsurface's number, and the name made from them.
    name: Option<(Rc<str>, u32, Rc<str>)>,
    /// The preferred scale and transform that it was last sent.
    preferred: Option<(f64, Transform)>,
    _charge: Option<Charge>,
    buffer_charge: Option<Charge>,
}

/// The state of a `wl_subsurface`.
pub(super) struct Subsurface {
    pub parent: WlSurface,
    /// As it is pending. The parent's commit takes it.
    pub position: Point<i32, Logical>,
    pub is_synchronized: bool,
}

/// A commit that waits for its buffer's fence. Removing the event source releases it.
pub(super) struct FenceWait {
    pub blocker: CommitBlocker,
    pub source: RegistrationToken,
}

impl Surface {
    pub(super) fn new(layer_id: u64, client: Option<Client>, quotas: &Quotas) -> Self {
        Self { layer_id, _charge: quotas.charge(client.clone(), Quota::Surfaces, 1), client, ..Self::default() }
    }

    /// Its size, if it has a buffer.
    pub fn size(&self) -> Option<Size<i32, Logical>> {
        Some(self.content.as_ref()?.mapping.size)
    }

    /// Whether a point, measured from its corner, is in its input region.
    pub fn takes_input(&self, point: Point<i32, Logical>) -> bool {
        self.size().is_some_and(|size| Rectangle::from_size(size).contains(point))
            && self.attributes.input_region.as_ref().is_none_or(|own| own.region.contains(point))
    }

    /// The layer name of a subsurface, `tree/number`. It is cached so that a move allocates no name.
    pub(super) fn name_in(&mut self, tree: &Rc<str>, number: u32) -> Rc<str> {
        self.name.take_if(|(own_tree, own_number, _)| (&*own_tree, *own_number) != (tree, number));
        self.name.get_or_insert_with(|| (tree.clone(), number, format!("{tree}/{number}").into())).2.clone()
    }

    /// Sends the preferred buffer scale and transform, with which a buffer needs no scaling or rotation on this output.
    pub fn send_preferred(&mut self, surface: &WlSurface, Projection { scale, transform, .. }: Projection) {
        if self.preferred.replace((scale, transform)) != Some((scale, transform)) {
            with_states(surface, |states| {
                send_surface_state(surface, states, scale.ceil() as i32, output_transform(transform));
                with_fractional_scale(states, |fractional| fractional.set_preferred_scale(scale));
            });
        }
    }

    pub fn pending_attributes(&mut self) -> &mut Attributes {
        Rc::make_mut(&mut self.pending_attributes)
    }

    /// Completes `pending` with the attributes and the buffer.
    pub fn begin_commit(&mut self, buffers: &mut Buffers, quotas: &Quotas) {
        let attributes = &self.pending_attributes;
        if let Some(resource) = attributes.viewport_resource.as_ref().filter(|_| attributes.viewport.is_fractional()) {
            resource.post_error(wp_viewport::Error::BadSize, "a source of a fractional size needs a destination");
        }
        self.pending.attributes = Some(attributes.clone());
        let acquire = |buffer: Option<WlBuffer>| buffers.acquire(buffer?, self.client.clone(), quotas);
        self.pending.buffer = self.attached.take().map(acquire);
    }

    /// Applies a commit, and leaves it empty. Returns whether it has changed more than the pixels of a mapped surface.
    pub fn apply(&mut self, commit: &mut Commit, group: u64, quotas: &Quotas, now: Duration) -> bool {
        if commit.supersedes() {
            self.commits += 1;
            self.frame_feedback.discard_presentation();
        }
        self.frame_feedback.append(&mut commit.feedback);
        commit.blockers.clear();
        self.group = group;
        self.offset = std::mem::take(&mut commit.offset);
        let is_restacked = commit.stack.is_some();
        if let Some(stack) = commit.stack.take() {
            self.stack = stack;
        }
        let attributes = commit.attributes.take().filter(|new| !Rc::ptr_eq(new, &self.attributes));
        let has_new_attributes = attributes.is_some();
        if let Some(attributes) = attributes {
            self.attributes = attributes;
        }

        let layout = |content: &SurfaceContent| (content.layer.format, content.layer.extent);
        let previous = self.content.as_ref().map(layout);
        let is_attached = commit.buffer.is_some();
        let is_same_layer = match (&mut self.content, commit.buffer.take()) {
            (Some(_), None) if !has_new_attributes && commit.damage.is_empty() => true,
            (Some(content), Some(Some(buffer))) if !has_new_attributes && content.suits(&buffer) => {
                content.buffer = buffer;
                true
            }
            (content, attached) => {
                let buffer = attached.unwrap_or_else(|| Some(content.take()?.buffer));
                self.content = buffer.and_then(|buffer| SurfaceContent::new(self.layer_id, buffer, &self.attributes));
                false
            }
        };
        self.charge_buffer(quotas);

        let time = commit.intended_time.take().unwrap_or(now);
        let is_fifo = std::mem::take(&mut commit.is_fifo);
        if let Some(content) = &self.content {
            let whole = Rect::<BufferSpace>::from(content.layer.extent);
            let in_buffer = |damage: &Damage| content.mapping.damage_in_buffer(damage).intersection(whole);
            let damage: Region<BufferSpace> = if previous == Some(layout(content)) {
                commit.damage.iter().filter_map(in_buffer).collect()
            } else {
                Region::from_iter([whole])
            };
            if is_attached && 2 * damage.area() >= whole.area() {
                self.picture = Picture { number: self.picture.number + 1, time, is_fifo };
            }
            self.damage.borrow_mut().record(damage);
        }
        commit.damage.clear();
        !is_same_layer || is_restacked || self.offset != Point::default()
    }

    /// Charges for the buffer that it shows, and drops that if it is too much.
    fn charge_buffer(&mut self, quotas: &Quotas) {
        let bytes = self.content.as_ref().map_or(0, |content| bytes_of(content.buffer.content.buffer()));
        if amount(self.buffer_charge.as_ref()) != bytes {
            // The old charge ends first, or the two together could exceed the quota.
            self.buffer_charge = None;
            self.buffer_charge = quotas.charge(self.client.clone(), Quota::SurfaceBytes, bytes);
            self.content.take_if(|_| self.buffer_charge.is_none());
        }
    }
}
