//! One frame of one output, from top to bottom: measure, plan, draw, and work out what to present.

use std::time::Duration;

use crate::display::{
    self, BufferSpace, Device, Fence, Image, Mode, PlaneCapabilities, PlaneUpdate, Present, PresentMode, Rect,
};
use crate::plan::{Access, Layer, Plan, Planner, Reason, Slot, Verdict};
use anyhow::Result;

use super::activity::ActivityMeter;
use super::composition::Composition;
use super::scanout::Scanout;
use super::{PaintNode, Policy};
use crate::render::{LazyRenderer, Renderer};

/// How often a frame is planned anew on finding that buffers do not import, before it is composited whole.
const ATTEMPTS: u32 = 3;

/// A frame, for as long as it is on its way or on screen.
#[derive(Default)]
pub struct Frame {
    pub items: Vec<PaintNode>,
    pub plan: Plan,
    /// For each slot of the plan: its image, and the version of the picture in it.
    pub(super) images: Vec<(Image, u64)>,
    /// Signals when the GPU has drawn the target, if it drew for this frame.
    pub(super) fence: Option<Fence>,
    pub(super) composited_pixels: u64,
    pub(super) copied_bytes: u64,
}

pub(super) struct Pipeline {
    device: Device,
    mode: Mode,
    pub planner: Planner,
    composition: Composition,
    scanout: Scanout,
    meter: ActivityMeter,
    pub test_commits: u64,
    /// It was made before the renderer could say which buffers it likes.
    pub is_makeshift: bool,
    /// It was told to keep to linear buffers.
    pub is_plain: bool,
    /// The planes that can flip between vblanks.
    tearing_planes: Vec<u32>,
}

/// The capabilities of every plane that can be used in `mode`.
pub fn planes_for(device: &Device, mode: Mode) -> display::Result<Vec<PlaneCapabilities>> {
    let is_usable =
        |&plane: &u32| device.supported_displays(plane).is_ok_and(|displays| displays.contains(&mode.display()));
    (0..device.planes().len() as u32).filter(is_usable).map(|plane| device.plane_capabilities(mode, plane)).collect()
}

/// A present of exactly these slots, with an image for each.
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

impl Pipeline {
    pub fn new(device: &Device, mode: Mode, renderer: Option<&Renderer>, is_plain: bool) -> Result<Self> {
        let planes = planes_for(device, mode)?;
        let composition = Composition::new(device, mode, &planes, renderer, is_plain)?;
        let tearing = planes.iter().filter(|plane| plane.features.present_modes().contains(&PresentMode::Immediate));
        let tearing_planes = tearing.map(|plane| plane.plane_index).collect();
        let scanout = Scanout::new(composition.stride().filter(|_| planes.iter().any(|plane| plane.has_fixed_layout)));
        let planner = Planner::new(mode.extent(), planes, composition.targets);
        Ok(Self {
            device: device.clone(),
            mode,
            planner,
            composition,
            scanout,
            meter: ActivityMeter::default(),
            test_commits: 0,
            is_makeshift: renderer.is_none(),
            is_plain,
            tearing_planes,
        })
    }

    /// Makes the frame that follows `shown`, and the present that gets there; none if nothing would change.
    ///
    /// Without `shown`, nothing is assumed about the screen.
    pub fn frame(
        &mut self,
        mut items: Vec<PaintNode>,
        shown: Option<&Frame>,
        policy: Policy,
        renderer: &mut LazyRenderer,
        now: Duration,
    ) -> Result<(Frame, Option<Present>)> {
        self.meter.measure(&mut items, now);
        let plan = self.plan(&mut items, policy, now);
        let mut frame = Frame { items, plan, ..Frame::default() };

        let mut fence = None;
        for slot in &frame.plan.stack {
            frame.images.push(match slot.index.map(|index| &frame.items[index]) {
                Some(item) => (self.scanout.image(item, &self.device, &mut frame.copied_bytes)?, item.version()),
                None => {
                    let (image, ready, pixels) =
                        self.composition.draw(&frame.items, &frame.plan, slot, policy.is_tinted, renderer)?;
                    frame.fence = ready.clone().filter(|_| pixels > 0);
                    frame.composited_pixels = pixels;
                    fence = ready;
                    (image, self.composition.damage.version())
                }
            });
        }

        // With the same planes as before, only those that differ are sent.
        let shown = shown.filter(|shown| planes(shown).eq(planes(&frame)));
        let mut present = Present::new(self.mode, []);
        (present.tested, present.exclusive) = (true, shown.is_none());
        for (height, (slot, (image, _))) in frame.plan.stack.iter().zip(&frame.images).enumerate() {
            let Some(damage) = shown.map_or(Some(Vec::new()), |shown| self.changes(height, shown, &frame)) else {
                continue;
            };
            let mut update = slot.update(&self.device, self.mode, image.clone())?;
            update.damage = damage;
            match slot.index {
                Some(index) => update.hotspot = frame.items[index].hotspot,
                None => update.in_fence = fence.take(),
            }
            present.updates.push(update);
        }
        if !present.exclusive && present.updates.iter().all(|update| self.may_tear(update, &frame)) {
            present.present_modes = Some(vec![PresentMode::Immediate; present.updates.len()]);
        }
        let is_needed = present.exclusive || !present.updates.is_empty();
        Ok((frame, is_needed.then_some(present)))
    }

    /// Frees what `shown`, which is now on screen, does not need.
    pub fn tidy(&mut self, shown: &Frame) {
        self.composition.tidy(shown.plan.stack.iter());
        self.scanout.tidy(self.planner.is_settled().then_some(&shown.plan), |layer| self.meter.knows(layer));
    }

    pub fn is_tiled(&self) -> bool {
        self.composition.targets.modifier != display::Modifier::LINEAR
    }

    /// A plan whose layers all have an image to show.
    fn plan(&mut self, items: &mut [PaintNode], mut policy: Policy, now: Duration) -> Plan {
        let Self { device, mode, planner, composition, scanout, test_commits, .. } = self;
        let (mut attempts, mut tests) = (0, 0);
        planner.allow_inexact_colors(policy.allows_inexact_colors);
        loop {
            for item in items.iter_mut() {
                item.layer.access = scanout.access(item, policy, device);
                item.layer.is_display_only = item.content.source.is_display_only();
            }
            let mut prepare = |slot: &Slot| match slot.index {
                Some(index) => scanout.prepare(&items[index], slot, device, *mode).map(Ok),
                None => Some(composition.prepare(slot)),
            };
            let layers: Vec<Layer> = items.iter().map(|item| item.layer).collect();
            let mut is_outdated = false;
            let plan = planner.plan(&layers, now, |slots| {
                // Every slot is prepared, so that one attempt finds all the buffers that fail.
                let images: Vec<_> = slots.iter().map(&mut prepare).collect();
                let Some(images) = images.into_iter().collect::<Option<display::Result<Vec<Image>>>>() else {
                    is_outdated = true;
                    return Verdict::Unavailable;
                };
                // Each attempt is a new scene to the planner, but the frame's allowance is the same.
                if tests == Planner::TESTS_PER_FRAME {
                    return Verdict::Unavailable;
                }
                (tests, *test_commits) = (tests + 1, *test_commits + 1);
                images.and_then(|images| device.test(&present_of(device, *mode, slots, images)?)).into()
            });
            let is_ready = plan.stack.iter().filter(|slot| prepare(slot).is_none()).count() == 0;
            if is_ready && !is_outdated {
                return plan.clone();
            }
            attempts += 1;
            if attempts == ATTEMPTS {
                policy.no_planes = Some(Reason::Searching);
            }
        }
    }

    /// Only a client's own buffer tears. One that we draw or copy into is needed again too soon.
    fn may_tear(&self, update: &PlaneUpdate, frame: &Frame) -> bool {
        let plane = update.surface.info().plane_index;
        let item =
            frame.plan.stack.iter().find(|slot| slot.plane == plane).and_then(|slot| frame.items.get(slot.index?));
        item.is_some_and(|item| item.may_tear && item.layer.access != Access::Copy)
            && self.tearing_planes.contains(&plane)
    }

    /// `None` if the plane at `height` is the same in two frames. Otherwise its damage, which is empty for all of it.
    fn changes(&self, height: usize, old: &Frame, new: &Frame) -> Option<Vec<Rect<BufferSpace>>> {
        let (before, after) = (&old.plan.stack[height], &new.plan.stack[height]);
        let mut moved = before.layer;
        (moved.activity, moved.opaque_part) = (after.layer.activity, after.layer.opaque_part);
        if moved != after.layer {
            return Some(Vec::new());
        }
        let version = Some(old.images[height].1);
        (old.images[height] != new.images[height]).then(|| match after.index {
            Some(index) => new.items[index].damage.borrow().since(version, after.layer.extent.into()).rects().to_vec(),
            None => {
                let damage = self.composition.damage.since(version, after.layer.dst);
                damage.rects().iter().map(|rect| Rect::new(rect.x, rect.y, rect.width, rect.height)).collect()
            }
        })
    }
}

fn planes(frame: &Frame) -> impl Iterator<Item = u32> {
    frame.plan.stack.iter().map(|slot| slot.plane)
}
