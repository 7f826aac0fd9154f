//! The bytes of a drive of any size, of which only the pages that hold something take memory.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use hugepages::PAGE;

const WORD: usize = size_of::<u64>();
const FANOUT: usize = 128;

/// A radix tree that all queues share. A page is allocated when something other than zeros is
/// first written to it, and is kept from then on, so readers need no lock. Every range is whole
/// sectors. As on a real drive, overlapping commands may tear each other.
pub struct Sparse {
    root: OnceLock<Node>,
    /// The bytes that the root covers: a page times a power of [`FANOUT`], and so a power of two.
    /// This is its logarithm, because the number itself can exceed 64 bits.
    root_shift: u32,
}

enum Node {
    Table(Box<[OnceLock<Node>]>),
    Page(Box<[AtomicU64]>),
}

impl Node {
    fn empty(shift: u32) -> Self {
        if shift == PAGE.ilog2() {
            Self::Page((0..PAGE / WORD).map(|_| AtomicU64::new(0)).collect())
        } else {
            Self::Table((0..FANOUT).map(|_| OnceLock::new()).collect())
        }
    }
}

impl Sparse {
    pub fn new(size: u64) -> Self {
        let mut root_shift = PAGE.ilog2();
        while 1 << root_shift < u128::from(size) {
            root_shift += FANOUT.ilog2();
        }
        Self { root: OnceLock::new(), root_shift }
    }

    pub fn read(&self, offset: u64, buf: &mut [u8]) {
        for (at, part) in pages(offset, buf.len()) {
            let Some(words) = self.words_from(at, false) else {
                buf[part].fill(0);
                continue;
            };
            for (bytes, word) in buf[part].as_chunks_mut::<WORD>().0.iter_mut().zip(words) {
                *bytes = word.load(Relaxed).to_ne_bytes();
            }
        }
    }

    pub fn write(&self, offset: u64, buf: &[u8]) {
        for (at, part) in pages(offset, buf.len()) {
            let new = buf[part].as_chunks::<WORD>().0.iter().map(|word| u64::from_ne_bytes(*word));
            // A fold has no early exit, which lets the compiler use vectors.
            let holds_something = new.clone().fold(0, |any, word| any | word) != 0;
            let words = self.words_from(at, holds_something).unwrap_or_default();
            words.iter().zip(new).for_each(|(word, new)| word.store(new, Relaxed));
        }
    }

    pub fn zero(&self, offset: u64, len: u64) {
        let end = offset + len;
        let mut at = offset;
        while at < end {
            let (page, shift) = self.find(at, false);
            // This skips at once all that an absent table would cover.
            let last = at | u64::MAX.checked_shl(shift).map_or(u64::MAX, |high| !high);
            let next = last.saturating_add(1).min(end);
            let words = page.unwrap_or_default().iter().skip(word_in_page(at));
            words.take((next - at) as usize / WORD).for_each(|word| word.store(0, Relaxed));
            at = next;
        }
    }

    /// The words from `offset` to the end of its page, if that exists or is to be created.
    fn words_from(&self, offset: u64, create: bool) -> Option<&[AtomicU64]> {
        self.find(offset, create).0.map(|page| &page[word_in_page(offset)..])
    }

    /// The page that holds `offset`, and the logarithm of what it covers, or else of what the
    /// first absent node on the way to it would cover.
    fn find(&self, offset: u64, create: bool) -> (Option<&[AtomicU64]>, u32) {
        let (mut slot, mut shift) = (&self.root, self.root_shift);
        loop {
            match if create { Some(slot.get_or_init(|| Node::empty(shift))) } else { slot.get() } {
                None => return (None, shift),
                Some(Node::Page(words)) => return (Some(words), shift),
                Some(Node::Table(children)) => {
                    shift -= FANOUT.ilog2();
                    slot = &children[(offset >> shift) as usize % FANOUT];
                }
            }
        }
    }
}

fn word_in_page(offset: u64) -> usize {
    (offset % PAGE as u64) as usize / WORD
}

/// Cuts a command at page boundaries, into each part's place on the drive and in the buffer.
fn pages(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let part = done..len.min(done + PAGE - (at % PAGE as u64) as usize);
        done = part.end;
        (!part.is_empty()).then_some((at, part))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pages_held(slot: &OnceLock<Node>) -> usize {
        match slot.get() {
            None => 0,
            Some(Node::Page(_)) => 1,
            Some(Node::Table(children)) => children.iter().map(pages_held).sum(),
        }
    }

    #[test]
    fn only_pages_that_were_given_something_take_memory() {
        let sparse = Sparse::new(1 << 40);
        let mut buf = vec![0; 3 * PAGE];
        sparse.write(1 << 39, &buf);
        sparse.read(1 << 38, &mut buf);
        sparse.zero(0, 1 << 40);
        assert!(sparse.root.get().is_none());
        buf[2 * PAGE - 1] = 1;
        sparse.write(1 << 39, &buf);
        assert_eq!(pages_held(&sparse.root), 1);
    }

    #[test]
    fn it_agrees_with_flat_memory_at_the_end_of_the_largest_drive() {
        const SECTORS: usize = 3 * FANOUT * PAGE / 512;
        let start = u64::MAX - 511 - 512 * SECTORS as u64;
        let mut state = 1u64;
        let mut below = |limit: usize| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 33) as usize % limit
        };
        let (sparse, mut flat) = (Sparse::new(u64::MAX), vec![0u8; 512 * SECTORS]);
        for step in 0..400 {
            let first = below(SECTORS);
            let most = if step % 16 == 0 { SECTORS } else { 40 };
            let range = 512 * first..512 * (first + 1 + below(most)).min(SECTORS);
            let offset = start + range.start as u64;
            if step % 4 == 0 {
                sparse.zero(offset, range.len() as u64);
                flat[range].fill(0);
            } else {
                flat[range.clone()].chunks_mut(512).for_each(|it| it.fill(below(2) as u8));
                sparse.write(offset, &flat[range]);
            }
            if step % 40 == 39 {
                let mut found = vec![0xee; flat.len()];
                sparse.read(start, &mut found);
                assert!(found == flat, "after step {step}");
            }
        }
    }
}
