//! Why a run cannot start, and why a job in it fails.

use std::io;

use drivers::{DriveError, DriveUri, IoError};
use rustix::io::Errno;

use super::verify::{Mismatch, TooLarge};
use crate::job::error::Blamed;
use crate::workload::TooManyBlocks;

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
    Plan(#[from] Blamed<PlanError>),
    #[error(transparent)]
    Verifier(#[from] TooLarge),
    #[error(transparent)]
    Replay(#[from] TooManyBlocks),
    #[error(transparent)]
    Drive(#[from] DriveError),
    #[error("{0} does not exist, so there is nothing to verify")]
    NothingToVerify(Box<DriveUri>),
    #[error("{0} does not exist; check the device's name")]
    NoDevice(Box<DriveUri>),
    #[error("{0} does not exist; give a size to create it")]
    NoSize(Box<DriveUri>),
    #[error("cannot create {uri}: {cause}")]
    Create { uri: Box<DriveUri>, cause: io::Error },
    #[error("cannot tell whether {drive} holds data ({cause}); --force skips the check")]
    Unreadable { drive: String, cause: ProbeError },
    #[error("{drive} holds {what}; to destroy it, add --force")]
    InUse { drive: String, what: &'static str },
}

/// A job names no drive, or does not fit the one that it names.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PlanError {
    #[error("a job takes one drive; write \\: for a colon in a path")]
    SeveralDrives,
    #[error("name a drive with --filename, or a volume with --config and --volume")]
    NoDrive,
    #[error(transparent)]
    Uri(#[from] DriveError),
    #[error("it would reach byte {end} of a drive of {size}; lower size or offset")]
    PastEnd { end: u64, size: u64 },
    #[error("its range of {len} bytes is smaller than its blocks; raise size")]
    RangeTooSmall { len: u64 },
    #[error("bs, blockalign and offset must be multiples of the drive's {sector}-byte blocks")]
    Unaligned { sector: u32 },
    #[error(transparent)]
    Workload(#[from] TooManyBlocks),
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
    Workload(#[from] TooManyBlocks),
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
}

impl TaskError {
    /// The number that fio would report, and the message.
    pub(super) fn for_report(&self) -> (i32, String) {
        let number = match self {
            Self::Affinity { .. } | Self::Workload(_) | Self::BuffersHeld => libc::EINVAL,
            Self::Silent => libc::ETIMEDOUT,
            Self::Gone(_) | Self::NoProgress => libc::ENODEV,
            Self::Io { .. } => libc::EIO,
            Self::Verify(_) => libc::EILSEQ,
        };
        (number, self.to_string())
    }
}
