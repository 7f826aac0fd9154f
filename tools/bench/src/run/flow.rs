//! `flow`: jobs advance in rounds, in each of which a job issues as many I/Os as its weight.

use std::sync::atomic::Ordering;

use drivers::Nanos;

use super::gauge::Gauge;
use super::plan::Task;
use crate::time::MICROSECOND;

const ROUND: u64 = 1 << 20;
/// How soon a job that is ahead looks again at the latest, if it has no `flow_sleep`.
const RETRY: Nanos = 100 * MICROSECOND;

pub(super) struct Flow<'a> {
    own: &'a Gauge,
    peers: Vec<&'a Gauge>,
    step: u64,
    sleep: Nanos,
    asleep_until: Nanos,
}

/// Enters the jobs that start at once, so that the first thread to run does not race ahead.
pub(super) fn prepare(tasks: &[Task], gauges: &[Gauge]) {
    for (Task { job, .. }, gauge) in tasks.iter().zip(gauges) {
        if job.flow > 0 && job.start_delay == 0 && job.wait_for.is_none() {
            gauge.flow_position.store(1, Ordering::Relaxed);
        }
    }
}

impl<'a> Flow<'a> {
    /// A job that starts late joins where the others are, and does not catch up with them.
    pub(super) fn join(task: &Task, tasks: &[Task], gauges: &'a [Gauge]) -> Option<Self> {
        let job = Some(task.job).filter(|job| job.flow > 0)?;
        let is_peer = |other: &&Task| {
            other.thread != task.thread && other.job.flow > 0 && other.job.flow_id == job.flow_id
        };
        let flow = Self {
            own: &gauges[task.thread],
            peers: tasks.iter().filter(is_peer).map(|peer| &gauges[peer.thread]).collect(),
            step: ROUND.div_ceil(job.flow),
            sleep: job.flow_sleep,
            asleep_until: 0,
        };
        if flow.position() == 0 {
            flow.own.flow_position.store(flow.last_peer().unwrap_or(1), Ordering::Relaxed);
        }
        Some(flow)
    }

    fn position(&self) -> u64 {
        self.own.flow_position.load(Ordering::Relaxed)
    }

    fn last_peer(&self) -> Option<u64> {
        let running = self.peers.iter().filter(|peer| !peer.is_finished());
        running.map(|peer| peer.flow_position.load(Ordering::Relaxed)).filter(|&at| at > 0).min()
    }

    /// When to ask again, if the job is a round ahead. The job that is last never waits.
    pub(super) fn wait(&mut self, now: Nanos) -> Option<Nanos> {
        if now < self.asleep_until {
            return Some(self.asleep_until);
        }
        self.last_peer().filter(|last| self.position() >= last + ROUND)?;
        self.asleep_until = now + self.sleep;
        Some(if self.sleep == 0 { now + RETRY } else { self.asleep_until })
    }

    pub(super) fn advance(&self) {
        self.own.flow_position.store(self.position() + self.step, Ordering::Relaxed);
    }
}
