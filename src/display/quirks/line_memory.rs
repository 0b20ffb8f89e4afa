//! The line memory of the Raspberry Pi's scaler, which all planes that are YUV or scaled in height share.
//!
//! vc4 logs an error for each commit that it lacks the memory for, test commits too. It also keeps the memory of the
//! planes on screen while it checks the next commit, so it accepts states that can then be neither flipped nor
//! removed plane by plane. We therefore count the memory ourselves, and allow only what fits twice.

use crate::display::backend::{Hardware, PlaneState};

/// The words that each CRTC has in use.
#[derive(Debug, Default)]
pub(in crate::display) struct LineMemory([u64; 32]);

#[derive(Clone, Copy)]
enum Generation {
    Pi3,
    Pi4,
    Pi5,
}

impl LineMemory {
    /// Whether `planes` can replace what `crtc` shows, and then be flipped while all other CRTCs flip too.
    pub fn has_room(&self, hardware: &Hardware, crtc: usize, planes: &[PlaneState]) -> bool {
        let (wanted, shown) = (words(hardware, planes), self.0[crtc]);
        let others = self.0.iter().sum::<u64>() - shown;
        wanted == 0 || wanted + wanted.max(shown) + 2 * others <= Generation::of(hardware).capacity()
    }

    /// Notes that `crtc` now shows `planes`.
    pub fn record(&mut self, hardware: &Hardware, crtc: usize, planes: &[PlaneState]) {
        self.0[crtc] = words(hardware, planes);
    }
}

fn words(hardware: &Hardware, planes: &[PlaneState]) -> u64 {
    let planes = if hardware.quirks.has_line_memory { planes } else { &[] };
    planes.iter().map(|state| Generation::of(hardware).words(state)).sum()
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
