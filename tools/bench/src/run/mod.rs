//! Running jobs: memory and drives first, then each stage with a thread per copy of a job.

mod channel;
mod cpu;
mod depth;
mod error;
mod files;
mod fill;
mod flow;
mod gauge;
mod guard;
mod limits;
mod plan;
mod progress;
mod slot;
mod source;
mod stage;
mod start;
mod steady;
mod target;
mod verify;
mod worker;

use std::ops::ControlFlow;
use std::sync::Arc;

use drivers::{Drive, DriveUri, OpenOptions, PROBE_BYTES};
use hugepages::{Arena, Pool};

pub(crate) use self::error::RunError;
use self::plan::Task;
pub use self::progress::Progress;
use self::slot::Slot;
use self::stage::Run;
pub(crate) use self::stage::Watchers;
use self::target::Target;
use crate::job::{self, Job};
use crate::report::Report;
use crate::time::Clock;

const MAX_BUFFERS: usize = 8 << 30;

#[derive(Clone, Default)]
pub struct Setup {
    /// Takes the place of every job's `filename`. All its queues are polled until the run ends.
    pub drive: Option<Arc<dyn Drive>>,
    /// Writes even to a drive that holds data.
    pub force: bool,
}

type Watcher<'a> = &'a mut dyn FnMut(&Progress) -> ControlFlow<()>;

/// Calls `watch` four times a second. If that breaks, the jobs stop and verify what they wrote.
/// An error means that the jobs could not start; what goes wrong later is in the report.
pub fn run_jobs(jobs: &[Job], setup: &Setup, watch: Watcher) -> Result<Report, String> {
    run(jobs, setup, Watchers { progress: watch, status: None }).map_err(|error| error.to_string())
}

pub(crate) fn run(jobs: &[Job], setup: &Setup, watchers: Watchers) -> Result<Report, RunError> {
    job::check_together(jobs)?;
    let mut tasks = plan::tasks(jobs)?;
    let (arena, mut pools) = memory(&tasks)?;
    let targets = match &setup.drive {
        Some(drive) => vec![Target::engine(drive.clone(), &jobs.iter().collect::<Vec<_>>())],
        None => open_targets(&mut tasks, &arena)?,
    };
    for task in &mut tasks {
        task.fit(|target| &targets[target].info).map_err(|why| task.job.blame(why))?;
    }
    let (clock, threads) = (&Clock::new(), pools.len());
    let (mut verifiers, mut report) = (Vec::new(), Report::default());
    job::notes(jobs).into_iter().for_each(|note| report.note(note));
    for (index, target) in targets.iter().enumerate() {
        let writers = tasks.iter().filter(|task| task.job.changes_data());
        let starts: Vec<u64> =
            writers.flat_map(|task| task.ranges_on(index)).map(|range| range.start).collect();
        if !setup.force && (!starts.is_empty() || target.to_delete().is_some()) {
            guard::refuse_if_used(target, &starts, threads, &mut pools[0], clock)?;
        }
        verifiers.push(plan::verifier(&tasks, index)?);
        target.info.notes.iter().for_each(|note| report.note(format!("{}: {note}", target.name)));
    }

    let Watchers { progress, status } = watchers;
    let status = status.map(|(interval, show)| (interval, show as &mut dyn FnMut(&Report)));
    let mut run = Run {
        clock,
        targets: &targets,
        verifiers: &verifiers,
        watchers: Watchers { progress, status },
        last_status: clock.now(),
        report,
        ended: false,
    };
    for stage in tasks.chunk_by(|a, b| a.stage == b.stage) {
        if !run.ended {
            run.stage(stage, &mut pools)?;
        }
    }
    for path in targets.iter().filter_map(Target::to_delete) {
        if let Err(cause) = std::fs::remove_file(path) {
            run.report.note(format!("cannot delete {}: {cause}", path.display()));
        }
    }
    Ok(run.report)
}

/// The most bytes of spare buffers in a thread's pool.
const MAX_SPARE: usize = 32 << 20;

/// A pool for each thread, as large as the most that any of its tasks needs.
fn memory(tasks: &[Task]) -> Result<(Arc<Arena>, Vec<Pool>), RunError> {
    let threads = tasks.iter().map(|task| task.thread + 1).max().ok_or(RunError::NoJob)?;
    let mut sizes = vec![0; threads];
    sizes[0] = PROBE_BYTES;
    for Task { job, thread, .. } in tasks {
        sizes[*thread] = sizes[*thread].max(job.depth * Slot::footprint(job));
    }
    let total: usize = sizes.iter().sum();
    if total > MAX_BUFFERS {
        return Err(RunError::TooManyBuffers);
    }
    // Spare buffers replace those that the engine has left with a slow drive.
    sizes.iter_mut().for_each(|size| *size += (4 * *size).min(MAX_SPARE));
    let arena = Arena::new(sizes.iter().sum()).map_err(RunError::NoMemory)?;
    let pools = sizes.iter().filter_map(|&size| arena.pool(size)).collect();
    Ok((arena, pools))
}

/// Opens each drive once, and points its tasks at it.
fn open_targets(tasks: &mut [Task], arena: &Arc<Arena>) -> Result<Vec<Target>, RunError> {
    let mut uris: Vec<DriveUri> = Vec::new();
    for task in tasks.iter_mut() {
        let index_of = |uri| {
            uris.iter().position(|known| *known == uri).unwrap_or_else(|| {
                uris.push(uri);
                uris.len() - 1
            })
        };
        let own = task.uris().map_err(|why| task.job.blame(why))?;
        task.targets = own.into_iter().map(index_of).collect();
    }
    let open = |(index, uri)| {
        // A task is here once for each of its files on this drive, as each has a queue.
        let uses = tasks.iter().flat_map(|task| task.targets.iter().map(move |&own| (task, own)));
        let own: Vec<&Task> = uses.filter(|&(_, own)| own == index).map(|(task, _)| task).collect();
        let size = own.iter().filter_map(|task| task.wanted_size(uri)).max();
        let queues = own.chunk_by(|a, b| a.stage == b.stage).map(<[_]>::len).max().unwrap_or(1);
        let jobs: Vec<&Job> = own.iter().map(|task| task.job).collect();
        Target::open(uri, OpenOptions { arena: arena.clone(), size, queues }, &jobs)
    };
    uris.iter().enumerate().map(open).collect()
}
