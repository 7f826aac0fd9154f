//! From jobs to threads: which drive and range each has, and which run together.

use std::ops::Range;
use std::path::Path;

use drivers::{DriveInfo, DriveUri};

use super::verify::Ledger;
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
    /// Tasks of one stage run together, each in its own lane.
    pub(super) stage: usize,
    pub(super) lane: usize,
    pub(super) group: usize,
    /// Indexes the run's drives.
    pub(super) target: usize,
    pub(super) range: Range<u64>,
    pub(super) seed: u64,
}

pub(super) fn tasks(jobs: &[Job]) -> Result<Vec<Task<'_>>, String> {
    let mut tasks = Vec::new();
    let (mut stage, mut lane, mut group) = (0, 0, 0);
    for job in jobs {
        if !tasks.is_empty() {
            group += usize::from(job.stonewall || job.new_group);
            if job.stonewall {
                (stage, lane) = (stage + 1, 0);
            }
        }
        if lane + job.clones > MAX_THREADS || tasks.len() + job.clones > MAX_TASKS {
            return Err(format!(
                "a run has up to {MAX_TASKS} copies of jobs, {MAX_THREADS} at a time"
            ));
        }
        let base = job.seed.unwrap_or_else(|| if job.repeatable { 0 } else { fastrand::u64(..) });
        for copy in 0..job.clones {
            let seed = fastrand::Rng::with_seed(base ^ (lane as u64) << 48).u64(..);
            tasks.push(Task { job, copy, stage, lane, group, target: 0, range: 0..0, seed });
            lane += 1;
        }
    }
    Ok(tasks)
}

impl Task<'_> {
    pub(super) fn uri(&self) -> Result<DriveUri, String> {
        let job = self.job;
        let uri = match &job.filename {
            _ if job.engine == Engine::Null => "null:".parse(),
            // fio separates paths with colons, so its job files escape the others.
            Some(name) => match (name.replace("\\:", ":"), name.starts_with(['/', '.'])) {
                (_, true) if name.replace("\\:", "").contains(':') => {
                    return Err("a job takes one drive; write \\: for a colon in a path".into());
                }
                (uri, false) if uri.contains(':') => uri.parse(),
                (path, _) => Ok(DriveUri::File(path.into())),
            },
            None if job.size.is_none() && job.filesize.is_none() => {
                return Err(
                    "name a drive with --filename, or a volume with --config and --volume".into()
                );
            }
            None => {
                Ok(DriveUri::File(format!("{}.{}.0", job.name.replace('/', "_"), self.copy).into()))
            }
        };
        Ok(match uri.map_err(|error| error.0)? {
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

    pub(super) fn fit(&mut self, drive: &DriveInfo) -> Result<(), String> {
        let (job, whole) = (self.job, drive.size);
        let start = self.start(whole);
        let rest = whole.min(job.filesize.unwrap_or(whole)).saturating_sub(start);
        let len = match job.size {
            None | Some(Amount::Bytes(0)) => rest,
            Some(Amount::Bytes(size)) => size,
            Some(share) => share.of(whole, 1).min(rest),
        };
        if start + len > whole {
            let end = start + len;
            return Err(format!(
                "it would reach byte {end} of a drive of {whole}; lower size or offset"
            ));
        }
        let usable = len / job.smallest_block() * job.smallest_block();
        if usable < job.largest_block() {
            return Err(format!("its range of {len} bytes is smaller than its blocks; raise size"));
        }
        self.range = start..start + usable;
        if !self.granule().is_multiple_of(drive.sector.into()) {
            let sector = drive.sector;
            return Err(format!(
                "bs, blockalign and offset must be multiples of the drive's {sector}-byte blocks"
            ));
        }
        Workload::new(job, &self.range, self.seed).map(drop)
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

    fn replay(&self, ledger: &Ledger) -> Result<(), String> {
        let mut workload = Workload::new(self.job, &self.range, self.seed)?;
        for _ in 0..self.job.loops {
            workload.start_loop();
            while !workload.loop_ended() {
                let io = workload.next(None);
                if io.direction == Direction::Write {
                    ledger.count_write(io);
                }
            }
        }
        Ok(())
    }
}

/// The record for the verifying `tasks` of one drive, if there are any.
pub(super) fn ledger(tasks: &[&Task]) -> Result<Option<Ledger>, String> {
    let start = tasks.iter().map(|task| task.range.start).min();
    let Some((start, end)) = start.zip(tasks.iter().map(|task| task.range.end).max()) else {
        return Ok(None);
    };
    let block = tasks.iter().map(|task| task.granule()).fold(0, gcd);
    let writing = tasks.iter().any(|task| task.job.changes_data());
    let ledger = Ledger::new(start..end, block, writing)?;
    // Where this run writes too, its own count is the one to check against.
    for task in tasks.iter().filter(|task| task.can_replay() && !writing) {
        task.replay(&ledger)?;
    }
    Ok(Some(ledger))
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}
