//! A job as plain data, and what follows from its options.

use std::fmt::Display;

use drivers::Nanos;

use super::error::Blamed;
use super::sizes::Sizes;
use super::value::Amount;

/// One `key=value`, under the option's main name.
#[derive(Clone, Debug)]
pub(crate) struct Setting {
    pub(crate) key: &'static str,
    /// Empty for a bare flag.
    pub(crate) value: String,
    pub(crate) global: bool,
    /// Where it was written.
    pub(super) origin: String,
}

/// Indexes what a job holds per direction. `Flush` has statistics only.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Direction {
    #[default]
    Read,
    Write,
    Trim,
    Flush,
}

impl Direction {
    pub(crate) const NAMES: [&str; 4] = ["read", "write", "trim", "sync"];
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Distribution {
    #[default]
    Uniform,
    Zipf(f64),
    Pareto(f64),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Engine {
    #[default]
    Queued,
    /// One command at a time, whatever `iodepth` says.
    Synchronous,
    Null,
}

/// The options are described in the table of the `options` module.
#[derive(Clone, Debug, Default)]
pub struct Job {
    pub(crate) name: String,
    /// As they were written, for the report.
    pub(crate) settings: Vec<Setting>,
    pub(crate) description: String,
    pub(crate) decimal_units: bool,

    pub(crate) filename: Option<String>,
    pub(crate) directory: String,
    pub(crate) engine: Engine,
    pub(crate) buffered: bool,
    pub(crate) filesize: Option<u64>,
    pub(crate) size: Option<Amount>,
    pub(crate) offset: Amount,
    pub(crate) offset_increment: Amount,

    pub(crate) rw: String,
    /// The bytes that a sequential job leaves out after each I/O.
    pub(crate) skip: u64,
    pub(crate) read_percent: u64,
    pub(crate) sizes: [Sizes; 3],
    pub(crate) align: [u64; 3],
    pub(crate) random_percent: [u64; 3],
    pub(crate) distribution: Distribution,
    pub(crate) no_random_map: bool,
    pub(crate) repeatable: bool,
    pub(crate) seed: Option<u64>,
    pub(crate) zero_buffers: bool,
    pub(crate) refill_buffers: bool,
    pub(crate) scramble_buffers: bool,
    pub(crate) fua: bool,
    pub(crate) flush_every: u64,
    pub(crate) flush_at_end: bool,

    pub(crate) depth: usize,
    pub(crate) clones: usize,
    pub(crate) cpus: Vec<usize>,
    pub(crate) share_cpus: bool,
    pub(crate) rate: [u64; 3],
    pub(crate) rate_iops: [u64; 3],
    pub(crate) poisson: bool,
    pub(crate) think_time: Nanos,
    pub(crate) think_every: u64,

    pub(crate) io_size: Option<Amount>,
    pub(crate) number_ios: u64,
    pub(crate) loops: u64,
    pub(crate) runtime: Nanos,
    pub(crate) time_based: bool,
    pub(crate) ramp_time: Nanos,
    pub(crate) start_delay: Nanos,
    pub(crate) stonewall: bool,
    pub(crate) exit_all: bool,
    pub(crate) exit_all_on_error: bool,
    /// For reads, writes and verification.
    pub(crate) continue_on_error: [bool; 3],

    pub(crate) verify: bool,
    pub(crate) read_back: bool,
    pub(crate) verify_only: bool,
    pub(crate) verify_backlog: u64,

    pub(crate) new_group: bool,
    pub(crate) group_reporting: bool,
    pub(crate) percentiles: Vec<f64>,
    /// File name prefixes for latency, bandwidth and IOPS.
    pub(crate) logs: [Option<String>; 3],
    pub(crate) log_window: Nanos,
    pub(crate) log_max: bool,
}

impl Job {
    pub(crate) fn blame<T: Display>(&self, about: T) -> Blamed<T> {
        Blamed { job: self.name.clone(), about }
    }

    pub(crate) fn is_random(&self) -> bool {
        self.rw.starts_with("rand")
    }

    pub(crate) fn directions(&self) -> &'static [Direction] {
        match (self.rw.trim_start_matches("rand"), self.read_percent) {
            ("read", _) | ("rw", 100) => &[Direction::Read],
            ("write", _) | ("rw", 0) => &[Direction::Write],
            ("trim", _) => &[Direction::Trim],
            _ => &[Direction::Read, Direction::Write],
        }
    }

    pub(crate) fn changes_data(&self) -> bool {
        self.directions() != [Direction::Read] && !self.verify_only
    }

    pub(crate) fn is_rated(&self) -> bool {
        self.directions().iter().any(|&d| self.rate[d as usize] + self.rate_iops[d as usize] > 0)
    }

    pub(crate) fn smallest_block(&self) -> u64 {
        self.directions().iter().map(|&d| self.sizes[d as usize].min).min().unwrap_or(1)
    }

    pub(crate) fn largest_block(&self) -> u64 {
        self.directions().iter().map(|&d| self.sizes[d as usize].max).max().unwrap_or(1)
    }

    /// What random offsets in `direction` are multiples of.
    pub(crate) fn alignment(&self, direction: Direction) -> u64 {
        match self.align[direction as usize] {
            0 => self.sizes[direction as usize].min,
            align => align,
        }
    }
}
