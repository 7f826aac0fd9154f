//! From jobs to threads: which drive and range each has, and which run together.

use std::ops::Range;
use std::path::Path;

use drivers::{DriveInfo, DriveUri};

use super::error::{PlanError, RunError};
use super::verify::Verifier;
use crate::job::options::MAX_THREADS;
use crate::job::value::Amount;
use crate::job::{Direction, Engine, Job};
use crate::workload::Workload;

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
    /// Indexes the run's drives.
    pub(super) target: usize,
    pub(super) range: Range<u64>,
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
            tasks.push(Task { job, copy, stage, thread, group, target: 0, range: 0..0, seed });
            thread += 1;
        }
    }
    Ok(tasks)
}

impl Task<'_> {
    pub(super) fn uri(&self) -> Result<DriveUri, PlanError> {
        let job = self.job;
        let uri = match &job.filename {
            _ if job.engine == Engine::Null => "null:".parse(),
            // fio separates paths with colons, so its job files escape the others.
            Some(name) => match (name.replace("\\:", ":"), name.starts_with(['/', '.'])) {
                (_, true) if name.replace("\\:", "").contains(':') => {
                    return Err(PlanError::SeveralDrives);
                }
                (uri, false) if uri.contains(':') => uri.parse(),
                (path, _) => Ok(DriveUri::File(path.into())),
            },
            None if job.size.is_none() && job.filesize.is_none() => {
                return Err(PlanError::NoDrive);
            }
            None => {
                Ok(DriveUri::File(format!("{}.{}.0", job.name.replace('/', "_"), self.copy).into()))
            }
        };
        Ok(match uri? {
            // Nothing looks at the data, so the cost of zeroing it would only blur the result.
            DriveUri::Null { .. } => DriveUri::Null { untouched: !job.verify },
            uri => uri.resolved(Path::new(&job.directory)),
        })
    }

    /// How large a drive made for this task must be.
    pub(super) fn wanted_size(&self, uri: &DriveUri) -> Option<u64> {
        let job = self.job;
        let end = match job.size {
            Some(Amount::Bytes(size)) => {
                Some(self.start(0).saturating_add(size).next_multiple_of(4096))
            }
            _ => None,
        };
        let default = matches!(uri, DriveUri::Ram | DriveUri::Null { .. }).then_some(DEFAULT_SIZE);
        job.filesize.or(end).or(default)
    }

    fn start(&self, drive_size: u64) -> u64 {
        let bytes = |amount: Amount| amount.of(drive_size, self.job.smallest_block());
        let shift = bytes(self.job.offset_increment).saturating_mul(self.copy as u64);
        bytes(self.job.offset).saturating_add(shift).min(1 << 62)
    }

    pub(super) fn fit(&mut self, drive: &DriveInfo) -> Result<(), PlanError> {
        let (job, whole) = (self.job, drive.size);
        let start = self.start(whole);
        let rest = whole.min(job.filesize.unwrap_or(whole)).saturating_sub(start);
        let len = match job.size {
            None | Some(Amount::Bytes(0)) => rest,
            Some(Amount::Bytes(size)) => size,
            Some(share) => share.of(whole, 1).min(rest),
        };
        if start + len > whole {
            return Err(PlanError::PastEnd { end: start + len, size: whole });
        }
        let usable = len / job.smallest_block() * job.smallest_block();
        if usable < job.largest_block() {
            return Err(PlanError::RangeTooSmall { len });
        }
        self.range = start..start + usable;
        if !self.granule().is_multiple_of(drive.sector.into()) {
            return Err(PlanError::Unaligned { sector: drive.sector });
        }
        Workload::new(job, &self.range, self.seed)?;
        Ok(())
    }

    /// What all its offsets and lengths are multiples of.
    fn granule(&self) -> u64 {
        let job = self.job;
        let units =
            job.directions().iter().flat_map(|&d| [job.sizes[d as usize].min, job.alignment(d)]);
        units.fold(self.range.start, gcd)
    }

    /// For `verify_only`: whether the earlier run's writes can be counted, not just guessed at.
    pub(super) fn can_replay(&self) -> bool {
        self.job.verify_only && self.job.runtime == 0 && self.job.ramp_time == 0
    }

    fn replay(&self, verifier: &Verifier) -> Result<(), RunError> {
        let mut workload = Workload::new(self.job, &self.range, self.seed)?;
        for _ in 0..self.job.loops {
            workload.start_loop();
            while !workload.loop_ended() {
                let io = workload.next(None);
                if io.direction == Direction::Write {
                    verifier.count_write(io);
                }
            }
        }
        Ok(())
    }
}

/// The record for the verifying `tasks` of one drive, if there are any.
pub(super) fn verifier(tasks: &[&Task]) -> Result<Option<Verifier>, RunError> {
    let start = tasks.iter().map(|task| task.range.start).min();
    let Some((start, end)) = start.zip(tasks.iter().map(|task| task.range.end).max()) else {
        return Ok(None);
    };
    let block = tasks.iter().map(|task| task.granule()).fold(0, gcd);
    let writing = tasks.iter().any(|task| task.job.changes_data());
    let verifier = Verifier::new(start..end, block, writing)?;
    // Where this run writes too, its own count is the one to check against.
    for task in tasks.iter().filter(|task| task.can_replay() && !writing) {
        task.replay(&verifier)?;
    }
    Ok(Some(verifier))
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}
