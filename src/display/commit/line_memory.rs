//! The line memory of the Raspberry Pi's scaler. Planes that are YUV or scaled in height share one pool (LBM), and
//! on the Pi 5 all planes share another, into which their rows are fetched (UPM).
//!
//! vc4 logs an error for each commit that it lacks the memory for, test commits too. It also keeps the memory of the
//! planes on screen while it checks the next commit, so it accepts states after which a page flip or the removal of one
//! plane fails. So we model its allocator, and refuse a commit unless the LBM that it needs fits twice.

use std::ops::Range;

use crate::display::backend::{Commit, Hardware, PlaneSettings, PlaneState};

/// The size of the Pi 5's UPM, from `__vc4_hvs_alloc`, and its most blocks, `VC4_NUM_UPM_HANDLES`.
const FETCH_WORDS: u64 = 1024;
const FETCH_BLOCKS: usize = 32;

/// The line memory that the committed planes of all CRTCs hold.
#[derive(Debug, Default)]
pub(crate) struct LineMemory(Vec<PlaneAllocation>);

#[derive(Clone, Debug)]
struct PlaneAllocation {
    crtc: usize,
    plane: usize,
    framebuffer: u32,
    settings: PlaneSettings,
    /// Its block of LBM, which may be empty.
    lines: Range<u64>,
    /// A block of UPM for each memory plane.
    fetches: Vec<Range<u64>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Generation {
    Pi3,
    Pi4,
    Pi5,
}

impl LineMemory {
    /// The allocations once `commit` is on screen. `None` if they do not fit, or would leave no room for a page flip on
    /// every CRTC at once.
    pub fn after(&self, hardware: &Hardware, commit: &Commit<'_>) -> Option<Self> {
        if !hardware.quirks.has_line_memory {
            return Some(Self::default());
        }
        let generation = Generation::of(hardware);
        let mut lines = Pool::new(generation.capacity(), self.0.iter().map(|each| &each.lines));
        let mut fetches = Pool::new(FETCH_WORDS, self.0.iter().flat_map(|each| &each.fetches));
        let (before, mut after): (Vec<_>, Vec<_>) = self.0.iter().cloned().partition(|each| each.crtc == commit.crtc);
        // `drm_atomic_normalize_zpos` adds all of a CRTC's planes to a commit that changes their order.
        let order = |each: &PlaneAllocation| (each.plane, each.settings.zpos);
        let includes_all_planes = commit.allow_modeset
            || before.len() != commit.planes.len()
            || commit
                .planes
                .iter()
                .any(|state| before.iter().all(|old| order(old) != (state.plane, state.settings.zpos)));

        let mut states: Vec<&PlaneState> = commit.planes.iter().collect();
        states.sort_by_key(|state| state.plane);
        for state in states {
            let &PlaneState { plane, ref framebuffer, settings, is_updated, .. } = state;
            let old = before.iter().find(|old| old.plane == plane);
            let is_same = |old: &&PlaneAllocation| (old.framebuffer, old.settings) == (framebuffer.id, settings);
            if !includes_all_planes
                && !is_updated
                && let Some(old) = old.filter(is_same)
            {
                after.push(old.clone());
                continue;
            }
            // A plane in a commit gets new LBM, but keeps each block of UPM until it needs another size.
            let mut blocks = old.map_or(Vec::new(), |old| old.fetches.clone());
            if generation == Generation::Pi5 {
                for (index, (_, layout)) in framebuffer.buffer.planes().enumerate() {
                    // From `vc6_upm_size`.
                    let words = ((u64::from(layout.stride) + 62) / 32).div_ceil(4);
                    blocks.resize(blocks.len().max(index + 1), 0..0);
                    if blocks[index].end - blocks[index].start != words {
                        blocks[index] = fetches.allocate(words)?;
                    }
                }
            }
            let lines = lines.allocate(generation.words(state))?;
            after.push(PlaneAllocation {
                crtc: commit.crtc,
                plane,
                framebuffer: framebuffer.id,
                settings,
                lines,
                fetches: blocks,
            });
        }
        let words: u64 = after.iter().map(|each| each.lines.end - each.lines.start).sum();
        (2 * words <= lines.size && fetches.held.len() <= FETCH_BLOCKS).then_some(Self(after))
    }
}

/// Allocates as the kernel's `drm_mm` does: at the start of the smallest hole that fits. So an allocation can fail from
/// fragmentation even if enough is free in total.
struct Pool {
    size: u64,
    /// In ascending order.
    held: Vec<Range<u64>>,
}

impl Pool {
    fn new<'a>(size: u64, held: impl Iterator<Item = &'a Range<u64>>) -> Self {
        let mut held: Vec<_> = held.filter(|block| !block.is_empty()).cloned().collect();
        held.sort_unstable_by_key(|block| block.start);
        Self { size, held }
    }

    fn allocate(&mut self, words: u64) -> Option<Range<u64>> {
        if words == 0 {
            return Some(0..0);
        }
        let starts = [0].into_iter().chain(self.held.iter().map(|block| block.end));
        let ends = self.held.iter().map(|block| block.start).chain([self.size]);
        let holes = starts.zip(ends).enumerate().map(|(index, (start, end))| (end - start, index, start));
        let (_, index, start) = holes.filter(|&(size, ..)| size >= words).min()?;
        self.held.insert(index, start..start + words);
        Some(start..start + words)
    }
}

impl Generation {
    /// `vc4_kms_load` sets a different maximum framebuffer size for each generation, which tells them apart.
    fn of(hardware: &Hardware) -> Self {
        match hardware.max_framebuffer.width {
            ..=2048 => Self::Pi3,
            2049..=7680 => Self::Pi4,
            7681.. => Self::Pi5,
        }
    }

    /// From `__vc4_hvs_alloc`.
    fn capacity(self) -> u64 {
        match self {
            Self::Pi3 => 48 * 1024,
            Self::Pi4 => 60 * 1024,
            Self::Pi5 => 1024,
        }
    }

    /// The LBM words that a plane needs, as `vc4_lbm_size` computes them.
    fn words(self, state: &PlaneState) -> u64 {
        let format = state.format();
        let src = state.rects.src_pixels();
        let dst = state.rects.dst;
        // Down to a scale of 2/3 the scaler filters over four lines. Below that it averages, which needs two.
        let averages = |src: u32, dst: u32| 3 * u64::from(dst) < 2 * u64::from(src);
        let lines = |src: u32| if averages(src, dst.height) { 2 } else { 4 };
        let luma_lines = if src.height == dst.height { 0 } else { lines(src.height) };
        let subsampling = format.subsampling();
        let filtered_width = u64::from(if averages(src.width, dst.width) { dst.width } else { src.width });
        let pixels = 4 * filtered_width * if subsampling.is_some() { 4 } else { luma_lines };
        match self {
            Self::Pi3 => pixels.next_multiple_of(64) / 2,
            Self::Pi4 => pixels.next_multiple_of(256) / 4,
            Self::Pi5 => {
                let (across, down) = subsampling.unwrap_or((1, 1));
                let channel = |width: u32, lines: u64, components: u64| {
                    (u64::from(width / across).next_multiple_of(4) * lines * components)
                        .div_ceil(u64::from(128 / across))
                };
                let has_own_alpha = format.has_alpha() && state.settings.alpha == u16::MAX;
                let components = if subsampling.is_some() { 1 } else { 3 + u64::from(has_own_alpha) };
                let chroma = if across > 1 { channel(src.width, lines(src.height / down), 2) } else { 0 };
                channel(src.width.min(dst.width), luma_lines, components).max(chroma)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_goes_into_the_smallest_hole_that_fits() {
        let fit = |words| Pool::new(100, [90..95, 0..0, 50..60].iter()).allocate(words);
        assert_eq!([5, 20, 50].map(fit), [Some(95..100), Some(60..80), Some(0..50)]);
        assert_eq!([51, u64::MAX].map(fit), [None, None], "85 are free, but in pieces");
    }
}
