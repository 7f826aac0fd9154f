//! The fio options that are honoured: one table for job files, the command line and its help.

use super::error::ValueError;
use super::sizes::{self, Sizes};
use super::spec::{Distribution, Engine, Job};
use super::value::{Amount, choice, count, flag, per_direction, size, time};
use crate::time::{MICROSECOND, MILLISECOND, SECOND};

pub(crate) const MAX_THREADS: usize = 256;
const MAX_DEPTH: u64 = 16384;
const MANY: u64 = 1 << 48;

/// Stands for the value of an option that needs none.
pub(crate) const FLAG: &str = "0|1";

pub(crate) struct Honoured {
    /// The name, then its aliases.
    pub(crate) names: &'static [&'static str],
    pub(crate) value: &'static str,
    pub(crate) help: &'static str,
    pub(super) set: fn(&mut Job, &str) -> Result<(), ValueError>,
}

macro_rules! options {
    (
        |$job:ident, $text:ident|
        $($($name:literal)|+, $value:expr, $help:literal => $set:expr;)*
    ) => {
        &[$(Honoured {
            names: &[$($name),+],
            value: $value,
            help: $help,
            set: |$job, $text| {
                $set;
                Ok(())
            },
        }),*]
    };
}

pub(crate) const OPTIONS: &[Honoured] = options! { |job, text|
    "name", "NAME", "Starts a job; options before the first apply to all"
        => job.name = text.into();
    "description", "TEXT", "Shown in the report" => job.description = text.into();
    "filename", "URI", "A path, file:PATH, pci:ADDRESS, nvme-tcp://HOST:PORT/NQN, ram: or null:"
        => job.filename = Some(text.into());
    "directory", "PATH", "Where relative paths start" => job.directory = text.into();
    "rw" | "readwrite", "PATTERN", "read, write, trim or rw, with rand in front or :SKIP behind"
        => set_pattern(job, text)?;
    "rwmixread", "PERCENT", "The share of reads in a mix"
        => job.read_percent = percent(text)?;
    "rwmixwrite", "PERCENT", "The share of writes in a mix"
        => job.read_percent = 100 - percent(text)?;
    "bs" | "blocksize", "SIZE", "The block size, or READ,WRITE,TRIM [default: 4k]"
        => block_sizes(job, text, Sizes::fixed)?;
    "bsrange" | "blocksize_range", "LOW-HIGH", "Any multiple of LOW up to HIGH"
        => block_sizes(job, text, Sizes::range)?;
    "bssplit", "SIZE/PERCENT:...", "Block sizes with their shares"
        => block_sizes(job, text, Sizes::split)?;
    "blockalign" | "ba", "SIZE", "What random offsets are multiples of"
        => per_direction(text, &mut job.align, |text| sizes::block(text, job.decimal_units))?;
    "iodepth", "N", "I/Os in flight per job" => job.depth = count(text, 1, MAX_DEPTH)? as usize;
    "numjobs", "N", "Copies of the job, each with a thread and a queue"
        => job.clones = count(text, 1, MAX_THREADS as u64)? as usize;
    "size", "SIZE|N%", "The range's length [default: the rest of the drive]"
        => job.size = Some(Amount::parse(text, job.decimal_units)?);
    "filesize", "SIZE", "The size of ram:, null: or a new file"
        => job.filesize = Some(size(text, job.decimal_units)?);
    "offset" | "fileoffset", "SIZE|N%", "The range's start"
        => job.offset = Amount::parse(text, job.decimal_units)?;
    "offset_increment", "SIZE|N%", "Moves each copy's range on by this much"
        => job.offset_increment = Amount::parse(text, job.decimal_units)?;
    "io_size" | "io_limit", "SIZE|N%", "Bytes to move per loop [default: size]"
        => job.io_size = Some(Amount::parse(text, job.decimal_units)?);
    "number_ios", "N", "Stops after this many I/Os per loop"
        => job.number_ios = count(text, 0, MANY)?;
    "loops", "N", "Runs the workload this many times" => job.loops = count(text, 1, MANY)?;
    "runtime" | "timeout", "TIME", "Stops after this long" => job.runtime = time(text, SECOND)?;
    "time_based", FLAG, "Loops until the runtime is over" => job.time_based = flag(text)?;
    "ramp_time", "TIME", "Runs this long before measuring" => job.ramp_time = time(text, SECOND)?;
    "startdelay", "TIME", "Waits this long first" => job.start_delay = time(text, SECOND)?;
    "stonewall" | "wait_for_previous", FLAG, "Waits for the jobs before, and starts a group"
        => job.stonewall = flag(text)?;
    "rate", "SIZE", "Bytes per second, or READ,WRITE,TRIM; latency counts from when I/O is due"
        => per_direction(text, &mut job.rate, |text| size(text, job.decimal_units))?;
    "rate_iops", "N", "The same in smallest blocks per second"
        => per_direction(text, &mut job.rate_iops, |text| count(text, 0, u32::MAX.into()))?;
    "rate_process", "KIND", "linear or poisson"
        => job.poisson = choice(text, &["linear", "poisson"])? == "poisson";
    "thinktime", "TIME", "Idles this long after thinktime_blocks I/Os"
        => job.think_time = time(text, MICROSECOND)?;
    "thinktime_blocks", "N", "[default: 1]" => job.think_every = count(text, 1, MANY)?;
    "random_distribution", "KIND", "random, zipf:THETA or pareto:POWER"
        => job.distribution = distribution(text)?;
    "percentage_random", "PERCENT", "The rest of a random job's I/O is sequential"
        => per_direction(text, &mut job.random_percent, percent)?;
    "norandommap", FLAG, "Lets a random job repeat blocks within a loop"
        => job.no_random_map = flag(text)?;
    "randrepeat" | "allrandrepeat", FLAG, "The same offsets on each run [default: 1]"
        => job.repeatable = flag(text)?;
    "randseed", "N", "Seeds the offsets"
        => job.seed = Some(text.parse().or_else(|_| size(text, false))?);
    "zero_buffers", FLAG, "Writes zeros" => job.zero_buffers = flag(text)?;
    "refill_buffers", FLAG, "Writes fresh noise each time" => job.refill_buffers = flag(text)?;
    "scramble_buffers", FLAG, "Makes each written page differ [default: 1]"
        => job.scramble_buffers = flag(text)?;
    "sync", FLAG, "Sets FUA on writes"
        => job.fua = !matches!(choice(text, &["0", "none", "1", "sync", "dsync"])?, "0" | "none");
    "fsync" | "fdatasync", "N", "Flushes after every N writes"
        => job.flush_every = count(text, 0, MANY)?;
    "end_fsync" | "fsync_on_close", FLAG, "Flushes after the last write"
        => job.flush_at_end = flag(text)?;
    "verify", "KIND", "Checks every byte read, and reads all writes back; any of fio's checksums"
        => job.verify = !matches!(choice(text, CHECKSUMS)?, "0" | "none");
    "do_verify", FLAG, "Reads the writes back [default: 1]" => job.read_back = flag(text)?;
    "verify_only", FLAG, "Checks what an earlier run of this job wrote"
        => job.verify_only = flag(text)?;
    "verify_backlog", "N", "Reads back after every N writes"
        => job.verify_backlog = count(text, 0, MANY)?;
    "continue_on_error", "KIND", "none, read, write, io, verify or all"
        => job.continue_on_error = tolerated(text)?;
    "exitall", FLAG, "This job's end ends those beside it" => job.exit_all = flag(text)?;
    "exitall_on_error", FLAG, "This job's failure ends the run"
        => job.exit_all_on_error = flag(text)?;
    "cpus_allowed", "LIST", "Pins the copies to these cores, one each, such as 0,2-3"
        => job.cpus = cpus(text)?;
    "cpus_allowed_policy", "KIND", "split, or shared to let each copy use them all"
        => job.share_cpus = choice(text, &["shared", "split"])? == "shared";
    "ioengine", "NAME", "fio's synchronous engines mean iodepth=1, and null means null:"
        => job.engine = engine(text)?;
    "direct", FLAG, "I/O is always direct" => job.buffered = !flag(text)?;
    "kb_base", "N", "1024, or 1000 to make k 1000 and KiB 1024"
        => job.decimal_units = choice(text, &["1024", "1000"])? == "1000";
    "group_reporting", FLAG, "Reports a group's jobs as one" => job.group_reporting = flag(text)?;
    "new_group", FLAG, "Starts a group without waiting" => job.new_group = flag(text)?;
    "percentile_list", "P:P:...", "The percentiles to report"
        => job.percentiles = percentiles(text)?;
    "write_lat_log", "PREFIX", "Writes PREFIX_lat.N.log and PREFIX_clat.N.log"
        => job.logs[0] = Some(text.into());
    "write_bw_log", "PREFIX", "Writes PREFIX_bw.N.log" => job.logs[1] = Some(text.into());
    "write_iops_log", "PREFIX", "Writes PREFIX_iops.N.log" => job.logs[2] = Some(text.into());
    "log_avg_msec", "MS", "The window of logs and plots"
        => job.log_window = count(text, 0, 3_600_000)? * MILLISECOND;
    "log_max_value" | "log_window_value", FLAG, "Logs each window's worst latency, not its mean"
        => job.log_max = matches!(choice(text, &["0", "avg", "1", "max"])?, "1" | "max");
};

const PATTERNS: &[&str] =
    &["read", "write", "trim", "rw", "readwrite", "randread", "randwrite", "randtrim", "randrw"];

/// All mean the same here, since a block is compared with what it should hold.
#[rustfmt::skip]
const CHECKSUMS: &[&str] = &[
    "0", "none", "1", "crc32c", "crc32c-intel", "crc64", "crc32", "crc16", "crc7", "md5", "xxhash",
    "sha1", "sha256", "sha512", "sha3-224", "sha3-256", "sha3-384", "sha3-512", "meta",
];

fn percent(text: &str) -> Result<u64, ValueError> {
    count(text.trim_end_matches('%'), 0, 100)
}

fn block_sizes(
    job: &mut Job,
    text: &str,
    parse: fn(&str, bool) -> Result<Sizes, ValueError>,
) -> Result<(), ValueError> {
    per_direction(text, &mut job.sizes, |text| parse(text, job.decimal_units))
}

fn distribution(text: &str) -> Result<Distribution, ValueError> {
    let (kind, shape) = text.split_once(':').unwrap_or((text, ""));
    match (choice(kind.trim(), &["random", "zipf", "pareto"])?, shape.trim().parse::<f64>()) {
        ("random", _) => Ok(Distribution::Uniform),
        ("zipf", Ok(theta)) if theta > 0.0 && theta <= 100.0 && theta != 1.0 => {
            Ok(Distribution::Zipf(theta))
        }
        ("pareto", Ok(power)) if power > 0.0 && power < 1.0 => Ok(Distribution::Pareto(power)),
        _ => Err(ValueError::Distribution),
    }
}

fn engine(text: &str) -> Result<Engine, ValueError> {
    let queued = ["libaio", "io_uring", "posixaio"];
    let synchronous = ["sync", "psync", "vsync", "pvsync", "pvsync2"];
    Ok(match choice(text, &[&queued[..], &synchronous, &["null"]].concat())? {
        "null" => Engine::Null,
        name if queued.contains(&name) => Engine::Queued,
        _ => Engine::Synchronous,
    })
}

fn tolerated(text: &str) -> Result<[bool; 3], ValueError> {
    let kind = choice(text, &["none", "0", "read", "write", "io", "verify", "all", "1"])?;
    let covering = [&["read", "io"][..], &["write", "io"], &["verify"]];
    Ok(covering.map(|kinds| kinds.contains(&kind) || matches!(kind, "all" | "1")))
}

fn cpus(text: &str) -> Result<Vec<usize>, ValueError> {
    let last = rustix::thread::CpuSet::MAX_CPU as u64 - 1;
    let mut cpus = Vec::new();
    for part in text.split(',') {
        let (low, high) = part.split_once('-').unwrap_or((part, part));
        let low = count(low, 0, last)?;
        let range = low as usize..=count(high, low, last)? as usize;
        cpus.retain(|cpu| !range.contains(cpu));
        cpus.extend(range);
    }
    Ok(cpus)
}

fn percentiles(text: &str) -> Result<Vec<f64>, ValueError> {
    let one = |part: &str| part.trim().parse().ok().filter(|&p| p > 0.0 && p <= 100.0);
    let list = text.split(':').map(one).collect::<Option<Vec<f64>>>();
    let mut list = (list.filter(|list| list.len() <= 20)).ok_or(ValueError::Percentiles)?;
    list.sort_by(f64::total_cmp);
    Ok(list)
}

/// A sequential pattern may name how many bytes to skip after each I/O, as in `write:4k`.
fn set_pattern(job: &mut Job, text: &str) -> Result<(), ValueError> {
    let skipping = text.split_once(':').filter(|(pattern, _)| !pattern.contains("rand"));
    let (pattern, skip) = skipping.unwrap_or((text, "0"));
    job.rw = choice(pattern, PATTERNS)?.replace("readwrite", "rw");
    job.skip = size(skip, job.decimal_units)?;
    Ok(())
}
