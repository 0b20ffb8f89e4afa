//! Whether the GPU reads the display device's buffers rightly, and draws into one that a plane then shows.

use std::time::Duration;

use anyhow::Result;

use super::reference::{Outcome, Tolerance, draw, rgb_of};
use super::stage::Stage;
use crate::display::{Format, SurfaceCreateInfo, Swapchain, SwapchainCreateInfo, Usage};
use crate::plan::Layer;
use crate::render::{CpuRenderer, Renderer as _, VulkanRenderer};

pub(super) const NAME: &str = "gpu-imports";

pub(super) fn try_imports(stage: &mut Stage, vulkan: &mut VulkanRenderer) -> Vec<(Outcome, String)> {
    let wrong = |error: anyhow::Error| Outcome::Wrong(format!("{error:#}"));
    let mut outcomes = Vec::new();
    for format in [Format::XRGB8888, Format::ARGB8888, Format::NV12] {
        outcomes.push((try_source(stage, vulkan, format).unwrap_or_else(wrong), format!("reading {format}")));
    }
    outcomes.push((try_target(stage, vulkan).unwrap_or_else(wrong), "drawing for scanout".to_owned()));
    outcomes
}

fn tile(stage: &Stage, format: Format) -> Layer {
    let dst = stage.planes.tile();
    Layer { dst, ..Layer::new(0, format, dst.extent()) }
}

/// Both pictures are in our own memory, so this needs no witness.
fn try_source(stage: &Stage, vulkan: &mut VulkanRenderer, format: Format) -> Result<Outcome> {
    let layer = tile(stage, format);
    let Ok(image) = stage.device.allocate(layer.extent, format) else { return Ok(Outcome::Refused) };
    stage.paint(image.buffer(), &layer)?;
    let layers = [(layer, image.buffer())];
    let actual = rgb_of(&stage.reference(vulkan, &layers)?)?;
    let expected = rgb_of(&stage.reference(&mut CpuRenderer::default(), &layers)?)?;
    Ok(Tolerance::of([&layer].into_iter()).compare(&actual, &expected, stage.planes.band))
}

/// The target is tiled or compressed if the GPU and the plane both allow it, as the compositor's would be.
fn try_target(stage: &mut Stage, vulkan: &mut VulkanRenderer) -> Result<Outcome> {
    let primary = stage.planes.all[0].plane_index;
    let mut info = SwapchainCreateInfo::new(stage.backdrop.format);
    info.image_count = 2;
    info.usage = if vulkan.imports_dma_bufs() { Usage::Gpu } else { Usage::Cpu };
    info.modifiers = vulkan.target_modifiers(info.format);
    let surface = stage.device.create_surface(SurfaceCreateInfo::new(stage.mode, primary))?;
    let target = Swapchain::new(&stage.device, surface, info)?.acquire(Duration::ZERO)?.image;

    let layer = stage.backdrop;
    let source = stage.device.allocate(layer.extent, layer.format)?;
    stage.paint(source.buffer(), &layer)?;
    let truth = [(layer, source.buffer())];
    draw(vulkan, target.buffer(), layer.dst, &truth)?;
    let modifier = target.buffer().modifier();
    stage.judge(&[(primary, Layer { modifier, ..layer }, target)], &truth)
}
