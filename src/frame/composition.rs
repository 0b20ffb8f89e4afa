//! The composition target of one output: its swapchains and its damage.

use std::time::Duration;

use anyhow::{Context as _, Result};

use super::damage::DamageTracker;
use super::paint_node::PaintNode;
use crate::display::{
    AlphaMode, Device, Fence, Format, Image, Mode, Modifier, NonstandardChain, OutputSpace, PlaneCapabilities,
    PlaneKind, SurfaceCreateInfo, Swapchain, SwapchainCreateInfo, Usage,
};
use crate::plan::{Placement, Plan, Slot, Targets};
use crate::render::{DamageLog, LazyRenderer, Renderer, Step, Target};

pub(super) struct Composition {
    pub targets: Targets,
    swapchains: Swapchains,
    /// Nothing has been drawn yet.
    is_blank: bool,
    /// The image that is shown until then. It is acquired, so that the first drawing goes to the other.
    blank: Option<Image>,
    contents: DamageTracker,
    /// The target's format and alpha mode, and whether it is tinted. A change to any of them damages the whole target.
    style: Option<(Format, AlphaMode, bool)>,
    pub damage: DamageLog<OutputSpace>,
    /// The image that was drawn last, with its version in `damage`.
    latest: Option<(u64, Image, Option<Fence>)>,
}

struct Swapchains {
    /// The swapchain for 10-bit formats, which exists only while it is in use. One of its two images shares its memory
    /// with a standard one.
    ten_bit: Option<(NonstandardChain, RenderTargets)>,
    standard: (Swapchain, RenderTargets),
    /// Scanout is cache-coherent, so the CPU's mapping of the device's buffers is cached, not write-combined.
    is_coherent: bool,
}

/// For each image of a swapchain that has been drawn into: its render target, and the damage log's version of what it
/// holds, which gives its buffer age.
type RenderTargets = [Option<(Target, Option<u64>)>; 2];

impl Composition {
    /// Without a renderer, or with `is_linear_only`, the buffers are linear.
    pub fn new(
        device: &Device,
        mode: Mode,
        planes: &[PlaneCapabilities],
        renderer: Option<&dyn Renderer>,
        is_linear_only: bool,
    ) -> Result<Self> {
        let primary = planes
            .iter()
            .find(|plane| plane.features.kind == PlaneKind::Primary)
            .context("there is no primary plane")?;
        let format = Targets::new(planes, Modifier::LINEAR).format;
        // The planner may put the target on any of these planes, so its modifier must suit them all.
        let shows =
            |plane: &PlaneCapabilities, modifier: Modifier| plane.features.shows(format, modifier, AlphaMode::Opaque);
        let candidates =
            || planes.iter().filter(|plane| plane.features.kind != PlaneKind::Cursor && shows(plane, Modifier::LINEAR));
        let mut info = SwapchainCreateInfo::new(format);
        info.image_count = 2;
        info.usage = if renderer.is_some_and(Renderer::imports_dma_bufs) { Usage::Gpu } else { Usage::Cpu };
        if let Some(renderer) = renderer.filter(|_| !is_linear_only) {
            info.modifiers = renderer.target_modifiers(format);
            info.modifiers.retain(|&modifier| candidates().all(|plane| shows(plane, modifier)));
        }
        let swapchain =
            Swapchain::new(device, device.create_surface(SurfaceCreateInfo::new(mode, primary.plane_index))?, info)?;

        let modifier = swapchain.images().next().map_or(Modifier::LINEAR, |image| image.buffer().modifier());
        let mut targets = Targets::new(planes, modifier);
        targets.format = format;
        targets.ten_bit_format = targets
            .ten_bit_format
            .filter(|&format| renderer.is_some_and(|renderer| renderer.target_modifiers(format).contains(&modifier)));
        let swapchains = Swapchains {
            ten_bit: None,
            standard: (swapchain, RenderTargets::default()),
            is_coherent: device.info().is_coherent,
        };
        Ok(Self {
            targets,
            swapchains,
            is_blank: true,
            blank: None,
            contents: DamageTracker::default(),
            style: None,
            damage: DamageLog::default(),
            latest: None,
        })
    }

    pub fn stride(&self) -> Option<u32> {
        Some(self.swapchains.standard.0.images().next()?.buffer().planes().next()?.1.stride)
    }

    /// Any image of the swapchain that `slot` would use, as the framebuffer for a test commit.
    pub fn prepare(&mut self, slot: &Slot) -> crate::display::Result<Image> {
        let (swapchain, _) = self.swapchains.chain(slot.layer.format)?;
        swapchain.images().next().cloned().ok_or(crate::display::Error::Timeout)
    }

    /// Brings the target up to date. Returns its image, the fence of its rendering, and how many pixels were drawn.
    pub fn draw(
        &mut self,
        nodes: &[PaintNode],
        plan: &Plan,
        slot: &Slot,
        is_tinted: bool,
        renderer: &mut LazyRenderer,
    ) -> Result<(Image, Option<Fence>, u64)> {
        let placed = nodes.iter().zip(&plan.placements);
        let parts: Vec<(&PaintNode, bool)> = placed
            .filter_map(|(node, placement)| match placement {
                Placement::Composited(_) => Some((node, false)),
                Placement::Underlay(_) if node.layer.is_opaque() => Some((node, true)),
                _ => None,
            })
            .collect();
        if parts.is_empty() && self.is_blank && renderer.vulkan().is_none() && !slot.layer.format.is_10_bit_rgb() {
            // A new `Usage::Cpu` image is black. Drawing would start Vulkan, or make the image's pages resident.
            let blank = match &mut self.blank {
                Some(blank) => blank,
                none => none.insert(self.swapchains.standard.0.acquire(Duration::ZERO)?.image),
            };
            return Ok((blank.clone(), None, 0));
        }
        self.is_blank = false;
        self.blank = None;
        self.accumulate_damage(&parts, slot, is_tinted);
        let version = self.damage.version();
        if let Some((_, image, fence)) = self.latest.take().filter(|&(drawn, ..)| drawn == version) {
            self.latest = Some((version, image.clone(), fence.clone()));
            return Ok((image, fence, 0));
        }

        let (image, fence, pixels) =
            self.swapchains.redraw(&parts, slot, is_tinted, &self.damage, renderer.for_frame()?)?;
        self.latest = Some((version, image.clone(), fence.clone()));
        Ok((image, fence, pixels))
    }

    /// Frees the 10-bit swapchain, unless one of the slots `on_screen` uses it.
    pub fn free_unused<'a>(&mut self, mut on_screen: impl Iterator<Item = &'a Slot>) {
        if self.swapchains.ten_bit.is_some()
            && !on_screen.any(|slot| slot.index.is_none() && slot.layer.format != self.targets.format)
        {
            self.latest.take_if(|(_, image, _)| image.buffer().format() != self.targets.format);
            self.swapchains.ten_bit = None;
        }
    }

    /// Records as damage every difference between `parts` and the target's previous contents.
    fn accumulate_damage(&mut self, parts: &[(&PaintNode, bool)], slot: &Slot, is_tinted: bool) {
        let mut damage = self.contents.update(parts, slot.layer.dst);
        let style = Some((slot.layer.format, slot.layer.alpha_mode(), is_tinted));
        if std::mem::replace(&mut self.style, style) != style {
            damage.add(slot.layer.dst);
        }
        self.damage.record(damage);
    }
}

impl Swapchains {
    fn redraw(
        &mut self,
        parts: &[(&PaintNode, bool)],
        slot: &Slot,
        is_tinted: bool,
        log: &DamageLog<OutputSpace>,
        renderer: &mut dyn Renderer,
    ) -> Result<(Image, Option<Fence>, u64)> {
        let is_coherent = self.is_coherent;
        let (swapchain, render_targets) = self.chain(slot.layer.format)?;
        let next = swapchain.acquire(Duration::ZERO)?;
        let is_cached = is_coherent || !next.image.buffer().is_dma_buf();
        let (target, version) = match &mut render_targets[next.index] {
            Some(known) => known,
            unused => unused.insert((Target::new(next.image.buffer(), is_cached), None)),
        };
        target.is_tinted = is_tinted;
        // The rest of the period is for clients' commits and for ours.
        target.time_limit = Some(swapchain.surface().info().mode.period() * 3 / 4);
        let stale = log.since(version.take().filter(|_| next.is_preserved), slot.layer.dst);
        let logs: Vec<_> = parts.iter().map(|(node, _)| node.damage.borrow()).collect();
        let steps = parts.iter().zip(&logs).map(|(&(node, is_hole), damage)| match is_hole {
            true => Step::Hole(node.layer.dst),
            false => Step::Draw { layer: &node.layer, source: &node.content.source, damage },
        });
        let fence = renderer.render(target, &steps.collect::<Vec<_>>(), &stale, !slot.layer.is_opaque())?;
        *version = Some(log.version());
        Ok((next.image, fence, stale.area()))
    }

    fn chain(&mut self, format: Format) -> crate::display::Result<(&Swapchain, &mut RenderTargets)> {
        if !format.is_10_bit_rgb() {
            return Ok((&self.standard.0, &mut self.standard.1));
        }
        let (chain, render_targets) = match &mut self.ten_bit {
            Some(ten_bit) => ten_bit,
            none => none.insert((self.standard.0.nonstandard(format, 1)?, RenderTargets::default())),
        };
        Ok((chain, render_targets))
    }
}
