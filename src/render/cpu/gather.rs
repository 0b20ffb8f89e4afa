//! Collects the texels under a row of the screen into 32-bit words.

use fearless_simd::prelude::*;
use fearless_simd::{u8x16, u32x4};

use super::sampler::Sampler;
use crate::display::{OutputSpace, Rect, Transform};

/// Where rows become columns, each pixel of a row has a cache line of its own. That must stay in the first-level cache
/// until the next rows have used the rest of it, so only this many pixels of a row are drawn at once.
const TURNED_WIDTH: usize = 64;

/// The length of a row of `width` words or floats, in whole vectors of any instruction set.
pub(super) fn padded(width: usize) -> usize {
    width.next_multiple_of(16)
}

/// The offsets of texels from the start of a line, in groups of four.
pub(super) struct Gather {
    offsets: Vec<[usize; 4]>,
    /// For each group: its lowest offset, and the byte shuffle that makes its four words of the 16 bytes there.
    windows: Vec<(u32, [u32; 4])>,
    /// If the texels of each group lie within 16 bytes: the bytes of a line that those windows reach.
    reach: Option<usize>,
}

impl Gather {
    /// For one of the two taps, 0 or 1, of each of the area's first `width` pixels.
    pub fn new(sampler: &Sampler<'_>, tap: usize, width: usize) -> Self {
        let group = |first: usize| std::array::from_fn(|at| sampler.along.taps(first + at).offsets[tap]);
        let offsets: Vec<[usize; 4]> = (0..width).step_by(4).map(group).collect();
        // Offsets only rise or only fall.
        let window = |offsets: &[usize; 4]| {
            let lowest = offsets[0].min(offsets[3]);
            let shuffle = offsets.map(|offset| (offset - lowest) as u32 % 16 * 0x0101_0101 + 0x0302_0100);
            let fits = offsets[0].abs_diff(offsets[3]) + sampler.size <= 16;
            Some((u32::try_from(lowest).ok().filter(|_| fits)?, shuffle))
        };
        let windows: Vec<_> = offsets.iter().map(window).collect::<Option<_>>().unwrap_or_default();
        let reach = windows.iter().map(|&(lowest, _)| lowest as usize + 16).max();
        Self { offsets, windows, reach }
    }

    /// Puts each texel of the line at offset `line` in the low bytes of a word. The bytes above it are undefined.
    #[inline(always)]
    pub fn run<S: Simd>(&self, simd: S, bytes: &[u8], line: usize, words: &mut [u32]) {
        let line = bytes.get(line..).unwrap_or_default();
        if self.reach.is_some_and(|reach| reach <= line.len()) {
            for (words, &(lowest, shuffle)) in words.as_chunks_mut::<4>().0.iter_mut().zip(&self.windows) {
                let window = u8x16::from_slice(simd, &line[lowest as usize..lowest as usize + 16]);
                let shuffle = u32x4::load_array(simd, shuffle).bitcast::<u8x16<S>>();
                *words = window.swizzle_dyn(shuffle).bitcast::<u32x4<S>>().to_array();
            }
        } else {
            for (word, &offset) in words.iter_mut().zip(self.offsets.as_flattened()) {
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
    pub fn run_columns<S: Simd>(&self, simd: S, bytes: &[u8], line: usize, words: &mut [Vec<u32>; 4]) {
        let line = bytes.get(line..).unwrap_or_default();
        for (group, offsets) in self.offsets.iter().enumerate() {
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
    columns(area, if transform.swaps_axes() { TURNED_WIDTH } else { area.width.max(1) as usize })
}

/// Cuts an area into columns of at most `width` pixels.
pub(super) fn columns(area: Rect<OutputSpace>, width: usize) -> impl Iterator<Item = Rect<OutputSpace>> {
    let lefts = (area.x..area.right()).step_by(width);
    lefts.filter_map(move |x| Rect::new(x, area.y, width as u32, area.height).intersection(area))
}
