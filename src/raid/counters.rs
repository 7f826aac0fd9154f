//! What one poller has done for one volume.

use crate::stats::{Counter, SharedLatency};

#[derive(Default)]
#[repr(align(128))]
pub struct VolumeCounters {
    pub reads: Counter,
    pub read_bytes: Counter,
    pub writes: Counter,
    pub written_bytes: Counter,
    pub errors: Counter,
    /// Reads that were raced, and races that the second read won.
    pub hedges: Counter,
    pub hedges_won: Counter,
    /// Written to stale members.
    pub rebuilt_bytes: Counter,
    /// Rewritten after a failed read, or because a scrub found them wrong.
    pub repaired_bytes: Counter,
    /// Units in which a scrub found members that disagree, and could not tell which is wrong.
    pub mismatches: Counter,
    /// The last epoch of which an update found no room in the log for the control core.
    pub unlogged_epoch: Counter,
    /// The control core's order: what hosts keep while rebuild goes ahead of them, and else 0.
    host_percent: Counter,
    pub read_latency: SharedLatency,
    pub write_latency: SharedLatency,
}

impl VolumeCounters {
    /// `None` while hosts have priority.
    #[inline]
    pub fn host_percent(&self) -> Option<u8> {
        Some(self.host_percent.get() as u8).filter(|&percent| percent > 0)
    }

    /// Leaves the poller's cache line alone when nothing changes.
    pub fn set_host_percent(&self, percent: Option<u8>) {
        if self.host_percent() != percent {
            self.host_percent.set(percent.unwrap_or(0).into());
        }
    }
}
