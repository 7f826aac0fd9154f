//! The mapping of BAR 0 through which pollers ring doorbells, and the barriers around DMA.

use std::io;

use memmap2::MmapRaw;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};

use crate::nvme::register::DOORBELLS;

pub(super) struct Doorbells {
    bar: MmapRaw,
    stride: usize,
}

impl Doorbells {
    pub fn new(bar: MmapRaw, stride: u32) -> Self {
        Self { bar, stride: stride as usize }
    }

    /// How many queue pairs, the admin's included, have their doorbells inside the BAR.
    pub fn pairs(&self) -> usize {
        self.bar.len().saturating_sub(DOORBELLS as usize) / (2 * self.stride)
    }

    #[inline]
    pub fn ring_submission(&self, queue: u16, tail: u16) {
        self.ring(2 * usize::from(queue), tail);
    }

    #[inline]
    pub fn ring_completion(&self, queue: u16, head: u16) {
        self.ring(2 * usize::from(queue) + 1, head);
    }

    #[inline]
    fn ring(&self, index: usize, value: u16) {
        let offset = DOORBELLS as usize + index * self.stride;
        assert!(offset + 4 <= self.bar.len());
        dma_barrier();
        // SAFETY: the register is aligned, and inside the mapping.
        unsafe { self.bar.as_mut_ptr().add(offset).cast::<u32>().write_volatile(value.into()) };
    }

    /// Puts plain memory in the BAR's place, in one step. The mapping no longer holds the device
    /// open, and pollers that still ring, with no lock and no check, reach nothing.
    pub fn detach(&self) -> io::Result<()> {
        let (start, len) = (self.bar.as_mut_ptr().cast(), self.bar.len());
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the range is our own mapping, and is only ever reached by volatile writes.
        unsafe { mmap_anonymous(start, len, access, MapFlags::PRIVATE | MapFlags::FIXED) }?;
        Ok(())
    }
}

/// Orders this core's accesses to DMA memory and registers as a device sees them.
#[inline]
pub(super) fn dma_barrier() {
    use std::sync::atomic::{Ordering, fence};

    #[cfg(target_arch = "aarch64")]
    // SAFETY: a barrier touches nothing. `fence` alone would stop short of devices.
    unsafe {
        std::arch::asm!("dmb osh", options(nostack, preserves_flags));
    }
    // x86 keeps the order by itself, so there this only restrains the compiler.
    fence(Ordering::AcqRel);
}
