//! A RAM drive's bytes.

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};

const HUGE_PAGE: usize = 2 << 20;
const LINE: usize = 64;

/// Bytes that all queues share. As on a real drive, overlapping commands may tear each other.
pub struct Memory {
    map: MmapRaw,
    /// Bytes skipped at the start of `map` to reach a huge-page boundary.
    skipped: usize,
}

impl Memory {
    pub fn new(size: u64) -> std::io::Result<Self> {
        let map = MmapOptions::new().len((size as usize).saturating_add(HUGE_PAGE)).map_anon()?;
        // Small pages work too, only more slowly.
        let _ = map.advise(Advice::HugePage);
        Ok(Self { skipped: map.as_ptr().align_offset(HUGE_PAGE), map: map.into() })
    }

    #[inline]
    fn at(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(self.skipped + offset + len <= self.map.len());
        self.map.as_mut_ptr().wrapping_add(self.skipped + offset)
    }

    /// Starts the page walk and the cache miss of one line.
    #[inline]
    pub fn prefetch(&self, offset: usize) {
        let _address = self.map.as_ptr().wrapping_add(self.skipped).wrapping_add(offset);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch of any address is harmless.
        unsafe {
            std::arch::x86_64::_mm_prefetch(_address.cast(), std::arch::x86_64::_MM_HINT_T1);
        }
    }

    /// A short read is mostly a wait for memory, so it also fetches the one at `next`.
    #[inline]
    pub fn read(&self, offset: usize, buf: &mut [u8], next: Option<usize>) {
        let source = self.at(offset, buf.len());
        let Some(next) = next.filter(|_| buf.len() <= hugepages::PAGE) else {
            // SAFETY: `at` checks the range, and no buffer lies in this mapping.
            return unsafe { source.copy_to_nonoverlapping(buf.as_mut_ptr(), buf.len()) };
        };

        for (line, at) in buf.as_chunks_mut::<LINE>().0.iter_mut().zip((0..).step_by(LINE)) {
            self.prefetch(next.wrapping_add(at));
            // SAFETY: as above. A command is whole sectors, and so whole lines.
            unsafe { source.add(at).copy_to_nonoverlapping(line.as_mut_ptr(), LINE) }
        }
    }

    #[inline]
    pub fn write(&self, offset: usize, buf: &[u8]) {
        // SAFETY: as for `read`.
        unsafe { copy_past_cache(buf, self.at(offset, buf.len())) }
    }

    pub fn zero(&self, offset: usize, len: usize) {
        let end = offset + len;
        let released = self.release(offset, len).unwrap_or(end..end);
        for edge in [offset..released.start, released.end..end] {
            // SAFETY: `at` checks the range.
            unsafe { self.at(edge.start, edge.len()).write_bytes(0, edge.len()) }
        }
    }

    /// Gives back the whole huge pages of a range, which then read as zeros.
    pub fn release(&self, offset: usize, len: usize) -> Option<std::ops::Range<usize>> {
        let whole = offset.next_multiple_of(HUGE_PAGE)..(offset + len) / HUGE_PAGE * HUGE_PAGE;
        if whole.is_empty() {
            return None;
        }
        let start = self.skipped + whole.start;
        // SAFETY: no reference points into the mapping, so its content may change.
        unsafe { self.map.unchecked_advise_range(UncheckedAdvice::DontNeed, start, whole.len()) }
            .ok()
            .map(|()| whole)
    }
}

/// Like a device, this neither reads the old bytes nor pushes the poller's data out of its cache.
///
/// # Safety
/// `to` may be written for the length of `bytes`, and does not overlap them.
#[inline]
unsafe fn copy_past_cache(bytes: &[u8], to: *mut u8) {
    #[cfg(target_arch = "x86_64")]
    if let (vectors, []) = bytes.as_chunks::<16>()
        && to.addr().is_multiple_of(16)
    {
        use std::arch::x86_64::{__m128i, _mm_loadu_si128, _mm_sfence, _mm_stream_si128};
        // SAFETY: `to` is aligned and long enough, and the fence comes before any other access.
        return unsafe {
            for (index, vector) in vectors.iter().enumerate() {
                _mm_stream_si128(
                    to.cast::<__m128i>().add(index),
                    _mm_loadu_si128(vector.as_ptr().cast()),
                );
            }
            _mm_sfence();
        };
    }
    // SAFETY: the caller's promise.
    unsafe { to.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
}
