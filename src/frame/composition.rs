//! The composition target of one output: its swapchains, and what has changed in it.

use std::time::Duration;

use crate::display::{
    AlphaMode, Device, Fence, Format, Image, Mode, Modifier, NonstandardChain, OutputSpace, PlaneCapabilities,
    PlaneKind, Rect, SurfaceCreateInfo, Swapchain, SwapchainCreateInfo, Usage,
};
use crate::plan::{Access, Activity, Layer, Placement, Plan, Slot, Targets};
use anyhow::{Context as _, Result};
use foldhash::HashMap;

use super::PaintNode;
use crate::render::{DamageLog, LazyRenderer, Region, Renderer, Step, Target, damage_on_screen};

pub(super) struct Composition {
    pub targets: Targets,
    chains: Chains,
    /// What the target is to show, bottom first.
    contents: Vec<Drawn>,
    /// Its format and alpha, and whether it is tinted.
    kind: Option<(Format, AlphaMode, bool)>,
    pub damage: DamageLog<OutputSpace>,
    latest: Option<(u64, Image, Fence)>,
}

struct Chains {
    /// Ten bits: a second name for one of the standard images, and one more image. It lives while it is on screen.
    deep: Option<(NonstandardChain, Canvases)>,
    standard: (Swapchain, Canvases),
    /// The device's own memory is cached for the CPU.
    is_coherent: bool,
}

/// For each image of a swapchain, once it has been drawn into: the renderer's side, and the version that it holds.
type Canvases = [Option<(Target, Option<u64>)>; 2];

#[derive(Clone, Copy, PartialEq)]
struct Drawn {
    layer: Layer,
    /// `None` for a hole.
    version: Option<u64>,
}

impl Composition {
    /// With `is_plain`, the buffers are linear.
    pub fn new(
        device: &Device,
        mode: Mode,
        planes: &[PlaneCapabilities],
        renderer: Option<&Renderer>,
        is_plain: bool,
    ) -> Result<Self> {
        let primary = planes
            .iter()
            .find(|plane| plane.features.kind == PlaneKind::Primary)
            .context("there is no primary plane")?;
        let format = Targets::new(planes, Modifier::LINEAR).format;
        // A modifier that only some planes take would tie the target to those.
        let shows =
            |plane: &PlaneCapabilities, modifier: Modifier| plane.features.shows(format, modifier, AlphaMode::Opaque);
        let windows =
            || planes.iter().filter(|plane| plane.features.kind != PlaneKind::Cursor && shows(plane, Modifier::LINEAR));
        let mut info = SwapchainCreateInfo::new(format);
        (info.image_count, info.usage) =
            (2, if renderer.is_some_and(Renderer::imports_dma_bufs) { Usage::Gpu } else { Usage::Cpu });
        if let Some(renderer) = renderer.filter(|_| !is_plain) {
            info.modifiers = renderer.target_modifiers(format);
            info.modifiers.retain(|&modifier| windows().all(|plane| shows(plane, modifier)));
        }
        let swapchain =
            Swapchain::new(device, device.create_surface(SurfaceCreateInfo::new(mode, primary.plane_index))?, info)?;

        let modifier = swapchain.images().next().map_or(Modifier::LINEAR, |image| image.buffer().modifier());
        let mut targets = Targets::new(planes, modifier);
        targets.format = format;
        targets.ten_bit_format = targets
            .ten_bit_format
            .filter(|&deep| renderer.is_some_and(|renderer| renderer.target_modifiers(deep).contains(&modifier)));
        let chains =
            Chains { deep: None, standard: (swapchain, Canvases::default()), is_coherent: device.info().is_coherent };
        Ok(Self { targets, chains, contents: Vec::new(), kind: None, damage: DamageLog::default(), latest: None })
    }

    /// The bytes from one row of the target to the next.
    pub fn stride(&self) -> Option<u32> {
        Some(self.chains.standard.0.images().next()?.buffer().planes().next()?.1.stride)
    }

    /// An image like the one that the target's slot would show.
    pub fn prepare(&mut self, slot: &Slot) -> crate::display::Result<Image> {
        let (swapchain, _) = self.chains.chain(slot.layer.format)?;
        swapchain.images().next().cloned().ok_or(crate::display::Error::Timeout)
    }

    /// Brings the target up to date. Returns its image, when that is ready, and how many pixels were drawn for it.
    pub fn draw(
        &mut self,
        items: &[PaintNode],
        plan: &Plan,
        slot: &Slot,
        is_tinted: bool,
        renderer: &mut LazyRenderer,
    ) -> Result<(Image, Option<Fence>, u64)> {
        let placed = items.iter().zip(&plan.placements);
        let parts: Vec<(&PaintNode, bool)> = placed
            .filter_map(|(item, placement)| match placement {
                Placement::Composited(_) => Some((item, false)),
                Placement::Underlay(_) if item.layer.is_opaque() => Some((item, true)),
                _ => None,
            })
            .collect();
        if parts.is_empty() && renderer.ready().is_none() {
            // Nothing has been drawn yet, and a new image for the CPU is black.
            return Ok((self.prepare(slot)?, None, 0));
        }
        self.note_changes(&parts, slot, is_tinted);
        let version = self.damage.version();
        if let Some((_, image, fence)) = self.latest.take().filter(|&(drawn, ..)| drawn == version) {
            self.latest = Some((version, image.clone(), fence.clone()));
            return Ok((image, Some(fence), 0));
        }

        let (image, fence, pixels) = self.chains.redraw(&parts, slot, is_tinted, &self.damage, renderer.wait()?)?;
        self.latest = Some((version, image.clone(), fence.clone()));
        Ok((image, Some(fence), pixels))
    }

    /// Lets go of the ten-bit chain, unless `on_screen` still has a slot for it.
    pub fn tidy<'a>(&mut self, mut on_screen: impl Iterator<Item = &'a Slot>) {
        if self.chains.deep.is_some()
            && !on_screen.any(|slot| slot.index.is_none() && slot.layer.format != self.targets.format)
        {
            self.latest.take_if(|(_, image, _)| image.buffer().format() != self.targets.format);
            self.chains.deep = None;
        }
    }

    /// Records as damage every difference between `parts` and what the target was to show before.
    fn note_changes(&mut self, parts: &[(&PaintNode, bool)], slot: &Slot, is_tinted: bool) {
        let screen = slot.layer.dst;
        let mut damage = Region::default();
        let mut add = |rect: Rect<OutputSpace>| rect.intersection(screen).into_iter().for_each(|rect| damage.add(rect));
        let kind = Some((slot.layer.format, slot.layer.alpha_mode(), is_tinted));
        if std::mem::replace(&mut self.kind, kind) != kind {
            add(screen);
        }

        let mut before: HashMap<u64, (usize, Drawn)> =
            self.contents.drain(..).enumerate().map(|(at, old)| (old.layer.id, (at, old))).collect();
        let mut highest = 0;
        for &(item, is_hole) in parts {
            let mut layer = item.layer;
            (layer.activity, layer.access) = (Activity::default(), Access::Direct);
            let drawn = Drawn { layer, version: (!is_hole).then(|| item.version()) };
            match before.remove(&layer.id) {
                // One that has passed another in the stack is damaged whole, which covers where the two overlap.
                Some((at, old)) if old.layer == layer && old.version.is_none() == is_hole && at >= highest => {
                    highest = at;
                    if !is_hole {
                        let changes = item.damage.borrow().since(old.version, layer.extent.into());
                        changes.rects().iter().filter_map(|&rect| damage_on_screen(&layer, rect)).for_each(&mut add);
                    }
                }
                old => old.map(|(_, old)| old.layer.dst).into_iter().chain([layer.dst]).for_each(&mut add),
            }
            self.contents.push(drawn);
        }
        before.into_values().for_each(|(_, gone)| add(gone.layer.dst));
        self.damage.record(damage);
    }
}

impl Chains {
    fn redraw(
        &mut self,
        parts: &[(&PaintNode, bool)],
        slot: &Slot,
        is_tinted: bool,
        log: &DamageLog<OutputSpace>,
        renderer: &mut Renderer,
    ) -> Result<(Image, Fence, u64)> {
        let is_coherent = self.is_coherent;
        let (swapchain, canvases) = self.chain(slot.layer.format)?;
        let next = swapchain.acquire(Duration::ZERO)?;
        let is_cached = is_coherent || !next.image.buffer().is_dma_buf();
        let (target, version) = match &mut canvases[next.index] {
            Some(canvas) => canvas,
            unused => unused.insert((renderer.target(next.image.buffer(), is_cached)?, None)),
        };
        target.is_tinted = is_tinted;
        let stale = log.since(version.take().filter(|_| next.is_preserved), slot.layer.dst);
        let logs: Vec<_> = parts.iter().map(|(item, _)| item.damage.borrow()).collect();
        let steps = parts.iter().zip(&logs).map(|(&(item, is_hole), damage)| match is_hole {
            true => Step::Hole(item.layer.dst),
            false => Step::Draw { layer: &item.layer, source: &item.content.source, damage },
        });
        let fence = renderer.render(target, &steps.collect::<Vec<_>>(), &stale, !slot.layer.is_opaque())?;
        *version = Some(log.version());
        Ok((next.image, fence, stale.area()))
    }

    fn chain(&mut self, format: Format) -> crate::display::Result<(&Swapchain, &mut Canvases)> {
        if !format.is_10_bit_rgb() {
            return Ok((&self.standard.0, &mut self.standard.1));
        }
        let (chain, canvases) = match &mut self.deep {
            Some(deep) => deep,
            none => none.insert((self.standard.0.nonstandard(format, 1)?, Canvases::default())),
        };
        Ok((chain, canvases))
    }
}
