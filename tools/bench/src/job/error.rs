//! What can be wrong with a job file, an option or a job.

use std::fmt;
use std::path::PathBuf;

use crate::text::TextError;

/// Something that is said about one job.
#[derive(Debug, thiserror::Error)]
#[error("job {job:?}: {about}")]
pub(crate) struct Blamed<T: fmt::Display> {
    pub(super) job: String,
    pub(super) about: T,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum JobError {
    #[error("{}: {cause}", path.display())]
    File { path: PathBuf, cause: TextError },
    #[error("{}: there is no job; add a section such as [job]", path.display())]
    NoJob { path: PathBuf },
    #[error("{origin}: {cause}")]
    Line { origin: String, cause: LineError },
    /// The command line, which has no lines to point at, broke a limit of job files.
    #[error(transparent)]
    CommandLine(LineError),
    #[error("{origin}: {key:?} is not a supported option; did you mean `{right}`?")]
    Misspelt { origin: String, key: String, right: &'static str },
    #[error("{origin}: {key:?} is not a supported option; `ballast bench --help` lists them")]
    UnknownOption { origin: String, key: String },
    #[error("{origin}: {key}={}: {cause}", value.escape_debug())]
    Value { origin: String, key: &'static str, value: String, cause: ValueError },
    #[error("there is no section {0:?}")]
    NoSection(String),
    #[error(transparent)]
    Conflict(#[from] Blamed<Conflict>),
}

/// What is wrong with one line of a job file, apart from its option's value.
#[derive(Debug, thiserror::Error)]
pub(crate) enum LineError {
    #[error("a {0} is missing")]
    Unclosed(char),
    #[error("set the variable {0:?}")]
    UnsetVariable(String),
    #[error("this is outside any section; put [global] above it")]
    OutsideSection,
    #[error("a line may have {limit} bytes")]
    TooLong { limit: usize },
    #[error("there may be at most {limit} jobs")]
    TooManyJobs { limit: usize },
    #[error("there may be at most {limit} includes")]
    TooManyIncludes { limit: usize },
    #[error("a job may have {limit} options")]
    TooManyOptions { limit: usize },
}

/// What is wrong with an option's value.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ValueError {
    #[error("it needs a value: {key}={form}")]
    Missing { key: &'static str, form: &'static str },
    #[error("this fio option is not supported, and would change the result; remove it")]
    Unsupported,
    #[error("write a whole number, such as 512, 4k or 2g")]
    Size,
    #[error("write a whole number from {min} to {max}")]
    Count { min: u64, max: u64 },
    #[error("write a whole number and us, ms, s, m, h or d")]
    Time,
    #[error("write a time of 1ms or more")]
    Interval,
    #[error("write 1 or 0")]
    Flag,
    #[error("this is not supported; use one of {}", .0.join(", "))]
    Choice(Vec<&'static str>),
    #[error("give at most three values: for reads, writes and trims")]
    TooManyDirections,
    #[error(
        "{0} bytes is not a multiple of 512 from 512 to 64m (in fio, 4k is 4096 and 4KiB is 4000)"
    )]
    BlockSize(u64),
    #[error("write a range, such as 4k-64k")]
    Range,
    #[error("write such as 4k/80:64k/20")]
    Split,
    #[error("the shares add up to more than 100")]
    Shares,
    #[error("write zipf:THETA, above 0 and not 1, or pareto:POWER, between 0 and 1")]
    Distribution,
    #[error("write up to 20 numbers above 0 and up to 100, such as 50:99:99.9")]
    Percentiles,
    #[error("write a number above 0 and below {limit}")]
    Fraction { limit: u32 },
    #[error(
        "write up to 256 zones as ACCESSES/SIZE, such as zoned:80/10:20/90; the accesses must add \
         up to 100, and shares of the range to no more"
    )]
    Zones,
    #[error("write any series of 0xHEX, a decimal number, \"text\" and %o")]
    Pattern,
    #[error("write a criterion and its limit, such as iops:2% or bw_slope:1m")]
    Criterion,
    #[error("write READ,WRITE,VERIFY, each a list such as EIO:ENOSPC, or of error numbers")]
    Errors,
    #[error("this machine has no cores on those NUMA nodes; `lscpu` lists its nodes")]
    NoSuchNode,
}

/// Options that are each valid, and make no sense together.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Conflict {
    #[error("time_based needs a runtime")]
    NoRuntime,
    #[error("verify_only needs verify, such as verify=crc32c")]
    NoVerify,
    #[error("trimmed blocks have no defined content; drop verify")]
    VerifiedTrim,
    #[error("verify_only cannot repeat a mix of reads and writes that a rate decided")]
    RatedMix,
    #[error("verify_only must repeat the writes; drop randrepeat=0, or set randseed")]
    NotRepeatable,
    #[error("it changes data, which --readonly forbids")]
    ReadOnly,
    #[error("unlink deletes its files, which --readonly forbids")]
    ReadOnlyUnlink,
    #[error("verify=pattern needs a verify_pattern, such as 0xdeadbeef")]
    NoPattern,
    #[error(
        "verify decides what is written; drop it, or buffer_pattern, buffer_compress_percentage \
         and dedupe_percentage"
    )]
    VerifiedBuffers,
    #[error("trimwrite writes what it has trimmed; give trims and writes the same block sizes")]
    TrimSize,
    #[error("zonemode=strided needs a zonesize")]
    NoZoneSize,
    #[error("zonesize needs zonemode=strided")]
    ZonesOff,
    #[error("its zones are smaller than its blocks; raise zonerange or zonesize")]
    SmallZone,
    #[error("sprandom needs rw=randwrite and one block size")]
    Preconditioning,
    #[error("its rate is below its minimum rate; lower rate_min or rate_iops_min")]
    RateBelowMinimum,
    #[error("ss_dur may span {0} samples; raise ss_interval")]
    SteadyWindow(u64),
    #[error("jobs that are reported together need the same steadystate options; add new_group")]
    SteadyGroup,
    #[error("wait_for names {0:?}, but no job before this one has that name")]
    NothingToWaitFor(String),
}
