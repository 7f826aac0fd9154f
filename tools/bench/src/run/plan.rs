//! From jobs to threads: which drive and range each has, and which run together.

use std::ops::Range;
use std::path::Path;

use drivers::{DriveInfo, DriveUri};

use super::error::{PlanError, RunError};
use super::verify::Verifier;
use crate::job::filenames::{self, MAX_FILES};
use crate::job::options::MAX_THREADS;
use crate::job::value::Amount;
use crate::job::{Direction, Engine, Job};
use crate::workload::{Extent, Workload};

const MAX_TASKS: usize = 4 * MAX_THREADS;
/// For `ram:` and `null:` when no size is given.
const DEFAULT_SIZE: u64 = 1 << 30;

/// One copy of a job.
pub(super) struct Task<'a> {
    pub(super) job: &'a Job,
    pub(super) copy: usize,
    /// Tasks of one stage run together, each on its own thread.
    pub(super) stage: usize,
    pub(super) thread: usize,
    pub(super) group: usize,
    /// For each of its files, the index of the run's drive and the part of it that is used.
    pub(super) targets: Vec<usize>,
    pub(super) extents: Vec<Extent>,
    pub(super) seed: u64,
}

pub(super) fn tasks(jobs: &[Job]) -> Result<Vec<Task<'_>>, RunError> {
    let mut tasks = Vec::new();
    let (mut stage, mut thread, mut group) = (0, 0, 0);
    for job in jobs {
        if !tasks.is_empty() {
            group += usize::from(job.stonewall || job.new_group);
            if job.stonewall {
                (stage, thread) = (stage + 1, 0);
            }
        }
        if thread + job.clones > MAX_THREADS || tasks.len() + job.clones > MAX_TASKS {
            return Err(RunError::TooManyCopies { in_all: MAX_TASKS, at_once: MAX_THREADS });
        }
        let base = job.seed.unwrap_or_else(|| if job.repeatable { 0 } else { fastrand::u64(..) });
        for copy in 0..job.clones {
            let seed = fastrand::Rng::with_seed(base ^ (thread as u64) << 48).u64(..);
            let (targets, extents) = (vec![0], Vec::new());
            tasks.push(Task { job, copy, stage, thread, group, targets, extents, seed });
            thread += 1;
        }
    }
    Ok(tasks)
}

impl Task<'_> {
    pub(super) fn uris(&self) -> Result<Vec<DriveUri>, PlanError> {
        let job = self.job;
        let is_null = job.engine == Engine::Null;
        let null = DriveUri::Null { untouched: false };
        let uris = match &job.filename {
            Some(names) if is_null => {
                vec![null; filenames::parse(names).map_or(1, |all| all.len())]
            }
            Some(names) => filenames::parse(names)?,
            None if is_null => vec![null; job.file_count],
            None if job.size.is_none() && job.filesize.is_none() && !job.fill_device => Vec::new(),
            None => {
                let name = |file| format!("{}.{}.{file}", job.name.replace('/', "_"), self.copy);
                (0..job.file_count).map(|file| DriveUri::File(name(file).into())).collect()
            }
        };
        let resolved = |uri| match uri {
            // Nothing looks at the data, so the cost of zeroing it would only blur the result.
            DriveUri::Null { .. } => DriveUri::Null { untouched: !job.verify },
            uri => uri.resolved(Path::new(&job.directory)),
        };
        match uris.len() {
            0 => Err(PlanError::NoDrive),
            1..=MAX_FILES => Ok(uris.into_iter().map(resolved).collect()),
            _ => Err(PlanError::TooManyFiles(MAX_FILES)),
        }
    }

    /// Each file's part of a `size` in bytes.
    fn size_per_file(&self) -> Option<u64> {
        match self.job.size? {
            Amount::Bytes(size) => Some(size / self.targets.len() as u64),
            Amount::Percent(_) => None,
        }
    }

    /// How large a drive made for this task must be.
    pub(super) fn wanted_size(&self, uri: &DriveUri) -> Option<u64> {
        let end = self.size_per_file().map(|size| (self.start(0) + size).next_multiple_of(4096));
        let default = matches!(uri, DriveUri::Ram | DriveUri::Null { .. }).then_some(DEFAULT_SIZE);
        self.job.filesize.or(end).or(default)
    }

    fn start(&self, drive_size: u64) -> u64 {
        let amounts = [self.job.offset, self.job.offset_increment];
        let [offset, increment] = amounts.map(|amount| amount.of(drive_size, 1));
        let start = offset.saturating_add(increment.saturating_mul(self.copy as u64)).min(1 << 62);
        // As in fio, a start that comes from a percentage is rounded up to a whole block.
        let is_share = amounts.iter().any(|amount| matches!(amount, Amount::Percent(1..)));
        start.next_multiple_of(if is_share { self.job.smallest_block() } else { 1 })
    }

    pub(super) fn fit<'d>(
        &mut self,
        info_of: impl Fn(usize) -> &'d DriveInfo,
    ) -> Result<(), PlanError> {
        let extents = self.targets.iter().map(|&target| self.extent(info_of(target)));
        self.extents = extents.collect::<Result<_, _>>()?;
        Workload::new(self.job, &self.extents, self.seed)?;
        Ok(())
    }

    fn extent(&self, drive: &DriveInfo) -> Result<Extent, PlanError> {
        let (job, whole) = (self.job, drive.size);
        let start = self.start(whole);
        let room = job.filesize.unwrap_or(u64::MAX).saturating_sub(start);
        let rest = whole.saturating_sub(start).min(room);
        let wanted = match (job.size, self.size_per_file()) {
            (Some(share @ Amount::Percent(_)), _) => share.of(whole, 1).min(rest),
            (_, None | Some(0)) => rest,
            (_, Some(size)) => size.min(if job.fill_device { rest } else { room }),
        };
        if start + wanted > whole {
            return Err(PlanError::PastEnd { end: start + wanted, size: whole });
        }
        // With `filesize`, a `size` in bytes limits how much is moved, and not where.
        let len = job.filesize.and(self.size_per_file()).map_or(wanted, |_| rest);
        let usable = len / job.smallest_block() * job.smallest_block();
        if usable < job.largest_block() {
            return Err(PlanError::RangeTooSmall { len });
        }
        if !self.granule(start).is_multiple_of(drive.sector.into()) {
            return Err(PlanError::Unaligned { sector: drive.sector });
        }
        Ok(Extent { range: start..start + usable, drive_size: whole })
    }

    pub(super) fn ranges_on(&self, target: usize) -> impl Iterator<Item = &Range<u64>> {
        let files = self.targets.iter().zip(&self.extents);
        files.filter(move |(own, _)| **own == target).map(|(_, extent)| &extent.range)
    }

    /// What all its offsets and lengths are multiples of, in a range that begins at `start`.
    fn granule(&self, start: u64) -> u64 {
        let job = self.job;
        let units =
            job.directions().iter().flat_map(|&d| [job.sizes[d as usize].min, job.alignment(d)]);
        let zone_step = job.zone_len().map_or(0, |len| len + job.zone_skip);
        units.chain([job.skip.unsigned_abs(), zone_step]).fold(start, gcd)
    }

    /// For `verify_only`: whether the earlier run's writes can be counted, not just guessed at.
    fn can_replay(&self) -> bool {
        let job = self.job;
        let may_stop_early = job.runtime > 0 || job.latency_target > 0 || job.steady.duration > 0;
        job.verify_only && job.ramp_time == 0 && !may_stop_early
    }

    fn replay(&self, target: usize, verifier: &Verifier) -> Result<(), RunError> {
        let mut workload = Workload::new(self.job, &self.extents, self.seed)?;
        for _ in 0..self.job.loops {
            while !workload.loop_ended() {
                let io = workload.next(None);
                if io.direction == Direction::Write && self.targets[usize::from(io.file)] == target
                {
                    verifier.count_write(io);
                }
            }
            workload.start_loop();
        }
        Ok(())
    }
}

/// The record for the tasks that verify on one drive, if there are any.
pub(super) fn verifier(tasks: &[Task], target: usize) -> Result<Option<Verifier>, RunError> {
    let tasks: Vec<&Task> =
        tasks.iter().filter(|task| task.job.verify && task.targets.contains(&target)).collect();
    let ranges = || tasks.iter().flat_map(|task| task.ranges_on(target).map(move |r| (task, r)));
    let start = ranges().map(|(_, range)| range.start).min();
    let Some((start, end)) = start.zip(ranges().map(|(_, range)| range.end).max()) else {
        return Ok(None);
    };
    let block = ranges().map(|(task, range)| task.granule(range.start)).fold(0, gcd);
    let writing = tasks.iter().any(|task| task.job.changes_data());
    let mut verifier = Verifier::new(start..end, block, writing)?;
    let patterns = tasks.iter().map(|task| (&task.job.verify_pattern, task.job.bare_pattern));
    verifier.has_one_pattern = patterns.clone().zip(patterns.skip(1)).all(|(a, b)| a == b);
    // Where this run writes too, its own count is the one to check against.
    for task in tasks.iter().filter(|task| task.can_replay() && !writing) {
        task.replay(target, &verifier)?;
    }
    Ok(Some(verifier))
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}
