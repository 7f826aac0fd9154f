//! A drive's queue limit: lowered once for each burst of trouble, and raised step by step.

use super::policy::{HealthPolicy, Utilization};
use crate::gate::link::Severity;
use crate::time::{Span, Time};

/// How long a latency that a lower limit did not cure is left alone.
const TOLERATE_FOR: Span = Span::secs(5);
/// The fewest commands that make a mean.
const MEAN_OF: u64 = 64;

struct Step {
    backoff: u64,
    period: Span,
    increment: u64,
}

fn step(policy: &HealthPolicy, severity: Severity) -> Step {
    let (backoff, period, increment) = match policy.utilization {
        Utilization::Normal => {
            (policy.normal_backoff, policy.normal_period, policy.normal_increment)
        }
        Utilization::Defer => (policy.defer_backoff, policy.defer_period, policy.defer_increment),
    };
    let at = severity as usize;
    Step { backoff: backoff[at].into(), period: period[at], increment: increment[at].into() }
}

pub struct Backoff {
    pub limit: u64,
    /// Commands carry this number. Only the first event of a stream counts in full.
    pub stream: u64,
    floor: u64,
    /// The worst event of the previous stream, and when the limit last moved.
    last: Option<(Severity, Time)>,
    /// Commands of this stream since the last mean, and their time.
    window: (u64, Span),
    /// Commands that have succeeded since the limit last moved.
    completed: u64,
    /// The depth at which the present run of latency events began, and its worst mean.
    run: Option<(u64, Span)>,
    /// A mean latency that is not the depth's doing, and until when that is believed.
    tolerated: (Span, Time),
}

impl Backoff {
    pub fn new(policy: &HealthPolicy, pollers: u64) -> Self {
        Self {
            limit: pollers.max(policy.max_queue_limit.into()),
            stream: 0,
            floor: pollers,
            last: None,
            window: (0, Span::ZERO),
            completed: 0,
            run: None,
            tolerated: (Span::ZERO, Time::ZERO),
        }
    }

    pub fn event(
        &mut self,
        policy: &HealthPolicy,
        (stream, severity): (u64, Severity),
        in_flight: u64,
        now: Time,
    ) {
        let backoff = step(policy, severity).backoff;
        let limit = match self.last {
            _ if stream == self.stream => {
                self.stream += 1;
                self.window = (0, Span::ZERO);
                in_flight.min(self.limit).saturating_sub(backoff)
            }
            Some((worst, _)) if stream + 1 == self.stream && severity > worst => {
                self.limit.saturating_sub(backoff.saturating_sub(step(policy, worst).backoff))
            }
            _ => return,
        };
        self.limit = limit.max(self.floor);
        (self.last, self.completed) = (Some((severity, now)), 0);
    }

    /// Takes the commands of the current stream that have ended, and their total time.
    pub fn observe(
        &mut self,
        policy: &HealthPolicy,
        (count, time): (u64, Span),
        in_flight: u64,
        now: Time,
    ) {
        self.window = (self.window.0 + count, self.window.1 + time);
        if self.window.0 < MEAN_OF.max(in_flight) {
            return;
        }
        let (count, time) = std::mem::take(&mut self.window);
        let (mean, depth) = (time / count, in_flight.min(self.limit));
        // Distance does not shrink. A latency that falls by a quarter was other users' queues.
        if mean < self.tolerated.0 / 8 * 3 {
            self.tolerated = Default::default();
        }
        let tolerated = if now < self.tolerated.1 { self.tolerated.0 } else { Span::ZERO };
        // A shallow queue is not the cause of a high latency. The bound is the same under `defer`,
        // which would otherwise keep a deeper queue than the users that it defers to.
        let backoff = u64::from(policy.normal_backoff[Severity::Latency as usize]);
        let shallow = depth < self.floor + 2 * backoff;
        if shallow || mean <= policy.congested_after.max(tolerated) {
            self.run = None;
            return;
        }
        let (first_depth, worst) = self.run.map_or((depth, mean), |run| (run.0, run.1.max(mean)));
        self.run = Some((first_depth, worst));
        // A quarter off the depth should take at least a tenth off the latency. If not, the drive
        // is merely far away or slow, and a lower limit only costs throughput.
        if depth <= first_depth * 3 / 4 && mean > worst / 10 * 9 {
            self.tolerated = (2 * mean, now + TOLERATE_FOR.max(200 * mean));
            self.limit = self.limit.max(first_depth);
            self.run = None;
        } else {
            self.event(policy, (self.stream, Severity::Latency), depth, now);
        }
    }

    /// Each step up takes a period and one of the drive's `successes`. That is `None` for a healthy
    /// drive with no work, which climbs by time alone.
    pub fn climb(&mut self, policy: &HealthPolicy, successes: Option<u64>, now: Time) {
        self.completed += successes.unwrap_or(0);
        if let Some((severity, moved)) = &mut self.last {
            let Step { period, increment, .. } = step(policy, *severity);
            // While the latency is still being chased down, a rise would only hide the result.
            let period = period.max(self.run.map_or(Span::ZERO, |(_, mean)| 8 * mean));
            let periods = now.saturating_sub(*moved) / period;
            let steps = successes.map_or(periods, |_| periods.min(self.completed));
            if steps > 0 {
                self.limit = self.limit.saturating_add(steps.saturating_mul(increment));
                *moved += periods * period;
                self.completed = 0;
            }
        } else {
            self.limit = u64::MAX;
        }
        self.limit = self.limit.min(policy.max_queue_limit.into()).max(self.floor);
    }
}

/// Turns the pollers' demands into their parts of `limit`. None gets less than one, small demands
/// are met in full, and what nobody asked for is spread evenly.
pub fn divide(limit: u64, demands: &mut [u64]) {
    let total = |level: u64| demands.iter().map(|demand| level.min(*demand).max(1)).sum::<u64>();
    let (mut level, mut high) = (1, limit.max(1));
    while level < high {
        let middle = high - (high - level) / 2;
        if total(middle) <= limit { level = middle } else { high = middle - 1 }
    }
    let mut spare = limit.saturating_sub(total(level));
    for demand in demands.iter_mut() {
        let extra = u64::from(*demand > level && spare > 0);
        spare -= extra;
        *demand = level.min(*demand).max(1) + extra;
    }
    let each = spare / demands.len() as u64;
    demands.iter_mut().for_each(|part| *part += each);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::time::MILLISECOND;

    #[test]
    fn defer_at_severity_2_takes_a_depth_of_150_to_120() {
        let policy = HealthPolicy { utilization: Utilization::Defer, ..HealthPolicy::default() };
        let mut backoff = Backoff::new(&policy, 1);
        backoff.event(&policy, (0, Severity::Latency), 150, Time::ZERO);
        assert_eq!((backoff.limit, backoff.stream), (120, 1));
    }

    #[test]
    fn an_old_stream_lowers_the_limit_only_by_a_rise_in_severity() {
        let policy = HealthPolicy::default();
        let mut backoff = Backoff::new(&policy, 1);
        for (event, limit) in [
            ((0, Severity::Busy), 90),
            ((0, Severity::Busy), 90),
            ((0, Severity::Latency), 85),
            ((0, Severity::Busy), 85),
            ((0, Severity::Latency), 85),
            ((1, Severity::Busy), 75),
            ((0, Severity::Exhausted), 75),
        ] {
            backoff.event(&policy, event, 100, Time::ZERO);
            assert_eq!(backoff.limit, limit, "{event:?}");
        }
    }

    #[test]
    fn the_limit_stays_at_one_per_poller_or_more_and_climbs_each_period() {
        let policy = HealthPolicy::default();
        let mut backoff = Backoff::new(&policy, 4);
        backoff.event(&policy, (0, Severity::Timeout), 5, Time::ZERO);
        for (ms, limit) in [(49, 4), (50, 14), (99, 14), (160, 34), (1_000_000, 1024)] {
            backoff.climb(&policy, None, Time::ZERO + ms * MILLISECOND);
            assert_eq!(backoff.limit, limit);
        }
    }

    #[test]
    fn the_limit_of_a_drive_with_work_climbs_only_as_far_as_it_completes_commands() {
        let policy = HealthPolicy::default();
        let mut backoff = Backoff::new(&policy, 4);
        backoff.event(&policy, (0, Severity::Timeout), 5, Time::ZERO);
        for (ms, successes, limit) in [(7000, 0, 4), (7001, 2, 24), (7002, 99, 24), (7050, 0, 34)] {
            backoff.climb(&policy, Some(successes), Time::ZERO + ms * MILLISECOND);
            assert_eq!(backoff.limit, limit);
        }
    }

    proptest! {
        #[test]
        fn parts_fit_the_limit_and_starve_no_poller(
            demands in prop::collection::vec(0u64..300, 1..33), above in 0u64..1000,
        ) {
            let (limit, mut parts) = (demands.len() as u64 + above, demands.clone());
            divide(limit, &mut parts);
            let (sum, fair) = (parts.iter().sum::<u64>(), limit / demands.len() as u64);
            prop_assert!(sum <= limit);
            for (&part, &demand) in parts.iter().zip(&demands) {
                prop_assert!(part >= demand.clamp(1, fair));
                prop_assert!(part >= demand || sum == limit);
            }
        }
    }
}
