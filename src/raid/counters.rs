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
    pub read_latency: SharedLatency,
    pub write_latency: SharedLatency,
}
