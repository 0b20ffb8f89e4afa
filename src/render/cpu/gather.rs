//! Collects the texels under a row of the screen into 32-bit words.

use fearless_simd::prelude::*;
use fearless_simd::{u8x16, u32x4};

use super::sampler::Sampler;
use crate::display::{OutputSpace, Rect, Transform};

/// The most pixels of a row that are worked on at once. It is a multiple of every vector's length.
pub(super) const SPAN: usize = 512;
/// The same where rows become columns. Each pixel then has a cache line of its own, which must stay in the first-level
/// cache until the next rows have used the rest of it.
const TURNED_SPAN: usize = 64;

pub(super) type Words = [u32; SPAN];

/// The offsets of texels from the start of a line, in groups of four.
pub(super) struct Gather {
    offsets: [[usize; 4]; SPAN / 4],
    /// For each group: its lowest offset, and which byte after that each byte of its four words is.
    windows: [(u32, [u32; 4]); SPAN / 4],
    groups: usize,
    /// If the texels of each group lie within 16 bytes: the bytes of a line that those windows reach.
    reach: Option<usize>,
}

impl Gather {
    /// For one of the two taps, 0 or 1, of each of the area's first `width` pixels.
    pub fn new(sampler: &Sampler<'_>, tap: usize, width: usize) -> Self {
        let groups = width.div_ceil(4);
        let mut gather = Self { offsets: [[0; 4]; _], windows: [(0, [0; 4]); _], groups, reach: Some(0) };
        for group in 0..groups {
            let offsets: [usize; 4] = std::array::from_fn(|at| sampler.along.taps(4 * group + at).offsets[tap]);
            // Offsets only rise or only fall.
            let lowest = offsets[0].min(offsets[3]);
            let fits = offsets[0].abs_diff(offsets[3]) + sampler.size <= 16 && lowest <= u32::MAX as usize;
            gather.reach = gather.reach.filter(|_| fits).map(|reach| reach.max(lowest + 16));
            let shuffle = offsets.map(|offset| (offset - lowest) as u32 % 16 * 0x0101_0101 + 0x0302_0100);
            gather.windows[group] = (lowest as u32, shuffle);
            gather.offsets[group] = offsets;
        }
        gather
    }

    /// Puts each texel of the line at offset `line` in the low bytes of a word. The bytes above it are undefined.
    #[inline(always)]
    pub fn run<S: Simd>(&self, simd: S, bytes: &[u8], line: usize, words: &mut Words) {
        let line = bytes.get(line..).unwrap_or_default();
        let groups = words.as_chunks_mut::<4>().0[..self.groups].iter_mut();
        if self.reach.is_some_and(|reach| reach <= line.len()) {
            for (words, &(lowest, shuffle)) in groups.zip(&self.windows) {
                let window = u8x16::from_slice(simd, &line[lowest as usize..lowest as usize + 16]);
                let shuffle = u32x4::load_array(simd, shuffle).bitcast::<u8x16<S>>();
                *words = window.swizzle_dyn(shuffle).bitcast::<u32x4<S>>().to_array();
            }
        } else {
            for (word, &offset) in groups.flatten().zip(self.offsets.as_flattened()) {
                *word = match line.get(offset..offset.wrapping_add(4)).and_then(<[u8]>::first_chunk) {
                    Some(&whole) => u32::from_le_bytes(whole),
                    None => last_word(line, offset),
                };
            }
        }
    }

    /// Like [`Gather::run`], for four columns of 32-bit pixels that lie side by side from offset `line` on. It reads
    /// blocks of four by four, and transposes them.
    #[inline(always)]
    pub fn run_columns<S: Simd>(&self, simd: S, bytes: &[u8], line: usize, words: &mut [Words; 4]) {
        let line = bytes.get(line..).unwrap_or_default();
        for (group, offsets) in self.offsets[..self.groups].iter().enumerate() {
            let mut rows = [u32x4::splat(simd, 0); 4];
            for (row, &offset) in rows.iter_mut().zip(offsets) {
                if let Some(pixels) = line.get(offset..offset.wrapping_add(16)) {
                    *row = u8x16::from_slice(simd, pixels).bitcast();
                }
            }
            let (upper_left, upper_right) = rows[0].interleave(rows[2]);
            let (lower_left, lower_right) = rows[1].interleave(rows[3]);
            let (first, second) = upper_left.interleave(lower_left);
            let (third, fourth) = upper_right.interleave(lower_right);
            for (words, column) in words.iter_mut().zip([first, second, third, fourth]) {
                column.store_slice(&mut words[4 * group..4 * group + 4]);
            }
        }
    }
}

/// Whatever lies past the end of `bytes` reads as zero.
#[cold]
fn last_word(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|at| bytes.get(offset.saturating_add(at)).copied().unwrap_or(0)))
}

/// Cuts an area into the columns in which a layer with this transform is gathered.
pub(super) fn spans(area: Rect<OutputSpace>, transform: Transform) -> impl Iterator<Item = Rect<OutputSpace>> {
    columns(area, if transform.swaps_axes() { TURNED_SPAN } else { SPAN })
}

/// Cuts an area into columns of at most `width` pixels.
pub(super) fn columns(area: Rect<OutputSpace>, width: usize) -> impl Iterator<Item = Rect<OutputSpace>> {
    let lefts = (area.x..area.right()).step_by(width);
    lefts.filter_map(move |x| Rect::new(x, area.y, width as u32, area.height).intersection(area))
}
