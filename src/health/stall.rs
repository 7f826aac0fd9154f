//! The tests for a stall that look at one drive alone; [`super::peers`] may overrule them.

use super::gates::Sample;
use super::history::Thresholds;
use super::policy::HealthPolicy;
use crate::gate::Kind;
use crate::gate::link::Sum;
use crate::time::Span;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    Outstanding,
    SlowReads,
    LittleWork,
    Deadline,
    /// Writes have waited for `write_wait`.
    Unanswered,
}

/// Whether a drive still completes commands, however slowly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Responsiveness {
    #[default]
    Working,
    /// It has left commands waiting for half of `write_wait`, perhaps along with other drives.
    Silent,
    /// It has left writes waiting for all of `write_wait`, while other drives worked.
    Hung,
}

/// A test that a drive has failed.
#[derive(Clone, Copy, Debug)]
pub struct Finding {
    pub test: Test,
    pub kind: Kind,
    /// The latency to hold against its peers'.
    pub latency: Span,
}

impl Finding {
    pub fn describe(self, policy: &HealthPolicy) -> String {
        let time = self.latency;
        match self.test {
            Test::Outstanding if self.kind == Kind::Read => format!("a read took over {time:#}"),
            Test::Outstanding => format!("a write took over {time:#}"),
            Test::SlowReads => format!(
                "{} of the last {} reads were slow, taking about {time:#}",
                policy.slow_reads, policy.slow_reads_of
            ),
            Test::LittleWork => format!(
                "it was busy for {} and did under {}% of the expected work",
                policy.busy_window, policy.min_work_percent
            ),
            Test::Deadline => format!("it took {time:#} over work that should have ended"),
            Test::Unanswered => format!("it left a write or flush waiting for {time:#}"),
        }
    }
}

/// A stretch in which the drive was never idle.
#[derive(Default)]
struct Window {
    elapsed: Span,
    busy: Span,
    /// The time that its completed commands should have taken, and did take.
    expected: Span,
    actual: Span,
    /// Reads and writes.
    count: [u64; 2],
}

#[derive(Default)]
pub struct StallTests {
    /// The oldest command, and its age when it became the oldest.
    head: Option<((usize, u64), Span)>,
    /// How long it has been the oldest. Its wait behind older commands is load.
    head_time: Span,
    /// The same for long commands, since one last ended.
    long_time: Span,
    /// Time busy since the last success.
    silence: Span,
    /// The same by the monitor's clock. Gates report their busy times at different moments, so
    /// `silence` may run ahead of this.
    silence_seen: Span,
    slow_reads: f64,
    /// The mean latency when reads were last slow.
    slow_latency: Span,
    /// For how much longer slow reads are put down to a long flush.
    behind_flush: Span,
    window: Window,
    /// Units that may be in the drive's cache, and those of them that the running flush covers.
    cached: u64,
    flushing: Option<u64>,
    /// What cached writes and long commands add to the moving deadline.
    allowance: Span,
}

impl StallTests {
    /// Forgets what was counted against a drive that has since proved itself.
    pub fn forgive(&mut self) {
        (self.slow_reads, self.window) = (0.0, Window::default());
    }

    /// How long the drive has sat on a command with no excuse.
    pub fn stuck_for(&self) -> Span {
        self.head_time.max(self.long_time).max(self.silent_for()).saturating_sub(self.allowance)
    }

    fn silent_for(&self) -> Span {
        self.silence.min(self.silence_seen)
    }

    /// How long the drive has completed nothing, or has sat on one write, or on one long command
    /// that its size and the cache no longer explain.
    pub fn unanswered_for(&self, sample: &Sample) -> Span {
        let is_write = sample.head.is_some_and(|head| head.kind == Kind::Write);
        let write = if is_write { self.head_time } else { Span::ZERO };
        let long = if self.long_time > self.allowance { self.long_time } else { Span::ZERO };
        self.silent_for().max(write).max(long)
    }

    pub fn run(
        &mut self,
        policy: &HealthPolicy,
        limits: &Thresholds,
        sample: &Sample,
        elapsed: Span,
    ) -> Option<Finding> {
        self.track_cache(policy, sample);
        let outstanding = self.outstanding(policy, limits, sample);
        let slow_reads = self.slow_reads(policy, limits, sample, elapsed);
        let little_work = self.little_work(policy, limits, sample, elapsed);
        let deadline = self.deadline(limits, sample, elapsed);
        let latency = self.unanswered_for(sample);
        let unanswered = (sample.writes > 0 && latency >= policy.longest_write_wait())
            .then_some(Finding { test: Test::Unanswered, kind: Kind::Write, latency });
        unanswered.or(outstanding).or(slow_reads).or(little_work).or(deadline)
    }

    fn track_cache(&mut self, policy: &HealthPolicy, sample: &Sample) {
        self.cached = (self.cached + sample.new[Sum::Cached]).min(policy.cached_writes.into());
        if sample.new[Sum::Flushes] > 0 {
            self.cached = self.cached.saturating_sub(self.flushing.take().unwrap_or(u64::MAX));
        }
        let running = sample.long_load > 0;
        self.flushing = running.then(|| self.flushing.unwrap_or(self.cached));
        let units = if running { self.cached + sample.long_load } else { 0 };
        self.allowance = policy.cached_write_cost.saturating_mul(units);
    }

    fn outstanding(
        &mut self,
        policy: &HealthPolicy,
        limits: &Thresholds,
        sample: &Sample,
    ) -> Option<Finding> {
        let previous = self.head.take();
        self.head_time = Span::ZERO;
        let head = sample.head?;
        let since = previous.filter(|&(id, _)| id == head.id).map_or(head.age, |(_, age)| age);
        self.head = Some((head.id, since.min(head.age)));
        self.head_time = head.age.saturating_sub(since);
        let kind = head.kind as usize;
        let mut limit = limits.stall[kind] + 4 * (head.units - 1) * limits.cost[kind];
        if sample.long_age >= head.age {
            // Some drives serve nothing during a flush.
            let full_cache = u64::from(policy.cached_writes) * policy.cached_write_cost;
            limit += self.allowance.min(full_cache);
        }
        let finding = Finding { test: Test::Outstanding, kind: head.kind, latency: head.age };
        (self.head_time > limit).then_some(finding)
    }

    fn slow_reads(
        &mut self,
        policy: &HealthPolicy,
        limits: &Thresholds,
        sample: &Sample,
        elapsed: Span,
    ) -> Option<Finding> {
        let reads = sample.new[Sum::HostReads];
        let slow = if self.behind_flush > Span::ZERO { 0 } else { sample.new[Sum::SlowReads] };
        let flushing = (limits.slow..self.allowance).contains(&sample.long_age);
        self.behind_flush =
            if flushing { 2 * limits.slow } else { self.behind_flush.saturating_sub(elapsed) };
        let keep = 1.0 - 1.0 / f64::from(policy.slow_reads_of);
        self.slow_reads *= keep.powi(reads.min(i32::MAX as u64) as i32);
        self.slow_reads += slow as f64;
        // The slow reads' own mean, if the others took next to no time.
        self.slow_latency =
            sample.new.span(Sum::Time(Kind::Read)).checked_div(slow).unwrap_or(self.slow_latency);
        let finding =
            Finding { test: Test::SlowReads, kind: Kind::Read, latency: self.slow_latency };
        (self.slow_reads >= policy.slow_reads.into()).then_some(finding)
    }

    fn little_work(
        &mut self,
        policy: &HealthPolicy,
        limits: &Thresholds,
        sample: &Sample,
        elapsed: Span,
    ) -> Option<Finding> {
        let window = &mut self.window;
        window.elapsed += elapsed;
        window.busy += sample.new.span(Sum::BusyTime);
        for kind in [Kind::Read, Kind::Write] {
            window.expected += sample.new[Sum::Units(kind)] * limits.cost[kind as usize];
            window.actual += sample.new.span(Sum::Time(kind));
            window.count[kind as usize] += sample.new[Sum::Count(kind)];
        }
        let idled = window.elapsed.saturating_sub(window.busy) > policy.busy_window / 10;
        let enough =
            window.expected * 100 >= policy.busy_window * u64::from(policy.min_work_percent);
        if idled || enough || sample.long_load > 0 || sample.new[Sum::Count(Kind::Long)] > 0 {
            *window = Window::default();
        }
        let [reads, writes] = window.count;
        let kind = if writes > 0 { Kind::Write } else { Kind::Read };
        let latency = window.actual.checked_div(reads + writes).unwrap_or(window.busy);
        let finding = Finding { test: Test::LittleWork, kind, latency };
        (window.elapsed >= policy.busy_window).then_some(finding)
    }

    fn deadline(&mut self, limits: &Thresholds, sample: &Sample, elapsed: Span) -> Option<Finding> {
        let busy = sample.new.span(Sum::BusyTime);
        let idle = sample.running + sample.waiting + sample.new[Sum::Retries] == 0;
        // The drive itself never sees a ping, so one counts only while it has nothing else to do.
        let answered = sample.successes() > 0 || (sample.load == 0 && sample.new[Sum::Pings] > 0);
        (self.silence, self.silence_seen) = match self.silence {
            _ if idle || answered => Default::default(),
            Span::ZERO => (busy, Span::ZERO),
            silence => (silence + busy, self.silence_seen + elapsed),
        };
        self.long_time = match sample.new[Sum::Count(Kind::Long)] {
            0 => (self.long_time + busy).min(sample.long_age),
            _ => Span::ZERO,
        };
        let kind = match sample.head {
            Some(head) if sample.long_load == 0 => head.kind,
            _ => Kind::Long,
        };
        let outstanding = 4 * sample.load * limits.cost[0].max(limits.cost[1]);
        let deadline = (limits.stall[kind as usize] + outstanding).saturating_add(self.allowance);
        let latency = self.silent_for().max(self.long_time);
        (latency > deadline).then_some(Finding { test: Test::Deadline, kind, latency })
    }
}
