//! What is kept in memory of every leaf: its pointer, and whether a table has changes to it.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::layout::Pointer;

const PAGE_LEAVES: usize = 512;

#[derive(Default)]
pub struct Leaf {
    pointer: AtomicU32,
    /// The number of the last table that got a change of one of its sums.
    changed_in: AtomicU32,
}

impl Leaf {
    #[inline]
    pub fn pointer(&self) -> Pointer {
        Pointer(self.pointer.load(Acquire))
    }

    /// For the control core only.
    pub fn point_to(&self, pointer: Pointer) {
        self.pointer.store(pointer.0, Release);
    }

    #[inline]
    pub fn changed_in(&self) -> u32 {
        self.changed_in.load(Acquire)
    }

    #[inline]
    pub fn note_change(&self, table: u32) {
        if self.changed_in.load(Relaxed) < table {
            self.changed_in.fetch_max(table, Release);
        }
    }
}

/// Paged, so that a grown list shares its old pages with the pollers that still use them.
#[derive(Clone, Default)]
pub struct Leaves(Arc<Vec<Arc<[Leaf]>>>);

impl Leaves {
    pub fn grow(&mut self, leaves: u64) {
        let pages = (leaves as usize).div_ceil(PAGE_LEAVES).max(self.0.len());
        let page = || (0..PAGE_LEAVES).map(|_| Leaf::default()).collect();
        Arc::make_mut(&mut self.0).resize_with(pages, page);
    }

    #[inline]
    pub fn get(&self, leaf: u64) -> &Leaf {
        &self.0[leaf as usize / PAGE_LEAVES][leaf as usize % PAGE_LEAVES]
    }
}
