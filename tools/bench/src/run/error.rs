//! Why a run cannot start, and why a job in it fails.

use std::io;
use std::path::PathBuf;

use drivers::{DriveError, IoError, Nanos};
use rustix::io::Errno;

use super::verify::{Mismatch, TooLarge};
use crate::figures;
use crate::job::error::{Blamed, Conflict};
use crate::workload::WorkloadError;

/// The jobs could not start.
#[derive(Debug, thiserror::Error)]
pub(crate) enum RunError {
    #[error("there is no job")]
    NoJob,
    #[error("a run has up to {in_all} copies of jobs, {at_once} at a time")]
    TooManyCopies { in_all: usize, at_once: usize },
    #[error("the jobs need over 8 GiB of buffers; lower iodepth, bs or numjobs")]
    TooManyBuffers,
    #[error("no memory for the buffers: {0}")]
    NoMemory(io::Error),
    #[error(transparent)]
    Conflict(#[from] Blamed<Conflict>),
    #[error(transparent)]
    Plan(#[from] Blamed<PlanError>),
    #[error(transparent)]
    Verifier(#[from] TooLarge),
    #[error(transparent)]
    Replay(#[from] WorkloadError),
    #[error(transparent)]
    Drive(#[from] DriveError),
    #[error("{} does not exist or is empty, so there is nothing to verify", .0.display())]
    NothingToVerify(PathBuf),
    #[error("{} does not exist; check the device's name", .0.display())]
    NoDevice(PathBuf),
    #[error("{} does not exist or is empty; give a size to create it", .0.display())]
    NoSize(PathBuf),
    #[error(
        "{} does not exist or is empty, and --readonly or allow_file_create=0 forbids creating it",
        .0.display()
    )]
    MayNotCreate(PathBuf),
    #[error("cannot create {}: {cause}", path.display())]
    Create { path: PathBuf, cause: io::Error },
    #[error("cannot tell whether {drive} holds data ({cause}); --force skips the check")]
    Unreadable { drive: String, cause: ProbeError },
    #[error("{drive} holds {what}; to destroy it, add --force")]
    InUse { drive: String, what: &'static str },
}

/// A job names no drive, or does not fit the one that it names.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PlanError {
    #[error("a job may have {0} files")]
    TooManyFiles(usize),
    #[error("name a drive with --filename, or a volume with --config and --volume")]
    NoDrive,
    #[error(transparent)]
    Uri(#[from] DriveError),
    #[error("it would reach byte {end} of a drive of {size}; lower size or offset")]
    PastEnd { end: u64, size: u64 },
    #[error("its range of {len} bytes is smaller than its blocks; raise size")]
    RangeTooSmall { len: u64 },
    #[error(
        "bs, blockalign, offset and skips must be multiples of the drive's {sector}-byte blocks"
    )]
    Unaligned { sector: u32 },
    #[error(transparent)]
    Workload(#[from] WorkloadError),
}

/// A read that looks for other people's data failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ProbeError {
    #[error("no buffer")]
    NoBuffer,
    #[error(transparent)]
    Io(#[from] IoError),
    #[error("it does not answer")]
    Silent,
}

/// One copy of a job failed after the run had started.
#[derive(Debug, thiserror::Error)]
pub(super) enum TaskError {
    #[error("cannot run on cores {cpus:?} ({cause}); change cpus_allowed")]
    Affinity { cpus: Vec<usize>, cause: Errno },
    #[error(transparent)]
    Workload(#[from] WorkloadError),
    #[error("its buffers are still held by a drive that hung")]
    BuffersHeld,
    #[error("the drive has not answered for a minute")]
    Silent,
    #[error("the drive is gone: {0}")]
    Gone(DriveError),
    #[error("the drive is gone: it takes connections, but completes nothing")]
    NoProgress,
    #[error("{what} of {len} bytes at offset {offset}: {cause}")]
    Io { what: &'static str, len: u32, offset: u64, cause: IoError },
    #[error(transparent)]
    Verify(Mismatch),
    #[error("write of {len} bytes at offset {offset}: the file system is full")]
    Full { len: u32, offset: u64 },
    #[error("cannot drop {} from the page cache ({cause}); add invalidate=0", path.display())]
    Cache { path: PathBuf, cause: io::Error },
    #[error("its {what}s fell to {rate} {unit} a second, below {option}={least}")]
    Slow { what: &'static str, rate: u64, unit: &'static str, option: &'static str, least: u64 },
    #[error(
        "the {what} at offset {offset} took {}, which is over {option}",
        figures::latency(*latency as f64)
    )]
    Late { what: &'static str, offset: u64, latency: Nanos, option: &'static str },
}

impl TaskError {
    /// The number that fio would report.
    pub(super) fn number(&self) -> i32 {
        match self {
            Self::Affinity { .. } | Self::Workload(_) | Self::BuffersHeld => libc::EINVAL,
            Self::Silent | Self::Late { .. } => libc::ETIMEDOUT,
            Self::Gone(_) | Self::NoProgress => libc::ENODEV,
            Self::Io { .. } | Self::Cache { .. } | Self::Slow { .. } => libc::EIO,
            Self::Full { .. } => libc::ENOSPC,
            Self::Verify(_) => libc::EILSEQ,
        }
    }

    pub(super) fn for_report(&self) -> (i32, String) {
        (self.number(), self.to_string())
    }
}
