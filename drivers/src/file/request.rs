//! A command as a series of system calls. A short transfer is continued, and zeroing tries one
//! way after another until it finds one that works.

use std::sync::LazyLock;

use hugepages::PAGE;
use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use crate::{Command, IoError, Op};

const ZEROS_LEN: usize = 256 << 10;

/// Never written, so it takes no memory.
static ZEROS: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; ZEROS_LEN + PAGE]);

/// The ways to zero a range without writing it, best first. On a block device they become Write
/// Zeroes with and without deallocation, as `BLKZEROOUT` does.
const ZEROING: [FallocateFlags; 2] = [FallocateFlags::PUNCH_HOLE, FallocateFlags::ZERO_RANGE];

/// One system call. Its memory stays valid, and is not otherwise used, until its result is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Read {
        address: usize,
        len: u32,
        offset: u64,
    },
    Write {
        address: usize,
        len: u32,
        offset: u64,
        durable: bool,
    },
    Fallocate {
        mode: FallocateFlags,
        len: u32,
        offset: u64,
    },
    Sync,
    /// Only wakes the queue's owner.
    Nothing,
}

pub(super) struct Request {
    pub command: Command,
    /// Known when the last step is over, or at once for a command that is refused.
    pub outcome: Option<Result<(), IoError>>,
    /// Bytes dealt with so far.
    progress: u32,
    /// Indexes [`ZEROING`]; past its end, zeros are written.
    zeroing: usize,
    zeros: usize,
}

/// The address of [`ZEROS_LEN`] aligned zeros.
pub(super) fn zeros() -> usize {
    ZEROS.as_ptr().expose_provenance().next_multiple_of(PAGE)
}

impl Request {
    pub fn new(command: Command, zeros: usize) -> Self {
        Self { command, outcome: None, progress: 0, zeroing: 0, zeros }
    }

    /// Rules out the one way of zeroing that gives the file's space away.
    pub fn keep_space(&mut self) {
        self.zeroing = 1;
    }

    pub fn step(&self) -> Step {
        let Command { op, fua, ref buf, .. } = self.command;
        if self.outcome.is_some() {
            return Step::Nothing;
        }
        let offset = self.command.offset + u64::from(self.progress);
        let len = self.command.len - self.progress;
        let start = buf.as_ref().map_or(0, |buf| buf.address().expose_provenance());
        let address = start + self.progress as usize;
        match op {
            Op::Read => Step::Read { address, len, offset },
            Op::Write => Step::Write { address, len, offset, durable: fua },
            Op::Zero | Op::Deallocate if len > 0 => self.clear(offset, len),
            Op::Zero | Op::Deallocate | Op::Flush | Op::Ping => Step::Sync,
        }
    }

    /// File systems zero parts of a page through the page cache, which would race with direct
    /// writes to the rest of it. So only whole pages are punched.
    fn clear(&self, offset: u64, len: u32) -> Step {
        let page = PAGE as u32;
        let head = (offset.wrapping_neg() % PAGE as u64) as u32;
        let len = match ZEROING.get(self.zeroing) {
            Some(&mode) if head == 0 && len >= page => {
                let mode = mode | FallocateFlags::KEEP_SIZE;
                return Step::Fallocate { mode, len: len - len % page, offset };
            }
            _ if head > 0 => len.min(head),
            _ => len.min(ZEROS_LEN as u32),
        };
        Step::Write { address: self.zeros, len, offset, durable: false }
    }

    /// Takes the result of [`Self::step`].
    pub fn advance(&mut self, result: Result<u32, Errno>) {
        let Command { op, fua, len, .. } = self.command;
        self.outcome = match (self.step(), result) {
            (Step::Nothing, _) | (_, Err(Errno::INTR)) => return,
            (Step::Sync, Ok(_)) => Some(Ok(())),
            // The kernel reports lost writes only once, so a later flush would lie.
            (Step::Sync, Err(_)) => Some(Err(IoError::Gone)),
            (Step::Fallocate { .. }, Err(Errno::OPNOTSUPP)) => {
                self.zeroing += 1;
                (op == Op::Deallocate).then_some(Ok(()))
            }
            (_, Err(errno)) => Some(Err(self.classify(errno))),
            (Step::Fallocate { len: moved, .. }, Ok(_)) | (_, Ok(moved @ 1..)) => {
                self.progress += moved;
                (self.progress == len && !(op == Op::Zero && fua)).then_some(Ok(()))
            }
            // The file ends early: somebody cut it.
            (_, Ok(0)) => Some(Err(IoError::Gone)),
        };
    }

    fn classify(&self, errno: Errno) -> IoError {
        match errno {
            Errno::NODATA | Errno::ILSEQ => IoError::Media,
            Errno::IO if self.command.op == Op::Read => IoError::Media,
            // io_uring cancels a command for which it cannot start a worker.
            Errno::AGAIN | Errno::NOMEM | Errno::CANCELED if self.progress == 0 => IoError::Busy,
            Errno::NODEV | Errno::NXIO | Errno::STALE => IoError::Gone,
            _ => IoError::Failed,
        }
    }
}

#[cfg(test)]
mod tests {
    use hugepages::Arena;

    use super::*;

    fn read(len: usize) -> Request {
        let buf = Arena::with_small_pages(len).unwrap().pool(len).unwrap().alloc(len).unwrap();
        Request::new(Command::read(8192, buf), zeros())
    }

    #[test]
    fn a_short_read_goes_on_where_it_stopped() {
        let mut request = read(8192);
        let Step::Read { address, .. } = request.step() else { panic!("not a read") };
        request.advance(Ok(512));
        request.advance(Err(Errno::INTR));
        assert_eq!(request.step(), Step::Read { address: address + 512, len: 7680, offset: 8704 });
        request.advance(Ok(7680));
        assert_eq!(request.outcome, Some(Ok(())));
    }

    #[test]
    fn a_durable_zero_tries_each_way_and_ends_with_a_sync() {
        let command = Command { fua: true, ..Command::range(Op::Zero, 0, 4096) };
        let mut request = Request::new(command, zeros());
        for way in ZEROING {
            assert!(matches!(request.step(), Step::Fallocate { mode, .. } if mode.contains(way)));
            request.advance(Err(Errno::OPNOTSUPP));
        }
        assert!(matches!(request.step(), Step::Write { len: 4096, .. }));
        request.advance(Ok(4096));
        assert_eq!(request.step(), Step::Sync);
        request.advance(Ok(0));
        assert_eq!(request.outcome, Some(Ok(())));
    }

    #[test]
    fn a_failed_flush_means_that_the_cache_is_lost() {
        let mut request = Request::new(Command::flush(), zeros());
        request.advance(Err(Errno::IO));
        assert_eq!(request.outcome, Some(Err(IoError::Gone)));
    }
}
