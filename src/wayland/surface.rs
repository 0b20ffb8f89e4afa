//! The state of a surface, and how a commit changes it.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, Rectangle, Size};
use smithay::wayland::alpha_modifier::AlphaModifierSurfaceCachedState;
use smithay::wayland::compositor::{RegionAttributes, SurfaceAttributes, SurfaceData, send_surface_state, with_states};
use smithay::wayland::fractional_scale::with_fractional_scale;
use smithay::wayland::presentation::PresentationFeedbackCachedState;
use smithay::wayland::viewporter::{ViewportCachedState, ensure_viewport_valid};

use super::blocker::CommitBlocker;
use super::buffer::BufferRef;
use super::buffer_mapping::{BufferMapping, output_transform, transform_of};
use super::preferred_color::PreferredColor;
use super::quota::Charge;
use super::subsurface::{StackCachedState, StackEntry};
use super::surface_feedback::SurfaceFeedback;
use super::surface_state::{ColorCachedState, FenceWait, FrameFeedback, PacingCachedState, PendingTiming};
use super::syncobj::SyncobjCachedState;
use crate::display::{
    AlphaMode, BufferSpace, ColorDescription, ColorEncoding, Display, Extent, Format, Primaries, Rect, Transform,
};
use crate::frame::{ContentType, Picture};
use crate::plan::Layer;
use crate::render::{DamageLog, Region};
use crate::shell::Projection;

/// The current state of a `wl_surface`.
#[derive(Default)]
pub struct Surface {
    pub layer_id: u64,
    /// The `wl_surface.offset` of its latest commit.
    pub offset: Point<i32, Logical>,
    pub timing: PendingTiming,
    pub preferred_color: PreferredColor,
    pub(super) content: Option<SurfaceContent>,
    pub(super) damage: Rc<RefCell<DamageLog<BufferSpace>>>,
    pub(super) stack: Vec<StackEntry>,
    /// The layer id of the surface that it is a subsurface of.
    pub(super) parent: Option<u64>,
    /// The displays for which it has had `wl_surface.enter`.
    pub(super) entered: Vec<Display>,
    /// The display whose vblanks pace it.
    pub(super) primary_output: Option<Display>,
    pub(super) commits: u64,
    /// When its latest commit was applied.
    pub(super) last_commit: Option<Duration>,
    /// See [`PaintNode::group`](crate::frame::PaintNode::group).
    pub(super) group: u64,
    /// What waits for a frame to include the surface.
    pub(super) frame_feedback: FrameFeedback,
    /// What waits for the page flip of such a frame, and the value of `commits` that the frame shows.
    pub(super) latched: FrameFeedback,
    pub(super) latched_commit: u64,
    pub(super) dmabuf_feedback: SurfaceFeedback,
    /// The last `wp_fifo_v1` barrier that it has set.
    pub(super) fifo_barrier: Option<CommitBlocker>,
    pub(super) fence_waits: Vec<FenceWait>,
    /// The vblank at which its last frame was released, while it is a film that we pace.
    pub(super) last_release: Option<Duration>,
    pub(super) wants_tearing: bool,
    pub(super) content_type: ContentType,
    pub(super) picture: Picture,
    pub(super) charges: SurfaceCharges,
    /// The cache of `name_in`: the tree's name, the subsurface's number, and the name made from them.
    name: Option<(Rc<str>, u32, Rc<str>)>,
    input_region: Option<RegionAttributes>,
    /// The preferred scale and transform that it was last sent.
    preferred: Option<(f64, Transform)>,
}

/// A surface's buffer, and how it is shown.
pub(super) struct SurfaceContent {
    pub buffer: Rc<BufferRef>,
    /// Complete except for `dst`, which depends on the output.
    pub layer: Layer,
    pub size: Size<i32, Logical>,
    pub opaque: Option<Rectangle<i32, Logical>>,
    pub color: ColorDescription,
}

#[derive(Default)]
pub(super) struct SurfaceCharges {
    pub _surface: Option<Charge>,
    pub buffer: Option<Charge>,
    /// For Smithay's copies of its opaque and its input region.
    pub regions: [Option<Charge>; 2],
}

impl Surface {
    pub(super) fn new(layer_id: u64, charge: Option<Charge>) -> Self {
        Self { layer_id, charges: SurfaceCharges { _surface: charge, ..Default::default() }, ..Self::default() }
    }

    /// Its size, if it has a buffer.
    pub fn size(&self) -> Option<Size<i32, Logical>> {
        Some(self.content.as_ref()?.size)
    }

    /// Whether a point, measured from its corner, is in its input region.
    pub fn takes_input(&self, point: Point<i32, Logical>) -> bool {
        self.size().is_some_and(|size| Rectangle::from_size(size).contains(point))
            && self.input_region.as_ref().is_none_or(|region| region.contains(point))
    }

    /// The layer name of a subsurface, `tree/number`. It is cached to avoid an allocation in every frame.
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

    /// Applies a commit. `is_attached` is set if the commit included a `wl_surface.attach`.
    pub(super) fn update(
        &mut self,
        buffer: Option<Rc<BufferRef>>,
        is_attached: bool,
        states: &SurfaceData,
        now: Duration,
    ) {
        let mut attributes = states.cached_state.get::<SurfaceAttributes>();
        let attributes = attributes.current();
        let damage = std::mem::take(&mut attributes.damage);
        self.offset = attributes.buffer_delta.take().unwrap_or_default();
        if let Some(stack) = states.cached_state.get::<StackCachedState>().current().0.take() {
            self.stack = stack;
        }
        self.input_region.clone_from(&attributes.input_region);
        self.frame_feedback.callbacks.append(&mut attributes.frame_callbacks);
        let mut pacing = states.cached_state.get::<PacingCachedState>();
        self.frame_feedback.fifo_barriers.append(&mut pacing.current().fifo_barriers);
        self.wants_tearing = pacing.current().wants_tearing;
        self.content_type = pacing.current().content_type;
        let time = pacing.current().intended_time.take().unwrap_or(now);
        let feedback =
            std::mem::take(&mut states.cached_state.get::<PresentationFeedbackCachedState>().current().callbacks);
        // Smithay reports a parent's commit for each synchronised child too, also for one that has nothing new.
        if is_attached || !feedback.is_empty() {
            self.commits += 1;
            self.frame_feedback.discard_presentation();
            self.frame_feedback.presentation = feedback;
        }

        let previous = self.content.take().map(|content| (content.layer.format, content.layer.extent));
        let release = states.cached_state.get::<SyncobjCachedState>().current().0.take();
        let Some(buffer) = buffer else { return };
        if let Some(point) = release {
            buffer.release_points.borrow_mut().push(point);
        }
        let pixels = buffer.content.buffer();
        let transform = transform_of(attributes.buffer_transform);
        let format = pixels.format();
        let extent = pixels.extent();
        if !ensure_viewport_valid(states, BufferMapping::natural_size(extent, transform, attributes.buffer_scale)) {
            return;
        }
        let viewport = *states.cached_state.get::<ViewportCachedState>().current();
        let mapping = BufferMapping::new(extent, transform, buffer.is_y_inverted, attributes.buffer_scale, viewport);
        let damage: Region<BufferSpace> = if previous == Some((format, extent)) {
            damage.iter().filter_map(|damage| mapping.damage_in_buffer(damage).intersection(extent.into())).collect()
        } else {
            Region::from_iter([Rect::from(extent)])
        };
        if is_attached && 2 * damage.area() >= Rect::<BufferSpace>::from(extent).area() {
            self.picture = Picture { number: self.picture.number + 1, time, is_fifo: pacing.current().is_fifo };
        }
        self.damage.borrow_mut().record(damage);

        let color = *states.cached_state.get::<ColorCachedState>().current();
        let opaque = attributes.opaque_region.as_ref().and_then(|region| mapping.largest_opaque(region));
        let mut layer = Layer::new(self.layer_id, format, extent);
        layer.modifier = pixels.modifier();
        layer.src = mapping.src;
        layer.transform = mapping.transform;
        layer.alpha =
            states.cached_state.get::<AlphaModifierSurfaceCachedState>().current().multiplier_f32().unwrap_or(1.0);
        if color.description.space.primaries == Primaries::Bt2020 {
            layer.color_encoding = ColorEncoding::Bt2020Limited;
        }
        layer.color_encoding = color.encoding.unwrap_or(layer.color_encoding);
        if opaque.is_some_and(|opaque| opaque.size == mapping.size) {
            layer.pixel_alpha = AlphaMode::Opaque;
        } else if color.has_straight_alpha {
            layer.pixel_alpha = AlphaMode::PerPixel;
        }
        // Clients make backgrounds and letterboxes of one stretched pixel. A black one needs no plane.
        let is_8_bit = matches!(format.without_alpha(), Format::XRGB8888 | Format::XBGR8888);
        layer.is_black =
            extent == Extent::new(1, 1) && is_8_bit && pixels.read(0, |bytes, _| bytes[..3] == [0; 3]) == Ok(true);
        self.content = Some(SurfaceContent { buffer, layer, size: mapping.size, opaque, color: color.description });
    }
}
