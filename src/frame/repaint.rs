//! One repaint of one output: measure activity, assign planes, composite, and build the present.

use std::time::Duration;

use anyhow::Result;
use foldhash::HashSet;
use smallvec::SmallVec;

use super::activity::ActivityMeter;
use super::composition::Composition;
use super::paint_node::PaintNode;
use super::plane_buffers::PlaneBuffers;
use super::settings::Policy;
use crate::display::{
    self, BufferSpace, Device, Fence, Image, Mode, PlaneCapabilities, PlaneUpdate, Present, PresentMode, Rect,
};
use crate::plan::{Access, Layer, Plan, Planner, Reason, Slot, Verdict};
use crate::render::{LazyRenderer, Renderer};

/// A frame is planned again when a buffer fails to import. After this many attempts, all of it is composited.
const MAX_PLAN_ATTEMPTS: u32 = 3;

/// A frame that is in flight or on screen. It keeps its buffers alive.
#[derive(Clone, Default)]
pub struct Frame {
    pub nodes: Vec<PaintNode>,
    pub plan: Plan,
    /// The planner was allowed to use planes. If not, the plan is no basis for dma-buf feedback.
    pub may_use_planes: bool,
    /// For each slot of the plan: its image, and the damage log's version of what is in that.
    pub(super) images: SmallVec<[(Image, u64); 4]>,
    /// Signals when the GPU has drawn the target, if it drew for this frame.
    pub(super) fence: Option<Fence>,
    pub(super) composited_pixels: u64,
    pub(super) copied_bytes: u64,
    /// Set if it only advances the planes of its predecessor, while a composition is late. It lists the commit groups
    /// whose latest state it lacks.
    pub held: Option<HashSet<u64>>,
}

impl Frame {
    pub(super) fn has_clients_on_planes(&self) -> bool {
        self.plan.stack.iter().any(|slot| slot.index.is_some())
    }
}

/// What one output keeps from one repaint to the next.
pub(super) struct Repainter {
    pub device: Device,
    pub mode: Mode,
    pub planner: Planner,
    composition: Composition,
    pub plane_buffers: PlaneBuffers,
    meter: ActivityMeter,
    pub test_commits: u64,
    /// The driver is trusted to accept a move, so that needs no test commit. A refused commit ends the trust.
    pub trusts_moves: bool,
    /// It was created before the renderer had started, so its swapchain may lack the renderer's modifiers.
    pub predates_renderer: bool,
    /// Its composition target must be linear.
    pub is_linear_only: bool,
    /// The planes that support async page flips.
    tearing_planes: Vec<u32>,
}

/// The capabilities of every plane that can be used in `mode`.
pub fn planes_for(device: &Device, mode: Mode) -> display::Result<Vec<PlaneCapabilities>> {
    let is_usable =
        |&plane: &u32| device.supported_displays(plane).is_ok_and(|displays| displays.contains(&mode.display()));
    (0..device.planes().len() as u32).filter(is_usable).map(|plane| device.plane_capabilities(mode, plane)).collect()
}

/// Builds the atomic commit that shows these slots, one image each, and disables the display's other planes.
pub fn present_of(
    device: &Device,
    mode: Mode,
    slots: &[Slot],
    images: impl IntoIterator<Item = Image>,
) -> display::Result<Present> {
    let updates = slots.iter().zip(images).map(|(slot, image)| slot.update(device, mode, image));
    let mut present = Present::new(mode, updates.collect::<display::Result<Vec<_>>>()?);
    present.exclusive = true;
    Ok(present)
}

impl Repainter {
    pub fn new(device: &Device, mode: Mode, renderer: Option<&dyn Renderer>, is_linear_only: bool) -> Result<Self> {
        let planes = planes_for(device, mode)?;
        let composition = Composition::new(device, mode, &planes, renderer, is_linear_only)?;
        let tearing = planes.iter().filter(|plane| plane.features.present_modes().contains(&PresentMode::Immediate));
        let tearing_planes = tearing.map(|plane| plane.plane_index).collect();
        let plane_buffers =
            PlaneBuffers::new(composition.stride().filter(|_| planes.iter().any(|plane| plane.has_fixed_layout)));
        let planner = Planner::new(mode.extent(), planes, composition.targets);
        Ok(Self {
            device: device.clone(),
            mode,
            planner,
            composition,
            plane_buffers,
            meter: ActivityMeter::default(),
            test_commits: 0,
            trusts_moves: device.ignores_position(),
            predates_renderer: renderer.is_none(),
            is_linear_only,
            tearing_planes,
        })
    }

    /// Builds the frame that follows `shown`, and its atomic commit. There is no commit if no plane's state would
    /// change.
    ///
    /// Without `shown`, the commit sets the state of every plane.
    pub fn repaint(
        &mut self,
        mut nodes: Vec<PaintNode>,
        shown: Option<&Frame>,
        policy: Policy,
        renderer: &mut LazyRenderer,
        now: Duration,
    ) -> Result<(Frame, Option<Present>)> {
        self.meter.measure(&mut nodes, now);
        let plan = self.plan(&mut nodes, shown.filter(|_| self.trusts_moves), policy, now);
        let mut frame = Frame { nodes, plan, may_use_planes: policy.no_planes.is_none(), ..Frame::default() };

        let mut fence = None;
        for slot in &frame.plan.stack {
            frame.images.push(match slot.index.map(|index| &frame.nodes[index]) {
                Some(node) => (self.plane_buffers.image(node, &self.device, &mut frame.copied_bytes)?, node.version),
                None => {
                    let (image, ready, pixels) =
                        self.composition.draw(&frame.nodes, &frame.plan, slot, policy.is_tinted, renderer)?;
                    frame.fence = ready.clone().filter(|_| pixels > 0);
                    frame.composited_pixels = pixels;
                    fence = ready;
                    (image, self.composition.damage.version())
                }
            });
        }

        let present = self.present(&frame, shown, fence)?;
        Ok((frame, present))
    }

    /// The atomic commit that leads from `shown` to `frame`, whose target is ready once `fence` signals.
    pub fn present(&self, frame: &Frame, shown: Option<&Frame>, mut fence: Option<Fence>) -> Result<Option<Present>> {
        // If the frame uses the same planes as the last, only those that have changed are sent.
        let shown = shown.filter(|shown| planes(shown).eq(planes(frame)));
        let mut present = Present::new(self.mode, []);
        present.tested = true;
        present.exclusive = shown.is_none();
        for (height, (slot, (image, _))) in frame.plan.stack.iter().zip(&frame.images).enumerate() {
            let Some(damage) = shown.map_or(Some(Vec::new()), |shown| self.plane_damage(height, shown, frame)) else {
                continue;
            };
            let mut update = slot.update(&self.device, self.mode, image.clone())?;
            update.damage = damage;
            match slot.index {
                Some(index) => update.hotspot = frame.nodes[index].hotspot,
                None => update.in_fence = fence.take(),
            }
            present.updates.push(update);
        }
        if !present.exclusive && present.updates.iter().all(|update| self.may_tear(update, frame)) {
            present.present_modes = Some(vec![PresentMode::Immediate; present.updates.len()]);
        }
        let is_needed = present.exclusive || !present.updates.is_empty();
        Ok(is_needed.then_some(present))
    }

    /// Frees what `shown`, which is now on screen, does not need.
    pub fn free_unused(&mut self, shown: &Frame) {
        self.composition.free_unused(shown.plan.stack.iter());
        self.plane_buffers
            .free_unused(self.planner.is_settled().then_some(&shown.plan), |layer| self.meter.contains(layer));
    }

    pub fn is_tiled(&self) -> bool {
        self.composition.targets.modifier != display::Modifier::LINEAR
    }

    /// Assigns planes. Every layer that the plan puts on a plane has a framebuffer. A plain move from
    /// `trusted` is not tested.
    fn plan(&mut self, nodes: &mut [PaintNode], trusted: Option<&Frame>, mut policy: Policy, now: Duration) -> Plan {
        let Self { device, mode, planner, composition, plane_buffers, test_commits, .. } = self;
        let mut attempts = 0;
        let mut tests = 0;
        planner.allow_inexact_colors(policy.allows_inexact_colors);
        loop {
            for node in nodes.iter_mut() {
                node.layer.access = plane_buffers.access(node, policy, device);
                node.layer.is_display_only = node.content.source.is_display_only();
            }
            let mut prepare = |slot: &Slot| match slot.index {
                Some(index) => plane_buffers.prepare(&nodes[index], slot, device, *mode).map(Ok),
                None => Some(composition.prepare(slot)),
            };
            let layers: SmallVec<[Layer; 4]> = nodes.iter().map(|node| node.layer).collect();
            let mut is_outdated = false;
            let plan = planner.plan(&layers, now, |slots| {
                // Every slot is prepared, so that one attempt finds all the buffers that fail.
                let images: SmallVec<[_; 4]> = slots.iter().map(&mut prepare).collect();
                let Some(images) = images.into_iter().collect::<Option<display::Result<Vec<Image>>>>() else {
                    is_outdated = true;
                    return Verdict::Unavailable;
                };
                if trusted.is_some_and(|shown| is_plain_move(&shown.plan.stack, slots, *mode)) {
                    return Verdict::Accepted;
                }
                // The planner limits test commits per call, but this loop may call it several times in one frame.
                if tests == Planner::TESTS_PER_FRAME {
                    return Verdict::Unavailable;
                }
                tests += 1;
                *test_commits += 1;
                images.and_then(|images| device.test(&present_of(device, *mode, slots, images)?)).into()
            });
            // `count` is used because `all` would stop at the first failure and leave the later slots unprepared.
            let is_ready = plan.stack.iter().filter(|slot| prepare(slot).is_none()).count() == 0;
            if is_ready && !is_outdated {
                return plan.clone();
            }
            attempts += 1;
            if attempts == MAX_PLAN_ATTEMPTS {
                policy.no_planes = Some(Reason::Searching);
            }
        }
    }

    /// Only a client's own buffer may use an async page flip. Our swapchains have two images, so the next repaint would
    /// need the old one too soon.
    fn may_tear(&self, update: &PlaneUpdate, frame: &Frame) -> bool {
        let plane = update.surface.info().plane_index;
        let node =
            frame.plan.stack.iter().find(|slot| slot.plane == plane).and_then(|slot| frame.nodes.get(slot.index?));
        node.is_some_and(|node| node.may_tear && node.layer.access != Access::Copy)
            && self.tearing_planes.contains(&plane)
    }

    /// The damage between two frames of the plane at `height` in the stack. `None` if the plane is unchanged. An empty
    /// list means the whole plane, as in `FB_DAMAGE_CLIPS`.
    fn plane_damage(&self, height: usize, old: &Frame, new: &Frame) -> Option<Vec<Rect<BufferSpace>>> {
        let after = &new.plan.stack[height];
        // These two fields are no part of the plane's state.
        let mut before = old.plan.stack[height].layer;
        before.activity = after.layer.activity;
        before.opaque_part = after.layer.opaque_part;
        if before != after.layer {
            return Some(Vec::new());
        }
        let version = Some(old.images[height].1);
        let mut damage: Vec<_> = (old.images[height] != new.images[height]).then(|| match after.index {
            Some(index) => new.nodes[index].damage.borrow().since(version, after.layer.extent.into()).rects().to_vec(),
            None => {
                let damage = self.composition.damage.since(version, after.layer.dst);
                damage.rects().iter().map(|rect| Rect::new(rect.x, rect.y, rect.width, rect.height)).collect()
            }
        })?;
        // A list takes two more ioctls, which create and destroy its blob.
        damage.retain(|rect| *rect != after.layer.extent.into());
        Some(damage)
    }
}

/// Whether the stacks differ, and only in where unscaled RGB layers lie that are wholly on the screen.
pub(super) fn is_plain_move(before: &[Slot], after: &[Slot], mode: Mode) -> bool {
    let is_on_screen = |layer: &Layer| Rect::from(mode.extent()).contains(layer.dst);
    let is_plain = |layer: &Layer| layer.format.subsampling().is_none() && layer.scale() == (1.0, 1.0);
    let may_differ = |(old, new): (&Slot, &Slot)| {
        old.plane == new.plane
            && old.layer.without_motion() == new.layer.without_motion()
            && (old.layer.dst == new.layer.dst
                || is_plain(&new.layer) && is_on_screen(&old.layer) && is_on_screen(&new.layer))
    };
    let pairs = || before.iter().zip(after);
    before.len() == after.len() && pairs().all(may_differ) && pairs().any(|(old, new)| old.layer.dst != new.layer.dst)
}

fn planes(frame: &Frame) -> impl Iterator<Item = u32> {
    frame.plan.stack.iter().map(|slot| slot.plane)
}
