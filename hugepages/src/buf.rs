//! Counted references to pool memory, and the lock-free way back to the pool.

use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicUsize, Ordering, fence};

use crossbeam_utils::CachePadded;

use crate::PAGE;

const END: u32 = u32::MAX;

/// A line each, as neighbouring buffers are counted by different cores.
#[derive(Default)]
#[repr(align(64))]
struct Header {
    references: AtomicU32,
    next_returned: AtomicU32,
    order: AtomicU8,
}

/// What a pool shares with its buffers: a header per page, and a stack of returned blocks.
pub(crate) struct Ledger {
    base: *mut u8,
    io_address: u64,
    headers: Box<[Header]>,
    returned: CachePadded<AtomicU32>,
    /// Pages that the pool had not taken back when it was dropped.
    pub(crate) lent_at_close: AtomicUsize,
}

// SAFETY: `base` is only an address here; everything that changes is atomic.
unsafe impl Send for Ledger {}
// SAFETY: as for `Send`.
unsafe impl Sync for Ledger {}

impl Ledger {
    /// # Safety
    /// The `pages` at `base` are this ledger's alone. They and the ledger stay in place until
    /// [`Self::all_returned`] holds.
    pub(crate) unsafe fn new(base: *mut u8, io_address: u64, pages: usize) -> Self {
        Self {
            base,
            io_address,
            headers: (0..pages).map(|_| Header::default()).collect(),
            returned: CachePadded::new(AtomicU32::new(END)),
            lent_at_close: AtomicUsize::new(0),
        }
    }

    pub(crate) fn pages(&self) -> usize {
        self.headers.len()
    }

    /// Lends the first `len` bytes of the free block of `1 << order` pages at `page`.
    #[inline]
    pub(crate) fn lend(&self, page: u32, order: usize, len: usize) -> Buf {
        assert!(page as usize + (1 << order) <= self.pages() && len <= PAGE << order);
        let header = &self.headers[page as usize];
        header.references.store(1, Ordering::Relaxed);
        header.order.store(order as u8, Ordering::Relaxed);
        Buf {
            ledger: NonNull::from(self),
            start: self.base.wrapping_add(page as usize * PAGE),
            len: len as u32,
            page,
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

/// A range of DMA memory. It returns to its pool, from any thread, when the last view is dropped,
/// so a driver that holds a view keeps the memory from being reused under a running command.
///
/// Views may overlap, as a device's access does. Whoever hands a view to a writer must leave
/// those bytes alone until it comes back. A new buffer holds whatever its last user left.
pub struct Buf {
    ledger: NonNull<Ledger>,
    start: *mut u8,
    len: u32,
    page: u32,
}

// SAFETY: the count and the way back to the pool are atomic, and the bytes belong to no thread.
unsafe impl Send for Buf {}

impl Buf {
    #[inline]
    fn ledger(&self) -> &Ledger {
        // SAFETY: the ledger outlives every buffer that it lent (see `Ledger::new`).
        unsafe { self.ledger.as_ref() }
    }

    /// Another reference to `range` of these bytes.
    #[inline]
    pub fn view(&self, range: Range<usize>) -> Self {
        assert!(range.start <= range.end && range.end <= self.len as usize);
        let header = &self.ledger().headers[self.page as usize];
        // `Buf` is not `Sync`, so nobody can race the holder of the only reference.
        if header.references.load(Ordering::Acquire) == 1 {
            header.references.store(2, Ordering::Relaxed);
        } else {
            header.references.fetch_add(1, Ordering::Relaxed);
        }
        Self {
            ledger: self.ledger,
            start: self.start.wrapping_add(range.start),
            len: range.len() as u32,
            page: self.page,
        }
    }

    /// Another reference to all of these bytes.
    #[inline]
    pub fn share(&self) -> Self {
        self.view(0..self.len as usize)
    }

    /// Shrinks this reference to `range` of its bytes.
    #[inline]
    pub fn narrow(mut self, range: Range<usize>) -> Self {
        assert!(range.start <= range.end && range.end <= self.len as usize);
        self.start = self.start.wrapping_add(range.start);
        self.len = range.len() as u32;
        self
    }

    /// The address of the first byte, for the kernel.
    #[inline]
    pub fn address(&self) -> *mut u8 {
        self.start
    }

    /// The address of the first byte, for a device that has the arena mapped.
    #[inline]
    pub fn io_address(&self) -> u64 {
        let ledger = self.ledger();
        ledger.io_address + (self.start.addr() - ledger.base.addr()) as u64
    }
}

impl Deref for Buf {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the range is inside a mapped, initialised block that this reference keeps lent.
        unsafe { std::slice::from_raw_parts(self.start, self.len as usize) }
    }
}

impl DerefMut for Buf {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`; holders of overlapping views take turns, as the type's docs say.
        unsafe { std::slice::from_raw_parts_mut(self.start, self.len as usize) }
    }
}

impl Drop for Buf {
    #[inline]
    fn drop(&mut self) {
        let ledger = self.ledger();
        let header = &ledger.headers[self.page as usize];
        if header.references.load(Ordering::Acquire) != 1 {
            if header.references.fetch_sub(1, Ordering::Release) != 1 {
                return;
            }
            fence(Ordering::Acquire);
        }
        let _ = ledger.returned.fetch_update(Ordering::Release, Ordering::Relaxed, |top| {
            header.next_returned.store(top, Ordering::Relaxed);
            Some(self.page)
        });
    }
}

impl std::fmt::Debug for Buf {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Buf({} bytes)", self.len)
    }
}
