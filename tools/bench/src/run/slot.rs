//! One I/O in flight, with its memory. An I/O larger than a buffer goes out as several commands.

use drivers::{Command, Nanos, Op};
use hugepages::{Buf, MAX_BUF, PAGE, Pool};

use crate::job::{Direction, Job};
use crate::workload::Io;

pub(super) struct Slot {
    pub(super) io: Io,
    /// When it was due, which is when its latency starts.
    pub(super) due: Nanos,
    pub(super) pieces_left: usize,
    pub(super) failed: bool,
    buffers: Vec<Buf>,
    /// The view of the first buffer that came back last. Reusing it saves two atomic operations.
    pub(super) returned: Option<Buf>,
}

/// How many buffers a slot has, and their size.
fn layout(job: &Job) -> (usize, usize) {
    let largest = job.largest_block() as usize;
    let count = if job.directions() == [Direction::Trim] { 0 } else { largest.div_ceil(MAX_BUF) };
    (count, largest.min(MAX_BUF))
}

impl Slot {
    /// The bytes of a pool that one slot of `job` takes.
    pub(super) fn footprint(job: &Job) -> usize {
        let (count, size) = layout(job);
        count * Pool::footprint(size)
    }

    pub(super) fn new(job: &Job, pool: &mut Pool) -> Option<Self> {
        let (count, size) = layout(job);
        let mut buffers = (0..count).map(|_| pool.alloc(size)).collect::<Option<Vec<_>>>()?;
        for buf in &mut buffers {
            if job.zero_buffers { buf.fill(0) } else { fastrand::fill(buf) }
        }
        Some(Self {
            io: Io::default(),
            due: 0,
            pieces_left: 0,
            failed: false,
            buffers,
            returned: None,
        })
    }

    #[inline]
    pub(super) fn begin(&mut self, io: Io, due: Nanos) {
        let has_data = matches!(io.direction, Direction::Read | Direction::Write);
        self.pieces_left = if has_data { (io.len as usize).div_ceil(MAX_BUF) } else { 1 };
        (self.io, self.due, self.failed) = (io, due, false);
    }

    /// Each buffer's part of the I/O, with its offset on the drive.
    #[inline]
    pub(super) fn data(&mut self) -> impl Iterator<Item = (u64, &mut [u8])> {
        let Io { offset, len, .. } = self.io;
        (0..len as usize).step_by(MAX_BUF).zip(&mut self.buffers).map(move |(start, buf)| {
            (offset + start as u64, &mut buf[..(len as usize - start).min(MAX_BUF)])
        })
    }

    /// Readies the data of a write that nobody will check.
    #[inline]
    pub(super) fn refresh(&mut self, job: &Job) {
        let due = self.due;
        for (offset, data) in self.data() {
            if job.zero_buffers {
                if job.directions().len() > 1 {
                    data.fill(0);
                }
            } else if job.refill_buffers {
                fastrand::fill(data);
            } else if job.scramble_buffers {
                for page in data.chunks_mut(PAGE) {
                    let stamp = offset ^ due.rotate_left(32) ^ page.as_ptr().addr() as u64;
                    page[..8].copy_from_slice(&stamp.to_le_bytes());
                }
            }
        }
    }

    #[inline]
    pub(super) fn command(&mut self, piece: usize, fua: bool) -> Command {
        let Io { direction, offset, len } = self.io;
        let op = match direction {
            Direction::Read => Op::Read,
            Direction::Write => Op::Write,
            Direction::Trim => return Command::range(Op::Deallocate, offset, len),
            Direction::Flush => return Command::flush(),
        };
        let start = piece * MAX_BUF;
        let (whole, len) = (&self.buffers[piece], (len as usize - start).min(MAX_BUF));
        let fits = |buf: &Buf| buf.len() == len && buf.address() == whole.address();
        let buf = self.returned.take().filter(fits).unwrap_or_else(|| whole.view(0..len));
        Command { op, fua: fua && op == Op::Write, ..Command::read(offset + start as u64, buf) }
    }
}
