//! A drive's states, the one table of the moves between them, and the figures of its gates.

use std::fmt;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DriveState {
    Up,
    /// Slow for now: avoided where redundancy allows, and probed until it recovers.
    Stalled,
    /// Not trusted: read as a last resort, never written, and drained.
    SoftFailed,
    /// Unreachable, and expected back.
    Down,
    /// Unreachable, and to be rebuilt.
    Dead,
    /// Removed for good.
    Gone,
}

impl DriveState {
    pub const ALL: [Self; 6] =
        [Self::Up, Self::Stalled, Self::SoftFailed, Self::Down, Self::Dead, Self::Gone];

    /// Whether the drive takes commands.
    pub fn is_open(self) -> bool {
        matches!(self, Self::Up | Self::Stalled | Self::SoftFailed)
    }

    pub fn can_become(self, next: Self) -> bool {
        use DriveState::*;
        matches!(
            (self, next),
            (Up, Stalled | SoftFailed | Down)
                | (Stalled, Up | SoftFailed | Down)
                | (SoftFailed, Up | Dead | Gone)
                | (Down, Up | Stalled | SoftFailed | Dead | Gone)
                | (Dead, Up | Stalled | SoftFailed | Down | Gone)
                | (Gone, Down)
        )
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Stalled => "stalled",
            Self::SoftFailed => "soft-failed",
            Self::Down => "down",
            Self::Dead => "dead",
            Self::Gone => "gone",
        }
    }
}

impl fmt::Display for DriveState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The health settings that suit a kind of drive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Preset {
    #[default]
    #[serde(alias = "ssd")]
    Nvme,
    #[serde(alias = "hdd")]
    Disk,
}

/// A drive's finer figures, summed over its gates.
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
