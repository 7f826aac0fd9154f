//! Where a job's thread runs.

use rustix::thread::{CpuSet, sched_setaffinity, set_current_timer_slack};

use super::error::TaskError;
use crate::job::Job;
use crate::time::MICROSECOND;

pub(super) fn prepare_thread(job: &Job, copy: usize) -> Result<(), TaskError> {
    // By default a sleep may run 50 µs over, which a fixed rate would count as latency.
    let _ = set_current_timer_slack(std::num::NonZero::new(MICROSECOND));
    let cpus = match job.cpus.len() {
        0 if job.node_cpus.is_empty() => return Ok(()),
        0 => &job.node_cpus[..],
        _ if job.share_cpus => &job.cpus[..],
        count => &job.cpus[copy % count..][..1],
    };
    let mut set = CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu));
    sched_setaffinity(None, &set)
        .map_err(|cause| TaskError::Affinity { cpus: cpus.to_vec(), cause })
}
