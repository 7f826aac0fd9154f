//! A job as plain data, and what follows from its options.

use std::fmt::Display;

use drivers::Nanos;

use super::distribution::Distribution;
use super::error::Blamed;
use super::pattern::Pattern;
use super::sizes::Sizes;
use super::steady::SteadyState;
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

/// How a job with several files takes turns among them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum FileOrder {
    #[default]
    RoundRobin,
    Sequential,
    Random,
}

/// The jobs that `exitall` ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ExitScope {
    #[default]
    Group,
    Running,
    All,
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
    pub(crate) file_count: usize,
    pub(crate) file_order: FileOrder,
    pub(crate) ios_per_file: u64,
    pub(crate) may_create: bool,
    pub(crate) overwrite: bool,
    pub(crate) fill_device: bool,
    pub(crate) unlink: bool,
    pub(crate) engine: Engine,
    pub(crate) buffered: bool,
    pub(crate) invalidate: bool,
    pub(crate) filesize: Option<u64>,
    pub(crate) size: Option<Amount>,
    pub(crate) offset: Amount,
    pub(crate) offset_increment: Amount,
    /// What `zonemode` says, if it is given.
    pub(crate) strided: Option<bool>,
    pub(crate) zone_size: u64,
    pub(crate) zone_range: u64,
    pub(crate) zone_skip: u64,

    pub(crate) rw: String,
    /// The bytes that a sequential job leaves out after each I/O, or steps back if negative.
    pub(crate) skip: i64,
    pub(crate) read_percent: u64,
    pub(crate) sizes: [Sizes; 3],
    pub(crate) align: [u64; 3],
    pub(crate) random_percent: [u64; 3],
    pub(crate) distribution: Distribution,
    pub(crate) sequence_stride: bool,
    pub(crate) sprandom: bool,
    pub(crate) overprovisioning: f64,
    pub(crate) regions: u64,
    pub(crate) no_random_map: bool,
    pub(crate) repeatable: bool,
    pub(crate) seed: Option<u64>,
    pub(crate) zero_buffers: bool,
    pub(crate) refill_buffers: bool,
    pub(crate) scramble_buffers: bool,
    pub(crate) buffer_pattern: Option<Pattern>,
    pub(crate) compress_percent: u64,
    pub(crate) compress_chunk: u64,
    pub(crate) dedupe_percent: u64,
    pub(crate) dedupe_from_set: bool,
    pub(crate) dedupe_set_percent: u64,
    pub(crate) dedupe_global: bool,
    pub(crate) fua: bool,
    pub(crate) flush_every: u64,
    pub(crate) flush_at_end: bool,

    pub(crate) depth: usize,
    pub(crate) clones: usize,
    pub(crate) cpus: Vec<usize>,
    pub(crate) share_cpus: bool,
    /// The cores of `numa_cpu_nodes`, and the nodes in it that have none.
    pub(crate) node_cpus: Vec<usize>,
    pub(crate) absent_nodes: Vec<usize>,
    pub(crate) rate: [u64; 3],
    pub(crate) rate_iops: [u64; 3],
    pub(crate) poisson: bool,
    pub(crate) think_time: Nanos,
    pub(crate) think_every: u64,
    pub(crate) flow: u64,
    pub(crate) flow_id: u64,
    pub(crate) flow_sleep: Nanos,

    pub(crate) rate_min: [u64; 3],
    pub(crate) rate_iops_min: [u64; 3],
    pub(crate) rate_cycle: Nanos,
    pub(crate) max_latency: [Nanos; 3],
    pub(crate) latency_target: Nanos,
    pub(crate) latency_window: Nanos,
    pub(crate) latency_percentile: f64,
    pub(crate) latency_run: bool,
    pub(crate) steady: SteadyState,

    pub(crate) io_size: Option<Amount>,
    pub(crate) number_ios: u64,
    pub(crate) loops: u64,
    pub(crate) runtime: Nanos,
    pub(crate) time_based: bool,
    pub(crate) ramp_time: Nanos,
    pub(crate) start_delay: Nanos,
    pub(crate) stonewall: bool,
    pub(crate) wait_for: Option<String>,
    pub(crate) exit_all: bool,
    pub(crate) exit_scope: ExitScope,
    pub(crate) exit_all_on_error: bool,
    /// For reads, writes and verification.
    pub(crate) continue_on_error: [bool; 3],
    pub(crate) ignored_errors: [Vec<i32>; 3],

    pub(crate) verify: bool,
    pub(crate) verify_pattern: Option<Pattern>,
    /// The pattern is written with no header.
    pub(crate) bare_pattern: bool,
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
    pub(crate) log_offset: bool,
}

impl Job {
    pub(crate) fn blame<T: Display>(&self, about: T) -> Blamed<T> {
        Blamed { job: self.name.clone(), about }
    }

    pub(crate) fn is_set(&self, key: &str) -> bool {
        self.settings.iter().any(|setting| setting.key == key)
    }

    /// Whether each write follows a trim of the same blocks.
    pub(crate) fn trims_first(&self) -> bool {
        self.rw.ends_with("trimwrite")
    }

    /// The length of a zone, if the job works through one after another.
    pub(crate) fn zone_len(&self) -> Option<u64> {
        let len = if self.zone_range == 0 { self.zone_size } else { self.zone_range };
        (self.zone_size > 0).then_some(len)
    }

    /// Whether it writes a pattern, or data that compresses or repeats.
    pub(crate) fn shapes_data(&self) -> bool {
        self.buffer_pattern.is_some() || self.compress_percent > 0 || self.dedupe_percent > 0
    }

    /// Whether the log at this place in `logs` has a line for each I/O instead of each window.
    pub(crate) fn logs_each(&self, log: usize) -> bool {
        self.logs[log].is_some() && self.log_window == 0 && (log == 0 || self.log_offset)
    }

    pub(crate) fn is_random(&self) -> bool {
        self.rw.starts_with("rand")
    }

    pub(crate) fn directions(&self) -> &'static [Direction] {
        match (self.rw.trim_start_matches("rand"), self.read_percent) {
            ("read", _) | ("rw", 100) => &[Direction::Read],
            ("write", _) | ("rw", 0) => &[Direction::Write],
            ("trim", _) => &[Direction::Trim],
            ("trimwrite", _) => &[Direction::Trim, Direction::Write],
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

    /// The shortest range of whole smallest blocks that holds a largest one.
    pub(crate) fn least_range(&self) -> u64 {
        self.largest_block().next_multiple_of(self.smallest_block())
    }

    /// What random offsets in `direction` are multiples of.
    pub(crate) fn alignment(&self, direction: Direction) -> u64 {
        match self.align[direction as usize] {
            0 => self.sizes[direction as usize].min,
            align => align,
        }
    }
}
