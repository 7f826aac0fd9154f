//! The stream of I/O that a job asks for. It follows from the seed alone, so it can be replayed.

mod io;
mod pace;
mod random;

use std::ops::Range;

use fastrand::Rng;

pub(crate) use self::io::Io;
pub(crate) use self::pace::Pace;
pub(crate) use self::random::TooManyBlocks;
use self::random::{Coverage, Shuffle, Skew};
use crate::job::{Direction, Distribution, Job};

enum Offsets {
    Sequential,
    /// Each block once, for one block size.
    Shuffled(Shuffle),
    /// Each block once, for mixed sizes.
    Covering(Coverage),
    Uniform,
    Skewed(Skew),
}

pub(crate) struct Workload<'a> {
    job: &'a Job,
    directions: &'static [Direction],
    start: u64,
    len: u64,
    offsets: Offsets,
    /// Where each direction's last I/O ended, from `start`.
    positions: [u64; 3],
    random: Rng,
    loop_bytes: u64,
    bytes_left: u64,
    ios_left: u64,
}

impl<'a> Workload<'a> {
    /// `range` holds at least one of the job's largest blocks.
    pub(crate) fn new(job: &'a Job, range: &Range<u64>, seed: u64) -> Result<Self, TooManyBlocks> {
        let (block, directions) = (job.smallest_block(), job.directions());
        let len = (range.end - range.start) / block * block;
        let mut random = Rng::with_seed(seed);
        let tiles = directions.iter().all(|&direction| {
            job.alignment(direction) == block
                && job.sizes[direction as usize].min == block
                && job.random_percent[direction as usize] == 100
        });
        let offsets = match job.distribution {
            _ if !job.is_random() => Offsets::Sequential,
            Distribution::Zipf(theta) => {
                Offsets::Skewed(Skew::zipf(len / block, theta, &mut random))
            }
            Distribution::Pareto(power) => {
                Offsets::Skewed(Skew::pareto(len / block, power, &mut random))
            }
            _ if job.no_random_map || !tiles => Offsets::Uniform,
            _ if block == job.largest_block() => {
                Offsets::Shuffled(Shuffle::new(len / block, &mut random))
            }
            _ => Offsets::Covering(Coverage::new(len / block)?),
        };
        let loop_bytes = job.io_size.map(|size| size.of(len, 1)).filter(|&n| n > 0).unwrap_or(len);
        Ok(Self {
            job,
            directions,
            start: range.start,
            len,
            offsets,
            positions: [0; 3],
            random,
            loop_bytes,
            bytes_left: 0,
            ios_left: 0,
        })
    }

    pub(crate) fn loop_bytes(&self) -> u64 {
        self.loop_bytes
    }

    pub(crate) fn start_loop(&mut self) {
        self.bytes_left = self.loop_bytes;
        self.ios_left = if self.job.number_ios == 0 { u64::MAX } else { self.job.number_ios };
        // A timed job goes on where it was, so that it covers the whole range whatever `io_size`.
        if !self.job.time_based {
            self.positions = [0; 3];
        }
    }

    #[inline]
    pub(crate) fn loop_ended(&self) -> bool {
        self.bytes_left == 0 || self.ios_left == 0
    }

    /// The next I/O, in `direction` if a rate has decided that.
    #[inline]
    pub(crate) fn next(&mut self, direction: Option<Direction>) -> Io {
        let direction = direction.unwrap_or_else(|| match *self.directions {
            [only] => only,
            _ if self.random.u64(..100) < self.job.read_percent => Direction::Read,
            _ => Direction::Write,
        });
        let (offset, len) = self.place(direction);
        self.positions[direction as usize] = (offset + len).saturating_add(self.job.skip);
        self.bytes_left = self.bytes_left.saturating_sub(len);
        self.ios_left -= 1;
        Io { direction, offset: self.start + offset, len: len as u32 }
    }

    #[inline]
    fn place(&mut self, direction: Direction) -> (u64, u64) {
        let Self { job, random, .. } = self;
        let sizes = &job.sizes[direction as usize];
        let (block, last) = (sizes.min, self.len - sizes.min);
        let random_percent = job.random_percent[direction as usize];
        let sequential = || Some(self.positions[direction as usize]).filter(|&at| at <= last);
        let offset = match &mut self.offsets {
            Offsets::Shuffled(shuffle) => return (shuffle.next(random) * block, block),
            Offsets::Covering(coverage) => {
                let first = coverage.any_free(random);
                let wanted = sizes.pick(self.len - first * block, random);
                return (first * block, coverage.take(first, wanted / block) * block);
            }
            Offsets::Sequential => sequential().unwrap_or(0),
            _ if random_percent < 100 && random.u64(..100) >= random_percent => {
                sequential().unwrap_or(0)
            }
            Offsets::Uniform => {
                let align = job.alignment(direction);
                random.u64(..=last / align) * align
            }
            Offsets::Skewed(skew) => {
                let align = job.alignment(direction);
                (skew.next(random) * job.smallest_block()).min(last) / align * align
            }
        };
        (offset, sizes.pick(self.len - offset, random))
    }
}
