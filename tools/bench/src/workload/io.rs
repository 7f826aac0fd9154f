//! One I/O of a job.

use crate::job::Direction;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Io {
    pub(crate) direction: Direction,
    /// Indexes the job's files.
    pub(crate) file: u16,
    pub(crate) offset: u64,
    pub(crate) len: u32,
}
