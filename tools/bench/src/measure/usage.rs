//! What a thread costs the machine.

use drivers::Nanos;

use crate::time::{MICROSECOND, SECOND};

#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) user: Nanos,
    pub(crate) system: Nanos,
    pub(crate) switches: u64,
    pub(crate) major_faults: u64,
    pub(crate) minor_faults: u64,
}

impl Usage {
    pub(crate) fn of_thread() -> Self {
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
    pub(crate) fn since(self) -> Self {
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
