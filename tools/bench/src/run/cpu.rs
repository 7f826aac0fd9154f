//! Where a job's thread runs, and what it costs.

use drivers::Nanos;
use rustix::thread::{CpuSet, sched_setaffinity, set_current_timer_slack};

use crate::job::Job;
use crate::{MICROSECOND, SECOND};

pub(super) fn prepare_thread(job: &Job, copy: usize) -> Result<(), String> {
    // By default a sleep may run 50 µs over, which a fixed rate would count as latency.
    let _ = set_current_timer_slack(std::num::NonZero::new(MICROSECOND));
    if job.cpus.is_empty() {
        return Ok(());
    }
    let cpus = if job.share_cpus { &job.cpus[..] } else { &job.cpus[copy % job.cpus.len()..][..1] };
    let mut set = CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu));
    sched_setaffinity(None, &set)
        .map_err(|error| format!("cannot run on cores {cpus:?} ({error}); change cpus_allowed"))
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) user: Nanos,
    pub(crate) system: Nanos,
    pub(crate) switches: u64,
    pub(crate) major_faults: u64,
    pub(crate) minor_faults: u64,
}

impl Usage {
    pub(super) fn of_thread() -> Self {
        // SAFETY: `rusage` is plain numbers, and `getrusage` fills the one that it is given.
        let usage = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
            usage
        };
        let nanos =
            |time: libc::timeval| time.tv_sec as u64 * SECOND + time.tv_usec as u64 * MICROSECOND;
        Self {
            user: nanos(usage.ru_utime),
            system: nanos(usage.ru_stime),
            switches: (usage.ru_nvcsw + usage.ru_nivcsw) as u64,
            major_faults: usage.ru_majflt as u64,
            minor_faults: usage.ru_minflt as u64,
        }
    }

    /// What this thread has used since `self` was taken.
    pub(super) fn since(self) -> Self {
        Self::of_thread().combine(self, u64::saturating_sub)
    }

    pub(crate) fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            user: with(self.user, other.user),
            system: with(self.system, other.system),
            switches: with(self.switches, other.switches),
            major_faults: with(self.major_faults, other.major_faults),
            minor_faults: with(self.minor_faults, other.minor_faults),
        }
    }
}
