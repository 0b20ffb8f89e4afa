//! Memory on the chip, such as a scaler's line buffers, of which each plane needs a block.

use std::ops::Range;

use super::rules::{Amount, Facts};

#[derive(Clone, Debug)]
pub(super) struct Pool {
    pub why: String,
    pub size: u32,
    pub max_blocks: usize,
    /// The size of a block.
    pub need: Amount,
    /// Each memory plane has a block, which lasts until its size changes or the plane goes off. Otherwise each plane
    /// has one, which lasts until a commit changes the plane.
    pub per_memory_plane: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Block {
    plane: usize,
    memory_plane: usize,
    range: Range<u32>,
}

impl Pool {
    /// The blocks of a CRTC after a commit, or `None` if one finds no room.
    ///
    /// `before` are its blocks until then, and `held` those of every state that is committed or still on screen.
    pub fn allocate(&self, facts: &Facts<'_>, before: &[Block], mut held: Vec<Block>) -> Option<Vec<Block>> {
        let mut blocks = Vec::new();
        for plane in facts.proposed[0].planes_by_index() {
            let lasts = self.per_memory_plane || !plane.is_changed;
            let mut own: Vec<Block> =
                before.iter().filter(|block| lasts && block.plane == plane.state.plane).cloned().collect();
            let count = if self.per_memory_plane { plane.state.framebuffer.buffer.planes().len() } else { 1 };
            for memory_plane in 0..count {
                let need = self.need.of(facts, plane, memory_plane);
                own.retain(|block| block.memory_plane != memory_plane || block.range.len() == need as usize);
                if need > 0 && own.iter().all(|block| block.memory_plane != memory_plane) {
                    let range = best_fit(self.size, self.max_blocks, held.iter().map(|block| &block.range), need)?;
                    own.push(Block { plane: plane.state.plane, memory_plane, range });
                    held.extend(own.last().cloned());
                }
            }
            blocks.append(&mut own);
        }
        Some(blocks)
    }
}

/// Like the kernel's `drm_mm`, takes the start of the smallest hole that fits. So free memory that lies in pieces may
/// be enough in sum and still be refused.
fn best_fit<'a>(
    size: u32,
    max_blocks: usize,
    held: impl Iterator<Item = &'a Range<u32>>,
    need: u32,
) -> Option<Range<u32>> {
    let mut held: Vec<_> = held.collect();
    held.sort_unstable_by_key(|range| range.start);
    held.dedup();
    let starts = [0].into_iter().chain(held.iter().map(|range| range.end));
    let holes = starts.zip(held.iter().map(|range| range.start).chain([size])).map(|(start, end)| start..end);
    let hole = holes.filter(|hole| hole.len() >= need as usize).min_by_key(Range::len)?;
    (held.len() < max_blocks).then(|| hole.start..hole.start + need)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_goes_into_the_smallest_hole_that_fits() {
        let fit = |max_blocks, need| best_fit(100, max_blocks, [90..95, 50..60, 50..60].iter(), need);
        assert_eq!([5, 20, 50].map(|need| fit(3, need)), [Some(95..100), Some(60..80), Some(0..50)]);
        assert_eq!([fit(3, 51), fit(3, u32::MAX)], [None, None], "85 are free, but in pieces");
        assert_eq!(fit(2, 1), None);
    }
}
