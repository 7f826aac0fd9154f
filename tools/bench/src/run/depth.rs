//! `latency_target`: the search for the greatest depth that keeps a latency.
//!
//! The depth doubles until it misses the target, and is then bisected. The depth that is left
//! runs for one more window, which alone is reported.

use drivers::Nanos;

use crate::job::Job;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// The last window begins.
    Settled,
    /// The last window kept the target.
    Confirmed,
    /// Every I/O must keep the target, and one has missed it at depth 1.
    Unreachable,
}

pub(super) struct DepthSearch<'a> {
    job: &'a Job,
    pub(super) depth: usize,
    /// The greatest depth known to keep the target, and the least known to miss it.
    kept: usize,
    missed: usize,
    confirming: bool,
    pub(super) is_confirmed: bool,
    window_start: Nanos,
    ios: u64,
    late: u64,
    /// I/Os that were issued at a greater depth, and say nothing about this one.
    stale: usize,
}

impl<'a> DepthSearch<'a> {
    pub(super) fn new(job: &'a Job, now: Nanos) -> Option<Self> {
        (job.latency_target > 0).then_some(Self {
            job,
            depth: 1,
            kept: 0,
            missed: job.depth + 1,
            confirming: false,
            is_confirmed: false,
            window_start: now,
            ios: 0,
            late: 0,
            stale: 0,
        })
    }

    /// Takes the latency of an I/O that leaves `in_flight` others behind.
    pub(super) fn record(
        &mut self,
        latency: Nanos,
        now: Nanos,
        in_flight: usize,
    ) -> Option<Verdict> {
        let job = self.job;
        if self.stale > 0 {
            self.stale -= 1;
            return None;
        }
        self.ios += 1;
        self.late += u64::from(latency > job.latency_target);
        let is_over =
            now - self.window_start >= job.latency_window && self.ios >= self.depth as u64;
        let is_lost = self.late > 0 && job.latency_percentile == 100.0;
        if !is_over && !is_lost {
            return None;
        }
        let in_time = (self.ios - self.late) as f64 * 100.0 / self.ios as f64;
        (self.window_start, self.ios, self.late) = (now, 0, 0);
        if in_time >= job.latency_percentile {
            return self.raise();
        }
        let is_unreachable = is_lost && self.depth == 1;
        (self.missed, self.kept) = (self.depth, self.kept.min(self.depth - 1));
        self.depth = self.kept.midpoint(self.missed).max(1);
        (self.confirming, self.stale) = (false, in_flight);
        is_unreachable.then_some(Verdict::Unreachable)
    }

    fn raise(&mut self) -> Option<Verdict> {
        let most = self.job.depth;
        (self.kept, self.missed) = (self.depth, self.missed.max(self.depth + 1));
        if self.missed > self.depth + 1 {
            let doubled = most.min(2 * self.depth);
            self.depth = if self.missed > most { doubled } else { self.kept.midpoint(self.missed) };
            None
        } else if self.job.latency_run {
            // The drive may have become faster, so the next depth gets another try.
            self.missed = (self.missed + 1).min(most + 1);
            None
        } else if std::mem::replace(&mut self.confirming, true) {
            self.is_confirmed = true;
            Some(Verdict::Confirmed)
        } else {
            Some(Verdict::Settled)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The depth and verdicts after up to 10,000 I/Os on a drive that serves one each microsecond.
    fn search(target: &str, extra: (&str, &str)) -> (usize, Vec<Verdict>) {
        let options = [("iodepth", "64"), ("latency_window", "100"), ("latency_target", target)];
        let job = Job::with(&[&options[..], &[extra]].concat()).unwrap();
        let (mut search, mut verdicts) = (DepthSearch::new(&job, 0).unwrap(), Vec::new());
        for now in (0..10_000).map(|io| io * 1000) {
            let latency = search.depth as u64 * 1000 + 500;
            verdicts.extend(search.record(latency, now, search.depth - 1));
            if verdicts.last().is_some_and(|last| *last != Verdict::Settled) {
                break;
            }
        }
        (search.depth, verdicts)
    }

    #[test]
    fn it_finds_the_greatest_depth_that_keeps_the_target() {
        for percentile in ["100", "99.9"] {
            for (target, depth) in [("2", 1), ("24", 23), ("33", 32), ("64", 63), ("1s", 64)] {
                let found = search(target, ("latency_percentile", percentile));
                assert_eq!(found, (depth, vec![Verdict::Settled, Verdict::Confirmed]));
            }
        }
        assert_eq!(search("1", ("latency_percentile", "100")), (1, vec![Verdict::Unreachable]));
        assert_eq!(search("1", ("latency_percentile", "99")), (1, vec![]));
        let (depth, verdicts) = search("24", ("latency_run", "1"));
        assert!((23..=24).contains(&depth) && verdicts.is_empty());
    }
}
