//! Counted references to a pool's blocks, and their lock-free way back to the pool.

use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicPtr, AtomicU8, AtomicU32, AtomicUsize, Ordering, fence};

use crossbeam_utils::CachePadded;

use crate::PAGE;

const END: u32 = u32::MAX;

/// Each takes a cache line, as neighbouring blocks are counted by different cores.
#[derive(Default)]
#[repr(align(64))]
struct Header {
    references: AtomicU32,
    next_returned: AtomicU32,
    order: AtomicU8,
    page: u32,
    /// Set when the block is lent, as the table may move before that.
    table: AtomicPtr<BlockTable>,
}

/// What a pool shares with its buffers: a header per page, and a stack of returned blocks.
pub(crate) struct BlockTable {
    base: *mut u8,
    io_address: u64,
    headers: Box<[Header]>,
    returned: CachePadded<AtomicU32>,
    /// Pages that the pool had not taken back when it was dropped.
    pub(crate) lent_at_close: AtomicUsize,
}

// SAFETY: `base` is only an address here; everything that changes is atomic.
unsafe impl Send for BlockTable {}
// SAFETY: as for `Send`.
unsafe impl Sync for BlockTable {}

impl BlockTable {
    /// # Safety
    /// The `pages` at `base` are this table's alone. They and the table stay in place until
    /// [`Self::all_returned`] holds.
    pub(crate) unsafe fn new(base: *mut u8, io_address: u64, pages: usize) -> Self {
        Self {
            base,
            io_address,
            headers: (0..pages as u32).map(|page| Header { page, ..Header::default() }).collect(),
            returned: CachePadded::new(AtomicU32::new(END)),
            lent_at_close: AtomicUsize::new(0),
        }
    }

    pub(crate) fn pages(&self) -> usize {
        self.headers.len()
    }

    /// Lends the first `len` bytes of the free block of `1 << order` pages at `page`.
    ///
    /// # Safety
    /// No reference to any of those pages exists.
    #[inline]
    pub(crate) unsafe fn lend(&self, page: u32, order: usize, len: usize) -> BlockRef {
        assert!(page as usize + (1 << order) <= self.pages() && len <= PAGE << order);
        let header = &self.headers[page as usize];
        header.references.store(1, Ordering::Relaxed);
        header.order.store(order as u8, Ordering::Relaxed);
        header.table.store(std::ptr::from_ref(self).cast_mut(), Ordering::Relaxed);
        BlockRef {
            header: NonNull::from(header),
            start: self.base.wrapping_add(page as usize * PAGE),
            len: len as u32,
            frozen: false,
        }
    }

    /// Calls `take` with the page and order of each block returned since the last call.
    #[inline]
    pub(crate) fn drain_returned(&self, mut take: impl FnMut(u32, usize)) {
        if self.returned.load(Ordering::Relaxed) == END {
            return;
        }
        let mut page = self.returned.swap(END, Ordering::Acquire);
        while let Some(header) = self.headers.get(page as usize) {
            take(page, header.order.load(Ordering::Relaxed).into());
            page = header.next_returned.load(Ordering::Relaxed);
        }
    }

    /// Asked after the pool is gone. Once it has said no, it may go on saying so.
    pub(crate) fn all_returned(&self) -> bool {
        let mut pages = 0;
        self.drain_returned(|_, order| pages += 1 << order);
        pages == self.lent_at_close.load(Ordering::Relaxed)
    }
}

/// Keeps a block lent, and names a range of it. Who may touch those bytes is for the types that
/// wrap it to settle.
pub(crate) struct BlockRef {
    header: NonNull<Header>,
    start: *mut u8,
    len: u32,
    /// Other references may be reading these bytes.
    pub(crate) frozen: bool,
}

// SAFETY: the count and the way back to the pool are atomic, and the bytes belong to no thread.
// It must not be `Sync`, as `slice` and `release` count without atomic operations when they can.
unsafe impl Send for BlockRef {}

impl BlockRef {
    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: a table and its headers outlive every block that it lent (see `BlockTable::new`).
        unsafe { self.header.as_ref() }
    }

    #[inline]
    fn table(&self) -> &BlockTable {
        // SAFETY: `BlockTable::lend` set the pointer, and the table outlives this reference.
        unsafe { &*self.header().table.load(Ordering::Relaxed) }
    }

    /// Whether the block has no other reference. All that their holders did is then visible.
    #[inline]
    pub(crate) fn is_last(&self) -> bool {
        self.header().references.load(Ordering::Acquire) == 1
    }

    /// Another reference to `range` of these bytes.
    #[inline]
    pub(crate) fn slice(&self, range: Range<usize>) -> Self {
        assert!(range.start <= range.end && range.end <= self.len());
        let references = &self.header().references;
        if self.is_last() {
            references.store(2, Ordering::Relaxed);
        } else if references.fetch_add(1, Ordering::Relaxed) > i32::MAX as u32 {
            // Only leaked references get this far, and a count that wrapped would free the block.
            std::process::abort();
        }
        let start = self.start.wrapping_add(range.start);
        Self { header: self.header, start, len: range.len() as u32, frozen: self.frozen }
    }

    #[inline]
    pub(crate) fn narrow(&mut self, range: Range<usize>) {
        assert!(range.start <= range.end && range.end <= self.len());
        self.start = self.start.wrapping_add(range.start);
        self.len = range.len() as u32;
    }

    /// Where the bytes of `other` lie among these, if they all do.
    #[inline]
    pub(crate) fn range_of(&self, other: &Self) -> Option<Range<usize>> {
        let start = other.start.addr().checked_sub(self.start.addr())?;
        let end = start + other.len();
        (self.header == other.header && end <= self.len()).then_some(start..end)
    }

    /// Drops `other`, with no atomic operation if these two are a block's only references.
    #[inline]
    pub(crate) fn release(&self, other: Self) {
        let references = &self.header().references;
        if self.header == other.header && references.load(Ordering::Acquire) == 2 {
            references.store(1, Ordering::Relaxed);
            std::mem::forget(other);
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub(crate) fn address(&self) -> *mut u8 {
        self.start
    }

    #[inline]
    pub(crate) fn io_address(&self) -> u64 {
        let table = self.table();
        table.io_address + (self.start.addr() - table.base.addr()) as u64
    }

    /// They are mapped and initialised for as long as this reference exists.
    #[inline]
    pub(crate) fn bytes(&self) -> *mut [u8] {
        std::ptr::slice_from_raw_parts_mut(self.start, self.len())
    }
}

impl Drop for BlockRef {
    #[inline]
    fn drop(&mut self) {
        let header = self.header();
        if !self.is_last() {
            if header.references.fetch_sub(1, Ordering::Release) != 1 {
                return;
            }
            fence(Ordering::Acquire);
        }
        let page = header.page;
        let _ = self.table().returned.fetch_update(Ordering::Release, Ordering::Relaxed, |top| {
            header.next_returned.store(top, Ordering::Relaxed);
            Some(page)
        });
    }
}
