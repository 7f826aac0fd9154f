//! The polled queue pair: the only part of a drive that the data path touches.

use std::os::fd::BorrowedFd;

use hugepages::Buf;

/// A point on the caller's monotonic clock, or a span of it. A queue reads a clock of its own
/// only to time the retry of a failed command.
pub type Nanos = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read,
    Write,
    /// The range reads as zeros afterwards, on every kind of drive. Its space may be released.
    Zero,
    /// A hint that the range is unused. Its content is undefined afterwards.
    Deallocate,
    /// Makes durable every write that completed, on any queue, before this was submitted.
    Flush,
    /// Asks the cluster member that exports this drive whether the export still stands. Other
    /// drives refuse it.
    Ping,
}

/// Offsets and lengths are in bytes, and multiples of the drive's sector. A driver splits what
/// its device cannot take whole.
#[derive(Debug)]
pub struct Command {
    pub op: Op,
    /// A write or zero is durable when it completes.
    pub fua: bool,
    pub offset: u64,
    /// Equals the buffer's length, where there is one.
    pub len: u32,
    /// Sector-aligned memory from the drive's arena. The queue holds it until the command has
    /// really ended. A read fails unless it is [writable](Buf::is_writable).
    pub buf: Option<Buf>,
    /// Returned in the completion; unique among the queue's outstanding commands.
    pub tag: u64,
}

impl Command {
    #[inline]
    pub fn read(offset: u64, buf: Buf) -> Self {
        let len = buf.len() as u32;
        Self { buf: Some(buf), ..Self::range(Op::Read, offset, len) }
    }

    #[inline]
    pub fn write(offset: u64, buf: Buf, fua: bool) -> Self {
        Self { op: Op::Write, fua, ..Self::read(offset, buf) }
    }

    /// A command that moves no data.
    #[inline]
    pub fn range(op: Op, offset: u64, len: u32) -> Self {
        Self { op, fua: false, offset, len, buf: None, tag: 0 }
    }

    pub fn flush() -> Self {
        Self::range(Op::Flush, 0, 0)
    }

    #[inline]
    pub fn tagged(self, tag: u64) -> Self {
        Self { tag, ..self }
    }

    /// Whether the range is whole sectors of the drive, and the buffer is as long as the range.
    /// This is also what keeps every driver from reading into bytes that are shared.
    #[inline]
    pub(crate) fn fits(&self, size: u64, sector: u32) -> bool {
        let len = u64::from(self.len);
        let has_data = self.buf.as_ref().is_some_and(|buf| {
            buf.len() as u64 == len && (self.op != Op::Read || buf.is_writable())
        });
        self.op == Op::Flush
            || (len > 0
                && self.offset.saturating_add(len) <= size
                && (self.offset | len) & u64::from(sector - 1) == 0
                && (has_data || !matches!(self.op, Op::Read | Op::Write)))
    }

    #[inline]
    pub fn complete(self, result: Result<(), IoError>) -> Completion {
        Completion { tag: self.tag, result, buf: self.buf }
    }
}

/// The end of a command: the drive will touch neither its buffer nor its range again.
#[derive(Debug)]
pub struct Completion {
    pub tag: u64,
    pub result: Result<(), IoError>,
    pub buf: Option<Buf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IoError {
    /// These blocks are bad; the rest of the drive may be fine.
    #[error("media error")]
    Media,
    /// The drive is overloaded and did nothing. The command may be sent again.
    #[error("the drive is busy")]
    Busy,
    /// Ended by [`Queue::abort`]. A write may have landed in part.
    #[error("the command was aborted")]
    Aborted,
    /// Any other failure of one command, a full file system among them.
    #[error("the command failed")]
    Failed,
    /// The drive was removed, reset or cut off, or broke the protocol, and may have lost its
    /// cache. This queue fails every command from now on.
    #[error("the drive is gone")]
    Gone,
}

/// One thread's queue pair. No method blocks or allocates. Commands are not ordered.
pub trait Queue: Send {
    /// How many commands may be outstanding.
    fn depth(&self) -> usize;

    /// Takes a command, which completes exactly once, through [`Self::poll`]. The caller keeps
    /// within [`Self::depth`]. The device need not hear of it before [`Self::kick`].
    fn submit(&mut self, command: Command, now: Nanos);

    /// Sends what was submitted, with one doorbell write or system call.
    fn kick(&mut self);

    /// Appends the commands that have ended. It need not be called while none is outstanding.
    fn poll(&mut self, now: Nanos, done: &mut Vec<Completion>);

    /// Asks the drive to end a command early. It may not, and the command completes either way.
    fn abort(&mut self, _tag: u64) {}

    /// How many commands the drive has failed for now, so that they are sent again, since the last
    /// call. It is a reason to give the drive less work.
    fn take_retries(&mut self) -> u32 {
        0
    }

    /// Becomes readable when [`Self::poll`] has work, if the drive can tell a sleeping thread.
    fn wait_fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}
