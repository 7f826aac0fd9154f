//! One drive's health, for the operator.

use serde::{Deserialize, Serialize};

use super::drive::Watched;
use crate::api::{DriveState, GateReport};
use crate::gate::link::Sum;
use crate::gate::{Class, Kind};
use crate::time::MICROSECOND;

/// What a drive has done wrong.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorCounts {
    pub errors: u64,
    pub media_errors: u64,
    pub stalls: u64,
}

impl ErrorCounts {
    /// These, and what other counts have gained between `before` and `now`.
    pub fn plus_gain(self, before: Self, now: Self) -> Self {
        Self {
            errors: self.errors.saturating_add(now.errors - before.errors),
            media_errors: self.media_errors.saturating_add(now.media_errors - before.media_errors),
            stalls: self.stalls.saturating_add(now.stalls - before.stalls),
        }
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
    pub gate: GateReport,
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
            gate,
        }
    }
}
