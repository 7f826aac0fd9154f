//! The least rate and the greatest latency that a job will put up with.

use drivers::Nanos;

use super::error::TaskError;
use crate::job::{Direction, Job};
use crate::time::SECOND;
use crate::workload::Io;

/// As in fio, rates are not judged for this long after the start.
const SETTLING: Nanos = 2 * SECOND;

#[derive(Clone, Copy)]
struct Cycle {
    start: Nanos,
    ios: u64,
    bytes: u64,
}

pub(super) struct Limits<'a> {
    job: &'a Job,
    settled: Nanos,
    /// A cycle runs from one completion to another, so a slow job's few I/Os are all counted.
    cycles: [Option<Cycle>; 3],
}

impl<'a> Limits<'a> {
    pub(super) fn new(job: &'a Job, now: Nanos) -> Option<Self> {
        let has_any = [job.rate_min, job.rate_iops_min, job.max_latency] != [[0; 3]; 3];
        has_any.then_some(Self { job, settled: now + SETTLING, cycles: [None; 3] })
    }

    /// Takes a read, write or trim that has completed. `now` leaves out time spent reading back.
    pub(super) fn check(&mut self, io: Io, latency: Nanos, now: Nanos) -> Result<(), TaskError> {
        let (job, index) = (self.job, io.direction as usize);
        let (what, limit) = (Direction::NAMES[index], job.max_latency[index]);
        if limit > 0 && latency > limit {
            return Err(TaskError::Late {
                what,
                offset: io.offset,
                latency,
                option: "max_latency",
            });
        }
        if now < self.settled || !job.directions().contains(&io.direction) {
            return Ok(());
        }
        let fresh = Cycle { start: now, ios: 0, bytes: 0 };
        let Some(cycle) = &mut self.cycles[index] else {
            self.cycles[index] = Some(fresh);
            return Ok(());
        };
        (cycle.ios, cycle.bytes) = (cycle.ios + 1, cycle.bytes + u64::from(io.len));
        let span = now.saturating_sub(cycle.start);
        if span < job.rate_cycle.max(1) {
            return Ok(());
        }
        let Cycle { ios, bytes, .. } = std::mem::replace(cycle, fresh);
        for (amount, least, unit, option) in [
            (bytes, job.rate_min[index], "bytes", "rate_min"),
            (ios, job.rate_iops_min[index], "I/Os", "rate_iops_min"),
        ] {
            let rate = (amount as f64 * SECOND as f64 / span as f64).round() as u64;
            if rate < least {
                return Err(TaskError::Slow { what, rate, unit, option, least });
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::MILLISECOND;

    /// The first error when 4 KiB reads complete at these milliseconds.
    fn error(option: (&str, &str), times: impl IntoIterator<Item = u64>) -> Option<String> {
        let job = Job::with(&[option]).unwrap();
        let (mut limits, io) = (Limits::new(&job, 0).unwrap(), Io { len: 4096, ..Io::default() });
        let failure = times.into_iter().find_map(|ms| limits.check(io, 0, ms * MILLISECOND).err());
        failure.map(|error| error.to_string())
    }

    #[test]
    fn a_rate_is_judged_cycle_by_cycle_once_the_job_has_settled() {
        let slow_start = || [0, 1500].into_iter().chain((2000..=5000).step_by(10));
        assert_eq!(error(("ratemin", "400k"), slow_start()), None);
        assert_eq!(error(("ratemin", ",401k"), slow_start()), None);
        let message = error(("ratemin", "401k"), slow_start()).unwrap();
        assert_eq!(message, "its reads fell to 409600 bytes a second, below rate_min=410624");
        assert_eq!(error(("rate_iops_min", "100"), slow_start()), None);
        assert!(error(("rate_iops_min", "100"), slow_start().chain([6000])).is_some());
        assert_eq!(error(("ratemin", "1024"), (0..30_000).step_by(3277)), None);
    }
}
