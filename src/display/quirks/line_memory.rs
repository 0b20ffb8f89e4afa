//! The line memory of the Raspberry Pi's scaler. Planes that are YUV or scaled in height share one pool (LBM), and
//! on the Pi 5 all planes share another, into which their rows are fetched (UPM).
//!
//! vc4 logs an error for each commit that it lacks the memory for, test commits too. It also keeps the memory of the
//! planes on screen while it checks the next commit, so it accepts states that can then be neither flipped nor
//! removed plane by plane. We therefore count the memory ourselves, and allow only what fits twice.

use crate::display::backend::{Hardware, PlaneState};

/// For each CRTC, the words that it has in use in the two pools.
#[derive(Debug, Default)]
pub(in crate::display) struct LineMemory([[u64; 2]; 32]);

/// The size of the Pi 5's second pool, from `__vc4_hvs_alloc`.
const FETCH_WORDS: u64 = 1024;

#[derive(Clone, Copy)]
enum Generation {
    Pi3,
    Pi4,
    Pi5,
}

impl LineMemory {
    /// Whether `planes` can replace what `crtc` shows, and then be flipped while all other CRTCs flip too.
    pub fn has_room(&self, hardware: &Hardware, crtc: usize, planes: &[PlaneState]) -> bool {
        let capacities = [Generation::of(hardware).capacity(), FETCH_WORDS];
        words(hardware, planes).into_iter().enumerate().all(|(pool, wanted)| {
            let shown = self.0[crtc][pool];
            let others = self.0.iter().map(|used| used[pool]).sum::<u64>() - shown;
            wanted == 0 || wanted + wanted.max(shown) + 2 * others <= capacities[pool]
        })
    }

    /// Notes that `crtc` now shows `planes`.
    pub fn record(&mut self, hardware: &Hardware, crtc: usize, planes: &[PlaneState]) {
        self.0[crtc] = words(hardware, planes);
    }
}

fn words(hardware: &Hardware, planes: &[PlaneState]) -> [u64; 2] {
    let planes = if hardware.quirks.has_line_memory { planes } else { &[] };
    let generation = Generation::of(hardware);
    [Generation::words, Generation::fetch_words].map(|words| planes.iter().map(|state| words(generation, state)).sum())
}

impl Generation {
    /// `vc4_kms_load` gives each its own largest framebuffer.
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

    /// From `vc6_upm_size`.
    fn fetch_words(self, state: &PlaneState) -> u64 {
        let planes = state.framebuffer.buffer.planes().filter(|_| matches!(self, Self::Pi5));
        planes.map(|(_, layout)| ((u64::from(layout.stride) + 62) / 32).div_ceil(4)).sum()
    }

    /// From `vc4_lbm_size`.
    fn words(self, state: &PlaneState) -> u64 {
        let (format, src, dst) = (state.framebuffer.buffer.format(), state.visible.src_pixels(), state.visible.dst);
        // Down to two thirds the scaler filters over four lines, and below that it averages in two.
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
                let components = if subsampling.is_some() { 1 } else { 3 + u64::from(format.has_alpha()) };
                let chroma = if across > 1 { channel(src.width, lines(src.height / down), 2) } else { 0 };
                channel(src.width.min(dst.width), luma_lines, components).max(chroma)
            }
        }
    }
}
