//! The state of a surface, and how a commit changes it.

use std::cell::RefCell;
use std::rc::Rc;

use crate::display::{AlphaMode, BufferSpace, Display, Extent, Format, Rect, Transform};
use crate::plan::Layer;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, Rectangle, Size};
use smithay::wayland::alpha_modifier::AlphaModifierSurfaceCachedState;
use smithay::wayland::compositor::{
    BufferAssignment, RegionAttributes, SurfaceAttributes, SurfaceData, send_surface_state, with_states,
};
use smithay::wayland::fractional_scale::with_fractional_scale;
use smithay::wayland::presentation::PresentationFeedbackCachedState;
use smithay::wayland::viewporter::{ViewportCachedState, ensure_viewport_valid};

use super::buffer::Attached;
use super::color::ColorState;
use super::compositor::Charges;
use super::feedback::Advice;
use super::fences::Wait;
use super::pacing::{Debts, Paced, Wishes};
use super::subsurface::{Member, Stack};
use super::syncobj::CommittedRelease;
use super::view::{View, screen_transform, transform_of};
use super::{Projection, Wayland};
use crate::render::{DamageLog, Region};

/// The current state of a `wl_surface`.
#[derive(Default)]
pub struct Surface {
    pub layer_id: u64,
    /// How far its latest commit asked for it to be moved.
    pub shift: Point<i32, Logical>,
    pub(super) picture: Option<Picture>,
    pub(super) damage: Rc<RefCell<DamageLog<BufferSpace>>>,
    pub(super) stack: Vec<Member>,
    /// The layer id of the surface that it is a subsurface of.
    pub(super) parent: Option<u64>,
    /// The displays that it has been told that it is on.
    pub(super) entered: Vec<Display>,
    /// The name of its layer, if it is a subsurface, with the tree's name and the number that it was made from.
    name: Option<(Rc<str>, u32, Rc<str>)>,
    input_region: Option<RegionAttributes>,
    pub(super) debts: Debts,
    pub(super) wishes: Wishes,
    pub(super) wants_tearing: bool,
    /// The display whose pace it keeps.
    pub(super) home: Option<Display>,
    pub(super) commits: u64,
    pub(super) waits: Vec<Wait>,
    /// The scale and transform of screen that it was last told to draw for.
    suited: Option<(f64, Transform)>,
    pub(super) charges: Charges,
    pub(super) advice: Advice,
}

/// A surface's buffer, and how it is shown.
pub(super) struct Picture {
    pub buffer: Rc<Attached>,
    /// All but its place on screen.
    pub layer: Layer,
    pub size: Size<i32, Logical>,
    pub opaque: Option<Rectangle<i32, Logical>>,
}

impl Surface {
    pub(super) fn new(layer_id: u64, charges: Charges) -> Self {
        Self { layer_id, charges, ..Self::default() }
    }

    /// Its size, if it has a buffer.
    pub fn size(&self) -> Option<Size<i32, Logical>> {
        Some(self.picture.as_ref()?.size)
    }

    /// Whether a point, measured from its corner, is in its input region.
    pub fn takes_input(&self, point: Point<i32, Logical>) -> bool {
        self.size().is_some_and(|size| Rectangle::from_size(size).contains(point))
            && self.input_region.as_ref().is_none_or(|region| region.contains(point))
    }

    /// `tree/number`, which is made once and not for every frame.
    pub(super) fn name_in(&mut self, tree: &Rc<str>, number: u32) -> Rc<str> {
        self.name.take_if(|(own_tree, own_number, _)| (&*own_tree, *own_number) != (tree, number));
        self.name.get_or_insert_with(|| (tree.clone(), number, format!("{tree}/{number}").into())).2.clone()
    }

    /// Tells the client how to draw for a screen so that its buffer needs no scaling and no turning.
    pub(super) fn suit(&mut self, surface: &WlSurface, Projection { scale, transform, .. }: Projection) {
        if self.suited.replace((scale, transform)) != Some((scale, transform)) {
            with_states(surface, |states| {
                send_surface_state(surface, states, scale.ceil() as i32, screen_transform(transform));
                with_fractional_scale(states, |fractional| fractional.set_preferred_scale(scale));
            });
        }
    }

    pub(super) fn update(&mut self, buffer: Option<Rc<Attached>>, is_attached: bool, states: &SurfaceData) {
        let mut attributes = states.cached_state.get::<SurfaceAttributes>();
        let attributes = attributes.current();
        let damage = std::mem::take(&mut attributes.damage);
        self.shift = attributes.buffer_delta.take().unwrap_or_default();
        if let Some(stack) = states.cached_state.get::<Stack>().current().0.take() {
            self.stack = stack;
        }
        self.input_region.clone_from(&attributes.input_region);
        self.debts.callbacks.append(&mut attributes.frame_callbacks);
        let mut paced = states.cached_state.get::<Paced>();
        self.debts.barriers.append(&mut paced.current().barriers);
        self.wants_tearing = paced.current().wants_tearing;
        let feedback =
            std::mem::take(&mut states.cached_state.get::<PresentationFeedbackCachedState>().current().callbacks);
        // A parent's commit comes here for each synchronised child, also for one that has nothing new.
        if is_attached || !feedback.is_empty() {
            self.commits += 1;
            self.debts.discard_feedback();
            self.debts.feedback = feedback;
        }

        let previous = self.picture.take().map(|picture| (picture.layer.format, picture.layer.extent));
        let release = states.cached_state.get::<CommittedRelease>().current().0.take();
        let Some(buffer) = buffer else { return };
        buffer.releases.borrow_mut().extend(release);
        let (pixels, transform) = (buffer.content.buffer(), transform_of(attributes.buffer_transform));
        let (format, extent) = (pixels.format(), pixels.extent());
        if !ensure_viewport_valid(states, View::natural_size(extent, transform, attributes.buffer_scale)) {
            return;
        }
        let viewport = *states.cached_state.get::<ViewportCachedState>().current();
        let view = View::new(extent, transform, buffer.is_upside_down, attributes.buffer_scale, viewport);
        let damage: Region<BufferSpace> = match previous == Some((format, extent)) {
            true => {
                damage.iter().filter_map(|damage| view.damage_in_buffer(damage).intersection(extent.into())).collect()
            }
            false => Region::from_iter([Rect::from(extent)]),
        };
        self.damage.borrow_mut().record(damage);

        let color = *states.cached_state.get::<ColorState>().current();
        let opaque = attributes.opaque_region.as_ref().and_then(|region| view.largest_opaque(region));
        let mut layer = Layer::new(self.layer_id, format, extent);
        (layer.modifier, layer.src, layer.transform) = (pixels.modifier(), view.src, view.transform);
        layer.alpha =
            states.cached_state.get::<AlphaModifierSurfaceCachedState>().current().multiplier_f32().unwrap_or(1.0);
        layer.color_encoding = color.encoding.unwrap_or(layer.color_encoding);
        if opaque.is_some_and(|opaque| opaque.size == view.size) {
            layer.pixel_alpha = AlphaMode::Opaque;
        } else if color.is_straight {
            layer.pixel_alpha = AlphaMode::PerPixel;
        }
        // Backgrounds and letterboxes are one pixel, stretched.
        let is_8_bit = matches!(format.without_alpha(), Format::XRGB8888 | Format::XBGR8888);
        layer.is_black =
            extent == Extent::new(1, 1) && is_8_bit && pixels.read(0, |bytes, _| bytes[..3] == [0; 3]) == Ok(true);
        self.picture = Some(Picture { buffer, layer, size: view.size, opaque });
    }
}

impl Wayland {
    /// Whether a surface has a buffer, committed or not.
    pub(super) fn has_buffer(&self, surface: &WlSurface) -> bool {
        let is_attached = with_states(surface, |states| {
            matches!(
                states.cached_state.get::<SurfaceAttributes>().pending().buffer,
                Some(BufferAssignment::NewBuffer(_))
            )
        });
        is_attached || self.surfaces.get(surface).is_some_and(|state| state.picture.is_some())
    }
}
