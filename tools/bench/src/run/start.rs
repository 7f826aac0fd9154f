//! What a job is given, waits for and does before its first I/O.

use drivers::Nanos;

use super::channel::Channels;
use super::error::TaskError;
use super::files;
use super::gauge::Gauge;
use super::plan::Task;
use super::verify::Verifier;
use crate::job::Job;
use crate::time::{Clock, MILLISECOND};

/// What a task needs besides its own plan.
#[derive(Clone, Copy)]
pub(super) struct Surroundings<'a> {
    pub(super) clock: &'a Clock,
    /// The tasks of the stage, and a gauge for each.
    pub(super) tasks: &'a [Task<'a>],
    pub(super) gauges: &'a [Gauge],
    /// For each of the run's drives.
    pub(super) verifiers: &'a [Option<Verifier>],
}

/// Sits out `startdelay` and `wait_for`, which run at the same time, and keeps the queues turning.
pub(super) fn wait(task: &Task, around: Surroundings, channels: &mut Channels) {
    let Surroundings { clock, tasks, gauges, .. } = around;
    let is_awaited = |other: &&Task| {
        !std::ptr::eq(other.job, task.job) && task.job.wait_for.as_ref() == Some(&other.job.name)
    };
    let awaited = || tasks[..task.thread].iter().filter(is_awaited);
    let start = clock.now() + task.job.start_delay;
    loop {
        let now = clock.now();
        let may_start = now >= start && awaited().all(|other| gauges[other.thread].is_finished());
        if may_start || gauges[task.thread].is_asked_to_stop() {
            return;
        }
        channels.exchange(now, &mut Vec::new());
        channels.rest(Nanos::MAX, if now < start { start - now } else { 5 * MILLISECOND });
    }
}

/// Follows `invalidate`, so that a buffered job does not read what an earlier one left in memory.
pub(super) fn drop_cached(job: &Job, channels: &Channels) -> Result<(), TaskError> {
    for target in channels.0.iter().map(|channel| channel.target) {
        if let Some(path) = target.path.as_ref().filter(|_| target.buffered && job.invalidate) {
            files::drop_from_cache(path)
                .map_err(|cause| TaskError::Cache { path: path.clone(), cause })?;
        }
    }
    Ok(())
}
