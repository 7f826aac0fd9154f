//! How a run is going, while it goes.

use std::fmt;
use std::sync::atomic::Ordering;
use std::time::Duration;

use drivers::Nanos;

use super::gauge::Gauge;
use super::plan::Task;
use crate::figures::{bytes, count, latency};
use crate::lock::lock;
use crate::measure::meter::{Fresh, Tally};
use crate::time::SECOND;

/// The running jobs together. Rates and latencies cover the time since the last look.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// How many stonewalls these jobs are behind.
    pub stage: usize,
    /// Since these jobs started.
    pub elapsed: Duration,
    /// From 0 to 1, for the job that has furthest to go.
    pub done: f64,
    pub iops: f64,
    pub bytes_per_second: f64,
    pub p50: Duration,
    pub p99: Duration,
    pub max: Duration,
}

impl Progress {
    pub(super) fn update(&mut self, start: Nanos, now: Nanos, tasks: &[Task], gauges: &[Gauge]) {
        let elapsed = Duration::from_nanos(now - start);
        (self.stage, self.elapsed, self.done) = (tasks[0].stage, elapsed, 1.0);
        let (mut all, mut rates) = (Tally::default(), None);
        for (Task { job, .. }, gauge) in tasks.iter().zip(gauges) {
            // How long a job waits for another is known only once it has started.
            let waits = if job.wait_for.is_some() { now } else { start };
            let begins = *gauge.started.get().unwrap_or(&waits.max(start + job.start_delay));
            let limit = begins.saturating_sub(start) + job.ramp_time + job.runtime;
            let by_time = if job.runtime == 0 { 0.0 } else { (now - start) as f64 / limit as f64 };
            let [bytes, goal] =
                [&gauge.bytes, &gauge.goal].map(|n| n.load(Ordering::Relaxed) as f64);
            let by_size = if job.time_based { 0.0 } else { bytes / goal.max(1.0) };
            self.done = self.done.min(if gauge.is_finished() { 1.0 } else { by_time.max(by_size) });

            let Fresh { tally, span } = std::mem::take(&mut *lock(&gauge.fresh));
            if span > 0 {
                let (iops, bandwidth) = rates.get_or_insert((0.0, 0.0));
                *iops += tally.ios() as f64 * SECOND as f64 / span as f64;
                *bandwidth += tally.bytes as f64 * SECOND as f64 / span as f64;
                all.add(&tally);
            }
        }
        // With no window closed since the last look, the old figures stand.
        if let Some(rates) = rates {
            (self.iops, self.bytes_per_second) = rates;
            let latencies = [all.percentile(50.0), all.percentile(99.0), all.max];
            [self.p50, self.p99, self.max] = latencies.map(Duration::from_nanos);
        }
    }
}

impl fmt::Display for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [p50, p99, max] =
            [self.p50, self.p99, self.max].map(|span| latency(span.as_nanos() as f64));
        let (percent, seconds) = (self.done * 100.0, self.elapsed.as_secs());
        let (iops, bandwidth) = (count(self.iops), bytes(self.bytes_per_second));
        write!(
            f,
            "[{percent:3.0}% {seconds}s] {iops} IOPS, {bandwidth}/s, \
             p50 {p50}, p99 {p99}, max {max}"
        )
    }
}
