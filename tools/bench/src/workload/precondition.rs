//! `sprandom`: about one pass of writes that leaves flash as endless random writes would.
//!
//! Under greedy garbage collection, the share of an erase block that is still valid falls
//! exponentially with its age, down to the share at which blocks are collected. So the drive's
//! physical space is written once, region by region, and each region's writes are repeated in the
//! next one just often enough to leave it the share that suits its age.

use fastrand::Rng;

use super::error::WorkloadError;
use super::random::Shuffle;
use crate::job::Job;

/// Each write of a region may be remembered in 8 bytes, so this is at most a gibibyte a list.
const MAX_REGION: u64 = 1 << 27;

pub(super) struct Preconditioner {
    unwritten: Shuffle,
    total: u64,
    region_writes: u64,
    regions: u64,
    /// The valid share of the oldest region.
    least_valid: f64,
    /// The valid share of the present region.
    valid: f64,
    written: u64,
    /// The blocks of the last region that are yet to be written again, and those of this one.
    repeats: Vec<u64>,
    next_repeats: Vec<u64>,
}

impl Preconditioner {
    pub(super) fn new(job: &Job, blocks: u64, random: &mut Rng) -> Result<Self, WorkloadError> {
        let total = (blocks as f64 * (1.0 + job.overprovisioning)) as u64;
        let region_writes = (total / job.regions).max(1);
        if region_writes > MAX_REGION {
            return Err(WorkloadError::RegionTooLarge);
        }
        // This is the estimate of write amplification that fio uses.
        let amplification = 0.5 / job.overprovisioning + 0.7;
        Ok(Self {
            unwritten: Shuffle::new(blocks, random),
            total,
            region_writes,
            regions: job.regions,
            least_valid: 1.0 - 1.0 / amplification,
            valid: 1.0,
            written: 0,
            repeats: Vec::new(),
            next_repeats: Vec::new(),
        })
    }

    /// The most writes in a pass.
    pub(super) fn total(&self) -> u64 {
        self.total
    }

    /// The next block, and whether it ends the pass.
    pub(super) fn next(&mut self, random: &mut Rng) -> (u64, bool) {
        if self.written.is_multiple_of(self.region_writes) {
            let younger = (self.regions - 1).saturating_sub(self.written / self.region_writes);
            self.valid = self.least_valid.powf(younger as f64 / (self.regions - 1).max(1) as f64);
            self.repeats.append(&mut self.next_repeats);
        }
        let block = self.repeats.pop().unwrap_or_else(|| self.unwritten.next(random));
        if random.f64() >= self.valid {
            self.next_repeats.push(block);
        }
        self.written += 1;
        let is_last = self.written == self.total || self.unwritten.round_ended();
        if is_last {
            self.written = 0;
            self.unwritten.end_round();
            self.repeats.clear();
            self.next_repeats.clear();
        }
        (block, is_last)
    }
}
