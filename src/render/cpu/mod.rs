//! The renderer for boards without a GPU. It is vector code, and picks the instruction set when it starts.
//!
//! A scanout buffer is often write-combined, which makes reading it very slow. So each damaged pixel of a target is
//! written once and never read: where layers are blended, they are drawn into a tile that stays in the CPU's cache,
//! and the tile is then copied.
//!
//! It works on the caller's thread, and has finished when it returns.

mod canvas;
mod convert;
mod filtered;
mod gather;
mod packed;
mod pixel;
mod sampler;
mod stream;

use anyhow::{Result, ensure};
use fearless_simd::{Level, dispatch};

use self::canvas::Canvas;
use self::gather::columns;
use self::sampler::Picture;
use super::color::{PLACEHOLDER, TRANSPARENT};
use super::damage::Region;
use super::renderer::{Renderer, Target};
use super::source::Source;
use super::visibility::{self, Areas, Step};
use super::vulkan::known_formats;
use crate::display::{Errno, Error, Extent, Fence, Format, Modifier, OutputSpace, Rect};

/// The limit of most GPUs, so that a client works with both renderers or with neither.
const MAX_SIDE: u32 = 16384;

/// At 128 KiB, a tile fits in the second-level cache of a Cortex-A53.
const TILE: Extent = Extent::new(512, 64);

pub struct CpuRenderer {
    level: Level,
    tile: Vec<u8>,
    /// If set, each frame returns a fence as a GPU's does, and a test decides when that signals.
    #[cfg(test)]
    pub signallers: Option<Vec<crate::display::Signaller>>,
}

impl Default for CpuRenderer {
    fn default() -> Self {
        Self::with_level(Level::new())
    }
}

/// What a step puts in its areas.
#[expect(clippy::large_enum_variant, reason = "nearly every step is a picture")]
enum Paint<'a> {
    Picture(Picture<'a>),
    Color([f32; 4]),
}

/// All that a frame draws, bottom first.
struct Scene<'a> {
    level: Level,
    uncovered: Region<OutputSpace>,
    steps: Vec<(Paint<'a>, Areas)>,
}

impl CpuRenderer {
    /// Uses no newer instructions than those of `level`.
    pub fn with_level(level: Level) -> Self {
        Self {
            level,
            tile: Vec::new(),
            #[cfg(test)]
            signallers: None,
        }
    }
}

impl Renderer for CpuRenderer {
    fn max_side(&self) -> u32 {
        MAX_SIDE
    }

    /// They are Vulkan's, so that either renderer can take over from the other.
    fn source_formats(&self) -> Vec<(Format, Modifier)> {
        known_formats().map(|format| (format, Modifier::LINEAR)).collect()
    }

    fn target_modifiers(&self, format: Format) -> Vec<Modifier> {
        if is_target_format(format) { vec![Modifier::LINEAR] } else { Vec::new() }
    }

    fn imports_dma_bufs(&self) -> bool {
        false
    }

    fn try_import(&self, source: &Source) -> Result<()> {
        if source.is_mappable() && known_formats().any(|format| format == source.buffer.format()) {
            return Ok(());
        }
        if let Err(error @ Error::System(_, Errno::ENOMEM)) = source.buffer.map(0) {
            return Err(error.into());
        }
        source.mark_display_only();
        Ok(())
    }

    fn render(
        &mut self,
        target: &mut Target,
        steps: &[Step<'_>],
        damage: &Region<OutputSpace>,
        needs_alpha: bool,
    ) -> Result<Option<Fence>> {
        let format = target.buffer.format();
        ensure!(is_target_format(format), "cannot draw in {format}");
        let (areas, uncovered) = visibility::areas(steps, damage);
        let visible = steps.iter().zip(areas).filter(|(_, areas)| !areas.is_empty());
        let steps = visible.map(|(step, areas)| Ok((self.paint(step, target)?, areas))).collect::<Result<_>>()?;
        let scene = Scene { level: self.level, uncovered, steps };

        let blended: Region<OutputSpace> = scene.steps.iter().flat_map(|(_, areas)| &areas.blended).copied().collect();
        let mut unblended = damage.clone();
        for &area in blended.rects() {
            unblended.remove(area);
        }
        target.buffer.write(0, |bytes, stride| {
            let bounds = target.buffer.extent().into();
            let mut screen = Canvas::new(bytes, stride, bounds, format);
            screen.needs_alpha = needs_alpha;
            screen.is_tinted = target.is_tinted;
            for area in unblended.within(bounds) {
                scene.draw(&mut screen, area);
            }
            for area in damage.within(bounds).flat_map(|damaged| blended.within(damaged)).flat_map(tiles) {
                let mut tile = screen.stand_in(&mut self.tile, area);
                scene.draw(&mut tile, area);
                screen.copy_from(&mut tile);
            }
        })?;
        #[cfg(test)]
        if let Some(signallers) = &mut self.signallers {
            let (fence, signaller) = Fence::pending()?;
            signallers.push(signaller);
            return Ok(Some(fence));
        }
        Ok(None)
    }
}

impl CpuRenderer {
    fn paint<'a>(&self, step: &Step<'a>, target: &Target) -> Result<Paint<'a>> {
        let &Step::Draw { layer, source, .. } = step else { return Ok(Paint::Color(TRANSPARENT)) };
        // If there is no memory to map it, `Picture::map` blames its client. Failing the frame would stop all others.
        let _ = self.try_import(source);
        // A client can ask for a screenshot in the very buffer that it shows. Locking that twice would never return.
        if source.is_display_only() || source.buffer.shares_memory_with(&target.buffer) {
            return Ok(Paint::Color(PLACEHOLDER));
        }
        Ok(Picture::map(layer, source).map_or(Paint::Color(PLACEHOLDER), Paint::Picture))
    }
}

impl Scene<'_> {
    fn draw(&self, canvas: &mut Canvas<'_>, clip: Rect<OutputSpace>) {
        for area in self.uncovered.within(clip) {
            canvas.fill(area, TRANSPARENT);
        }
        for (paint, areas) in &self.steps {
            for (areas, is_opaque) in [(&areas.opaque, true), (&areas.blended, false)] {
                for area in areas.iter().filter_map(|area| area.intersection(clip)) {
                    match paint {
                        &Paint::Color(color) => canvas.fill(area, color),
                        Paint::Picture(picture) => self.draw_picture(picture, is_opaque, canvas, area),
                    }
                }
            }
        }
    }

    fn draw_picture(&self, picture: &Picture<'_>, is_opaque: bool, canvas: &mut Canvas<'_>, area: Rect<OutputSpace>) {
        let is_opaque = is_opaque || picture.layer.is_opaque();
        if packed::suits(picture, is_opaque, canvas) {
            dispatch!(self.level, simd => packed::draw(simd, picture, is_opaque, canvas, area));
        } else {
            dispatch!(self.level, simd => filtered::draw(simd, picture, is_opaque, canvas, area));
        }
    }
}

fn is_target_format(format: Format) -> bool {
    format.subsampling().is_none() && known_formats().any(|known| known == format)
}

fn tiles(area: Rect<OutputSpace>) -> impl Iterator<Item = Rect<OutputSpace>> {
    let tops = (area.y..area.bottom()).step_by(TILE.height as usize);
    let bands = tops.filter_map(move |y| Rect::new(area.x, y, area.width, TILE.height).intersection(area));
    bands.flat_map(|band| columns(band, TILE.width as usize))
}
