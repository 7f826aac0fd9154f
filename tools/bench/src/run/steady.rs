//! Sampling jobs' speed while they run, to stop them once it is steady.

use drivers::Nanos;

use super::gauge::{Completed, Gauge};
use super::plan::Task;
use crate::job::Job;
use crate::lock::lock;
use crate::measure::Steadiness;
use crate::time::SECOND;

/// Watches one copy of a job, or with `group_reporting` a whole group.
pub(super) struct Monitor<'a> {
    job: &'a Job,
    members: &'a [Gauge],
    /// When the present sample began, and what had completed by then.
    since: Option<(Nanos, Completed)>,
    steadiness: Steadiness,
}

pub(super) fn monitors<'a>(tasks: &[Task<'a>], gauges: &'a [Gauge]) -> Vec<Monitor<'a>> {
    let groups = tasks.chunk_by(|a, b| a.group == b.group && b.job.group_reporting);
    let monitor = |group: &[Task<'a>]| {
        let Task { job, thread, .. } = group[0];
        let steadiness = Steadiness::new(job.steady.active()?, job.steady.samples() as usize);
        Some(Monitor { job, members: &gauges[thread..][..group.len()], since: None, steadiness })
    };
    groups.filter_map(monitor).collect()
}

impl Monitor<'_> {
    /// Takes a sample if one is due. Returns when the next will be.
    pub(super) fn sample(&mut self, now: Nanos) -> Nanos {
        let steady = self.job.steady;
        if self.members.iter().all(Gauge::is_finished) || self.steadiness.is_attained() {
            return Nanos::MAX;
        }
        let Some(start) = self.members.iter().filter_map(|member| member.started.get()).min()
        else {
            return now + steady.interval.min(SECOND / 100);
        };
        let first = start + self.job.ramp_time + steady.ramp;
        let due = self.since.map_or(first, |(since, _)| since + steady.interval);
        if now < due {
            return due;
        }
        let add = |a: Completed, b: Completed| std::array::from_fn(|at| a[at].wrapping_add(b[at]));
        let completed = self.members.iter().map(Gauge::completed).fold([0; 3], add);
        if let Some((since, before)) = self.since.replace((now, completed)) {
            let [ios, bytes, latency] =
                std::array::from_fn(|at| completed[at].wrapping_sub(before[at]) as f64);
            let seconds = (now - since) as f64 / SECOND as f64;
            self.steadiness.add([ios / seconds, bytes / seconds, latency / ios.max(1.0)]);
        }
        if self.steadiness.is_attained() {
            self.members.iter().for_each(Gauge::ask_to_stop);
        }
        now + steady.interval
    }

    /// Adds the samples to the outcome of the first member, which stands for the group.
    pub(super) fn publish(&self) {
        lock(&self.members[0].outcome).steadiness = Some(self.steadiness.clone());
    }
}
