//! The per-region maps, as pollers see them.
//!
//! The control core alone changes a region's state. A bit that *permits* a write (written, intent,
//! stale) appears here only once it is durable, and disappears before its removal is.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::geometry::{MAX_MEMBERS, Members};

/// The low bits name the members on which the region is stale; the flags follow.
pub type RegionState = u64;

pub const STALE: Members = (1 << MAX_MEMBERS) - 1;
/// Has been zeroed on every member. Without it the region reads as zeros, whatever they hold.
pub const WRITTEN: RegionState = 1 << 59;
/// May have writes in flight or in a drive's cache.
pub const INTENT: RegionState = 1 << 60;
/// Had its intent set at a crash: copies may differ, and parity is not to be trusted.
pub const NEEDS_RESYNC: RegionState = 1 << 61;
/// Is being resynced, so writes go to its stale members too.
pub const SYNCING: RegionState = 1 << 62;
/// Reads as unwritten, but the drives do not say so yet.
pub const DISCARDING: RegionState = 1 << 63;

const PAGE_REGIONS: usize = 256;

/// States are read by every I/O and stamps written by many, so they share no cache line.
struct Page {
    states: [AtomicU64; PAGE_REGIONS],
    last_write: [AtomicU64; PAGE_REGIONS],
}

/// Paged, so that a grown map shares its old pages with the pollers that still use them.
#[derive(Clone, Default)]
pub struct RegionMap(Vec<Arc<Page>>);

impl RegionMap {
    pub fn grow(&mut self, regions: usize) {
        let page = || Page {
            states: [const { AtomicU64::new(0) }; PAGE_REGIONS],
            last_write: [const { AtomicU64::new(0) }; PAGE_REGIONS],
        };
        let pages = regions.div_ceil(PAGE_REGIONS).max(self.0.len());
        self.0.resize_with(pages, || Arc::new(page()));
    }

    #[inline]
    fn locate(&self, region: u32) -> (&Page, usize) {
        (&self.0[region as usize / PAGE_REGIONS], region as usize % PAGE_REGIONS)
    }

    #[inline]
    pub fn state(&self, region: u32) -> RegionState {
        let (page, index) = self.locate(region);
        page.states[index].load(Ordering::Acquire)
    }

    /// For the control core only.
    pub fn change(&self, region: u32, set: RegionState, clear: RegionState) {
        let (page, index) = self.locate(region);
        page.states[index].store(self.state(region) & !clear | set, Ordering::Release);
    }

    /// Notes a write in `epoch`. The line is written once per epoch, not once per write.
    #[inline]
    pub fn touch(&self, region: u32, epoch: u64) {
        let (page, index) = self.locate(region);
        if page.last_write[index].load(Ordering::Relaxed) < epoch {
            page.last_write[index].fetch_max(epoch, Ordering::Relaxed);
        }
    }

    pub fn last_write(&self, region: u32) -> u64 {
        let (page, index) = self.locate(region);
        page.last_write[index].load(Ordering::Relaxed)
    }
}
