//! Running jobs: memory and drives first, then each stage with a thread per copy of a job.

mod channel;
mod cpu;
mod error;
mod guard;
mod plan;
mod progress;
mod slot;
mod source;
mod target;
mod verify;
mod worker;

use std::ops::ControlFlow;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use drivers::{Drive, DriveUri, OpenOptions, PROBE_BYTES};
use hugepages::{Arena, Pool};

use self::channel::Channel;
pub(crate) use self::error::RunError;
use self::plan::Task;
use self::progress::Gauge;
pub use self::progress::Progress;
use self::slot::Slot;
use self::target::Target;
use self::verify::Verifier;
use self::worker::{Stage, Surroundings};
use crate::job::{Engine, Job};
use crate::measure::Outcome;
use crate::report::{Entry, Report};
use crate::time::Clock;

const MAX_BUFFERS: usize = 8 << 30;
const PROGRESS_EVERY: Duration = Duration::from_millis(250);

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
    run(jobs, setup, watch).map_err(|error| error.to_string())
}

pub(crate) fn run(jobs: &[Job], setup: &Setup, watch: Watcher) -> Result<Report, RunError> {
    let mut tasks = plan::tasks(jobs)?;
    let (arena, mut pools) = memory(&tasks)?;
    let targets = match &setup.drive {
        Some(drive) => vec![Target::engine(drive.clone())],
        None => open_targets(&mut tasks, &arena)?,
    };
    for task in &mut tasks {
        task.fit(&targets[task.target].info).map_err(|why| task.job.blame(why))?;
    }
    let (clock, threads) = (Clock::new(), pools.len());
    let mut verifiers = Vec::new();
    for (index, target) in targets.iter().enumerate() {
        let own = || tasks.iter().filter(|task| task.target == index);
        let writers = own().filter(|task| task.job.changes_data());
        let starts: Vec<u64> = writers.map(|task| task.range.start).collect();
        if !setup.force && !starts.is_empty() {
            guard::refuse_if_used(target, &starts, threads, &mut pools[0], &clock)?;
        }
        verifiers.push(plan::verifier(&own().filter(|task| task.job.verify).collect::<Vec<_>>())?);
    }

    let mut run = Run { clock, targets, verifiers, pools, report: Report::default(), ended: false };
    for target in &run.targets {
        target
            .info
            .notes
            .iter()
            .for_each(|note| run.report.note(format!("{}: {note}", target.name)));
    }
    for stage in tasks.chunk_by(|a, b| a.stage == b.stage) {
        if !run.ended {
            run.stage(stage, watch)?;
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
        let uri = task.uri().map_err(|why| task.job.blame(why))?;
        task.target = uris.iter().position(|known| *known == uri).unwrap_or_else(|| {
            uris.push(uri);
            uris.len() - 1
        });
    }
    let open = |(index, uri)| {
        let own: Vec<&Task> = tasks.iter().filter(|task| task.target == index).collect();
        let size = own.iter().filter_map(|task| task.wanted_size(uri)).max();
        let queues = own.chunk_by(|a, b| a.stage == b.stage).map(<[_]>::len).max().unwrap_or(1);
        let jobs: Vec<&Job> = own.iter().map(|task| task.job).collect();
        Target::open(uri, OpenOptions { arena: arena.clone(), size, queues }, &jobs)
    };
    uris.iter().enumerate().map(open).collect()
}

struct Run {
    clock: Clock,
    targets: Vec<Target>,
    verifiers: Vec<Option<Verifier>>,
    pools: Vec<Pool>,
    report: Report,
    ended: bool,
}

impl Run {
    fn stage(&mut self, tasks: &[Task], watch: Watcher) -> Result<(), RunError> {
        let Self { clock, targets, verifiers, pools, report, ended } = self;
        let threads = if targets[0].is_engine() { pools.len() } else { tasks.len() };
        let target_of = |thread: usize| &targets[tasks.get(thread).map_or(0, |task| task.target)];
        let channels = (0..threads).map(|thread| Channel::open(target_of(thread)));
        let channels = channels.collect::<Result<Vec<_>, _>>()?;
        for (task, channel) in tasks.iter().zip(&channels) {
            remarks(task.job, channel.depth())
                .for_each(|note| report.note(task.job.blame(note).to_string()));
        }
        let gauges: Vec<Gauge> = tasks.iter().map(|_| Gauge::default()).collect();
        let (stage, clock, verifiers_now) = (&Stage::default(), &*clock, &*verifiers);
        let mut outcomes = vec![Outcome::default(); tasks.len()];

        std::thread::scope(|scope| {
            let (sender, results) = mpsc::channel();
            for (thread, (mut channel, pool)) in channels.into_iter().zip(pools).enumerate() {
                let work =
                    tasks.get(thread).zip(gauges.get(thread)).map(|own| (own, sender.clone()));
                scope.spawn(move || {
                    if let Some(((task, gauge), sender)) = work {
                        let verifier = verifiers_now[task.target].as_ref();
                        let around = Surroundings { stage, clock, gauge, verifier };
                        let outcome = cpu::prepare_thread(task.job, task.copy)
                            .and_then(|()| worker::work(task, around, &mut channel, pool));
                        let _ = sender.send((thread, outcome));
                    }
                    channel.attend(&stage.over, || clock.now());
                });
            }
            drop(sender);
            let (start, mut progress) = (Instant::now(), Progress::default());
            loop {
                match results.recv_timeout(PROGRESS_EVERY) {
                    Ok((thread, outcome)) => {
                        outcomes[thread] = outcome.unwrap_or_else(|why| Outcome {
                            error: Some(why.for_report()),
                            errors: 1,
                            ..Outcome::default()
                        });
                        let job = tasks[thread].job;
                        *ended |= job.exit_all_on_error && outcomes[thread].error.is_some();
                        stage.stop.fetch_or(job.exit_all, Ordering::Relaxed);
                    }
                    Err(mpsc::RecvTimeoutError::Timeout) => {
                        progress.update(start.elapsed(), tasks, &gauges);
                        *ended |= watch(&progress).is_break();
                    }
                    Err(mpsc::RecvTimeoutError::Disconnected) => break,
                }
                stage.stop.fetch_or(*ended, Ordering::Relaxed);
            }
            stage.over.store(true, Ordering::Release);
        });

        for (task, outcome) in tasks.iter().zip(outcomes) {
            if let Some(verifier) = &mut verifiers[task.target]
                && task.job.changes_data()
                && !task.job.verify
            {
                verifier.forget(&task.range);
            }
            let (job, drive) = (task.job.clone(), targets[task.target].name.clone());
            report.entries.push(Entry { job, group: task.group, copies: 1, drive, outcome });
        }
        Ok(())
    }
}

/// Where the run departs from what the job seems to ask.
fn remarks(job: &Job, queue_depth: usize) -> impl Iterator<Item = String> {
    let null = job.engine == Engine::Null && job.filename.is_some();
    let shallow = || format!("the drive's queue takes {queue_depth} commands; the rest wait here");
    [
        job.buffered.then(|| "direct=0 is not followed: I/O bypasses the page cache".into()),
        null.then(|| "with ioengine=null, filename is not used".into()),
        (job.depth > queue_depth).then(shallow),
    ]
    .into_iter()
    .flatten()
}
