//! Screenshots, which include what is on planes.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::output::Output;
use crate::display::simulated::VirtualController;
use crate::display::{Buffer, ColorSpace, Extent, Fence, Format, Rect};
use crate::plan::{Layer, Slot};
use crate::render::{DamageLog, LazyRenderer, Region, Source, Step, Target};

const GPU_TIMEOUT: Duration = Duration::from_secs(60);

/// Red, green and blue bytes, row by row.
pub struct Screenshot {
    pub extent: Extent,
    pub rgb: Vec<u8>,
}

/// The slow part of taking a screenshot, for another thread to do.
pub type PendingScreenshot = Box<dyn FnOnce() -> Result<Screenshot> + Send>;

/// The virtual controller blends its own planes.
pub(super) fn of_virtual(output: &Output, controller: &VirtualController) -> Result<PendingScreenshot> {
    let capture = controller.capture(output.mode.display())?;
    Ok(Box::new(move || {
        let picture = capture.blend();
        Ok(Screenshot { extent: picture.extent(), rgb: picture.to_rgb8() })
    }))
}

/// Few controllers have a writeback connector, so the renderer blends the buffers that are on the planes. HDR is
/// tone-mapped.
pub(super) fn of_planes(output: &Output, renderer: &mut LazyRenderer) -> Result<PendingScreenshot> {
    let extent = output.mode.extent();
    let frame = &output.shown;
    let sources: Vec<Source> = frame.images.iter().map(|(image, _)| Source::new(image.buffer().clone())).collect();
    let buffer = Buffer::in_shared_memory(extent, Format::XBGR8888)?;
    let to_sdr = output.color.conversion_to(ColorSpace::default());
    let in_sdr = |slot: &Slot| Layer { color_conversion: to_sdr.or(slot.layer.color_conversion), ..slot.layer };
    let fence = blend(frame.plan.stack.iter().map(in_sdr).zip(&sources), &buffer, renderer)?;
    Ok(Box::new(move || {
        ensure!(fence.is_none_or(|fence| fence.wait(GPU_TIMEOUT)), "the GPU did not finish the screenshot");
        let rgb = buffer.read(0, |bytes, stride| {
            let rows = bytes.chunks(stride).take(extent.height as usize);
            let pixels = rows.flat_map(|row| &row.as_chunks::<4>().0[..extent.width as usize]);
            pixels.flat_map(|&[red, green, blue, _]| [red, green, blue]).collect()
        })?;
        Ok(Screenshot { extent, rgb })
    }))
}

/// Draws layers, bottom first, over all of `buffer`.
pub(super) fn blend<'a>(
    layers: impl Iterator<Item = (Layer, &'a Source)>,
    buffer: &Buffer,
    renderer: &mut LazyRenderer,
) -> Result<Option<Fence>> {
    let mut layers: Vec<_> = layers.collect();
    // The renderer caches textures by layer id. Unused ids keep it from mistaking a cached texture for these buffers.
    for ((layer, _), number) in layers.iter_mut().zip(1..) {
        layer.id = u64::MAX - number;
    }
    let damage = DamageLog::default();
    let steps: Vec<_> = layers.iter().map(|(layer, source)| Step::Draw { layer, source, damage: &damage }).collect();
    let whole = Region::from_iter([Rect::from(buffer.extent())]);
    let drawn = renderer.for_frame()?.render(&mut Target::new(buffer, true), &steps, &whole, false);
    if let Some(vulkan) = renderer.vulkan_mut() {
        vulkan.free_unused(|id| id < u64::MAX - layers.len() as u64);
    }
    drawn
}
