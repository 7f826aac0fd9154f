//! The fio options that are honoured: one table for job files, the command line and its help.

use super::distribution::Distribution;
use super::error::ValueError;
use super::filenames::MAX_FILES;
use super::numa;
use super::parse::{
    block_sizes, engine, error_lists, exit_scope, fraction, percentiles, set_block_range,
    set_file_order, set_pattern, set_verify, tolerated,
};
use super::pattern::Pattern;
use super::sizes::{self, Sizes};
use super::spec::Job;
use super::steady::Criterion;
use super::value::{Amount, choice, count, cpus, flag, per_direction, percent, size, time};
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
    "filename", "URI", "PATH[:PATH...], pci:ADDRESS, nvme-tcp://HOST:PORT/NQN, ram: or null:"
        => job.filename = Some(text.into());
    "directory", "PATH", "Where relative paths start" => job.directory = text.into();
    "nrfiles" | "nr_files", "N", "How many files a job with no filename has"
        => job.file_count = count(text, 1, MAX_FILES as u64)? as usize;
    "file_service_type", "KIND[:N]", "roundrobin, sequential or random, changing after N I/Os"
        => set_file_order(job, text)?;
    "allow_file_create", FLAG, "Creates missing files [default: 1]" => job.may_create = flag(text)?;
    "overwrite", FLAG, "Fills a new file before writing to it" => job.overwrite = flag(text)?;
    "fill_device" | "fill_fs", FLAG, "Gives a new file all the free space, up to size"
        => job.fill_device = flag(text)?;
    "unlink", FLAG, "Deletes the job's files after the run" => job.unlink = flag(text)?;
    "rw" | "readwrite", "PATTERN",
        "read, write, trim, trimwrite or rw, with rand in front or :SKIP behind"
        => set_pattern(job, text)?;
    "rwmixread", "PERCENT", "The share of reads in a mix"
        => job.read_percent = percent(text)?;
    "rwmixwrite", "PERCENT", "The share of writes in a mix"
        => job.read_percent = 100 - percent(text)?;
    "bs" | "blocksize", "SIZE", "The block size, or READ,WRITE,TRIM [default: 4k]"
        => block_sizes(job, text, Sizes::fixed)?;
    "bsrange" | "blocksize_range", "LOW-HIGH", "Any multiple of LOW up to HIGH"
        => set_block_range(job, text)?;
    "bssplit", "SIZE/PERCENT:...", "Block sizes with their shares"
        => block_sizes(job, text, Sizes::split)?;
    "blockalign" | "ba", "SIZE", "What random offsets are multiples of"
        => per_direction(text, &mut job.align, |text| sizes::block(text, job.decimal_units))?;
    "iodepth", "N", "I/Os in flight per job" => job.depth = count(text, 1, MAX_DEPTH)? as usize;
    "numjobs", "N", "Copies of the job, each with a thread and a queue"
        => job.clones = count(text, 1, MAX_THREADS as u64)? as usize;
    "size", "SIZE|N%", "The range's length [default: the rest of the drive]"
        => job.size = Some(Amount::parse(text, job.decimal_units)?);
    "filesize", "SIZE", "The size of each file; size then limits only the bytes moved"
        => job.filesize = Some(size(text, job.decimal_units)?);
    "offset" | "fileoffset", "SIZE|N%", "The range's start"
        => job.offset = Amount::parse(text, job.decimal_units)?;
    "offset_increment", "SIZE|N%", "Moves each copy's range on by this much"
        => job.offset_increment = Amount::parse(text, job.decimal_units)?;
    "zonemode", "KIND", "none, or strided to work through one zone after another"
        => job.strided = Some(choice(text, &["none", "strided"]).or(Err(ValueError::Unsupported))?
            == "strided");
    "zonesize", "SIZE", "Bytes to move in each zone"
        => job.zone_size = size(text, job.decimal_units)?;
    "zonerange", "SIZE", "A zone's length [default: zonesize]"
        => job.zone_range = size(text, job.decimal_units)?;
    "zoneskip", "SIZE", "The gap between zones" => job.zone_skip = size(text, job.decimal_units)?;
    "io_size" | "io_limit", "SIZE|N%", "Bytes to move per loop [default: size]"
        => job.io_size = Some(Amount::parse(text, job.decimal_units)?);
    "number_ios", "N", "Stops after this many I/Os, times loops"
        => job.number_ios = count(text, 0, MANY)?;
    "loops", "N", "Runs the workload this many times" => job.loops = count(text, 1, MANY)?;
    "runtime" | "timeout", "TIME", "Stops after this long" => job.runtime = time(text, SECOND)?;
    "time_based", FLAG, "Loops until the runtime is over" => job.time_based = flag(text)?;
    "ramp_time", "TIME", "Runs this long before measuring" => job.ramp_time = time(text, SECOND)?;
    "startdelay", "TIME", "Waits this long first" => job.start_delay = time(text, SECOND)?;
    "stonewall" | "wait_for_previous", FLAG, "Waits for the jobs before, and starts a group"
        => job.stonewall = flag(text)?;
    "wait_for", "NAME", "Waits for the earlier job of this name"
        => job.wait_for = Some(text.into());
    "steadystate" | "ss", "KIND:LIMIT",
        "Stops once iops, bw or lat, or its _slope, stays within LIMIT, such as iops:2%"
        => job.steady.criterion = Some(Criterion::parse(text, job.decimal_units)?);
    "steadystate_duration" | "ss_dur", "TIME", "How long it must stay there"
        => job.steady.duration = time(text, SECOND)?;
    "steadystate_ramp_time" | "ss_ramp", "TIME", "Runs this long before the first sample"
        => job.steady.ramp = time(text, SECOND)?;
    "steadystate_check_interval" | "ss_interval", "TIME", "The length of a sample [default: 1s]"
        => job.steady.interval = time(text, SECOND)?.max(MILLISECOND);
    "rate", "SIZE", "Bytes per second, or READ,WRITE,TRIM; latency counts from when I/O is due"
        => per_direction(text, &mut job.rate, |text| size(text, job.decimal_units))?;
    "rate_iops", "N", "The same in smallest blocks per second"
        => per_direction(text, &mut job.rate_iops, |text| count(text, 0, u32::MAX.into()))?;
    "rate_process", "KIND", "linear or poisson"
        => job.poisson = choice(text, &["linear", "poisson"])? == "poisson";
    "rate_min" | "ratemin", "SIZE", "Fails below this many bytes per second"
        => per_direction(text, &mut job.rate_min, |text| size(text, job.decimal_units))?;
    "rate_iops_min", "N", "Fails below this many I/Os per second"
        => per_direction(text, &mut job.rate_iops_min, |text| count(text, 0, u32::MAX.into()))?;
    "rate_cycle" | "ratecycle", "MS", "The time that those two are averaged over [default: 1000]"
        => job.rate_cycle = count(text, 0, u32::MAX.into())? * MILLISECOND;
    "max_latency", "TIME", "Fails if an I/O takes longer"
        => per_direction(text, &mut job.max_latency, |text| time(text, MICROSECOND))?;
    "latency_target", "TIME", "Finds the greatest depth, up to iodepth, that keeps this latency"
        => job.latency_target = time(text, MICROSECOND)?;
    "latency_window", "TIME", "How long each depth is tried"
        => job.latency_window = time(text, MICROSECOND)?;
    "latency_percentile", "PERCENT", "The share of I/Os that must keep it [default: 100]"
        => job.latency_percentile = fraction(text, 100, true)?;
    "latency_run", FLAG, "Goes on adjusting the depth, instead of stopping"
        => job.latency_run = flag(text)?;
    "flow", "WEIGHT", "Keeps the jobs' counts of I/Os in the ratio of their weights"
        => job.flow = count(text, 0, 1000)?;
    "flow_id", "N", "Only jobs with the same number keep in step"
        => job.flow_id = count(text, 0, MANY)?;
    "flow_sleep", "MICROSECONDS", "How long a job that is ahead pauses"
        => job.flow_sleep = time(text, MICROSECOND)?;
    "thinktime", "TIME", "Idles this long after thinktime_blocks I/Os"
        => job.think_time = time(text, MICROSECOND)?;
    "thinktime_blocks", "N", "[default: 1]" => job.think_every = count(text, 1, MANY)?;
    "random_distribution", "KIND",
        "random, zipf:THETA, pareto:POWER, zoned:80/10:20/90, zoned_abs:... or sequence:2,0,1"
        => job.distribution = Distribution::parse(text, job.decimal_units)?;
    "random_sequence_stride", FLAG, "Moves a sequence on by its length each time round"
        => job.sequence_stride = flag(text)?;
    "sprandom", FLAG, "Brings flash to its steady state with about one pass of random writes"
        => job.sprandom = flag(text)?;
    "spr_op", "RATIO", "The drive's overprovisioning, for sprandom [default: 0.15]"
        => job.overprovisioning = fraction(text, 1, false)?;
    "spr_num_regions", "N", "The steps that sprandom takes [default: 100]"
        => job.regions = count(text, 1, u32::MAX.into())?;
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
    "buffer_pattern", "PATTERN", "Writes this, such as 0xdeadbeef, \"text\" or %o for the offset"
        => job.buffer_pattern = Some(Pattern::parse(text)?);
    "buffer_compress_percentage", "PERCENT", "This share of the data is zeros, or buffer_pattern"
        => job.compress_percent = percent(text)?;
    "buffer_compress_chunk", "SIZE", "Each run this long has that share [default: 512]"
        => job.compress_chunk = size(text, job.decimal_units)?;
    "dedupe_percentage", "PERCENT", "This share of the writes repeats other writes' data"
        => job.dedupe_percent = percent(text)?;
    "dedupe_mode", "KIND", "repeat the last write, or one of a working_set"
        => job.dedupe_from_set = choice(text, &["repeat", "working_set"])? == "working_set";
    "dedupe_working_set_percentage", "PERCENT", "That set's share of the range [default: 5]"
        => job.dedupe_set_percent = percent(text)?;
    "dedupe_global", FLAG, "Jobs share that set" => job.dedupe_global = flag(text)?;
    "sync", FLAG, "Sets FUA on writes"
        => job.fua = !matches!(choice(text, &["0", "none", "1", "sync", "dsync"])?, "0" | "none");
    "fsync" | "fdatasync", "N", "Flushes after every N writes"
        => job.flush_every = count(text, 0, MANY)?;
    "end_fsync" | "fsync_on_close", FLAG, "Flushes after the last write"
        => job.flush_at_end = flag(text)?;
    "verify", "KIND", "Checks every byte read, and reads all writes back; any of fio's checksums"
        => set_verify(job, text)?;
    "verify_pattern", "PATTERN", "The data to write and expect, in the form of buffer_pattern"
        => job.verify_pattern = Some(Pattern::parse(text)?);
    "do_verify", FLAG, "Reads the writes back [default: 1]" => job.read_back = flag(text)?;
    "verify_only", FLAG, "Checks what an earlier run of this job wrote"
        => job.verify_only = flag(text)?;
    "verify_backlog", "N", "Reads back after every N writes"
        => job.verify_backlog = count(text, 0, MANY)?;
    "continue_on_error", "KIND", "none, read, write, io, verify or all"
        => job.continue_on_error = tolerated(text)?;
    "ignore_error", "READ,WRITE,VERIFY", "Errors that are only counted, such as EIO,ENOSPC:EIO"
        => job.ignored_errors = error_lists(text)?;
    "exitall", FLAG, "This job's end ends its group" => job.exit_all = flag(text)?;
    "exit_what", "KIND", "What exitall ends: group, stonewall for the running jobs, or all"
        => job.exit_scope = exit_scope(text)?;
    "exitall_on_error", FLAG, "This job's failure ends the run"
        => job.exit_all_on_error = flag(text)?;
    "cpus_allowed", "LIST", "Pins the copies to these cores, one each, such as 0,2-3"
        => job.cpus = cpus(text)?;
    "cpus_allowed_policy", "KIND", "split, or shared to let each copy use them all"
        => job.share_cpus = choice(text, &["shared", "split"])? == "shared";
    "numa_cpu_nodes", "LIST", "Keeps the job on the cores of these NUMA nodes"
        => (job.node_cpus, job.absent_nodes) = numa::cores(text)?;
    "ioengine", "NAME", "fio's synchronous engines mean iodepth=1, and null means null:"
        => job.engine = engine(text)?;
    "direct", FLAG, "Bypasses the page cache [default: 1]" => job.buffered = !flag(text)?;
    "buffered", FLAG, "The opposite of direct" => job.buffered = flag(text)?;
    "invalidate", FLAG, "Drops a buffered file from the page cache first [default: 1]"
        => job.invalidate = flag(text)?;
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
    "log_offset", FLAG, "Adds each I/O's offset to the logs" => job.log_offset = flag(text)?;
    "log_max_value" | "log_window_value", FLAG, "Logs each window's worst latency, not its mean"
        => job.log_max = matches!(choice(text, &["0", "avg", "1", "max"])?, "1" | "max");
};
