//! A buddy allocator that merges lazily, so that a steady load reuses warm blocks of its size.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::block::BlockTable;
use crate::{Arena, Buf, MAX_BUF, PAGE};

const ORDERS: usize = (MAX_BUF / PAGE).ilog2() as usize + 1;

/// One core's share of an arena. Lending takes no lock and allocates nothing.
pub struct Pool {
    table: Arc<BlockTable>,
    /// First pages of the free blocks, by order.
    free: [Vec<u32>; ORDERS],
    free_pages: usize,
    may_merge: bool,
    _arena: Arc<Arena>,
}

impl Arena {
    /// Gives the next `size` bytes to a new pool, or `None` if fewer are left.
    pub fn pool(self: &Arc<Self>, size: usize) -> Option<Pool> {
        Some(Pool::new(self.clone(), self.reserve(size)?))
    }
}

impl Pool {
    fn new(arena: Arc<Arena>, table: Arc<BlockTable>) -> Self {
        let pages = table.pages();
        let mut free: [Vec<u32>; ORDERS] =
            std::array::from_fn(|order| Vec::with_capacity(pages >> order));
        let mut page = 0;
        for (order, list) in free.iter_mut().enumerate().rev() {
            while page + (1 << order) <= pages {
                list.push(page as u32);
                page += 1 << order;
            }
            list.reverse();
        }
        Self { table, free, free_pages: pages, may_merge: false, _arena: arena }
    }

    /// The bytes of a pool that a buffer of `len` takes up.
    #[inline]
    pub fn footprint(len: usize) -> usize {
        len.max(PAGE).next_power_of_two()
    }

    /// Lends `len` page-aligned bytes, or `None` if there is no room now or `len` exceeds
    /// [`MAX_BUF`].
    #[inline]
    pub fn alloc(&mut self, len: usize) -> Option<Buf> {
        self.free_bytes();
        self.alloc_block(len).map(|(buf, _)| buf)
    }

    /// As [`Self::alloc`], but only from the blocks that have already been taken back. Also gives
    /// the number of the block's first page, by which [`Self::take_returned`] will name it.
    #[inline]
    pub fn alloc_block(&mut self, len: usize) -> Option<(Buf, usize)> {
        if len > MAX_BUF {
            return None;
        }
        let order = (Self::footprint(len) / PAGE).ilog2() as usize;
        let page = self.free[order].pop().or_else(|| self.carve(order))?;
        self.free_pages -= 1 << order;
        // SAFETY: the block was on a free list, where it gets only when its last reference is gone.
        Some((Buf(unsafe { self.table.lend(page, order, len) }), page as usize))
    }

    #[inline]
    pub fn free_bytes(&mut self) -> usize {
        self.take_returned(|_, _| {})
    }

    pub fn size(&self) -> usize {
        self.table.pages() * PAGE
    }

    /// Takes back the blocks whose buffers have been dropped, calls `note` with the first page and
    /// the bytes of each, and returns how many bytes are free. [`Self::alloc`] and
    /// [`Self::free_bytes`] take blocks back too, and tell nobody.
    #[inline]
    pub fn take_returned(&mut self, mut note: impl FnMut(usize, usize)) -> usize {
        self.table.drain_returned(|page, order| {
            self.free[order].push(page);
            self.free_pages += 1 << order;
            self.may_merge = true;
            note(page as usize, PAGE << order);
        });
        self.free_pages * PAGE
    }

    #[cold]
    fn carve(&mut self, order: usize) -> Option<u32> {
        self.split(order).or_else(|| {
            if !self.may_merge || self.free_pages < 1 << order {
                return None;
            }
            self.merge();
            self.split(order)
        })
    }

    fn split(&mut self, order: usize) -> Option<u32> {
        let (found, page) =
            (order..ORDERS).find_map(|larger| Some((larger, self.free[larger].pop()?)))?;
        for half in order..found {
            self.free[half].push(page + (1 << half));
        }
        Some(page)
    }

    fn merge(&mut self) {
        self.may_merge = false;
        for order in 0..ORDERS - 1 {
            let [list, larger, ..] = &mut self.free[order..] else { break };
            list.sort_unstable();
            let (mut kept, mut at) = (0, 0);
            while let Some(&page) = list.get(at) {
                if list.get(at + 1) == Some(&(page ^ (1 << order))) {
                    larger.push(page);
                    at += 2;
                } else {
                    list[kept] = page;
                    kept += 1;
                    at += 1;
                }
            }
            list.truncate(kept);
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let lent = self.table.pages() - self.free_pages;
        self.table.lent_at_close.store(lent, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pool(size: usize) -> Pool {
        Arena::new(size).unwrap().pool(size).unwrap()
    }

    #[test]
    fn small_buffers_are_disjoint_and_merge_back_into_a_large_one() {
        let mut pool = pool(MAX_BUF);
        let mut bufs: Vec<Buf> = std::iter::from_fn(|| pool.alloc(PAGE)).collect();
        assert_eq!(bufs.len(), MAX_BUF / PAGE);
        for (mark, buf) in bufs.iter_mut().enumerate() {
            buf.fill(mark as u8);
        }
        for (mark, buf) in bufs.iter().enumerate() {
            assert!(buf.iter().all(|&byte| byte == mark as u8));
            assert_eq!(buf.io_address() % PAGE as u64, 0);
        }
        drop(bufs);
        assert_eq!(pool.alloc(MAX_BUF).unwrap().len(), MAX_BUF);
        assert!(pool.alloc(MAX_BUF + 1).is_none());
    }

    #[test]
    fn a_view_on_another_thread_keeps_the_block_lent() {
        let mut pool = pool(PAGE);
        let view = pool.alloc(PAGE).unwrap().freeze().slice(512..1024);
        assert!(pool.alloc(1).is_none());
        std::thread::spawn(move || drop(view)).join().unwrap();
        assert_eq!(pool.free_bytes(), PAGE);
    }

    #[test]
    fn a_buffer_outlives_its_pool_and_arena() {
        let mut buf = pool(PAGE).alloc(PAGE).unwrap();
        buf.fill(7);
        assert_eq!(buf[PAGE - 1], 7);
    }

    #[test]
    fn an_arena_is_recycled_only_when_every_buffer_is_back() {
        let arena = Arena::with_small_pages(PAGE).unwrap();
        drop(arena.pool(PAGE).unwrap().alloc(PAGE));
        let arena = arena.recycle().unwrap();
        let _lent = arena.pool(PAGE).unwrap().alloc(PAGE).unwrap();
        assert!(arena.recycle().is_none());
    }

    #[test]
    fn an_arena_gives_out_no_more_than_it_has() {
        let arena = Arena::with_small_pages(3 * PAGE).unwrap();
        let _first = arena.pool(2 * PAGE).unwrap();
        assert!(arena.pool(2 * PAGE).is_none());
        assert!(arena.pool(PAGE).is_some());
    }
}
