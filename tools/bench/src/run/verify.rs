//! Data that says where and when it was written, and the record of what each block should hold.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::job::Job;
use crate::job::pattern::Pattern;
use crate::workload::Io;

/// Each has its own header, so that any block size can check what another wrote.
const SECTOR: usize = 512;
const MAGIC: u64 = u64::from_le_bytes(*b"bench v1");
/// A gibibyte of record.
const MAX_BLOCKS: u64 = 1 << 28;

/// An I/O holds the block. Overlapping I/Os have no defined order, so they take turns.
const BUSY: u32 = 1 << 31;
/// A write failed or was not recorded, so the block may hold anything.
const UNDEFINED: u32 = 1 << 30;
const WRITES: u32 = UNDEFINED - 1;

/// What a read may find in a block that this run has not written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unwritten {
    Anything,
    /// Intact data that some run wrote to this place.
    AnyVersion,
}

#[derive(Debug, thiserror::Error)]
#[error("verify takes {MAX_BLOCKS} blocks at most; lower size or raise bs")]
pub(crate) struct TooLarge;

#[derive(Debug, thiserror::Error)]
#[error("verify failed at offset {offset}: {damage}")]
pub(super) struct Mismatch {
    offset: u64,
    damage: Damage,
}

/// What a sector holds in place of what was written to it.
#[derive(Debug, thiserror::Error)]
enum Damage {
    #[error("it holds zeros")]
    Zeros,
    #[error("it holds foreign or corrupt data")]
    Foreign,
    #[error("it is corrupt in {wrong} of {SECTOR} bytes")]
    Corrupt { wrong: usize },
    #[error("it holds misplaced data, written for offset {place}")]
    Misplaced { place: u64 },
    #[error("it holds stale data, or others do: they come from different runs")]
    OtherRun,
    #[error("it holds stale data: write {version} instead of write {expected}")]
    Stale { version: u64, expected: u64 },
}

/// Shared by all jobs on a drive, which therefore check each other's writes too.
pub(super) struct Verifier {
    start: u64,
    block: u64,
    /// How many times each block has been written, and the flags above.
    states: Box<[AtomicU32]>,
    /// Tells this run's data from an earlier run's. A run that only checks learns it from the
    /// drive.
    run: OnceLock<u64>,
    /// Jobs with different patterns cannot check each other's writes.
    pub(super) has_one_pattern: bool,
}

/// What a job's `verify_pattern` makes of the data of one I/O.
#[derive(Clone, Copy)]
pub(super) struct Content<'a> {
    pattern: Option<&'a Pattern>,
    /// For a pattern with no header: the I/O's offset, and the length after which it starts again.
    bare: Option<(u64, u64)>,
}

impl<'a> Content<'a> {
    pub(super) fn of(job: &'a Job, io: Io) -> Self {
        let bare = job.bare_pattern.then(|| (io.offset, job.smallest_block()));
        Self { pattern: job.verify_pattern.as_ref(), bare }
    }

    /// A byte that the data at `offset` does not begin with.
    pub(super) fn unexpected_byte(self, offset: u64) -> u8 {
        if self.bare.is_some() { !self.sector(offset, 0, 0)[0] } else { 0xee }
    }

    fn sector(self, offset: u64, run: u64, version: u64) -> [u8; SECTOR] {
        let header = [MAGIC, offset, run, version];
        let mut sector = [0; SECTOR];
        match (self.pattern, self.bare) {
            (Some(pattern), Some((start, block))) => {
                let skipped = (offset - start) % block;
                pattern.fill(offset - skipped, skipped, &mut sector);
                return sector;
            }
            (Some(pattern), None) => pattern.fill(offset, 0, &mut sector),
            (None, _) => {
                // The noise depends on all of the header.
                let seed = header.iter().fold(0, |seed, word| mix(seed ^ word));
                for (word, index) in sector.as_chunks_mut().0.iter_mut().zip(0..) {
                    *word = mix(seed.wrapping_add(index)).to_le_bytes();
                }
            }
        }
        for (word, value) in sector.as_chunks_mut().0.iter_mut().zip(header) {
            *word = value.to_le_bytes();
        }
        sector
    }
}

impl Verifier {
    pub(super) fn new(range: Range<u64>, block: u64, writing: bool) -> Result<Self, TooLarge> {
        let blocks = (range.end - range.start).div_ceil(block);
        if blocks > MAX_BLOCKS {
            return Err(TooLarge);
        }
        // SAFETY: zero is a valid `AtomicU32`.
        let states = unsafe { Box::new_zeroed_slice(blocks as usize).assume_init() };
        let run = if writing { fastrand::u64(..).into() } else { OnceLock::new() };
        Ok(Self { start: range.start, block, states, run, has_one_pattern: true })
    }

    fn states(&self, io: Io) -> &[AtomicU32] {
        let first = ((io.offset - self.start) / self.block) as usize;
        &self.states[first..][..(u64::from(io.len) / self.block) as usize]
    }

    fn state_at(&self, offset: u64) -> u32 {
        self.states[((offset - self.start) / self.block) as usize].load(Ordering::Relaxed)
    }

    /// Takes all of an I/O's blocks, or none.
    pub(super) fn try_hold(&self, io: Io) -> bool {
        let states = self.states(io);
        let busy = states.iter().position(|s| s.fetch_or(BUSY, Ordering::Acquire) & BUSY != 0);
        for state in &states[..busy.unwrap_or(0)] {
            state.fetch_and(!BUSY, Ordering::Release);
        }
        busy.is_none()
    }

    pub(super) fn release(&self, io: Io, undefined: bool) {
        for state in self.states(io) {
            let flags = if undefined { UNDEFINED } else { 0 };
            state.store(state.load(Ordering::Relaxed) & !BUSY | flags, Ordering::Release);
        }
    }

    /// Notes one more write of blocks that the caller holds.
    pub(super) fn count_write(&self, io: Io) {
        for state in self.states(io) {
            let old = state.load(Ordering::Relaxed);
            state.store(old & BUSY | ((old & WRITES) % WRITES + 1), Ordering::Relaxed);
        }
    }

    /// For a range that a job has written over with data that the others do not expect.
    pub(super) fn forget(&self, range: &Range<u64>) {
        let first = range.start.saturating_sub(self.start) / self.block;
        let end = range.end.saturating_sub(self.start).div_ceil(self.block);
        for state in self.states.iter().take(end as usize).skip(first as usize) {
            state.fetch_or(UNDEFINED, Ordering::Relaxed);
        }
    }

    pub(super) fn fill(&self, content: Content, offset: u64, data: &mut [u8]) {
        let run = self.run.get().copied().unwrap_or_default();
        for (sector, offset) in data.as_chunks_mut().0.iter_mut().zip((offset..).step_by(SECTOR)) {
            *sector = content.sector(offset, run, (self.state_at(offset) & WRITES).into());
        }
    }

    /// Returns how many bytes could be checked.
    pub(super) fn check(
        &self,
        content: Content,
        offset: u64,
        data: &[u8],
        unwritten: Unwritten,
    ) -> Result<u64, Mismatch> {
        let mut checked = 0;
        for (sector, offset) in data.as_chunks::<SECTOR>().0.iter().zip((offset..).step_by(SECTOR))
        {
            let state = self.state_at(offset);
            let expected = if state & UNDEFINED == 0 { u64::from(state & WRITES) } else { 0 };
            if expected == 0 && unwritten == Unwritten::Anything {
                continue;
            }
            self.check_sector(content, offset, sector, expected)
                .map_err(|damage| Mismatch { offset, damage })?;
            checked += SECTOR as u64;
        }
        Ok(checked)
    }

    fn check_sector(
        &self,
        content: Content,
        offset: u64,
        sector: &[u8; SECTOR],
        expected: u64,
    ) -> Result<(), Damage> {
        let word = |index: usize| u64::from_le_bytes(sector.as_chunks().0[index]);
        let (place, run, version) = (word(1), word(2), word(3));
        let has_header = content.bare.is_none();
        let intact = content.sector(if has_header { place } else { offset }, run, version);
        if *sector != intact {
            let wrong = sector.iter().zip(intact).filter(|&(&is, was)| is != was).count();
            return Err(match () {
                () if *sector == [0; SECTOR] => Damage::Zeros,
                () if has_header && word(0) != MAGIC => Damage::Foreign,
                () => Damage::Corrupt { wrong },
            });
        }
        if !has_header {
            return Ok(());
        }
        if place != offset {
            return Err(Damage::Misplaced { place });
        }
        if expected != 0 && run != *self.run.get_or_init(|| run) {
            return Err(Damage::OtherRun);
        }
        if expected != 0 && version != expected {
            return Err(Damage::Stale { version, expected });
        }
        Ok(())
    }
}

/// Not a library's, because data on a drive must still check after that library has changed.
fn mix(word: u64) -> u64 {
    let product = u128::from(word) * u128::from(word ^ 0x9e37_79b9_7f4a_7c15);
    product as u64 ^ (product >> 64) as u64
}
