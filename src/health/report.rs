//! One drive's health, for the operator.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::drive::Watched;
use super::state::DriveState;
use crate::gate::Class;
use crate::gate::link::{Kind, Sum};
use crate::time::MICROSECOND;

/// Of the last 10 to 20 seconds, in microseconds, waits at the gate included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Percentiles {
    pub p50_us: u64,
    pub p99_us: u64,
    pub p999_us: u64,
    pub max_us: u64,
}

impl From<Histogram<u64>> for Percentiles {
    fn from(latency: Histogram<u64>) -> Self {
        let [p50_us, p99_us, p999_us] = [0.5, 0.99, 0.999].map(|at| latency.value_at_quantile(at));
        Self { p50_us, p99_us, p999_us, max_us: latency.max() }
    }
}

/// Counts are since the process started.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DriveReport {
    pub state: DriveState,
    pub why: String,
    pub queue_limit: u64,
    pub in_flight: u64,
    /// Reads and writes that succeeded.
    pub commands: u64,
    pub errors: u64,
    pub stalls: u64,
    pub gate: GateReport,
}

/// The finer figures, summed over the drive's gates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GateReport {
    pub waiting: u64,
    pub read_latency: Percentiles,
    pub write_latency: Percentiles,
    /// The present thresholds for a read.
    pub hedge_after_us: u64,
    pub stall_after_us: u64,
    pub slow_reads: u64,
    /// Reads that were reported late while the drive was up.
    pub hedges: u64,
    pub backoffs: u64,
    pub busy_retries: u64,
    pub media_errors: u64,
    pub host_bytes: u64,
    pub rebuild_bytes: u64,
    pub meta_bytes: u64,
}

impl DriveReport {
    pub(super) fn of(drive: &Watched) -> Self {
        let Watched { life, totals, sample, history, thresholds, backoff, .. } = drive;
        let gate = GateReport {
            waiting: sample.waiting,
            read_latency: history.recent(Kind::Read).into(),
            write_latency: history.recent(Kind::Write).into(),
            hedge_after_us: thresholds.hedge / MICROSECOND,
            stall_after_us: thresholds.stall[Kind::Read as usize] / MICROSECOND,
            slow_reads: totals[Sum::SlowReads],
            hedges: totals[Sum::Hedges],
            backoffs: backoff.stream,
            busy_retries: totals[Sum::Retries],
            media_errors: totals[Sum::MediaErrors],
            host_bytes: totals[Sum::Bytes(Class::Host)],
            rebuild_bytes: totals[Sum::Bytes(Class::Rebuild)],
            meta_bytes: totals[Sum::Bytes(Class::Meta)],
        };
        Self {
            state: life.state,
            why: life.why.clone(),
            queue_limit: backoff.limit,
            in_flight: sample.running,
            commands: totals[Sum::Count(Kind::Read)] + totals[Sum::Count(Kind::Write)],
            errors: totals[Sum::Errors],
            stalls: life.stalls,
            gate,
        }
    }
}
