//! Draws what a trial should look like, and compares a picture with that.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::display::{AlphaMode, Buffer, Extent, OutputSpace, Rect};
use crate::plan::Layer;
use crate::render::{DamageLog, Region, Renderer, Source, Step, Target};

/// Only ever spent on a fault, or on an emulated CPU.
pub(super) const TIMEOUT: Duration = Duration::from_secs(20);
/// Scalers and chroma filters differ within this many pixels of an edge.
const FILTER_REACH: usize = 3;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Outcome {
    Right,
    Wrong(String),
    /// It was shown, and nothing could judge it.
    Unseen,
    /// Shared memory showed old pixels, on a driver that is not taken to be coherent.
    Stale,
    Refused,
}

/// All of an opaque buffer, stretched over `dst`.
pub(super) fn placed(buffer: &Buffer, dst: Rect<OutputSpace>) -> (Layer, &Buffer) {
    (Layer { dst, pixel_alpha: AlphaMode::Opaque, ..Layer::new(0, buffer.format(), buffer.extent()) }, buffer)
}

/// Draws an area of `target`, and waits until that is done.
pub(super) fn draw(
    renderer: &mut dyn Renderer,
    target: &Buffer,
    area: Rect<OutputSpace>,
    layers: &[(Layer, &Buffer)],
) -> Result<()> {
    static LAST_ID: AtomicU64 = AtomicU64::new(0);
    // Vulkan keeps a texture for each layer id.
    let fresh = |(layer, buffer): &(Layer, &Buffer)| {
        (Layer { id: LAST_ID.fetch_add(1, Ordering::Relaxed), ..*layer }, Source::new((*buffer).clone()))
    };
    let sources: Vec<(Layer, Source)> = layers.iter().map(fresh).collect();
    let damage = DamageLog::default();
    let steps: Vec<_> = sources.iter().map(|(layer, source)| Step::Draw { layer, source, damage: &damage }).collect();
    let fence =
        renderer.render(&mut Target::new(target, !target.is_dma_buf()), &steps, &Region::from_iter([area]), false)?;
    ensure!(fence.is_none_or(|fence| fence.wait(TIMEOUT)), "the GPU did not finish");
    Ok(())
}

/// The pixels of a buffer in XRGB8888.
pub(super) fn rgb_of(buffer: &Buffer) -> Result<Vec<[u8; 3]>> {
    Ok(buffer.read(0, |bytes, stride| rgb_rows(bytes, stride, buffer.extent()))?)
}

/// The top-left `extent` of an image in XRGB8888.
pub(super) fn rgb_rows(bytes: &[u8], stride: usize, extent: Extent) -> Vec<[u8; 3]> {
    let rows = bytes.chunks(stride.max(1)).take(extent.height as usize);
    let pixels = rows.flat_map(|row| row.as_chunks::<4>().0.iter().take(extent.width as usize));
    pixels.map(|&[blue, green, red, _]| [red, green, blue]).collect()
}

/// How far a picture may be from its reference.
pub(super) struct Tolerance {
    /// Of 255.
    steps: u8,
    /// Pixels near an edge are left out.
    is_filtered: bool,
}

impl Tolerance {
    pub fn of<'a>(layers: impl Iterator<Item = &'a Layer> + Clone) -> Self {
        let is_filtered = |layer: &Layer| layer.format.subsampling().is_some() || layer.scale() != (1.0, 1.0);
        let steps = |layer: &Layer| match layer.format.channels().iter().take(3).map(|channel| channel.bits).min() {
            // Controllers differ in how they widen a channel.
            Some(bits @ ..8) => (256_u32 >> bits).min(128) as u8 + 2,
            _ if is_filtered(layer) => 6,
            Some(8) if layer.is_opaque() => 0,
            _ => 3,
        };
        Self { steps: layers.clone().map(steps).max().unwrap_or(0), is_filtered: layers.into_iter().any(is_filtered) }
    }

    pub fn is_exact(&self) -> bool {
        self.steps == 0
    }

    pub fn compare(&self, actual: &[[u8; 3]], expected: &[[u8; 3]], band: Extent) -> Outcome {
        let width = band.width as usize;
        let differ = |one: [u8; 3], other: [u8; 3], steps: u8| {
            one.iter().zip(other).any(|(one, other)| one.abs_diff(other) > steps)
        };
        let is_near_edge = |at: usize| {
            let around = |middle: usize, count: usize| {
                middle.saturating_sub(FILTER_REACH)..(middle + FILTER_REACH + 1).min(count)
            };
            let mut rows = around(at / width, band.height as usize);
            rows.any(|y| around(at % width, width).any(|x| differ(expected[y * width + x], expected[at], 2)))
        };
        let is_wrong =
            |&at: &usize| differ(actual[at], expected[at], self.steps) && !(self.is_filtered && is_near_edge(at));
        match (0..expected.len().min(actual.len())).find(is_wrong) {
            Some(at) => {
                Outcome::Wrong(format!("({}, {}) is {:?}, not {:?}", at % width, at / width, actual[at], expected[at]))
            }
            None => Outcome::Right,
        }
    }
}
