//! What a buffer holds when its I/O is issued.

use fastrand::Rng;

use super::slot::Slot;
use super::verify::{Content, Verifier};
use crate::job::{Direction, Job};

/// With a `verifier`, the caller holds the blocks of the slot's I/O.
#[inline]
pub(super) fn ready_data(
    job: &Job,
    slot: &mut Slot,
    verifier: Option<&Verifier>,
    filler: Option<&mut Filler>,
) {
    let io = slot.io;
    match (io.direction, verifier, filler) {
        (Direction::Write, None, None) => slot.refresh(job),
        (Direction::Write, None, Some(filler)) => filler.fill(slot.data()),
        (Direction::Write, Some(verifier), _) => {
            verifier.count_write(io);
            slot.data().for_each(|(at, data)| verifier.fill(Content::of(job, io), at, data));
        }
        // Otherwise a read that moves nothing could pass on what the buffer held before.
        (Direction::Read, Some(_), _) => {
            slot.data().for_each(|(at, data)| data.fill(Content::of(job, io).unexpected_byte(at)));
        }
        _ => {}
    }
}

/// Makes data that follows a pattern, compresses, or repeats.
pub(super) struct Filler<'a> {
    job: &'a Job,
    random: Rng,
    /// A write's content follows from a seed, so one is repeated by taking its seed again.
    seed: u64,
    /// The seeds of the working set.
    set_start: u64,
    set_len: u64,
}

impl<'a> Filler<'a> {
    /// `bytes` is the length of the job's range.
    pub(super) fn new(job: &'a Job, bytes: u64) -> Option<Self> {
        let mut random = Rng::new();
        job.shapes_data().then(|| Self {
            job,
            seed: random.u64(..),
            set_start: if job.dedupe_global { 0 } else { random.u64(..1 << 62) },
            set_len: (bytes / job.smallest_block() * job.dedupe_set_percent / 100).max(1),
            random,
        })
    }

    /// Fills the pieces of one write, each of which comes with its offset on the drive.
    fn fill<'b>(&mut self, pieces: impl Iterator<Item = (u64, &'b mut [u8])>) {
        let job = self.job;
        if self.random.u64(..100) >= job.dedupe_percent {
            self.seed = self.random.u64(..);
        } else if job.dedupe_from_set {
            self.seed = self.set_start + self.random.u64(..self.set_len);
        }
        let (mut noise, mut start) = (Rng::with_seed(self.seed), None);
        let is_all_pattern = job.compress_percent == 0 && job.dedupe_percent == 0;
        let noise_percent = if is_all_pattern { 0 } else { 100 - job.compress_percent as usize };
        for (offset, data) in pieces {
            let start = *start.get_or_insert(offset);
            match &job.buffer_pattern {
                Some(pattern) => pattern.fill(start, offset - start, data),
                None => data.fill(0),
            }
            let chunk = if job.compress_chunk == 0 { u64::MAX } else { job.compress_chunk };
            for chunk in data.chunks_mut(chunk as usize) {
                let len = chunk.len() * noise_percent / 100;
                noise.fill(&mut chunk[..len]);
            }
        }
    }
}
