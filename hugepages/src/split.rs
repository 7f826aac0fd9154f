//! A buffer that several drives fill at once, each in a piece of its own.

use std::ops::Range;

use crate::block::BlockRef;
use crate::{Buf, MAX_BUF, PAGE};

/// One bit for each page that a buffer can touch.
#[derive(Clone, Copy)]
struct PageSet([u64; MAX_BUF / PAGE / 64]);

impl PageSet {
    const EMPTY: Self = Self([0; _]);
    const ALL: Self = Self([u64::MAX; _]);

    /// The words that hold `pages`, each with the mask of those pages.
    #[inline]
    fn masks(Range { start, end }: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
        let words = if start < end { start / 64..end.div_ceil(64) } else { 0..0 };
        words.map(move |word| {
            let below = start.saturating_sub(64 * word);
            let above = (64 * (word + 1)).saturating_sub(end);
            (word, u64::MAX << below & u64::MAX >> above)
        })
    }

    #[inline]
    fn is_empty(&self) -> bool {
        self.0.iter().fold(0, |any, word| any | word) == 0
    }

    fn has_any(&self, pages: Range<usize>) -> bool {
        Self::masks(pages).any(|(word, mask)| self.0[word] & mask != 0)
    }

    fn insert(&mut self, pages: Range<usize>) {
        Self::masks(pages).for_each(|(word, mask)| self.0[word] |= mask);
    }

    fn remove(&mut self, pages: Range<usize>) {
        Self::masks(pages).for_each(|(word, mask)| self.0[word] &= !mask);
    }
}

/// A buffer that lends out disjoint pieces of itself, each as a [`Buf`].
///
/// A page that a piece touches is *away*, and cannot be reached or lent, until the piece has been
/// [taken back](Self::take_back). The other pages stay usable, even if a drive never returns its
/// piece. Every page is back once the block has no other reference.
///
/// No bytes can be lent while they are being read:
///
/// ```compile_fail,E0502
/// fn lend_while_reading(split: &mut ballast_hugepages::SplitBuf) -> Option<u8> {
///     let bytes = split.get(0..512)?;
///     split.lend(0..512)?.fill(0);
///     Some(bytes[0])
/// }
/// ```
pub struct SplitBuf {
    /// Never frozen. Its bytes are this buffer's alone, except on the pages that are away.
    whole: BlockRef,
    away: PageSet,
}

impl SplitBuf {
    /// If `buf` is not writable, all of it is away for as long as that lasts.
    #[inline]
    pub fn new(Buf(mut whole): Buf) -> Self {
        let away = if std::mem::take(&mut whole.frozen) { PageSet::ALL } else { PageSet::EMPTY };
        Self { whole, away }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.whole.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether no page is away.
    #[inline]
    pub fn is_whole(&self) -> bool {
        self.whole.is_last() || self.away.is_empty()
    }

    /// How far the byte at `offset` lies from the start of the first page.
    #[inline]
    fn position(&self, offset: usize) -> usize {
        self.whole.address().addr() % PAGE + offset
    }

    /// Whether the byte at `offset` is the first of a page.
    #[inline]
    pub fn is_page_aligned(&self, offset: usize) -> bool {
        self.position(offset).is_multiple_of(PAGE)
    }

    fn pages_touched(&self, range: &Range<usize>) -> Range<usize> {
        self.position(range.start) / PAGE..self.position(range.end).div_ceil(PAGE)
    }

    /// The bytes in `range`, if they are within the buffer and none is away.
    #[inline]
    fn present(&self, range: Range<usize>) -> Option<*mut [u8]> {
        let inside = range.start <= range.end && range.end <= self.len();
        let present =
            inside && (self.whole.is_last() || !self.away.has_any(self.pages_touched(&range)));
        let start = self.whole.address().wrapping_add(range.start);
        present.then(|| std::ptr::slice_from_raw_parts_mut(start, range.len()))
    }

    /// `None` if any of `range` is away, or outside the buffer.
    #[inline]
    pub fn get(&self, range: Range<usize>) -> Option<&[u8]> {
        // SAFETY: bytes that are present are this buffer's alone, and lending them takes `&mut`.
        self.present(range).map(|bytes| unsafe { &*bytes })
    }

    /// `None` if any of `range` is away, or outside the buffer.
    #[inline]
    pub fn get_mut(&mut self, range: Range<usize>) -> Option<&mut [u8]> {
        // SAFETY: bytes that are present are this buffer's alone.
        self.present(range).map(|bytes| unsafe { &mut *bytes })
    }

    /// Copies the pages that are not away to their places in `other`, which is at least as long.
    pub fn copy_present_to(&self, other: &mut [u8]) {
        let mut start = 0;
        while start < self.len() {
            let end = self.len().min(start + PAGE - self.position(start) % PAGE);
            if let Some(bytes) = self.get(start..end) {
                other[start..end].copy_from_slice(bytes);
            }
            start = end;
        }
    }

    /// `None` if any of `range` is away, or outside the buffer.
    #[inline]
    pub fn lend(&mut self, range: Range<usize>) -> Option<Buf> {
        if range == (0..self.len()) && self.is_whole() {
            self.away = PageSet::ALL;
        } else {
            self.mark_away(range.clone())?;
        }
        Some(Buf(self.whole.slice(range)))
    }

    fn mark_away(&mut self, range: Range<usize>) -> Option<()> {
        if self.whole.is_last() {
            self.away = PageSet::EMPTY;
        }
        self.present(range.clone())?;
        self.away.insert(self.pages_touched(&range));
        Some(())
    }

    /// Regains the pages that `piece` covers in full, unless its bytes are still shared. Gives back
    /// a buffer that is no piece of this one.
    #[inline]
    pub fn take_back(&mut self, piece: Buf) -> Result<(), Buf> {
        let Some(range) = self.whole.range_of(&piece.0) else { return Err(piece) };
        match (piece.0.frozen, range.len() == self.len()) {
            (true, _) => {}
            (false, true) => self.away = PageSet::EMPTY,
            (false, false) => self
                .away
                .remove(self.position(range.start).div_ceil(PAGE)..self.position(range.end) / PAGE),
        }
        self.whole.release(piece.0);
        Ok(())
    }

    /// The whole buffer again, or `None` if a page is away.
    #[inline]
    pub fn join(self) -> Option<Buf> {
        self.is_whole().then_some(Buf(self.whole))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Arena, Pool};

    fn pool() -> Pool {
        Arena::with_small_pages(2 * MAX_BUF).unwrap().pool(2 * MAX_BUF).unwrap()
    }

    fn pages(range: Range<usize>) -> Range<usize> {
        range.start * PAGE..range.end * PAGE
    }

    #[test]
    fn exactly_the_pages_of_a_piece_are_away_until_it_is_back() {
        let mut split = SplitBuf::new(pool().alloc(MAX_BUF).unwrap());
        // Another piece stays out, so that only the bitmap can tell what is present.
        let _last = split.lend(pages(255..256)).unwrap();
        for lent in [0..1, 0..64, 63..65, 64..128, 1..255, 130..131] {
            let piece = split.lend(pages(lent.clone())).unwrap();
            for page in 0..255 {
                assert_eq!(split.get(pages(page..page + 1)).is_none(), lent.contains(&page));
            }
            assert!(split.lend(pages(lent.end - 1..lent.end)).is_none());
            assert!(split.lend(0..MAX_BUF).is_none());
            split.take_back(piece).unwrap();
            assert!(split.get_mut(pages(0..255)).is_some());
        }
        assert!(split.join().is_none());
    }

    #[test]
    fn pieces_filled_on_other_threads_join_into_one_buffer() {
        let mut split = SplitBuf::new(pool().alloc(3 * PAGE).unwrap());
        let fillers = [0, 1, 2].map(|page| {
            let mut piece = split.lend(pages(page..page + 1)).unwrap();
            std::thread::spawn(move || {
                piece.fill(page as u8);
                piece
            })
        });
        for filler in fillers.into_iter().rev() {
            split.take_back(filler.join().unwrap()).unwrap();
        }
        assert_eq!(*split.join().unwrap(), [[0; PAGE], [1; PAGE], [2; PAGE]].concat());
    }

    #[test]
    fn only_what_is_present_is_copied() {
        let mut buf = pool().alloc(3 * PAGE).unwrap().narrow(512..3 * PAGE);
        buf.fill(1);
        let mut split = SplitBuf::new(buf);
        let _held = split.lend(PAGE - 512..2 * PAGE - 512).unwrap();
        let mut copy = vec![0; split.len()];
        split.copy_present_to(&mut copy);
        assert_eq!(copy, [&[1; PAGE - 512][..], &[0; PAGE], &[1; PAGE]].concat());
    }

    #[test]
    fn a_piece_does_not_bring_back_bytes_that_others_still_hold() {
        let mut pool = pool();
        let mut split = SplitBuf::new(pool.alloc(PAGE).unwrap());
        let mut piece = split.lend(0..PAGE).unwrap();
        assert!(split.take_back(pool.alloc(PAGE).unwrap()).is_err());
        let reader = piece.share(0..8);
        split.take_back(piece).unwrap();
        assert!(split.get_mut(0..8).is_none());
        drop(reader);

        let mut inner = SplitBuf::new(split.lend(0..PAGE).unwrap());
        split.take_back(inner.lend(0..512).unwrap()).unwrap();
        assert!(split.get(512..1024).is_none());
        drop(inner);
        assert!(split.join().is_some());
    }

    #[test]
    fn shared_bytes_cannot_be_lent() {
        let shared = pool().alloc(PAGE).unwrap().freeze();
        let mut split = SplitBuf::new(shared.clone().into());
        assert!(split.lend(0..PAGE).is_none() && split.get_mut(0..1).is_none());
        drop(shared);
        assert!(split.lend(0..512).unwrap().is_writable());
    }
}
