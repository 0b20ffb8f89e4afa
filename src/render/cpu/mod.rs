//! The renderer for boards without a GPU. It is vector code, and picks the instruction set when it starts.
//!
//! A scanout buffer is often write-combined, which makes reading it very slow. So each damaged pixel of a target is
//! written once and never read: where layers are blended, they are drawn into a tile that stays in the CPU's cache,
//! and the tile is then copied.
//!
//! It has finished when it returns. It works on the caller's thread alone unless the frame would then be late, because
//! waking another core costs power.

mod canvas;
mod convert;
mod filtered;
mod gather;
mod packed;
mod pixel;
mod sampler;
mod scene;
mod stream;

use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fearless_simd::Level;

use self::canvas::Canvas;
use self::sampler::check_source;
use self::scene::{Scene, TILE};
use super::damage::Region;
use super::renderer::{Renderer, Target};
use super::source::Source;
use super::visibility::Step;
use super::vulkan::known_formats;
use crate::display::{Fence, Format, Modifier, OutputSpace, Rect};

/// The limit of most GPUs, so that a client works with both renderers or with neither.
const MAX_SIDE: u32 = 16384;

pub struct CpuRenderer {
    level: Level,
    tile: Vec<u8>,
    /// The most threads that it may use, which is looked up when more than one is first needed.
    pub max_threads: Option<usize>,
    /// How many threads the last frame was given.
    #[cfg(test)]
    pub threads: usize,
    /// If set, each frame returns a fence as a GPU's does, and a test decides when that signals.
    #[cfg(test)]
    pub signallers: Option<Vec<crate::display::Signaller>>,
}

/// What a target's last frame took, on all threads together.
struct SecondsPerPixel(f64);

impl Default for CpuRenderer {
    fn default() -> Self {
        Self::with_level(Level::new())
    }
}

impl CpuRenderer {
    /// Uses no newer instructions than those of `level`.
    pub fn with_level(level: Level) -> Self {
        Self {
            level,
            tile: Vec::new(),
            max_threads: None,
            #[cfg(test)]
            threads: 0,
            #[cfg(test)]
            signallers: None,
        }
    }

    /// How many threads it takes to do `work` in the time that the target allows.
    fn threads_for(&mut self, work: Duration, target: &Target) -> usize {
        match target.time_limit {
            Some(limit) if work > limit => {
                let most =
                    self.max_threads.get_or_insert_with(|| thread::available_parallelism().map_or(1, usize::from));
                (work.div_duration_f64(limit).ceil() as usize).min(*most)
            }
            _ => 1,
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
        Ok(check_source(source)?)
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
        let pixels = damage.area() as f64;
        let last = target.renderer_state.as_ref().and_then(|state| state.downcast_ref::<SecondsPerPixel>());
        let threads = self.threads_for(Duration::from_secs_f64(last.map_or(0.0, |last| last.0 * pixels)), target);
        let start = Instant::now();
        let &mut Target { ref buffer, is_tinted, .. } = target;
        let level = self.level;
        buffer.write(0, |bytes, stride| {
            let screen = Rect::<OutputSpace>::from(buffer.extent());
            let rows = if threads == 1 { screen.height } else { TILE.height };
            let bands =
                Mutex::new(bytes.chunks_mut(rows as usize * stride).zip((0..screen.bottom()).step_by(rows as usize)));
            let work = |tile: &mut Vec<u8>| {
                // Each thread maps the layers itself, as only the thread that holds a mapping survives its truncation.
                let scene = Scene::new(level, steps, damage, buffer);
                while let Some((bytes, top)) = bands.lock().ok().and_then(|mut bands| bands.next()) {
                    let mut band = Canvas::new(bytes, stride, Rect::new(0, top, screen.width, rows), format);
                    band.needs_alpha = needs_alpha;
                    band.is_tinted = is_tinted;
                    scene.render(&mut band, tile);
                }
            };
            thread::scope(|scope| {
                for _ in 1..threads {
                    // If no thread can be started, the others draw its bands.
                    let _ =
                        thread::Builder::new().name("draw".to_owned()).spawn_scoped(scope, || work(&mut Vec::new()));
                }
                work(&mut self.tile);
            });
        })?;
        // The time of a small frame is mostly overhead, and says little of a large one.
        if damage.area() >= Rect::<OutputSpace>::from(TILE).area() {
            let seconds = start.elapsed().as_secs_f64() * threads as f64;
            target.renderer_state = Some(Box::new(SecondsPerPixel(seconds / pixels)));
        }
        #[cfg(test)]
        {
            self.threads = threads;
        }
        #[cfg(test)]
        if let Some(signallers) = &mut self.signallers {
            let (fence, signaller) = Fence::pending()?;
            signallers.push(signaller);
            return Ok(Some(fence));
        }
        Ok(None)
    }
}

fn is_target_format(format: Format) -> bool {
    format.subsampling().is_none() && known_formats().any(|known| known == format)
}
