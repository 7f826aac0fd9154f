//! When each I/O of a rate-limited job is due. The schedule never slips, so the wait behind a
//! stalled drive counts as latency.

use drivers::Nanos;
use fastrand::Rng;

use super::io::Io;
use crate::job::{Direction, Job};
use crate::time::SECOND;

pub(crate) struct Pace {
    /// One for each direction that has a rate.
    schedules: Vec<Schedule>,
    /// A direction with no rate takes the turns that the other leaves.
    unlimited: Option<Direction>,
    poisson: Option<Rng>,
}

struct Schedule {
    direction: Direction,
    nanos_per_byte: f64,
    /// A fraction of a nanosecond per I/O adds up at high rates.
    due: f64,
}

impl Pace {
    pub(crate) fn new(job: &Job, seed: u64, now: Nanos) -> Option<Self> {
        let rate = |direction: Direction| match job.rate[direction as usize] {
            0 => job.rate_iops[direction as usize] * job.sizes[direction as usize].min,
            rate => rate,
        };
        let directions = job.directions().iter().copied();
        let schedules = directions.clone().filter(|&d| rate(d) > 0).map(|direction| {
            let nanos_per_byte = SECOND as f64 / rate(direction) as f64;
            Schedule { direction, nanos_per_byte, due: now as f64 }
        });
        job.is_rated().then(|| Self {
            schedules: schedules.collect(),
            unlimited: { directions }.find(|&direction| rate(direction) == 0),
            poisson: job.poisson.then(|| Rng::with_seed(!seed)),
        })
    }

    /// What is next and when it is due, which may be after `now`.
    #[inline]
    pub(crate) fn next(&self, now: Nanos) -> (Direction, Nanos) {
        let all = self.schedules.iter().map(|next| (next.direction, next.due as Nanos));
        match (all.min_by_key(|&(_, due)| due), self.unlimited) {
            (Some((_, due)), Some(other)) if due > now => (other, now),
            (first, _) => first.unwrap_or_default(),
        }
    }

    /// When an I/O in `direction` is due.
    pub(crate) fn due(&self, direction: Direction, now: Nanos) -> Nanos {
        let schedule = self.schedules.iter().find(|schedule| schedule.direction == direction);
        schedule.map_or(now, |schedule| schedule.due as Nanos)
    }

    #[inline]
    pub(crate) fn charge(&mut self, io: Io) {
        if let Some(schedule) = self.schedules.iter_mut().find(|s| s.direction == io.direction) {
            let stretch = self.poisson.as_mut().map_or(1.0, |random| -(1.0 - random.f64()).ln());
            schedule.due += f64::from(io.len) * schedule.nanos_per_byte * stretch;
        }
    }
}
