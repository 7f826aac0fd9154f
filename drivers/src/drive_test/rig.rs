//! Blocking I/O on the drive under test, and the record of what its first bytes should hold.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hugepages::{Buf, MAX_BUF, PAGE, Pool};

use crate::{Command, Completion, Drive, DriveError, DriveInfo, IoError, Op, Queue};

/// Most checks keep to this many bytes at the start of the drive.
const AREA: u64 = 8 << 20;
/// How many places, spread over the rest of the drive, are used besides.
const SPOTS: u64 = 64;
const PATIENCE: Duration = Duration::from_secs(60);
/// A wait is spent spinning for this long, so that a fast drive's latency is measured truly.
const SPIN: Duration = Duration::from_millis(2);

/// Why a check fails.
#[derive(Debug, thiserror::Error)]
pub(super) enum Defect {
    #[error("{op:?} of {len} bytes at {offset}: {cause}")]
    Command { op: Op, offset: u64, len: u32, cause: IoError },
    #[error("a command did not end within {PATIENCE:?}")]
    Silent,
    #[error("a command completed twice, or one completed that was never sent")]
    Stray,
    #[error("the drive still holds the test's buffers")]
    BuffersHeld,
    #[error("the block at {offset} does not hold what it should")]
    WrongData { offset: u64 },
    #[error(
        "the block at {offset} does not read as zeros after it was zeroed; test again with \
         --quirk broken-write-zeroes, and if that passes, add it to the drive's `quirks`"
    )]
    NotZeroed { offset: u64 },
    #[error("the block at {offset} holds neither its old nor its new data after a reset")]
    Garbled { offset: u64 },
    #[error("a queue from before the reset still works")]
    NotFenced,
    #[error("it describes itself differently after a reset")]
    OtherDrive,
    #[error("it reports the critical warning {0:#04x} in its health log")]
    Unhealthy(u8),
    #[error(transparent)]
    Drive(#[from] DriveError),
}

pub(super) struct Rig {
    pub queue: Box<dyn Queue>,
    pub drive: Arc<dyn Drive>,
    pub info: DriveInfo,
    pub pool: Pool,
    pub random: fastrand::Rng,
    /// What the area at the start of the drive should hold.
    pub expected: Vec<u8>,
}

/// Sends what was submitted, and waits for `count` completions.
pub(super) fn finish(queue: &mut dyn Queue, count: usize) -> Result<Vec<Completion>, Defect> {
    let (started, mut done) = (Instant::now(), Vec::with_capacity(count));
    queue.kick();
    loop {
        queue.poll(0, &mut done);
        match started.elapsed() {
            _ if done.len() > count => return Err(Defect::Stray),
            _ if done.len() == count => return Ok(done),
            waited if waited > PATIENCE => return Err(Defect::Silent),
            waited if waited > SPIN => std::thread::sleep(SPIN / 20),
            _ => std::thread::yield_now(),
        }
    }
}

impl Rig {
    pub fn new(drive: Arc<dyn Drive>, pool: Pool) -> Result<Self, DriveError> {
        let info = drive.info();
        let expected = vec![0; AREA.min(info.size) as usize / MAX_BUF * MAX_BUF];
        Ok(Self {
            queue: drive.open_queue()?,
            drive,
            info,
            pool,
            random: fastrand::Rng::new(),
            expected,
        })
    }

    pub fn sector(&self) -> usize {
        self.info.sector as usize
    }

    pub fn area(&self) -> Range<usize> {
        0..self.expected.len()
    }

    /// Pages beyond the area: evenly spread, at each power of two, where an address that has lost
    /// its top bit would land in the area, and at the very end.
    pub fn spots(&self) -> Vec<u64> {
        let page = PAGE as u64;
        let last = (self.info.size / page - 1) * page;
        let even = (1..=SPOTS)
            .map(|spot| if spot == SPOTS { last } else { last / SPOTS * spot / page * page });
        let mut spots: Vec<u64> = even.chain((0..u64::BITS).map(|power| 1 << power)).collect();
        spots.retain(|spot| (self.expected.len() as u64..=last).contains(spot));
        spots.sort_unstable();
        spots.dedup();
        spots
    }

    /// A buffer of `len` bytes that starts `skip` bytes into a page, if there is room for that.
    pub fn buffer(&mut self, len: usize, skip: usize) -> Result<Buf, Defect> {
        let skip = skip.min(MAX_BUF - len);
        Ok(self.pool.alloc(skip + len).ok_or(Defect::BuffersHeld)?.narrow(skip..skip + len))
    }

    /// Runs one command, which must succeed.
    pub fn run(&mut self, command: Command) -> Result<Option<Buf>, Defect> {
        let Command { op, offset, len, .. } = command;
        self.queue.submit(command, 0);
        let Completion { result, buf, .. } = finish(&mut *self.queue, 1)?.remove(0);
        result.map(|()| buf).map_err(|cause| Defect::Command { op, offset, len, cause })
    }

    pub fn read(&mut self, offset: u64, len: usize, skip: usize) -> Result<Buf, Defect> {
        let mut buf = self.buffer(len, skip)?;
        // Otherwise a read that moves nothing could pass on what the buffer held before.
        buf.fill(0xee);
        self.run(Command::read(offset, buf))?.ok_or(Defect::BuffersHeld)
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<(), Defect> {
        let mut buf = self.buffer(data.len(), 0)?;
        buf.copy_from_slice(data);
        self.run(Command::write(offset, buf, false)).map(drop)
    }

    /// A write of fresh noise to a range of the area, which is expected there from now on.
    pub fn noise(
        &mut self,
        range: Range<usize>,
        skip: usize,
        fua: bool,
    ) -> Result<Command, Defect> {
        let mut buf = self.buffer(range.len(), skip)?;
        self.random.fill(&mut buf);
        self.expected[range.clone()].copy_from_slice(&buf);
        Ok(Command::write(range.start as u64, buf, fua))
    }

    /// Fills the area with noise, so that a check does not depend on how the last one ended.
    pub fn fill(&mut self) -> Result<(), Defect> {
        for start in self.area().step_by(MAX_BUF) {
            let write = self.noise(start..start + MAX_BUF, 0, false)?;
            self.run(write)?;
        }
        self.run(Command::flush()).map(drop)
    }

    /// Fails unless `found`, which was read at `start` of the area, is what should be there.
    pub fn compare(&self, start: usize, found: &[u8]) -> Result<(), Defect> {
        let mut blocks =
            found.chunks(self.sector()).zip(self.expected[start..].chunks(self.sector()));
        match blocks.position(|(found, expected)| found != expected) {
            Some(block) => {
                Err(Defect::WrongData { offset: (start + block * self.sector()) as u64 })
            }
            None => Ok(()),
        }
    }

    /// Reads a range of the area back.
    pub fn verify(&mut self, range: Range<usize>) -> Result<(), Defect> {
        for start in range.clone().step_by(MAX_BUF) {
            let found = self.read(start as u64, MAX_BUF.min(range.end - start), 0)?;
            self.compare(start, &found)?;
        }
        Ok(())
    }
}
