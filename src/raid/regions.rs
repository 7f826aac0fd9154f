//! The per-region maps, as pollers see them.
//!
//! The control core alone changes a region's state. A bit that *permits* a write (written, intent,
//! stale) appears here only once it is durable, and disappears before its removal is.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::layout::{Epoch, RegionIndex, RegionState};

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
    fn locate(&self, region: RegionIndex) -> (&Page, usize) {
        (&self.0[region.index() / PAGE_REGIONS], region.index() % PAGE_REGIONS)
    }

    #[inline]
    pub fn state(&self, region: RegionIndex) -> RegionState {
        let (page, index) = self.locate(region);
        RegionState::from_bits(page.states[index].load(Ordering::Acquire))
    }

    /// For the control core only.
    pub fn change(&self, region: RegionIndex, set: RegionState, clear: RegionState) {
        let (page, index) = self.locate(region);
        let state = self.state(region).without(clear) | set;
        page.states[index].store(state.bits(), Ordering::Release);
    }

    /// Notes a write in `epoch`. The line is written once per epoch, not once per write.
    #[inline]
    pub fn touch(&self, region: RegionIndex, epoch: Epoch) {
        let (page, index) = self.locate(region);
        if page.last_write[index].load(Ordering::Relaxed) < epoch.get() {
            page.last_write[index].fetch_max(epoch.get(), Ordering::Relaxed);
        }
    }

    pub fn last_write(&self, region: RegionIndex) -> Epoch {
        let (page, index) = self.locate(region);
        Epoch::new(page.last_write[index].load(Ordering::Relaxed))
    }
}
