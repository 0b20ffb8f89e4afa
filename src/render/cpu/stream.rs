//! Moves rows of pixels between buffers that are too large for the CPU's caches.
//!
//! On x86 an ordinary store first reads its cache line, and the prefetcher stops at the end of each page. Avoiding both
//! makes a large copy a quarter faster than `memcpy`. Arm's cores switch to streaming by themselves.

#[cfg(target_arch = "x86_64")]
pub(super) use self::x86::{copy_rows, prefetch};

/// Copies rows to memory that the CPU will not read soon. `from` gives the rows in turn, and `to` their places.
#[cfg(not(target_arch = "x86_64"))]
pub(super) fn copy_rows<'a>(from: impl Iterator<Item = &'a [u8]>, to: impl Iterator<Item = &'a mut [u8]>) {
    for (from, to) in from.zip(to) {
        to.copy_from_slice(from);
    }
}

/// Starts to load `bytes` into the cache.
#[cfg(not(target_arch = "x86_64"))]
pub(super) fn prefetch(_: &[u8]) {}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::{__m128i, _MM_HINT_T1, _mm_prefetch, _mm_sfence, _mm_stream_si128};

    const LINE: usize = 64;

    pub fn copy_rows<'a>(from: impl Iterator<Item = &'a [u8]>, to: impl Iterator<Item = &'a mut [u8]>) {
        let mut from = from.peekable();
        for to in to {
            let Some(row) = from.next() else { break };
            copy_row(row, to, from.peek().unwrap_or(&row));
        }
        // SAFETY: Every x86-64 CPU has SSE. The fence orders the streaming stores before any later use of the rows.
        unsafe { _mm_sfence() };
    }

    /// Only whole cache lines are streamed, as a part of one would take a slow write of its own.
    #[inline]
    fn copy_row(from: &[u8], to: &mut [u8], next: &[u8]) {
        let (head, to) = to.split_at_mut(to.as_ptr().align_offset(LINE).min(to.len()));
        let (lines, tail) = to.as_chunks_mut::<LINE>();
        let (from_lines, from_tail) = from[head.len()..].as_chunks::<LINE>();
        head.copy_from_slice(&from[..head.len()]);
        for ((line, from), next) in lines.iter_mut().zip(from_lines).zip(next.chunks(LINE)) {
            prefetch(&next[..1]);
            for (index, &vector) in bytemuck::pod_read_unaligned::<[__m128i; 4]>(from).iter().enumerate() {
                // SAFETY: The line is ours to write, is aligned, and holds four vectors. `copy_rows` has the fence.
                unsafe { _mm_stream_si128(line.as_mut_ptr().cast::<__m128i>().add(index), vector) };
            }
        }
        tail.copy_from_slice(from_tail);
    }

    #[inline(always)]
    pub fn prefetch(bytes: &[u8]) {
        for line in bytes.chunks(LINE) {
            // SAFETY: Every x86-64 CPU has SSE, and a prefetch changes no memory.
            unsafe { _mm_prefetch::<_MM_HINT_T1>(line.as_ptr().cast()) };
        }
    }
}
